"""The samples of one block inside a model: most of them pinned, a few open.

An open item has a slack s ≥ 0 in its risk row, and a row piece − reference ≤ s for each open
piece. That is a relaxation, and it is exact where no other piece is higher. Items whose rows are
identical, as in repeated or whole-number data, share one slack, weighted by their number.

A scaffold is an open pair that stands for many like it. Scaffolds give the model the rough shape
of the full program away from the guess, so that a solve lands near the optimum and does not
overshoot. One that a solution touches is taken down, so none affects the final answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from . import pieces
from .frame import live_groups
from .layout import Layout, Place
from .model import Activity, Model
from .pieces import ZERO, Selection
from .pinning import Pinning
from .program import Block
from .ranking import ranks_within
from .scaling import Entries
from .scan import Pairs, Scanner, join_pairs

_TOLERANCE = 1e-11
_WORTH_MERGING = 48
_CHUNK = 2**14


class Broken(NamedTuple):
    """Pairs to open, in classes with identical rows. `leaders` has the first of each class."""

    pairs: Pairs
    classes: Int[np.ndarray, " n"]
    leaders: Int[np.ndarray, " classes"]


def _unmerged(pairs: Pairs) -> Broken:
    return Broken(pairs, *[np.arange(len(pairs.items))] * 2)


class Tail:
    def __init__(
        self, scanner: Scanner, place: Place, layout: Layout, pinning: Pinning, elastic: bool
    ):
        self.scanner, self.place, self.layout, self.elastic = scanner, place, layout, elastic
        self.block = block = scanner.block
        self.pinning, self.reference = pinning, pinning.reference
        self.support = None if block.A is None else (block.b != 0) | block.A.any(1)
        self.fold = pieces.fold(block, self.reference)
        self.risk, self.risk_sides = self._risk_rows()
        none = np.zeros(0, int)
        # An entry for each open pair.
        self.items, self.pieces, self.rows = none, none, none
        self.open_items, self.scaffold_rows = none, none
        self.slack_of = np.zeros(self.reference.size, np.int32)
        """Each item's slack column, or 0."""
        self.shared = False

    def attach(self, model: Model) -> None:
        """Opens the neighbours of the guess in a model that has the frame."""
        self.model = model
        self.t_scales = model.column_scales[self.place.t.part]
        self.piece_scales = np.append(model.column_scales[self.place.y.part], 0)
        self.allowance = np.empty(self.reference.shape)
        self.allowance[:] = _TOLERANCE * self.t_scales[:, None]
        neighbours = self.pinning.neighbours
        single = neighbours.take(neighbours.values == 1)
        self._open_alone(
            single.take(np.unique(self._keys(single.items, single.pieces), return_index=True)[1])
        )
        scaffolds = neighbours.take(neighbours.values > 1)
        if len(scaffolds.items):
            slacks = self._add_slacks(scaffolds.items, scaffolds.values)
            self.scaffold_rows = self._add_rows(scaffolds.items, scaffolds.pieces, slacks)

    def broken(self, z: Float[np.ndarray, " columns"], ray: bool) -> Broken:
        """The pieces, not yet open, that rise above the model at the point or along the ray z."""
        block, place, items = self.block, self.place, self.open_items
        g = None
        if block.A is not None:
            g = z[place.g.part].reshape(block.b.shape)
        elif ray:
            g = np.zeros(block.b.shape)
        tolerances = _TOLERANCE * self.t_scales[items // len(block.samples)]
        self.allowance.ravel()[items] = z[self.slack_of[items]] + tolerances
        pairs = self.scanner.broken(
            z[place.y.part], g, z[place.t.part], self.reference, self.allowance
        )
        if not len(pairs.items):
            return _unmerged(pairs)
        new = pairs.pieces != self.reference.ravel()[pairs.items]
        known = np.sort(np.append(self._keys(self.items, self.pieces), np.iinfo(int).max))
        keys = self._keys(pairs.items, pairs.pieces)
        return self._merged(pairs.take(new & (known[np.searchsorted(known, keys)] != keys)))

    def open(self, broken: Broken, most: int) -> None:
        """Opens up to `most` classes, the most broken of each piece first."""
        (pairs, classes, leaders), chosen = broken, np.ones(len(broken.leaders), bool)
        if len(leaders) > most:
            items, own, excess = pairs.take(leaders)
            kinds = np.where(own == ZERO, -1 - self.reference.ravel()[items].astype(int), own)
            chosen[np.argpartition(ranks_within(kinds, -excess), most)[most:]] = False
        if self.shared or len(leaders) < len(classes):
            kept = chosen[classes]
            self._open_together(pairs.take(kept), classes[kept])
        else:
            self._open_alone(pairs.take(leaders[chosen]))

    def take_down(self, touched: Bool[np.ndarray, " rows"] | None = None) -> bool:
        """Removes the touched scaffolds, or all of them. Says whether there were any."""
        standing = self.scaffold_rows
        gone = np.ones(len(standing), bool) if touched is None else touched[standing]
        if gone.any():
            self.model.set_sides(standing[gone], np.inf)
            self.scaffold_rows = standing[~gone]
        return bool(gone.any())

    def can_follow(self, block: Block) -> bool:
        """Whether `update` would leave the rows of items that share a slack identical."""
        if not self.shared:
            return True
        return np.array_equal(block.w, self.block.w) and np.array_equal(
            block.slopes, self.block.slopes
        )

    def update(self, block: Block) -> None:
        """Follows a change of the weights, slopes, counts or premium."""
        old, self.block, self.scanner.block = self.block, block, block
        if block.slopes is not old.slopes:
            moved = block.slopes != old.slopes
            if (self.reference[0, moved] != ZERO).any():
                self.fold = pieces.fold(block, self.reference)
            if (changed := moved[self.items]).any():
                rows, pairs = self.rows[changed], (self.items[changed], self.pieces[changed])
                columns, values, sides = self._pair_rows(block, *pairs)
                differ = values != self._pair_rows(old, *pairs)[1]
                self.model.set_entries(
                    Entries(rows[differ.nonzero()[0]], columns[differ], values[differ])
                )
                self.model.set_sides(rows, sides)
        if block.A is None and block.w is not old.w and not np.array_equal(block.w, old.w):
            self.model.set_sides(self.rows, self._pair_rows(block, self.items, self.pieces)[2])
        before = self.risk.values
        self.risk, self.risk_sides = self._risk_rows()
        self.model.set_entries(self.risk.take(self.risk.values != before))
        self.model.set_sides(self.place.risk_rows.indices, self.risk_sides)

    def selection(
        self, activity: Activity
    ) -> tuple[Selection, Float[np.ndarray, " T"], np.ndarray]:
        """The active pieces, the multipliers of the ties, and the groups with slack to spare."""
        resting = self.open_items[activity.sides[self.slack_of[self.open_items]] != 0]
        tight = activity.tight[self.rows]
        active = join_pairs(
            [
                Pairs(
                    resting,
                    self.reference.ravel()[resting],
                    activity.reduced_costs[self.slack_of[resting]],
                ),
                Pairs(
                    self.items[tight], self.pieces[tight], activity.multipliers[self.rows[tight]]
                ),
            ]
        )
        leading = ranks_within(active.items, -active.values) == 0
        reference = self.reference.copy()
        reference.ravel()[active.items[leading]] = active.pieces[leading]
        ties, spare = active.take(~leading), np.zeros(0, int)
        if self.shared:
            keys = self._keys(self.slack_of[ties.items].astype(int), ties.pieces)
            ties = ties.take(np.unique(keys, return_index=True)[1])
        if leading.sum() < len(self.open_items):
            spare = np.setdiff1d(self.open_items, active.items) // len(self.block.samples)
        return Selection(reference, ties.items, ties.pieces), ties.values, spare

    def _merged(self, pairs: Pairs) -> Broken:
        if not len(pairs.items) or (len(pairs.items) < _WORTH_MERGING and not self.shared):
            return _unmerged(pairs)
        # An item's best piece comes after its other ones.
        best = pairs.take(len(pairs.items) - 1 - np.unique(pairs.items[::-1], return_index=True)[1])
        hashes = []
        for start in range(0, len(best.items), _CHUNK):
            items, chosen, _ = best.take(np.s_[start : start + _CHUNK])
            hashes.append(
                _row_hashes(*self._pair_rows(self.block, items, chosen), self.slack_of[items])
            )
        _, leaders, classes = np.unique(
            np.concatenate(hashes), return_index=True, return_inverse=True
        )
        if not self.shared and 2 * len(leaders) > len(classes):
            return _unmerged(pairs)
        return Broken(best, classes, leaders)

    def _open_alone(self, pairs: Pairs) -> None:
        if not len(pairs.items):
            return
        new = np.unique(pairs.items[self.slack_of[pairs.items] == 0])
        if len(new):
            self.slack_of[new] = self._add_slacks(new, np.ones(len(new)))
            self.open_items = np.concatenate([self.open_items, new])
        self._record(pairs, self._add_rows(pairs.items, pairs.pieces, self.slack_of[pairs.items]))

    def _open_together(self, pairs: Pairs, classes: np.ndarray) -> None:
        """A class gets a slack of its own unless it is all that its present one stands for."""
        if not len(classes):
            return
        _, leaders, classes, sizes = np.unique(
            classes, return_index=True, return_inverse=True, return_counts=True
        )
        before, width = self.slack_of[pairs.items], len(self.model.cost)
        users = np.bincount(self.slack_of[self.open_items], minlength=width)
        slacks = before[leaders].astype(int)
        splits = users[slacks] != sizes
        self.shared = True
        if splits.any():
            left = users - np.bincount(before[splits[classes]], minlength=width)
            thinned = leaders[splits & (slacks > 0)]
            risk_rows = self.place.risk_rows.start + pairs.items[thinned] // len(self.block.samples)
            self.model.set_entries(
                Entries(risk_rows, before[thinned], left[before[thinned]].astype(float))
            )
            slacks[splits] = self._add_slacks(
                pairs.items[leaders[splits]], sizes[splits].astype(float)
            )
            self.slack_of[pairs.items] = slacks[classes]
            self.open_items = np.concatenate([self.open_items, pairs.items[before == 0]])
            # The pieces that such items had open already need rows on the new slack.
            moved = np.flatnonzero(self.slack_of[self.items] >= width)
            keys = self._keys(self.slack_of[self.items[moved]].astype(int), self.pieces[moved])
            _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
            if len(first):
                items = self.items[moved[first]]
                self.rows[moved] = self._add_rows(
                    items, self.pieces[moved[first]], self.slack_of[items]
                )[copies]
        self._record(
            pairs, self._add_rows(pairs.items[leaders], pairs.pieces[leaders], slacks)[classes]
        )

    def _record(self, pairs: Pairs, rows: np.ndarray) -> None:
        self.items = np.concatenate([self.items, pairs.items])
        self.pieces = np.concatenate([self.pieces, pairs.pieces])
        self.rows = np.concatenate([self.rows, rows])

    def _keys(self, items: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return items * (len(self.block.b0) + 1) + chosen + 1

    def _risk_rows(self) -> tuple[Entries, Float[np.ndarray, " G"]]:
        entries, sides = pieces.risk_rows(
            self.block, self.place, self.layout, self.fold, self.elastic
        )
        return entries, np.where(live_groups(self.block), sides, np.inf)

    def _pair_rows(
        self, block: Block, items: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        references = self.reference.ravel()[items]
        return pieces.pair_rows(block, self.place, items, chosen, references, self.support)

    def _add_slacks(self, items: np.ndarray, weights: np.ndarray) -> np.ndarray:
        groups = items // len(self.block.samples)
        return self.model.add_columns(
            self.t_scales[groups], self.place.risk_rows.start + groups, weights
        )

    def _add_rows(self, items: np.ndarray, chosen: np.ndarray, slacks: np.ndarray) -> np.ndarray:
        columns, values, sides = self._pair_rows(self.block, items, chosen)
        columns = np.concatenate([columns, slacks[:, None]], axis=1)
        values = np.concatenate([values, np.full((len(slacks), 1), -1.0)], axis=1)
        rows = np.repeat(np.arange(len(slacks)), columns.shape[1])
        scales = np.maximum(
            self.piece_scales[chosen], self.piece_scales[self.reference.ravel()[items]]
        )
        scales = np.maximum(scales, self.model.column_scales[slacks])
        return self.model.add_rows(Entries(rows, columns.ravel(), values.ravel()), sides, scales)


def _row_hashes(*parts: np.ndarray) -> np.ndarray:
    """64 bits for each row of numbers, mixed as in SplitMix64."""
    bits = (np.column_stack(parts) + 0.0).view(np.uint64)
    bits += np.arange(1, bits.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).sum(1)
