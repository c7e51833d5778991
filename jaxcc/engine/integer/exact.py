"""Builds the exact mixed-integer program of the paper's Propositions 1 and 2.

The core of the convex programs supplies the polyhedron and the columns y, g, t and the norm.
`chains.py` or `big_m.py` then adds each block's binaries, which give up at most k samples.
"""

import contextlib
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.core import Core, solver_bounds
from jaxcc.engine.generation.epigraphs import epigraphs
from jaxcc.engine.meter import WORK_OF_A_PROOF, WORK_OF_A_SECOND, WORK_OF_A_SOLVER_ENTRY, Meter
from jaxcc.engine.preparation import Preparation
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.cones import Cones
from jaxcc.engine.solvers.tangents import Tangents
from jaxcc.numerics import X
from jaxcc.program import Block, Goal, Program, has_free_integers, scales_of, whole_bounds
from jaxcc.program.statement import objective
from jaxcc.settings import LONG_WORK, OPTIMAL

from .big_m import BigM, rough_rows, rows_in_time
from .chains import Chains, Ranges, widest
from .relaxation import Patience, Relaxation
from .rows import Marks, check_row_count


class OutOfTime(Exception):
    """The big-M constants cannot be derived before the deadline, or within the limit on work."""


class Incumbent(NamedTuple):
    """What an earlier search has found, which makes the exact program smaller and tighter.

    Attributes:
        ceiling: The cost of a safe decision. Costlier decisions may be cut off.
        x: That decision.
        ranges: The ranges of t and of the margins for blocks without `A`, by the block's index.
    """

    ceiling: float = math.inf
    x: X | None = None
    ranges: Mapping[int, Ranges] = MappingProxyType({})


class MixedInteger(Relaxation):
    """The exact mixed-integer form of `program`, ready for branch and bound.

    Args:
        program: Its blocks must be joint, with the paper's weights w* = 1/‖b_m‖*, or with equal
            weights where there is `A`.
        limits: For each block, the most samples that may be unsafe.
        patience: When branching may stop. Its deadline also applies to deriving big-M constants.
        work: A limit on the counted work for deriving those constants. If it is finite, only some
            of the rows are built, and the program is a relaxation.

    Attributes:
        is_partial: Whether big-M rows were left out, for that reason or for lack of time.
    """

    solver: Tangents

    @np.errstate(all="ignore")
    def __init__(
        self,
        program: Program,
        limits: list[int],
        known: Incumbent,
        meter: Meter,
        patience: Patience | None = None,
        work: float = math.inf,
    ):
        self.ceiling, self.patience = known.ceiling, patience or Patience()
        if _least_probing_work(program) > min(work, self.patience.seconds_left * WORK_OF_A_SECOND):
            raise OutOfTime
        prepare = Preparation(program)
        program, units = prepare(program), prepare.units
        self.program, self.layout = program, program.layout
        columns, rows, _ = scales_of(np, program, units)
        slack = OPTIMAL * (abs(known.ceiling) + units.cost)
        capped = program._replace(budget=known.ceiling + slack)
        core, goal = Core(capped), Goal(cost=1.0)
        # HiGHS branches on tangents to the cones, so no cone is handed to the solver that branches.
        self.cones, self._work_limit = [], meter.work + work
        self._probing_until = meter.work + min(work * 2 / 3, LONG_WORK)
        self.solver = solver = Tangents(meter, Cones(core.cones), relaxation=True)
        solver.add_columns(columns)
        solver.set_bounds(solver_bounds(program, goal, columns))
        solver.add_rows(core.matrix.by_row(), core.sides, rows, core.equal)
        # The big-M constants are derived under a cap on the cost, which is the budget row. That row
        # has to include the cost's quadratic terms.
        self.epigraphs = epigraphs(solver, capped._replace(smoothing=0), known.x)
        self.epigraphs.cover_ranges()
        self.lazy = any(self.epigraphs) or bool(core.cones)
        if self.lazy:
            # Tangents underestimate the cost, and take very many rounds to do so by only `GAP`.
            self.patience = self.patience._replace(gap=max(self.patience.gap, OPTIMAL / 2))
        self.searched = known.x is not None and not has_free_integers(program)
        self.marks = self._add_blocks(limits, known, rough=work < math.inf)
        # The cap was only needed for deriving the constants.
        solver.set_sides(self.layout.budget_row.indices, np.inf)
        cost = objective(np, program, goal.weights).linear
        solver.set_objective(self.epigraphs.priced(cost, 1.0, 0.0), units.cost)
        decisions = np.flatnonzero([] if program.integer is None else program.integer)
        # Deriving the constants may have tightened the integers' bounds to fractions.
        lower, upper = solver.bounds[:, decisions]
        bounds = whole_bounds(lower, upper, np.ones(len(decisions), bool))
        solver.set_bounds(np.array(bounds), decisions)
        self.integers = np.unique(np.concatenate([decisions, *(m.binaries for m in self.marks)]))

    def integers_at(self, x: X) -> Float[np.ndarray, " integers"]:
        """The values of the integer columns at a safe decision x, as a start for branching."""
        z = np.append(x, np.zeros(len(self.solver.cost) - len(x)))
        for block, marks in zip(self.program.blocks, self.marks, strict=True):
            samples, slots = np.unique(marks.samples, return_inverse=True)
            margins = block.conditions.margins(np, x, block.samples[samples])
            z[marks.binaries[margins[marks.conditions, slots] < 0]] = 1
        return z[self.integers]

    def tighten(self, answer: Answer, rough: bool) -> bool:
        cut = self.solver.cut(answer.z, rough)
        return self.epigraphs.cut(answer, rough) or cut

    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        if settled and (cost := float(self.solver.cost @ z)) < self.ceiling:
            self.z, self.ceiling = z, cost
        return False

    def _add_blocks(self, limits: list[int], known: Incumbent, rough: bool) -> list[Marks]:
        """Adds every block's binaries and rows to the solver, and returns each block's marks."""
        solver, marks, with_A = self.solver, [Marks()] * len(limits), {}
        parts = zip(self.program.blocks, self.layout.places, limits, strict=True)
        for index, (block, place, limit) in enumerate(parts):
            check_row_count(0 if rough else row_count(block, limit))
            if block.uncertain.any() and _needs_big_m(block):
                rows = rough_rows(limit) if rough else rows_in_time(block, limit, self.seconds_left)
                with_A[index] = BigM(block, place, limit, known.x, rows)
            elif block.uncertain.any():
                ranges = known.ranges.get(index) or widest(block, limit)
                marks[index] = Chains(solver, block, place, limit, ranges, rough).marks
        self.is_partial = any(own.is_partial for own in with_A.values())
        for index, own in with_A.items():
            own.narrow(solver, self._largest, self._affords, self._check_time)
            if not rough and len(self.program.b_ub) + len(self.program.b_eq):
                own.narrow_each(self._largest, self._affords)
            own.add_rows(solver)
            marks[index] = own.marks
        # Together with the cap on the cost, the new rows shrink the box of y and g. So a second
        # pass lowers the big-M constants further. They are valid even if it is cut short.
        with contextlib.suppress(OutOfTime):
            for own in with_A.values() if known.ceiling < math.inf else ():
                own.narrow(solver, self._largest, self._affords, self._check_time)
        return marks

    def _largest(self, columns: np.ndarray, values: np.ndarray) -> float:
        """An upper bound on values·z[columns] over the linear relaxation, with its cap on the cost.

        If the relaxation is infeasible, any number is a valid bound, and 0 is returned.
        """
        self._check_time()
        self.solver.meter.work += WORK_OF_A_PROOF
        cost = np.zeros(len(self.solver.cost))
        cost[columns] = values
        unit = float(np.abs(cost * self.solver.column_scales).max())
        self.solver.set_objective(-cost, unit)
        largest = -self.solver.lower_bound(self.solver.solve())
        return 0.0 if largest == -np.inf else largest + OPTIMAL * unit

    def _affords(self, programs: int) -> bool:
        """Whether there is work left for so many linear programs that only tighten constants."""
        return self.solver.meter.work + programs * WORK_OF_A_PROOF <= self._probing_until

    def _check_time(self) -> None:
        if self.seconds_left <= 0 or self.solver.meter.work > self._work_limit:
            raise OutOfTime


def _needs_big_m(block: Block) -> bool:
    """Whether x can change the order of the samples' margins. `Chains` needs a fixed order."""
    return block.conditions.lifted > 0


def _least_probing_work(program: Program) -> float:
    """The counted work that the big-M constants need at the least.

    Each entry of a direction that depends on several x takes two linear programs, and each of those
    has all the entries of `A`. On a large grid, even one of them can take minutes.
    """
    counts = [block.conditions.entry_counts() for block in program.blocks]
    programs = 2 * sum(int(np.sum(own > 1)) for own in counts)
    entries = sum(int(own.sum()) for own in counts)
    return programs * (WORK_OF_A_PROOF + entries * WORK_OF_A_SOLVER_ENTRY)


def row_count(block: Block, limit: int) -> int:
    """About how many rows a block's exact form has, if `limit` samples may be unsafe."""
    return int(block.uncertain.sum()) * (len(block.samples) if _needs_big_m(block) else limit)
