"""Propositions 1 and 2 as a mixed-integer program, with every constant derived from the data.

A binary z_i marks sample i as unsafe, s_i ≥ 0 is its shortfall from t, and at most k samples are
marked. The core of the convex programs supplies the polyhedron, y, g, t and the norm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.formulation import core
from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.entries import Entries
from jaxcc.engine.formulation.layout import Layout, Place
from jaxcc.engine.formulation.preparation import Preparation
from jaxcc.engine.formulation.program import Block, Program
from jaxcc.engine.formulation.quantiles import worst_samples
from jaxcc.engine.generation.epigraphs import epigraphs
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.tangents import Tangents
from jaxcc.support import HEURISTICS, TOLERANCES, sparse
from jaxcc.support.arithmetic import norms
from jaxcc.support.ranking import spread_indices

from .relaxation import Patience, Relaxation

MAX_ROWS = 2 * 10**6


class NoConstants(Exception):
    """The polyhedron and the ceiling leave a margin or the norm term without a usable bound."""


class OutOfTime(Exception):
    pass


class Marks(NamedTuple):
    """The samples of a block that may be marked unsafe, and the columns of their binaries."""

    samples: Int[np.ndarray, " n"]
    binaries: Int[np.ndarray, " n"]


class MixedInteger(Relaxation):
    """The exact program of `program`, whose blocks are joint at w*, with slopes.

    Args:
        limits: For each block, the most samples that may be unsafe.
        ceiling: The cost of a known safe decision. Costlier ones may be cut off.
        patience: Its deadline is also that for deriving constants.
        guess: That decision, where a quadratic cost gets its first tangents.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        program: Program,
        limits: list[int],
        ceiling: float,
        meter: Meter,
        patience: Patience | None = None,
        guess: Float[np.ndarray, " L"] | None = None,
    ):
        prepare = Preparation(program)
        program, units = prepare(program), prepare.units
        self.layout = layout = Layout(program)
        self.ceiling, self.patience = ceiling, patience or Patience()
        self.cones = core.cones(program, layout)
        self.marks: list[Marks] = []
        columns, rows = core.scales(program, layout, units)
        slack = TOLERANCES.big_m_padding * (abs(ceiling) + units.cost)
        capped = program._replace(budget=ceiling + slack)
        self.solver = solver = Tangents(meter, Cones(self.cones), relaxation=True)
        solver.add_columns(columns)
        solver.set_bounds(core.column_bounds(program, layout, Goal(cost=1.0), columns))
        sides = core.right_sides(capped, layout)
        solver.add_rows(core.matrix(capped, layout).by_row(), sides, rows, core.equalities(layout))
        # The cap on the cost, from which constants are derived, has the squares too.
        self.epigraphs = epigraphs(solver, capped._replace(smoothing=0), layout.budget_row, guess)
        self.epigraphs.cover_ranges()
        self.lazy = any(self.epigraphs)
        parts = list(zip(program.blocks, layout.places, limits, strict=True))
        constants = [
            None if block.A is None else self._constants(block, place, limit)
            for block, place, limit in parts
        ]
        solver.set_sides(np.array([layout.budget_row]), np.inf)
        for (block, place, limit), derived in zip(parts, constants, strict=True):
            if not block.uncertain.any():
                self.marks.append(Marks(np.zeros(0, int), np.zeros(0, int)))
            elif derived is None:
                self._add_joint(block, place, limit)
            else:
                self._add_individual(block, place, limit, *derived)
        cost = core.linear_cost(program, layout, Goal(cost=1.0).weights)
        solver.set_objective(self.epigraphs.priced(cost, 1.0, 0.0), units.cost)
        self.decisions = np.flatnonzero([] if program.integer is None else program.integer)
        """The integer entries of x. They come first among the integers, and the binaries next."""
        self.integers = np.concatenate([self.decisions, *(binaries for _, binaries in self.marks)])

    def tighten(self, answer: Answer, rough: bool) -> bool:
        cut = self.solver.cut(answer.z, HEURISTICS.rough_cut if rough else None)
        return self.epigraphs.cut(answer, rough) or cut

    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        if settled and (cost := float(self.solver.cost @ z)) < self.ceiling:
            self.z, self.ceiling = z, cost
        return False

    def _add_rows(
        self, terms: list[tuple], sides: np.ndarray, scale: float | np.ndarray
    ) -> np.ndarray:
        """One row for each side. A term is columns and values, for each row or for all."""
        count = len(sides)
        columns, values = (
            np.column_stack([np.broadcast_to(v, count) for v in part])
            for part in zip(*terms, strict=True)
        )
        rows = np.repeat(np.arange(count), len(terms))
        entries = Entries(rows, columns.ravel(), values.ravel().astype(float))
        return self.solver.add_rows(entries, sides, np.broadcast_to(scale, count))

    def _add_sum(self, columns: np.ndarray, values: np.ndarray, side: float, scale: float) -> None:
        entries = Entries(np.zeros(len(columns), int), columns, values.astype(float))
        self.solver.add_rows(entries, np.array([side]), np.array([scale]))

    def _add_marks(
        self, block: Block, place: Place, limit: int, samples: np.ndarray, norm_bound: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The binaries and shortfalls of `samples`, and the rows that all blocks share.

        `norm_bound` bounds the norm term. A marked sample has distance zero, so s_i ≥ t.
        """
        solver, t, count = self.solver, place.t.start, block.counts[0]
        unit, radius = solver.column_scales[t], count * block.premium[0]
        # The (k + 1)-th distance alone meets the budget at this height, so t need not pass it.
        highest = radius * norm_bound / (count - limit) if radius else 0.0
        binaries = solver.add_columns(np.ones(len(samples)))
        slacks = solver.add_columns(np.full(len(samples), unit))
        bounds = solver.bounds.copy()
        bounds[1, binaries], bounds[1, slacks], bounds[1, t] = 1, highest, highest
        solver.set_bounds(bounds)
        self.marks.append(Marks(samples, binaries))
        self._add_sum(binaries, np.ones(len(samples)), limit, 1.0)
        columns, values = np.append(slacks, t), np.append(np.ones(len(samples)), -count)
        if block.A is None:
            self._add_sum(columns, values, -radius * norm_bound, unit)
        else:
            self._add_sum(np.append(columns, place.beta.start), np.append(values, radius), 0, unit)
        sides = np.full(len(samples), highest)
        self._add_rows([(t, 1), (slacks, -1), (binaries, highest)], sides, unit)
        return binaries, slacks

    def _add_joint(self, block: Block, place: Place, limit: int) -> None:
        """The form of Ho-Nguyen, Kılınç-Karzan, Küçükyavuz and Lee, which needs no bound on x."""
        live = np.flatnonzero(block.uncertain)
        _check_size(len(live) * limit)
        values, indices = (field[live] for field in worst_samples(block, limit + 1))
        values = block.w[live, None] * values
        quantiles, y, t = values[:, -1], place.y.start + live, place.t.start
        rows, ranks = np.nonzero(values < quantiles[:, None])
        samples, slots = np.unique(indices[rows, ranks], return_inverse=True)
        binaries, slacks = self._add_marks(block, place, limit, samples, float(block.norm_term))
        unit, below = self.solver.column_scales[y], values[rows, ranks]
        self._add_rows([(t, 1), (y, -1)], quantiles, unit)
        depths = quantiles[rows] - below
        terms = [(t, 1), (y[rows], -1), (slacks[slots], -1), (binaries[slots], -depths)]
        self._add_rows(terms, below, unit[rows])

    def _add_individual(
        self, block: Block, place: Place, limit: int, depths: np.ndarray, norm_bound: float
    ) -> None:
        (y, g, samples), everyone = self._condition(block, place), np.arange(len(block.samples))
        binaries, slacks = self._add_marks(block, place, limit, everyone, norm_bound)
        terms = [(place.t.start, 1), (y, -1), (slacks, -1), (binaries, -depths)]
        terms += [(column, -values) for column, values in zip(g, samples.T, strict=True)]
        self._add_rows(terms, np.zeros(len(depths)), self.solver.column_scales[y])

    def _condition(self, block: Block, place: Place) -> tuple[int, np.ndarray, np.ndarray]:
        """y and g of the one uncertain condition, and the columns of the samples that g meets."""
        condition = int(block.uncertain.argmax())
        entries = np.arange(*sparse.row_starts(block.b)[condition : condition + 2])
        columns = sparse.along_columns(block.b, np.arange(block.b.shape[1]))[entries]
        return place.y.start + condition, place.g.start + entries, block.samples[:, columns]

    def _constants(
        self, block: Block, place: Place, limit: int
    ) -> tuple[Float[np.ndarray, " N"], float]:
        """How far below zero each margin can be at a safe decision, and how large ‖g‖* can be."""
        y, g, samples = self._condition(block, place)
        _check_size(len(samples))
        high = [self._largest([column], [1.0]) for column in g]
        low = [-self._largest([column], [-1.0]) for column in g]
        extent = np.maximum(np.abs(low), np.abs(high))
        if not np.isfinite(extent).all():
            raise NoConstants
        depths = np.array([self._largest(np.append(g, y), -np.append(row, 1)) for row in samples])
        # One of any k + 1 samples is safe, and no margin is far below that one's.
        probes = max(4 * (limit + 1), HEURISTICS.big_m_probes)
        others = samples[spread_indices(len(samples), probes)]
        for index, row in enumerate(samples):
            self._check_time()
            spans = np.maximum((others - row) * high, (others - row) * low).sum(1)
            depths[index] = min(depths[index], np.partition(spans, limit)[limit])
        # Beyond this, the solvers' tolerance on a binary would switch its row off.
        if depths.max() > TOLERANCES.largest_big_m * self.solver.column_scales[y]:
            raise NoConstants
        return np.maximum(depths, 0), float(norms(np, extent, block.order))

    def _largest(self, columns: np.ndarray | list, values: np.ndarray | list) -> float:
        """The maximum of a linear function over the polyhedron, below the ceiling, rounded up."""
        self._check_time()
        cost = np.zeros(len(self.solver.cost))
        cost[columns] = values
        unit = float(np.abs(cost * self.solver.column_scales).max())
        self.solver.set_objective(-cost, unit)
        largest = -self.solver.lower_bound(self.solver.solve())
        return 0.0 if largest == -np.inf else largest + TOLERANCES.big_m_padding * unit

    def _check_time(self) -> None:
        if self.seconds_left <= 0:
            raise OutOfTime


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"method 'exact' would need {rows:,} rows; the size limit is {MAX_ROWS:,}. Use 'auto'."
        )
