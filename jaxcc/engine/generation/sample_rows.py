"""One block's samples in a master's solver.

Every item counts in its risk row with its reference piece. An aggregate of items also has a slack
s ≥ 0, which counts there once for each member, and a row piece − reference ≤ s for each piece that
has been generated.

A proxy row stands for many items like its own. Proxies give the master the rough shape of the full
program away from the guess, so that a solve lands near the optimum and does not overshoot. One that
a solution touches is disabled, so none affects the final answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation import pieces
from jaxcc.engine.formulation.entries import Entries
from jaxcc.engine.formulation.layout import Place
from jaxcc.engine.formulation.pieces import ZERO, Means, PairRows, RiskRows
from jaxcc.engine.formulation.program import Block
from jaxcc.engine.solvers.base import Solver
from jaxcc.support import HEURISTICS, TOLERANCES, ULP
from jaxcc.support.arithmetic import same_numbers
from jaxcc.support.ranking import spread_indices
from jaxcc.support.sparse import scaled_rows, with_values

from .aggregation import Aggregates, Violations
from .guess import depth_by_condition
from .seeding import Seed
from .separation import Scan


class Seeded(NamedTuple):
    """A block with what its samples add to the core, before there is a solver to put it in."""

    block: Block
    place: Place
    products: Float[np.ndarray, "M N"] | None
    far: Bool[np.ndarray, "M N"] | None
    seed: Seed
    risk: RiskRows


class SampleRows:
    """Keeps the solver's rows and slacks in step with the aggregates.

    Attributes:
        slacks: Each aggregate's column in the solver.
        rows: The place in the solver of each of `aggregates.rows`.
        proxies: The proxy rows that are still there.
    """

    def __init__(self, solver: Solver, seeded: Seeded):
        """Adds the seed's rows to a solver that has the core and the risk rows."""
        self.solver = solver
        self.block, self.place, self._products, self._far, first, self.risk = seeded
        self.reference, pairs = first
        block, none = self.block, np.zeros(0, int)
        self.aggregates = Aggregates(block, self.reference)
        self.slacks, self.rows = none, none
        probes = block.samples[spread_indices(len(block.samples), HEURISTICS.probes)]
        self._sample_sizes = np.abs(probes).mean(0)
        self._first_units = solver.column_scales[self.place.t.part]
        alone, proxies = pairs.take(pairs.values == 1), pairs.take(pairs.values > 1)
        keys = alone.items * (len(block.b0) + 1) + alone.pieces
        self.aggregates.add_alone(alone.take(np.unique(keys, return_index=True)[1]))
        self._send_new_rows()
        slacks = self._add_slacks(proxies.items, proxies.values)
        self.proxies = self._add_rows(proxies.items, proxies.pieces, slacks)
        self._proxy_pairs, self._seeded_block = proxies, block

    def scan(self, z: Float[np.ndarray, " columns"], ray: bool = False) -> Scan:
        point = self.place.lifted(z)
        if ray and point.g is None:
            point = point._replace(g=np.zeros(self.block.b.size))
        return Scan(self.block, self._products, point)

    def separate(
        self, z: Float[np.ndarray, " columns"], ray: bool, with_far: bool = False
    ) -> Violations:
        """What the master has too low at the point z, or along the ray z.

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
        heights = np.full(len(slack), np.inf)
        heights[highest.items] = np.maximum(scan.heights(highest.items), 0) - highest.values
        return found._replace(further=scan.worst_of_conditions(heights, depth))

    def generate(self, violations: Violations, room: int) -> None:
        """Adds about `room` rows for the violations."""
        aggregates = self.aggregates
        split = aggregates.add(*aggregates.selected(violations, room)[:2])
        aggregates.add_further(violations.further)
        rows, sizes = self.place.risk_rows.start + self._groups(split), aggregates.sizes[split]
        self.solver.set_entries(Entries(rows, self.slacks[split], sizes.astype(float)))
        self._rewrite(split)
        self._send_new_rows()

    def disable_proxies(self, touched: Bool[np.ndarray, " rows"] | None = None) -> bool:
        """Lifts the sides of the touched proxy rows, or of all. Says whether there were any."""
        gone = np.ones(len(self.proxies), bool) if touched is None else touched[self.proxies]
        self.solver.set_sides(self.proxies[gone], np.inf)
        self.proxies, self._proxy_pairs = self.proxies[~gone], self._proxy_pairs.take(~gone)
        return bool(gone.any())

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
        """Whether a reference piece is so far from the highest that its slack costs digits."""
        sizes = (np.abs(z[self.place.t.part]) + self._first_units)[self._groups()]
        return bool((z[self.slacks] > TOLERANCES.cancelling_slack * sizes).any())

    def update(self, block: Block, level_column: int | None) -> None:
        """Follows a change of the weights, slopes, counts or premium."""
        old, self.block, fold = self.block, block, self.risk.fold
        if block.slopes is not old.slopes:
            moved = np.flatnonzero(block.slopes != old.slopes)
            if (self.reference[0, moved] != ZERO).any():
                fold = pieces.fold(block, self.reference)
            self._rewrite(self.aggregates.of[moved])
        if block.A is None and not same_numbers(block.w, old.w):
            self.solver.set_sides(self.rows, self._sides())
            self._reweight_proxies()
        entries = before = self.risk.entries
        same_tail = same_numbers(block.counts, old.counts)
        if not (fold is self.risk.fold and same_tail and same_numbers(block.premium, old.premium)):
            entries = pieces.risk_entries(block, self.place, fold, level_column)
            self.solver.set_entries(entries.take(entries.values != before.values))
        self.risk = RiskRows(entries, pieces.risk_sides(block, fold), fold)
        self.solver.set_sides(self.place.risk_rows.indices, self.risk.sides)

    def _groups(self, aggregates: np.ndarray | slice = slice(None)) -> Int[np.ndarray, " n"]:
        return self.aggregates.leaders[aggregates] // len(self.block.samples)

    def _tolerances(self, scan: Scan) -> Float[np.ndarray, " G"]:
        """They follow the solver's units or, where the solution is far smaller, the solution."""
        block, (y, g, t) = self.block, scan.point
        units = self.solver.column_scales[self.place.t.part]
        small = TOLERANCES.oversized_unit * units
        if (np.abs(t) < small).any():
            directions = scaled_rows(block.b, block.w) if g is None else with_values(block.b, g)
            sizes = np.abs(y) + abs(directions) @ self._sample_sizes
            sizes = np.where(sizes > 0, sizes, np.inf).reshape(block.groups, -1).min(1)
            units = np.where(sizes < small, np.maximum(sizes, ULP * units), units)
        return TOLERANCES.separation * units

    def _send_new_rows(self) -> None:
        """Gives the solver the slacks and rows that the aggregates have named since last time."""
        aggregates, known = self.aggregates, len(self.slacks)
        slacks = self._add_slacks(aggregates.leaders[known:], 1.0 * aggregates.sizes[known:])
        self.slacks = np.concatenate([self.slacks, slacks])
        owners, chosen = (field[len(self.rows) :] for field in aggregates.rows)
        rows = self._add_rows(aggregates.leaders[owners], chosen, self.slacks[owners], owners)
        self.rows = np.concatenate([self.rows, rows])

    def _rewrite(self, aggregates: np.ndarray) -> None:
        """Brings the rows of some aggregates up to date with their members. −1 is none."""
        stale = np.zeros(len(self.aggregates.sizes) + 1, bool)
        stale[aggregates] = True
        places = np.flatnonzero(stale[self.aggregates.rows.aggregates[: len(self.rows)]])
        if len(places):
            rows, (columns, values, sides) = self.rows[places], self._named_rows(places)
            owners, chosen = (field[places] for field in self.aggregates.rows)
            ones = Means(np.ones(len(rows)), np.ones((1, self.block.b.shape[1])), 0 * rows)
            used = self._pair_rows(self.aggregates.leaders[owners], chosen, ones).values != 0
            used[:, 0] = False  # The entry of t never changes.
            self.solver.set_entries(Entries(rows[used.nonzero()[0]], columns[used], values[used]))
            self.solver.set_sides(rows, sides)

    def _sides(self) -> Float[np.ndarray, " rows"]:
        """Those of all named rows. Where every item is alone, the products have them already."""
        aggregates, block = self.aggregates, self.block
        if self._products is None or len(aggregates.members) > len(aggregates.sizes):
            return self._named_rows(slice(None)).sides
        items = aggregates.leaders[aggregates.rows.aggregates]
        both = np.array([aggregates.rows.pieces, aggregates.reference[items]])
        samples = items % len(block.samples)
        piece, reference = (both != ZERO) * block.w[both] * self._products[both, samples]
        return (piece - reference) * (1 if block.slopes is None else block.slopes[samples])

    def _reweight_proxies(self) -> None:
        """At the old weights they would steer a solve far off. They keep the seed's slopes."""
        if len(self.proxies):
            items, chosen, _ = self._proxy_pairs
            means = pieces.own_means(self._seeded_block, items)
            self.solver.set_sides(self.proxies, self._pair_rows(items, chosen, means).sides)

    def _named_rows(self, places: np.ndarray | slice) -> PairRows:
        owners, chosen = (field[places] for field in self.aggregates.rows)
        return self._mean_rows(self.aggregates.leaders[owners], chosen, owners)

    def _mean_rows(
        self, items: np.ndarray, chosen: np.ndarray, owners: np.ndarray | None
    ) -> PairRows:
        """The items' own rows, but at the members' mean where their `owners` have several."""
        rows = self._pair_rows(items, chosen, pieces.own_means(self.block, items))
        if owners is not None and (large := self.aggregates.sizes[owners] > 1).any():
            means = self.aggregates.means(self.block, owners[large])
            _, rows.values[large], rows.sides[large] = self._pair_rows(
                items[large], chosen[large], means
            )
        return rows

    def _pair_rows(self, items: np.ndarray, chosen: np.ndarray, means: Means) -> PairRows:
        own = self.aggregates.reference[items]
        entries = pieces.pair_entries(self.block, self.place, items, chosen, own, means)
        return PairRows(*entries, pieces.pair_sides(self.block, self.place, entries, means))

    def _add_slacks(self, items: np.ndarray, weights: np.ndarray) -> Int[np.ndarray, " n"]:
        if not len(items):
            return items
        groups = items // len(self.block.samples)
        scales = self.solver.column_scales[self.place.t.start + groups]
        return self.solver.add_columns(scales, self.place.risk_rows.start + groups, weights)

    def _add_rows(
        self,
        items: np.ndarray,
        chosen: np.ndarray,
        slacks: np.ndarray,
        owners: np.ndarray | None = None,
    ) -> Int[np.ndarray, " n"]:
        if not len(items):
            return items
        columns, values, sides = self._mean_rows(items, chosen, owners)
        columns = np.concatenate([columns, slacks[:, None]], axis=1)
        values = np.concatenate([values, np.full((len(slacks), 1), -1.0)], axis=1)
        rows = np.repeat(np.arange(len(slacks)), columns.shape[1])
        by_piece = np.append(self.solver.column_scales[self.place.y.part], 0)
        scales = np.maximum(by_piece[chosen], by_piece[self.aggregates.reference[items]])
        scales = np.maximum(scales, self.solver.column_scales[slacks])
        return self.solver.add_rows(Entries(rows, columns.ravel(), values.ravel()), sides, scales)
