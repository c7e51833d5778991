"""The exact mixed-integer form of a block with `A`, with every big-M derived from the data.

A binary z_i marks sample i as unsafe, and at most k samples may be marked. At θ = 0, condition m
and sample i have the row

    margin_mi + depth_mi z_i ≥ 0

The depth is the row's big-M: a bound on how far the margin can fall below zero. With θ > 0 the
block has one condition, and the right side is t − s_i, where s_i ≥ 0 is how far the sample's
distance falls short of t (the paper's Proposition 1).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.engine.generation.separation import far_pairs
from jaxcc.engine.meter import WORK_OF_A_SECOND, WORK_OF_A_SORTED_ENTRY
from jaxcc.engine.solvers.base import Solver
from jaxcc.numerics import ULP, Indices, X, norms, sparse, spread_indices
from jaxcc.numerics.arithmetic import largest_t
from jaxcc.program import Block, Entries, Place, entries_of, join
from jaxcc.settings import CACHE_CHUNK, COARSE, DWARFING, NOISE, ROWS_PER_UNSAFE

from .rows import Marks, add_columns, add_rows, add_sum

Largest = Callable[[np.ndarray, np.ndarray], float]
"""A function of (columns, values) that bounds values·z[columns] from above, over the decisions that
cost no more than the best known one."""
Affords = Callable[[int], bool]
"""A test of whether so many calls of `Largest` are affordable, if they can be done without."""


class NoConstants(Exception):
    """No usable big-M exists, since the polyhedron and the cap on the cost leave a margin or the
    norm term unbounded or too large."""


class BigM:
    """Derives a block's big-M constants, and adds its rows to a solver that has the core.

    Args:
        limit: k, the most samples that may be unsafe.
        guess: A good decision, if one is known. It shows which samples are the worst.
        most_rows: Beyond so many rows, only those that are nearest to failing at `guess` are kept.

    Attributes:
        conditions, samples, depths: The condition, the sample and the big-M of each row.
        is_partial: Whether `most_rows` has left rows out, which is a relaxation.
    """

    def __init__(self, block: Block, place: Place, limit: int, guess: X | None, most_rows: int):
        self.block, self.place, self.limit = block, place, limit
        size = len(block.samples)
        # `_entries` are the entries of g that can be nonzero. For each of them, `_moving` has its
        # row of `A`, `_owners` its condition, and `_columns` the entry of ξ that it multiplies.
        self._entries = np.flatnonzero(block.conditions.live_entries())
        self._moving = entries_of(block.conditions.A[self._entries])
        self._owners = sparse.owners(block.conditions.b)[self._entries]
        self._columns = sparse.columns_of(block.conditions.b)[self._entries]
        self._distances = None if guess is None else _distances(block, guess)
        chosen = np.ones((len(block.w), size), bool) & block.uncertain[:, None]
        if self._distances is not None and (far := far_pairs(block)) is not None:
            # The row of a huge sample has entries that no solver accepts. It is left out if it
            # holds at the guess, which is a relaxation.
            chosen &= ~(far & (self._distances > 0))
        self.is_partial = self._distances is not None and bool(chosen.sum() > most_rows)
        if self._distances is not None and self.is_partial:
            last = np.partition(self._distances.ravel(), most_rows - 1)[most_rows - 1]
            chosen &= self._distances <= last
        self.conditions, self.samples = np.nonzero(chosen)
        self.depths = np.full(len(self.samples), np.inf)
        self._box = np.tile([[-np.inf], [np.inf]], place.g.stop)
        self._rows, self.marks = np.zeros(0, int), Marks()

    def narrow(
        self, solver: Solver, largest: Largest, affords: Affords, check_time: Callable[[], None]
    ) -> None:
        """Bounds y and g by linear programs, and lowers the depths to what that box allows.

        If the rows are already in the solver, their depths are updated there too.
        """
        place, block, moving = self.place, self.block, self._moving
        single = np.bincount(moving.rows, minlength=len(self._entries)) <= 1
        # An entry of g that depends on a single x takes its range from that x. Many entries share
        # an x, so this saves linear programs.
        images, g = moving.take(single[moving.rows]), place.g.start + self._entries
        y = place.y.start + np.unique(self.conditions)
        probed = np.concatenate([np.unique(images.columns), y, g[~single]])
        before = self._box.copy()
        self._box[:, probed] = solver.bounds[:, probed]
        unbounded = ~np.isfinite(self._box[:, probed]).all(0)
        for column in probed if affords(2 * len(probed)) else probed[unbounded]:
            if not affords(2) and np.isfinite(self._box[:, column]).all():
                continue
            extremes = [sign * largest(np.array([column]), np.array([sign])) for sign in (-1, 1)]
            self._box[:, column] = np.clip(extremes, *self._box[:, column])
        self._box[:, g[single]] = sparse.stored(block.conditions.b)[self._entries[single]]
        steps = np.sort(-images.values * self._box[:, images.columns], axis=0)
        self._box[:, g[images.rows]] += steps
        if not np.isfinite(self._box[:, g]).all():
            raise NoConstants
        solver.set_bounds(np.clip(self._box[:, probed], *solver.bounds[:, probed]), probed)
        for m in np.unique(self.conditions):
            (columns, factors), own = self._margins(m), np.flatnonzero(self.conditions == m)
            own = own[self.depths[own] > 0]
            if len(self._rows) and np.allclose(
                before[:, columns], self._box[:, columns], COARSE, 0
            ):
                continue
            others = factors[self._others(m)]
            step = max(CACHE_CHUNK // others.size, 1)
            for part in np.split(own, range(step, len(own), step)):
                check_time()
                solver.meter.work += WORK_OF_A_SORTED_ENTRY * len(part) * others.size
                depths = depths_in_box(factors[self.samples[part]], others, self._box[:, columns])
                # Column j of `depths` is valid if sample j is safe. One of any k + 1 samples is
                # safe, so the (k + 1)-th smallest depth is always valid.
                least = np.partition(depths, self.limit, axis=1)[:, self.limit]
                self.depths[part] = np.fmin(self.depths[part], least)
        if len(self._rows):
            solver.set_entries(Entries(self._rows, self.marks.binaries, -self._constants(solver)))

    def narrow_each(self, largest: Largest, affords: Affords) -> None:
        """Lowers each positive depth by a linear program of its own, if they are few.

        That is slower than `narrow`, but uses the whole polyhedron and not only a box around it.
        """
        if not affords(int(np.sum(self.depths > 0))):
            return
        for m in np.unique(self.conditions).tolist():
            columns, factors = self._margins(m)
            for row in np.flatnonzero((self.conditions == m) & (self.depths > 0)):
                if not affords(1):
                    return
                depth = largest(columns, -factors[self.samples[row]])
                self.depths[row] = min(self.depths[row], depth)

    def add_rows(self, solver: Solver) -> None:
        """Adds the binaries, the limit on their sum, the big-M rows and, at θ > 0, the risk row."""
        y, t = self.place.y.start + self.conditions, self.place.t.start
        units, count = solver.column_scales[y], len(y)
        # With a larger depth, a binary that is zero within the solver's tolerance would already
        # switch its row off.
        if not (self.depths <= DWARFING * units).all():
            raise NoConstants
        samples, slots = np.unique(self.samples, return_inverse=True)
        binaries = add_columns(solver, len(samples), 1.0, 1.0)
        add_sum(solver, [(binaries, 1)], self.limit, 1.0)
        self.marks = Marks(self.samples, self.conditions, binaries[slots])
        rows = np.arange(count)
        parts = [Entries(rows, self.marks.binaries, -self._constants(solver))]
        for m in np.unique(self.conditions):
            (columns, factors), own = self._margins(m), rows[self.conditions == m]
            margins = entries_of(factors[self.samples[own]])
            parts.append(Entries(own[margins.rows], columns[margins.columns], -margins.values))
        if self.block.premium[0] > 0:
            shortfalls = self._add_risk_row(solver, binaries)
            parts.append(Entries(rows, np.full(count, t), np.ones(count)))
            parts.append(Entries(rows, shortfalls[slots], -np.ones(count)))
        self._rows = solver.add_rows(join(parts).by_row(), np.zeros(count), units)

    def _constants(self, solver: Solver) -> Float[np.ndarray, " rows"]:
        """The big-M of each row: its depth, or more if that is too small for a solver to see.

        Where samples tie, a depth is only its own rounding error. A solver would take it for zero,
        and its claims would then fail their check.
        """
        least = NOISE * solver.column_scales[self.place.y.start + self.conditions]
        return np.where(self.depths > 0, np.maximum(self.depths, least), 0)

    def _add_risk_row(self, solver: Solver, binaries: np.ndarray) -> Indices:
        """Adds the shortfalls s and the row Σ s_i + θN β ≤ εN t, where β ≥ ‖g‖*. Returns s.

        A marked sample has distance zero, so further rows make its s_i at least t.
        """
        block, t, count = self.block, self.place.t.start, self.block.counts[0]
        unit, radius = solver.column_scales[t], count * block.premium[0]
        extent = np.abs(self._box[:, self.place.g.start + self._entries]).max(0)
        # Here t is a margin, and so a distance times ‖g‖*.
        longest = float(norms(np, extent, block.conditions.order))
        highest = largest_t(radius * longest, count, self.limit)
        solver.set_bounds(np.array([[0], [highest]]), self.place.t.indices)
        s = add_columns(solver, len(binaries), unit, highest)
        add_sum(solver, [(s, 1), (t, -count), (self.place.beta.start, radius)], 0, unit)
        add_rows(solver, [(t, 1), (s, -1), (binaries, highest)], np.full(len(s), highest), unit)
        return s

    def _margins(self, m: int) -> tuple[Indices, Float[np.ndarray, "N n"]]:
        """The columns of condition m's y and g, and their factors in each sample's margin."""
        own, samples = self._owners == m, self.block.samples
        columns = np.append([self.place.y.start + m], self.place.g.start + self._entries[own])
        return columns, np.column_stack([np.ones(len(samples)), samples[:, self._columns[own]]])

    def _others(self, m: int) -> Indices:
        """The samples that `narrow` assumes safe, one at a time, to bound condition m's depths.

        The worst samples at the guess give the tightest bounds. Without a guess, evenly spread
        samples are used.
        """
        count = _compared(self.limit)
        if self._distances is None:
            return spread_indices(len(self.block.samples), 3 * count)
        return np.argsort(self._distances[m], kind="stable")[:count]


def _compared(limit: int) -> int:
    """With how many samples `narrow` compares each row, if k = `limit`."""
    return 3 * (limit + 1 + 3)


def rough_rows(limit: int) -> int:
    """The number of rows in a rough program, if k = `limit`."""
    return ROWS_PER_UNSAFE * (limit + ROWS_PER_UNSAFE)


def rows_in_time(block: Block, limit: int, seconds: float) -> int:
    """How many rows to build under a time limit: all, unless that would take half of the time."""
    rows, width = len(block.w) * len(block.samples), block.conditions.live_entries().sum()
    entries = min(_compared(limit), len(block.samples)) * (width / len(block.w) + 1)
    affordable = max(seconds, 0) * WORK_OF_A_SECOND / (WORK_OF_A_SORTED_ENTRY * entries)
    return rows if rows <= affordable / 2 else max(int(affordable / 4), rough_rows(limit))


def _distances(block: Block, x: X) -> Float[np.ndarray, "M N"]:
    """The margins at x, each divided by its condition's standard deviation over the samples.

    They are infinite for a condition without uncertainty.
    """
    margins = block.conditions.margins(np, x, block.samples)
    spreads = np.maximum(margins.std(1, keepdims=True), np.finfo(float).tiny)
    return np.where(block.uncertain[:, None], margins / spreads, np.inf)


def depths_in_box(
    rows: Float[np.ndarray, "I n"], others: Float[np.ndarray, "J n"], box: Float[np.ndarray, "2 n"]
) -> Float[np.ndarray, "I J"]:
    """For each row and each other, a bound on −row·z over the z in the box with other·z ≥ 0.

    Any μ ≥ 0 gives such a bound: the maximum of (μ other − row)·z over the box. The best μ is used,
    and the bound is raised by its rounding error. This follows Song, Luedtke and Küçükyavuz.
    """
    if np.isfinite(box).all():
        multipliers = _best_multipliers(rows, others, box)[..., None]
    else:
        # Only y can be unbounded. Its factor is 1 in every row, so it cancels only at μ = 1.
        multipliers = np.ones((len(rows), len(others), 1))
        box = np.where(np.isfinite(box).all(0), box, 0)
    factors, extent = multipliers * others - rows[:, None], np.abs(box).max(0)
    sizes = multipliers[..., 0] * (np.abs(others) @ extent) + (np.abs(rows) @ extent)[:, None]
    return np.maximum(factors * box[0], factors * box[1]).sum(-1) + (len(extent) + 4) * ULP * sizes


def _best_multipliers(
    rows: np.ndarray, others: np.ndarray, box: np.ndarray
) -> Float[np.ndarray, "I J"]:
    """For each row and each other, the μ ≥ 0 that minimises max (μ other − row)·z over the box.

    That maximum is convex and piecewise linear in μ, with a kink at each row_j / other_j, where its
    slope rises by |other_j| times the box's width. The minimum is at the first kink after which the
    slope is not negative, or else at zero.
    """
    kinks = rows[:, None] / np.where(others != 0, others, np.inf)
    order = np.argsort(kinks, axis=-1)
    first_slopes = np.minimum(others * box[0], others * box[1]).sum(1)
    rises = np.take_along_axis((np.abs(others) * (box[1] - box[0]))[None], order, -1)
    falling = (first_slopes[:, None] + rises.cumsum(-1)[..., :-1] < 0).sum(-1, keepdims=True)
    best = np.take_along_axis(kinks, np.take_along_axis(order, falling, -1), -1)[..., 0]
    return np.where(first_slopes < 0, np.maximum(best, 0), 0)
