"""The samples of one block inside a model: most of them pinned, a few open.

Open items come in bundles, most of them of one item. A bundle has a slack s ≥ 0, which counts in
its risk row once for each member, and a row piece − reference ≤ s for each of its open pieces, at
the members' mean. That is a relaxation. It is exact where no other piece is higher and the
members agree on their best piece, so a bundle is split when they do not. Bundles keep the model
small where thousands of samples tie: in repeated or whole-number data, and where g is zero.

A scaffold is an open pair that stands for many like it. Scaffolds give the model the rough shape
of the full program away from the guess, so that a solve lands near the optimum and does not
overshoot. One that a solution touches is taken down, so none affects the final answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation import pieces
from jaxcc.engine.formulation.core import live_groups
from jaxcc.engine.formulation.layout import Layout, Place
from jaxcc.engine.formulation.pieces import ZERO, Means, Selection
from jaxcc.engine.formulation.program import Block
from jaxcc.engine.formulation.units import Entries, spread_indices
from jaxcc.engine.solvers.base import Activity, Model
from jaxcc.support.ranking import label_equal, ranks_within

from .seeding import Pinning
from .separation import Pairs, Scanner, join_pairs

_TOLERANCE = 1e-11
_OVERSIZED = 1e-3
_FAR = 1e5
_WORTH_BUNDLING = 48


class Broken(NamedTuple):
    """Pieces that rise above the model.

    Attributes:
        best: The best piece of each item that the model has too low.
        labels: Equal for those of `best` that look alike, and counting from 0.
        others: Further pieces of the same items, which may save a round.
    """

    best: Pairs
    labels: Int[np.ndarray, " n"]
    others: Pairs

    @property
    def kinds(self) -> int:
        return int(self.labels.max(initial=-1)) + 1


class Tail:
    def __init__(
        self, scanner: Scanner, place: Place, layout: Layout, pinning: Pinning, elastic: bool
    ):
        self.scanner, self.place, self.layout, self.elastic = scanner, place, layout, elastic
        self.block = block = scanner.block
        self.pinning, self.reference = pinning, pinning.reference
        self.support = None if block.A is None else (block.b != 0) | block.A.any(1)
        self.sample_sizes = np.abs(block.samples[spread_indices(len(block.samples), 16)]).mean(0)
        self.fold = pieces.fold(block, self.reference)
        self.risk, self.risk_sides = self._risk_rows()
        none = np.zeros(0, int)
        self.bundle_of = np.full(self.reference.size, -1, np.int32)
        self.open_items, self.scaffold_rows = none, none
        # For each bundle: its slack column, its size and one of its items.
        self.slacks, self.sizes, self.leaders = none, none, none
        # For each row: its place in the model, its bundle and its piece.
        self.rows, self.bundles, self.pieces = none, none, none

    def attach(self, model: Model) -> None:
        """Opens the neighbours of the guess in a model that has the frame."""
        self.model, self.nominal = model, model.column_scales
        self.allowance, self.tolerances = np.empty(self.reference.shape), np.zeros(0)
        neighbours = self.pinning.neighbours
        single = neighbours.take(neighbours.values == 1)
        self._open_alone(single.take(np.unique(self._keys(*single[:2]), return_index=True)[1]))
        items, chosen, weights = neighbours.take(neighbours.values > 1)
        if len(items):
            slacks, means = self._add_slacks(items, weights), pieces.own_means(self.block, items)
            self.scaffold_rows = self._add_rows(items, chosen, means, slacks)

    def broken(self, z: Float[np.ndarray, " columns"], ray: bool) -> Broken:
        """What the model has too low at the point z, or along the ray z."""
        block, place, slacks = self.block, self.place, z[self.slacks]
        g = None
        if block.A is not None:
            g = z[place.g.part].reshape(block.b.shape)
        elif ray:
            g = np.zeros(block.b.shape)
        self._fit_tolerances(z, g)
        tolerances = self.tolerances[self.leaders // len(block.samples)]
        # The members of a larger bundle are judged by their total, further down.
        allowances = np.where(self.sizes == 1, slacks, 0) + tolerances
        self.allowance.ravel()[self.open_items] = allowances[self.bundle_of[self.open_items]]
        best, others = self.scanner.broken(
            z[place.y.part], g, z[place.t.part], self.reference, self.allowance
        )
        if not len(best.items):
            return Broken(best, best.items, others)
        best, shared = (
            best.take(best.pieces != self.reference.ravel()[best.items]),
            self._shared(best.items).any(),
        )
        others = others.take(
            (others.pieces != self.reference.ravel()[others.items]) & ~self._shared(others.items)
        )
        if not shared:
            best = best.take(~self._is_open(best))
        else:
            # The last place gathers the items that are not open.
            owners, count = self.bundle_of[best.items], len(self.sizes) + 1
            totals = np.bincount(owners % count, best.values, count)[:-1]
            exact = np.append(
                (totals <= self.sizes * (slacks + tolerances)) & (self.sizes > 1), False
            )
            kinds = label_equal(owners, best.pieces)
            unanimous = np.bincount(kinds)[kinds] == np.append(self.sizes, 0)[owners]
            best = best.take(~exact[owners] & ~(unanimous & self._is_open(best)))
        labels = np.arange(len(best.items))
        if shared or len(labels) >= _WORTH_BUNDLING:
            labels = label_equal(best.values, *self._identity(best))
        return Broken(best, labels, others.take(~self._is_open(others)))

    def open(self, broken: Broken, room: int) -> None:
        """Opens about `room` rows, for the most broken of each piece first."""
        best, labels, others = broken
        if broken.kinds > room:
            first = np.unique(labels, return_index=True)[1]
            items, chosen, excess = best.take(first)
            sources = np.where(
                chosen == ZERO, -1 - self.reference.ravel()[items].astype(int), chosen
            )
            ranks = ranks_within(sources, -excess)
            later = np.ones(len(first), bool)
            later[np.argpartition(ranks, room)[:room]] = False
            if broken.kinds > 16 * room or self._shared(items[later]).any():
                # So many would take too long one by one, and go in coarse bundles.
                ranks = ranks_within(label_equal(*self._identity(best.take(first))), -excess)
                coarse = np.where(later, ranks * room // len(first), -1 - np.arange(len(first)))
                labels = label_equal(coarse[labels], *self._identity(best))
            else:
                best, labels = best.take(~later[labels]), labels[~later[labels]]
        if self._shared(best.items).any() or len(np.unique(labels)) < len(labels):
            self._open_together(best, label_equal(labels))
            self._open_alone(others.take(~self._shared(others.items)))
        else:
            self._open_alone(join_pairs([best, others]))

    def cancels(self, z: Float[np.ndarray, " columns"]) -> bool:
        """Whether an item is pinned so far from its best piece that its slack costs digits."""
        t = self.place.t.start + self.leaders // len(self.block.samples)
        return bool((z[self.slacks] > _FAR * (np.abs(z[t]) + self.nominal[t])).any())

    def take_down(self, touched: Bool[np.ndarray, " rows"] | None = None) -> bool:
        """Removes the touched scaffolds, or all of them. Says whether there were any."""
        standing = self.scaffold_rows
        gone = np.ones(len(standing), bool) if touched is None else touched[standing]
        self.model.set_sides(standing[gone], np.inf)
        self.scaffold_rows = standing[~gone]
        return bool(gone.any())

    def update(self, block: Block) -> None:
        """Follows a change of the weights, slopes, counts or premium."""
        old, self.block, self.scanner.block = self.block, block, block
        if block.slopes is not old.slopes:
            moved = np.flatnonzero(block.slopes != old.slopes)
            if (self.reference[0, moved] != ZERO).any():
                self.fold = pieces.fold(block, self.reference)
            self._rewrite(self.bundle_of[moved])
        if block.A is None and block.w is not old.w and not np.array_equal(block.w, old.w):
            sides = self._pair_rows(
                self.leaders[self.bundles], self.pieces, self._means(self.bundles)
            )[2]
            self.model.set_sides(self.rows, sides)
        before = self.risk.values
        self.risk, self.risk_sides = self._risk_rows()
        self.model.set_entries(self.risk.take(self.risk.values != before))
        self.model.set_sides(self.place.risk_rows.indices, self.risk_sides)

    def selection(
        self, activity: Activity
    ) -> tuple[Selection, Float[np.ndarray, " T"], np.ndarray]:
        """The active pieces, the multipliers of the ties, and the groups with slack to spare."""
        resting, tight = np.flatnonzero(activity.sides[self.slacks]), activity.tight[self.rows]
        own = self.reference.ravel()[self.leaders]
        bundles = np.concatenate([resting, self.bundles[tight]])
        chosen = np.concatenate([own[resting], self.pieces[tight]])
        shares = np.concatenate(
            [activity.reduced_costs[self.slacks[resting]], activity.multipliers[self.rows[tight]]]
        )
        leading = ranks_within(bundles, -shares) == 0
        own[bundles[leading]] = chosen[leading]
        reference = self.reference.copy()
        reference.ravel()[self.open_items] = own[self.bundle_of[self.open_items]]
        spare = self.leaders[np.bincount(bundles, minlength=len(own)) == 0] // len(
            self.block.samples
        )
        return (
            Selection(reference, self.leaders[bundles[~leading]], chosen[~leading]),
            shares[~leading],
            spare,
        )

    def _fit_tolerances(self, z: np.ndarray, g: np.ndarray | None) -> None:
        """Follows the model's units or, where the solution is far smaller than those, itself."""
        place, block = self.place, self.block
        units = self.model.column_scales[place.t.part]
        if (np.abs(z[place.t.part]) < _OVERSIZED * units).any():
            sizes = np.abs(z[place.y.part])
            sizes += np.abs(block.w[:, None] * block.b if g is None else g) @ self.sample_sizes
            sizes = np.where(sizes > 0, sizes, np.inf).reshape(block.groups, -1).min(1)
            units = np.where(sizes < _OVERSIZED * units, np.maximum(sizes, 1e-12 * units), units)
        if not np.array_equal(_TOLERANCE * units, self.tolerances):
            self.tolerances = _TOLERANCE * units
            self.allowance[:] = self.tolerances[:, None]

    def _shared(self, items: np.ndarray) -> Bool[np.ndarray, " n"]:
        return np.append(self.sizes, 0)[self.bundle_of[items]] > 1

    def _is_open(self, pairs: Pairs) -> Bool[np.ndarray, " n"]:
        known = np.sort(np.append(self._keys(self.bundles, self.pieces), np.iinfo(int).max))
        keys = self._keys(self.bundle_of[pairs.items].astype(int), pairs.pieces)
        return known[np.searchsorted(known, keys)] == keys

    def _identity(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """What the members of a new bundle must have in common."""
        references = self.reference.ravel()[pairs.items]
        groups = pairs.items // len(self.block.samples)
        return self._keys(self._keys(groups, references), pairs.pieces), self.bundle_of[pairs.items]

    def _keys(self, numbers: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return numbers * (len(self.block.b0) + 1) + chosen + 1

    def _open_alone(self, pairs: Pairs) -> None:
        if len(pairs.items):
            new = np.unique(pairs.items[self.bundle_of[pairs.items] < 0])
            self.bundle_of[new] = self._add_bundles(new, np.ones(len(new), int))
            self.open_items = np.concatenate([self.open_items, new])
            self._add_pieces(self.bundle_of[pairs.items], pairs.pieces)

    def _open_together(self, pairs: Pairs, labels: np.ndarray) -> None:
        """Makes a bundle of each label. One that leaves a bundle takes its pieces along."""
        _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
        before = self.bundle_of[pairs.items]
        sources, count = before[first].astype(int), len(self.sizes)
        # Where every member would leave, the first label stays.
        emptied = np.append(np.bincount(before[before >= 0], minlength=count) == self.sizes, False)
        leaves = ~(emptied[sources] & (ranks_within(sources, first) == 0))
        targets = sources.copy()
        targets[leaves] = self._add_bundles(pairs.items[first[leaves]], sizes[leaves])
        self.bundle_of[pairs.items] = targets[labels]
        self.open_items = np.concatenate([self.open_items, pairs.items[before < 0]])
        self.sizes = np.bincount(self.bundle_of[self.open_items])
        self.leaders[self.bundle_of[self.open_items]] = self.open_items
        split = leaves & (sources >= 0)
        thinned = np.unique(sources[split])
        risk_rows = self.place.risk_rows.start + self.leaders[thinned] // len(self.block.samples)
        self.model.set_entries(
            Entries(risk_rows, self.slacks[thinned], self.sizes[thinned].astype(float))
        )
        self._rewrite(thinned)
        heirs, inherited = np.nonzero(sources[split, None] == self.bundles)
        self._add_pieces(targets[split][heirs], self.pieces[inherited])
        wanted = pairs.take(first)
        new = ~self._is_open(wanted)
        self._add_pieces(targets[new], wanted.pieces[new])

    def _add_bundles(self, leaders: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        added = len(self.sizes) + np.arange(len(sizes))
        if len(added):
            self.slacks = np.concatenate(
                [self.slacks, self._add_slacks(leaders, sizes.astype(float))]
            )
            self.sizes, self.leaders = (
                np.concatenate([self.sizes, sizes]),
                np.concatenate([self.leaders, leaders]),
            )
        return added

    def _add_pieces(self, bundles: np.ndarray, chosen: np.ndarray) -> None:
        if len(bundles):
            rows = self._add_rows(
                self.leaders[bundles], chosen, self._means(bundles), self.slacks[bundles]
            )
            self.rows, self.pieces = (
                np.concatenate([self.rows, rows]),
                np.concatenate([self.pieces, chosen]),
            )
            self.bundles = np.concatenate([self.bundles, bundles])

    def _rewrite(self, bundles: np.ndarray) -> None:
        """Brings the rows of some bundles up to date with their members."""
        stale = np.zeros(len(self.sizes) + 1, bool)
        stale[bundles] = True
        if (stale := stale[self.bundles]).any():
            rows, bundles, chosen = self.rows[stale], self.bundles[stale], self.pieces[stale]
            leaders = self.leaders[bundles]
            columns, values, sides = self._pair_rows(leaders, chosen, self._means(bundles))
            ones = Means(np.ones(len(rows)), np.ones((len(rows), self.block.b.shape[1])))
            used = self._pair_rows(leaders, chosen, ones)[1] != 0
            used[:, 0] = False  # The entry of t never changes.
            self.model.set_entries(Entries(rows[used.nonzero()[0]], columns[used], values[used]))
            self.model.set_sides(rows, sides)

    def _means(self, bundles: np.ndarray) -> Means:
        means = pieces.own_means(self.block, self.leaders[bundles])
        if (large := self.sizes[bundles] > 1).any():
            wanted, owners = np.unique(bundles[large]), self.bundle_of[self.open_items]
            members = np.isin(owners, wanted)
            _, masses, moments = pieces.sums(
                self.block,
                self.open_items[members],
                np.searchsorted(wanted, owners[members]),
                len(wanted),
            )
            places, sizes = np.searchsorted(wanted, bundles[large]), self.sizes[bundles[large]]
            means.slopes[large], means.samples[large] = (
                masses[places] / sizes,
                moments[places] / sizes[:, None],
            )
        return means

    def _risk_rows(self) -> tuple[Entries, Float[np.ndarray, " G"]]:
        entries, sides = pieces.risk_rows(
            self.block, self.place, self.layout, self.fold, self.elastic
        )
        return entries, np.where(live_groups(self.block), sides, np.inf)

    def _pair_rows(
        self, items: np.ndarray, chosen: np.ndarray, means: Means
    ) -> tuple[np.ndarray, ...]:
        references = self.reference.ravel()[items]
        return pieces.pair_rows(
            self.block, self.place, items, chosen, references, means, self.support
        )

    def _add_slacks(self, items: np.ndarray, weights: np.ndarray) -> np.ndarray:
        groups = items // len(self.block.samples)
        scales = self.model.column_scales[self.place.t.start + groups]
        return self.model.add_columns(scales, self.place.risk_rows.start + groups, weights)

    def _add_rows(
        self, items: np.ndarray, chosen: np.ndarray, means: Means, slacks: np.ndarray
    ) -> np.ndarray:
        columns, values, sides = self._pair_rows(items, chosen, means)
        columns = np.concatenate([columns, slacks[:, None]], axis=1)
        values = np.concatenate([values, np.full((len(slacks), 1), -1.0)], axis=1)
        rows = np.repeat(np.arange(len(slacks)), columns.shape[1])
        by_piece = np.append(self.model.column_scales[self.place.y.part], 0)
        scales = np.maximum(by_piece[chosen], by_piece[self.reference.ravel()[items]])
        scales = np.maximum(scales, self.model.column_scales[slacks])
        return self.model.add_rows(Entries(rows, columns.ravel(), values.ravel()), sides, scales)
