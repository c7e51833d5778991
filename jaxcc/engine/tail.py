"""The samples of one block inside a model: most of them pinned, a few open.

An open item has a slack s ≥ 0 in its risk row, and a row piece − reference ≤ s for each open
piece. That is a relaxation, and it is exact where no other piece is higher.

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
from .pieces import ZERO
from .pinning import Pinning
from .program import Block
from .ranking import ranks_within
from .scaling import Entries
from .scan import Pairs, Scanner, join_pairs

_TOLERANCE = 1e-11


class Selection(NamedTuple):
    """The piece that each item lies on, and the pieces that tie with these."""

    reference: Int[np.ndarray, "G N"]
    tied_items: Int[np.ndarray, " T"]
    tied_pieces: Int[np.ndarray, " T"]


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
        # One entry for each open pair, and one for each open item.
        self.items, self.pieces, self.rows = none, none, none
        self.slack_items, self.slack_columns = none, none
        self.scaffold_rows, self.wall_rows = none, none

    def attach(self, model: Model) -> None:
        """Opens the neighbours of the guess in a model that has the frame."""
        self.model = model
        self.t_scales = model.column_scales[self.place.t.part]
        self.piece_scales = np.append(model.column_scales[self.place.y.part], 0)
        self.allowance = np.empty(self.reference.shape)
        self.allowance[:] = _TOLERANCE * self.t_scales[:, None]
        self.column_of = np.zeros(self.reference.size, np.int32)
        neighbours, walls = self.pinning.neighbours, self.pinning.walls
        single = neighbours.take(neighbours.values == 1)
        self.open(
            single.take(np.unique(self._keys(single.items, single.pieces), return_index=True)[1])
        )
        scaffolds = join_pairs([neighbours.take(neighbours.values > 1), walls])
        if len(scaffolds.items):
            slacks = self._add_slacks(scaffolds.items, scaffolds.values)
            self.scaffold_rows = self._add_rows(scaffolds, slacks)
            self.wall_rows = self.scaffold_rows[len(slacks) - len(walls.items) :]

    def open(self, pairs: Pairs) -> None:
        if not len(pairs.items):
            return
        new = np.unique(pairs.items[self.column_of[pairs.items] == 0])
        if len(new):
            self.column_of[new] = columns = self._add_slacks(new, np.ones(len(new)))
            self.slack_items = np.concatenate([self.slack_items, new])
            self.slack_columns = np.concatenate([self.slack_columns, columns])
        rows = self._add_rows(pairs, self.column_of[pairs.items])
        self.items = np.concatenate([self.items, pairs.items])
        self.pieces = np.concatenate([self.pieces, pairs.pieces])
        self.rows = np.concatenate([self.rows, rows])

    def broken(self, z: Float[np.ndarray, " columns"], ray: bool = False) -> Pairs:
        """The pieces, not yet open, that rise above the model at the point or along the ray z."""
        block, place = self.block, self.place
        g = None
        if block.A is not None:
            g = z[place.g.part].reshape(block.b.shape)
        elif ray:
            g = np.zeros(block.b.shape)
        tolerances = _TOLERANCE * self.t_scales[self.slack_items // len(block.samples)]
        self.allowance.ravel()[self.slack_items] = z[self.slack_columns] + tolerances
        pairs = self.scanner.broken(
            z[place.y.part], g, z[place.t.part], self.reference, self.allowance
        )
        if not len(pairs.items):
            return pairs
        new = pairs.pieces != self.reference.ravel()[pairs.items]
        known = np.sort(np.append(self._keys(self.items, self.pieces), np.iinfo(int).max))
        keys = self._keys(pairs.items, pairs.pieces)
        return pairs.take(new & (known[np.searchsorted(known, keys)] != keys))

    def true_risk(self, z: Float[np.ndarray, " width"]) -> Float[np.ndarray, " G"]:
        """The risk rows at z, with every item on its best piece."""
        block, place, scanner = self.block, self.place, self.scanner
        y, t, level = z[place.y.part], z[place.t.part], z[self.layout.levels.start + block.level]
        g = None if block.A is None else z[place.g.part].reshape(block.b.shape)

        def total(part: slice) -> np.ndarray:
            return np.maximum(t[:, None] - scanner.least(scanner.margins(y, g, part), part), 0).sum(
                1
            )

        beta = block.reach if block.A is None else z[place.beta.part]
        risk = sum(scanner.by_chunk(total, len(block.samples))) + block.counts * (
            block.premium * beta - t - level
        )
        return np.where(live_groups(block), risk, 0)

    def worst(self, pairs: Pairs, most: int) -> Pairs:
        """At most about `most` pairs, the most broken of each piece first."""
        if len(pairs.items) <= most:
            return pairs
        kinds = np.where(
            pairs.pieces == ZERO, -1 - self.reference.ravel()[pairs.items], pairs.pieces
        )
        return pairs.take(np.argpartition(ranks_within(kinds, -pairs.values), most)[:most])

    def take_down(self, touched: Bool[np.ndarray, " rows"] | None = None) -> bool:
        """Removes the touched scaffolds, or all of them. Says whether there were any."""
        standing = self.scaffold_rows
        gone = np.ones(len(standing), bool) if touched is None else touched[standing]
        self.model.set_sides(standing[gone], np.inf)
        self.scaffold_rows = standing[~gone]
        self.wall_rows = np.intersect1d(self.wall_rows, self.scaffold_rows)
        return bool(gone.any())

    def update(self, block: Block) -> None:
        """Follows a change of the weights, slopes, counts or premium."""
        old, self.block = self.block, block
        self.scanner.block = block
        reweighted = block.w is not old.w and not np.array_equal(block.w, old.w)
        changed = np.zeros(len(self.items), bool)
        if block.slopes is not old.slopes:
            moved = block.slopes != old.slopes
            changed = moved[self.items]
            if (self.reference[0, moved] != ZERO).any():
                self.fold = pieces.fold(block, self.reference)
        if changed.any():
            columns, values, sides = self._pair_rows(self.items[changed], self.pieces[changed])
            self.block = old
            differ = values != self._pair_rows(self.items[changed], self.pieces[changed])[1]
            self.block = block
            rows = self.rows[changed]
            self.model.set_entries(
                Entries(rows[differ.nonzero()[0]], columns[differ], values[differ])
            )
            self.model.set_sides(rows, sides)
        if reweighted and block.A is None:
            self.model.set_sides(self.rows, self._pair_rows(self.items, self.pieces)[2])
        before = self.risk.values
        self.risk, self.risk_sides = self._risk_rows()
        self.model.set_entries(self.risk.take(self.risk.values != before))
        self.model.set_sides(self.place.risk_rows.indices, self.risk_sides)

    def selection(
        self, activity: Activity
    ) -> tuple[Selection, Float[np.ndarray, " T"], np.ndarray]:
        """The active pieces, the multipliers of the ties, and the groups with slack to spare."""
        resting = activity.sides[self.slack_columns] != 0
        tight, items = activity.tight[self.rows], self.slack_items[resting]
        active = join_pairs(
            [
                Pairs(
                    items,
                    self.reference.ravel()[items],
                    activity.reduced_costs[self.slack_columns[resting]],
                ),
                Pairs(
                    self.items[tight], self.pieces[tight], activity.multipliers[self.rows[tight]]
                ),
            ]
        )
        leading = ranks_within(active.items, -active.values) == 0
        reference = self.reference.copy()
        reference.ravel()[active.items[leading]] = active.pieces[leading]
        ties = active.take(~leading)
        spare = np.zeros(0, int)
        if leading.sum() < len(self.slack_items):
            spare = np.setdiff1d(self.slack_items, active.items) // len(self.block.samples)
        return Selection(reference, ties.items, ties.pieces), ties.values, spare

    def _keys(self, items: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return items * (len(self.block.b0) + 1) + chosen + 1

    def _risk_rows(self) -> tuple[Entries, Float[np.ndarray, " G"]]:
        entries, sides = pieces.risk_rows(
            self.block, self.place, self.layout, self.fold, self.elastic
        )
        return entries, np.where(live_groups(self.block), sides, np.inf)

    def _pair_rows(self, items: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        references = self.reference.ravel()[items]
        return pieces.pair_rows(self.block, self.place, items, chosen, references, self.support)

    def _add_slacks(self, items: np.ndarray, weights: np.ndarray) -> np.ndarray:
        groups = items // len(self.block.samples)
        return self.model.add_columns(
            self.t_scales[groups], self.place.risk_rows.start + groups, weights
        )

    def _add_rows(self, pairs: Pairs, slacks: np.ndarray) -> np.ndarray:
        columns, values, sides = self._pair_rows(pairs.items, pairs.pieces)
        columns = np.concatenate([columns, slacks[:, None]], axis=1)
        values = np.concatenate([values, np.full((len(slacks), 1), -1.0)], axis=1)
        rows = np.repeat(np.arange(len(slacks)), columns.shape[1])
        own = self.piece_scales[self.reference.ravel()[pairs.items]]
        scales = np.maximum(
            np.maximum(self.piece_scales[pairs.pieces], own), self.model.column_scales[slacks]
        )
        return self.model.add_rows(Entries(rows, columns.ravel(), values.ravel()), sides, scales)
