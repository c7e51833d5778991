"""Propositions 1 and 2 as a mixed-integer program, in which at most k samples are given up.

The core of the convex programs supplies the polyhedron, y, g, t and the norm.
"""

import contextlib
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation import core
from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.layout import layout_of
from jaxcc.engine.formulation.preparation import Preparation, whole_bounds
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.generation.epigraphs import epigraphs
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.tangents import Tangents
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import affine_margins, project

from .big_m import BigM
from .chains import Chains, Ranges, widest
from .relaxation import Patience, Relaxation
from .statement import Marks


class OutOfTime(Exception):
    pass


class Known(NamedTuple):
    """What narrows the program.

    Attributes:
        ceiling: The cost of a safe decision. Costlier ones may be cut off.
        x: That decision.
        ranges: For blocks without `A`, by their place.
    """

    ceiling: float = math.inf
    x: Float[np.ndarray, " L"] | None = None
    ranges: Mapping[int, Ranges] = MappingProxyType({})


class MixedInteger(Relaxation):
    """The exact program of `program`, whose blocks are joint at w*.

    Args:
        limits: For each block, the most samples that may be unsafe.
        patience: Its deadline is also that for deriving constants.
        work: If that is limited too, the program is only a relaxation, with few of the rows.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        program: Program,
        limits: list[int],
        known: Known,
        meter: Meter,
        patience: Patience | None = None,
        work: float = math.inf,
    ):
        prepare = Preparation(program)
        program, units = prepare(program), prepare.units
        self.program = program
        self.layout = layout = layout_of(program)
        self.ceiling, self.patience = known.ceiling, patience or Patience()
        self.cones, self._work_limit = core.cones(program, layout), meter.work + work
        columns, rows = core.scales(program, layout, units)
        slack = TOLERANCES.big_m_padding * (abs(known.ceiling) + units.cost)
        capped = program._replace(budget=known.ceiling + slack)
        self.solver = solver = Tangents(meter, Cones(self.cones), relaxation=True)
        solver.add_columns(columns)
        solver.set_bounds(core.column_bounds(program, layout, Goal(cost=1.0), columns))
        sides = core.right_sides(capped, layout)
        solver.add_rows(core.matrix(capped, layout).by_row(), sides, rows, core.equalities(layout))
        # The cap on the cost, from which constants are derived, has the squares too.
        self.epigraphs = epigraphs(solver, capped._replace(smoothing=0), layout.budget_row, known.x)
        self.epigraphs.cover_ranges()
        self.lazy, self.searched = any(self.epigraphs), known.x is not None
        self.marks = self._add_blocks(limits, known, rough=work < math.inf)
        solver.set_sides(np.array([layout.budget_row]), np.inf)
        cost = core.linear_cost(program, layout, Goal(cost=1.0).weights)
        solver.set_objective(self.epigraphs.priced(cost, 1.0, 0.0), units.cost)
        decisions = np.flatnonzero([] if program.integer is None else program.integer)
        # The box from which constants were derived need not end at whole numbers.
        lower, upper = solver.bounds[:, decisions]
        bounds = whole_bounds(lower, upper, np.ones(len(decisions), bool))
        solver.set_bounds(np.array(bounds), decisions)
        self.integers = np.unique(np.concatenate([decisions, *(m.binaries for m in self.marks)]))

    def integers_at(self, x: Float[np.ndarray, " L"]) -> Float[np.ndarray, " integers"]:
        """The values that go with a safe decision."""
        z = np.append(x, np.zeros(len(self.solver.cost) - len(x)))
        for block, marks in zip(self.program.blocks, self.marks, strict=True):
            directions, offsets = affine_margins(block, x)
            samples, slots = np.unique(marks.samples, return_inverse=True)
            margins = project(directions, block.samples[samples]) + offsets[:, None]
            z[marks.binaries[margins[marks.conditions, slots] < 0]] = 1
        return z[self.integers]

    def tighten(self, answer: Answer, rough: bool) -> bool:
        cut = self.solver.cut(answer.z, rough)
        return self.epigraphs.cut(answer, rough) or cut

    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        if settled and (cost := float(self.solver.cost @ z)) < self.ceiling:
            self.z, self.ceiling = z, cost
        return False

    def _add_blocks(self, limits: list[int], known: Known, rough: bool) -> list[Marks]:
        solver, marks, with_A = self.solver, [Marks()] * len(limits), {}
        parts = zip(self.program.blocks, self.layout.places, limits, strict=True)
        for index, (block, place, limit) in enumerate(parts):
            if block.uncertain.any() and block.A is not None:
                with_A[index] = BigM(block, place, limit, known.x, rough)
            elif block.uncertain.any():
                ranges = known.ranges.get(index) or widest(block, limit)
                marks[index] = Chains(solver, block, place, limit, ranges, rough).marks
        for index, rows in with_A.items():
            rows.narrow(solver, self._largest, self._check_time)
            if not rough and len(self.program.b_ub) + len(self.program.b_eq):
                rows.narrow_each(self._largest)
            rows.add_rows(solver)
            marks[index] = rows.marks
        # With those rows and the cap on the cost, the box shrinks, and the depths with it.
        with contextlib.suppress(OutOfTime):
            for _ in range(HEURISTICS.big_m_rounds if known.ceiling < math.inf else 0):
                for rows in with_A.values():
                    rows.narrow(solver, self._largest, self._check_time)
        return marks

    def _largest(self, columns: np.ndarray, values: np.ndarray) -> float:
        """The maximum of a linear function over the relaxation, below the ceiling, rounded up."""
        self._check_time()
        self.solver.meter.work += HEURISTICS.work_of_a_node
        cost = np.zeros(len(self.solver.cost))
        cost[columns] = values
        unit = float(np.abs(cost * self.solver.column_scales).max())
        self.solver.set_objective(-cost, unit)
        largest = -self.solver.lower_bound(self.solver.solve())
        return 0.0 if largest == -np.inf else largest + TOLERANCES.big_m_padding * unit

    def _check_time(self) -> None:
        if self.seconds_left <= 0 or self.solver.meter.work > self._work_limit:
            raise OutOfTime
