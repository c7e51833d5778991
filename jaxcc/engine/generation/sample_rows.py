"""Keeps the slacks and rows that stand for one block's samples in a master's solver.

Every item counts in its risk row with its reference piece. An aggregate of items also has a slack s
≥ 0, which counts there once for each member, and a row piece − reference ≤ s for each piece that
has been generated.

A proxy row is one item's row, with a slack that is weighted to stand for many similar items. Proxy
rows give the master the rough shape of the full program away from the guess, so that a solve lands
near the optimum and does not overshoot. A proxy row that is tight at a solution is disabled, so
none affects the final answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.engine.core import entries_in
from jaxcc.engine.solvers.base import Solver
from jaxcc.engine.solvers.mixed_matrix import Products
from jaxcc.numerics import ULP, Indices, issparse, same_numbers, sparse, spread_indices
from jaxcc.program import ZERO, Entries, Fold, Means, PairRows, Tail, pieces, table_entries
from jaxcc.program.terms import Rows
from jaxcc.settings import DWARFING, FINE, PROBES, SMALL_SHARE

from .aggregation import Aggregates, Violations
from .guess import depth_by_condition
from .seeding import Seed
from .separation import Scan


class Seeded(NamedTuple):
    """A block's first rows, before there is a solver to put them in.

    Attributes:
        products, far: The block's `kept_products` and `far_pairs`.
        fold: The sums over the seed's reference pieces.
        risk: The risk rows, with `fold` added to them.
    """

    tail: Tail
    products: Float[np.ndarray, "M N"] | None
    far: Bool[np.ndarray, "M N"] | None
    seed: Seed
    fold: Fold
    risk: Rows


class SampleRows:
    """Keeps the solver's rows and slacks in step with one block's aggregates.

    Attributes:
        slacks: The solver's column for each aggregate's slack.
        rows: The solver's row for each of `aggregates.rows`.
        proxies: The solver's rows that are proxy rows and are not yet disabled.
    """

    def __init__(self, solver: Solver, seeded: Seeded, sketch: bool = False):
        """Adds the seed's rows to a solver that has the core and the risk rows.

        In a `sketch`, the rows' long parts go to the solver as dense tables, and cannot be changed.
        """
        self.solver, self._sketch = solver, sketch and seeded.tail.place.g.size > 0
        self._tail, self._products, self._far, first, self._fold, self.risk = seeded
        _, self.block, self.place = self._tail
        self.reference, pairs = first
        block, none = self.block, np.zeros(0, int)
        self.aggregates = Aggregates(block, self.reference)
        self.slacks, self.rows = none, none
        # These three arrays list every pair row, proxy rows included: its index in the solver, and
        # the conditions and constants from which `pair_sides` gives its side at new weights.
        self._all_rows = none
        self._conditions, self._constants = np.zeros((0, 2), int), np.zeros((0, 2))
        probes = block.samples[spread_indices(len(block.samples), PROBES)]
        self._sample_sizes = np.abs(probes).mean(0)
        self._first_units = solver.column_scales[self.place.t.part]
        alone, proxies = pairs.take(pairs.values == 1), pairs.take(pairs.values > 1)
        # A seed may list a pair twice, and each pair gets only one row.
        keys = alone.items * (len(block.w) + 1) + alone.pieces
        self.aggregates.add_alone(alone.take(np.unique(keys, return_index=True)[1]))
        self._send_new_rows()
        slacks = self._add_slacks(proxies.items, proxies.values)
        self.proxies = self._add_rows(proxies.items, proxies.pieces, slacks)

    def scan(self, z: Float[np.ndarray, " columns"], ray: bool = False) -> Scan:
        """The margins at the point z, or their rates of change along the ray z."""
        if not ray:
            return Scan(self.block, self._products, self.place.lifted(z))
        block = self.block._replace(conditions=self.block.conditions.homogeneous())
        return Scan(block, None, self.place.lifted(z))

    def separate(
        self, z: Float[np.ndarray, " columns"], ray: bool, with_far: bool = False
    ) -> Violations:
        """The pieces that the master underestimates at the point z, or along the ray z.

        The `far_pairs` are passed over, unless `with_far`.
        """
        scan = self.scan(z, ray)._replace(hidden=None if with_far else self._far)
        aggregates, slacks = self.aggregates, z[self.slacks]
        tolerances = self._tolerances(scan)
        slack = tolerances.repeat(len(self.block.samples))
        own = np.where(aggregates.sizes == 1, slacks, 0)
        slack[aggregates.members] += own[aggregates.of[aggregates.members]]
        highest = scan.violated(self.reference, slack.reshape(self.reference.shape))
        found = aggregates.violations(highest, slacks + tolerances[self._groups()])
        if not found.rows or not (depth := depth_by_condition(self.block)):
            return found
        # `heights` has the master's value for each violated item, and infinity for the others. A
        # condition that rises above one of these also gets rows for its own worst samples.
        heights = np.full(len(slack), np.inf)
        heights[highest.items] = np.maximum(scan.heights(highest.items), 0) - highest.values
        return found._replace(further=scan.worst_of_conditions(heights, depth))

    def generate(self, violations: Violations, room: int) -> None:
        """Adds about `room` rows for the violations."""
        aggregates = self.aggregates
        split = aggregates.add(*aggregates.selected(violations, room)[:2])
        aggregates.add_further(violations.further)
        # An aggregate that lost members has a new weight in its risk row, and a new mean.
        rows, sizes = self.place.risk_rows.start + self._groups(split), aggregates.sizes[split]
        self.solver.set_entries(Entries(rows, self.slacks[split], sizes.astype(float)))
        self._rewrite(split)
        self._send_new_rows()

    def disable_proxies(self, touched: Bool[np.ndarray, " rows"] | None = None) -> bool:
        """Disables the `touched` proxy rows, or all of them. Returns whether there were any."""
        gone = self.proxies if touched is None else self.proxies[touched[self.proxies]]
        self.solver.set_sides(gone, np.inf)
        # Infinite constants keep the sides infinite when `update` recomputes them for new weights.
        self._constants[np.searchsorted(self._all_rows, gone)] = np.inf
        self.proxies = np.setdiff1d(self.proxies, gone, assume_unique=True)
        return len(gone) > 0

    def prices(self, multipliers: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " N"]:
        """In a joint block, how much of the risk row's multiplier rests on each sample."""
        aggregates, (owners, chosen) = self.aggregates, self.aggregates.rows
        prices = multipliers[self.place.risk_rows.start] * (aggregates.reference != ZERO)
        # A row's multiplier moves from the reference to the row's own piece.
        signs = 1.0 * (chosen != ZERO) - (aggregates.reference[aggregates.leaders[owners]] != ZERO)
        moved = np.bincount(owners, signs * multipliers[self.rows], len(aggregates.sizes))
        prices[aggregates.members] += (moved / aggregates.sizes)[aggregates.of[aggregates.members]]
        return prices

    def cancels(self, z: Float[np.ndarray, " columns"]) -> bool:
        """Whether some slack at z is so much larger than t that the risk row loses digits.

        Such a slack cancels a reference piece that lies far below its item's highest piece.
        """
        sizes = (np.abs(z[self.place.t.part]) + self._first_units)[self._groups()]
        return bool((z[self.slacks] > DWARFING * sizes).any())

    def update(self, tail: Tail) -> None:
        """Updates the solver after a change of the block's weights, slopes, counts or premium."""
        old, block, before = self.block, tail.block, entries_in(self.risk)
        self._tail, self.block = tail, block
        if block.slopes is not old.slopes:
            moved = np.flatnonzero(block.slopes != old.slopes)
            if (self.reference[0, moved] != ZERO).any():
                self._fold = pieces.fold(block, self.reference)
            self._rewrite(self.aggregates.of[moved])
        if not same_numbers(block.w, old.w):
            sides = pieces.pair_sides(block.w, self._conditions, self._constants)
            self.solver.set_sides(self._all_rows, sides)
        self.risk = pieces.folded_rows(np, tail, self._fold)
        entries = entries_in(self.risk)
        self.solver.set_entries(entries.take(entries.values != before.values))
        self.solver.set_sides(self.risk.span.indices, self.risk.sides)

    def _groups(self, aggregates: Indices | slice = slice(None)) -> Indices:
        """The group, and so the risk row, of each of the `aggregates`."""
        return self.aggregates.leaders[aggregates] // len(self.block.samples)

    def _tolerances(self, scan: Scan) -> Float[np.ndarray, " G"]:
        """For each group, how far a piece may exceed the master's value without being violated.

        The tolerance is `FINE` times the unit of t. Where the margins' terms at the scan's point
        are far smaller than that unit, their size takes its place.
        """
        block, (y, _, t) = self.block, scan.point
        units = self.solver.column_scales[self.place.t.part]
        small = SMALL_SHARE * units
        if (np.abs(t) < small).any():
            sizes = np.abs(y) + abs(scan.directions) @ self._sample_sizes
            sizes = np.where(sizes > 0, sizes, np.inf).reshape(block.groups, -1).min(1)
            units = np.where(sizes < small, np.maximum(sizes, ULP * units), units)
        return FINE * units

    def _send_new_rows(self) -> None:
        """Adds to the solver the slacks and rows of the aggregates that it does not have yet."""
        aggregates, known = self.aggregates, len(self.slacks)
        slacks = self._add_slacks(aggregates.leaders[known:], 1.0 * aggregates.sizes[known:])
        self.slacks = np.concatenate([self.slacks, slacks])
        owners, chosen = (field[len(self.rows) :] for field in aggregates.rows)
        rows = self._add_rows(aggregates.leaders[owners], chosen, self.slacks[owners], owners)
        self.rows = np.concatenate([self.rows, rows])

    def _rewrite(self, aggregates: Indices) -> None:
        """Rewrites the rows of some aggregates after their members or slopes have changed.

        An entry −1 in `aggregates` means no aggregate, and is ignored.
        """
        stale = np.zeros(len(self.aggregates.sizes) + 1, bool)
        stale[aggregates] = True
        places = np.flatnonzero(stale[self.aggregates.rows.aggregates[: len(self.rows)]])
        if not len(places):
            return
        owners, chosen = (field[places] for field in self.aggregates.rows)
        rows, items = self.rows[places], self.aggregates.leaders[owners]
        columns, values, conditions, constants = self._mean_rows(items, chosen, owners)
        # The same rows for a sample of all ones show which entries can be nonzero. Those are all
        # set, so that an entry that has become zero is cleared too.
        ones = Means(np.ones(len(rows)), np.ones((1, self.block.samples.shape[1])), 0 * rows)
        used = self._pair_rows(items, chosen, ones).values != 0
        used[:, 0] = False  # The entry of t never changes.
        self.solver.set_entries(Entries(rows[used.nonzero()[0]], columns[used], values[used]))
        self.solver.set_sides(rows, pieces.pair_sides(self.block.w, conditions, constants))
        self._constants[np.searchsorted(self._all_rows, rows)] = constants

    def _mean_rows(self, items: Indices, chosen: Indices, owners: Indices | None) -> PairRows:
        """The pair rows of `items` for their `chosen` pieces.

        `owners` has the items' aggregates. A larger aggregate's row is taken at its members' mean.
        """
        rows = self._pair_rows(items, chosen, pieces.own_means(np, self.block, items))
        if owners is not None and (large := self.aggregates.sizes[owners] > 1).any():
            means = self.aggregates.means(self.block, owners[large])
            shared = self._pair_rows(items[large], chosen[large], means)
            rows.values[large], rows.constants[large] = shared.values, shared.constants
        return rows

    def _pair_rows(self, items: Indices, chosen: Indices, means: Means) -> PairRows:
        references = self.aggregates.reference[items]
        tail = self._tail
        if self._sketch:
            # `_add_products` supplies the terms in g, so here the samples have no entries.
            tail = tail._replace(
                block=self.block.with_conditions(b=np.zeros((len(self.block.w), 0)))
            )
            means = means._replace(table=means.table[:, :0])
        return pieces.pair_rows(np, tail, items, chosen, references, means)

    def _add_products(self, rows: Indices, items: Indices, chosen: Indices) -> None:
        """Gives a sketch the terms κ g_m·ξ of some pair rows, as one table for each condition."""
        b, references = self.block.conditions.b, self.aggregates.reference[items]
        slopes, samples, places = pieces.own_means(np, self.block, items)
        for m, g in enumerate(np.split(np.arange(self.place.g.size), sparse.row_starts(b)[1:-1])):
            own = np.flatnonzero(factors := slopes * (1.0 * (references == m) - (chosen == m)))
            table = samples[places[own]]
            table = table[:, sparse.columns_of(b)[g]] if issparse(b) else table
            self.solver.add_products(
                Products(rows[own], self.place.g.start + g, table), factors[own]
            )

    def _add_slacks(self, items: Indices, weights: np.ndarray) -> Indices:
        """Adds a slack for each item, with its weight in the risk row. Returns the new columns."""
        if not len(items):
            return items
        groups = items // len(self.block.samples)
        scales = self.solver.column_scales[self.place.t.start + groups]
        return self.solver.add_columns(scales, self.place.risk_rows.start + groups, weights)

    def _add_rows(
        self, items: Indices, chosen: Indices, slacks: Indices, owners: Indices | None = None
    ) -> Indices:
        """Adds the row piece − reference ≤ slack for each item. Returns the rows' indices."""
        if not len(items):
            return items
        columns, values, conditions, constants = self._mean_rows(items, chosen, owners)
        columns = np.concatenate([columns, slacks[:, None]], axis=1)
        values = np.concatenate([values, np.full((len(slacks), 1), -1.0)], axis=1)
        # A row's unit is the largest of those of its two y and its slack. The appended 0 is for the
        # zero piece, whose index is −1.
        by_piece = np.append(self.solver.column_scales[self.place.y.part], 0)
        scales = np.maximum(by_piece[chosen], by_piece[self.aggregates.reference[items]])
        scales = np.maximum(scales, self.solver.column_scales[slacks])
        sides = pieces.pair_sides(self.block.w, conditions, constants)
        added = self.solver.add_rows(table_entries(columns, values), sides, scales)
        if self._sketch:
            self._add_products(added, items, chosen)
        self._all_rows = np.concatenate([self._all_rows, added])
        self._conditions = np.concatenate([self._conditions, conditions])
        self._constants = np.concatenate([self._constants, constants])
        return added
