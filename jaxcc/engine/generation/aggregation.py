"""Which items share a slack and rows in a master. Nothing here talks to a solver.

An item that has rows belongs to an aggregate, most often as its only member. A larger aggregate
has its rows at its members' mean. That is a relaxation, and it is exact if they agree on their
highest piece, so it is split when they do not. Aggregates keep the master small where thousands of
samples tie: in repeated or whole-number data, and where g is zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Indices, label_equal, ranks_within
from jaxcc.program import ZERO, Block, Means, join, pieces
from jaxcc.settings import Speed

from .separation import NO_PAIRS, Pairs

_AGGREGATE_FROM: Speed[int] = 48
"""From so many violations on, equal ones are looked for, and share a row."""
_COARSE_FROM: Speed[int] = 16
"""Violations that would fill so many rounds share rows even if they are not equal."""


class Violations(NamedTuple):
    """Pieces that rise above the master.

    Attributes:
        highest: The highest piece of each item that the master has too low.
        labels: Equal for those of `highest` that can share a row, and counting from 0.
        further: Other pieces that are likely to need rows, and that get them at once.
    """

    highest: Pairs
    labels: Indices
    further: Pairs = NO_PAIRS

    @property
    def rows(self) -> int:
        return int(self.labels.max()) + 1 if len(self.labels) else 0


class NamedRows(NamedTuple):
    """Rows piece − reference ≤ slack, each named by its aggregate and its piece."""

    aggregates: Indices
    pieces: Indices


class Aggregates:
    """A partition of the items that have rows.

    Attributes:
        reference: Each item's reference piece, by its number.
        of: Each item's aggregate, or −1.
        members: The items that have one.
        sizes, leaders: For each aggregate, how many members it has, and one of them.
        rows: All that have been named so far.
    """

    def __init__(self, block: Block, reference: Int[np.ndarray, "G N"]):
        self._size, self._pieces = len(block.samples), len(block.w) + 1
        self.reference, none = reference.ravel(), np.zeros(0, int)
        self.of = np.full(reference.size, -1, np.int32)
        self.members, self.sizes, self.leaders, self.rows = none, none, none, NamedRows(none, none)

    def violations(self, highest: Pairs, slacks: Float[np.ndarray, " n"]) -> Violations:
        """Those of a scan's pairs that need a new row.

        The scan gave the members of larger aggregates no slack, since they are judged together.
        """
        if not len(highest.items):
            return Violations(highest, highest.items)
        shared = self._shared(highest.items).any()
        highest = highest.take(highest.pieces != self.reference[highest.items])
        covered = self._has_row(highest)
        if shared:
            # The last place gathers the items without an aggregate.
            owners, count = self.of[highest.items], len(self.sizes) + 1
            totals = np.bincount(owners % count, highest.values, count)[:-1]
            exact = np.append((totals <= self.sizes * slacks) & (self.sizes > 1), False)
            votes = label_equal(owners, highest.pieces)
            unanimous = np.bincount(votes)[votes] == np.append(self.sizes, 0)[owners]
            covered = exact[owners] | (unanimous & covered)
        highest = highest.take(~covered)
        labels = np.arange(len(highest.items))
        if shared or len(labels) >= _AGGREGATE_FROM:
            labels = label_equal(highest.values, *self._identity(highest))
        return Violations(highest, labels)

    def selected(self, violations: Violations, room: int) -> Violations:
        """The violations in about `room` rows, of which each piece's worst get their own."""
        highest, labels, _ = violations
        if violations.rows <= room:
            return violations
        first = highest.take(np.unique(labels, return_index=True)[1])
        left = -1 - self.reference[first.items].astype(int)
        ranks = ranks_within(np.where(first.pieces == ZERO, left, first.pieces), -first.values)
        later = np.ones(violations.rows, bool)
        later[np.argpartition(ranks, room)[:room]] = False
        many = violations.rows > _COARSE_FROM * room
        if many or self._shared(first.items[later]).any():
            # So many would take too long one by one, and go into coarse aggregates.
            ranks = ranks_within(label_equal(*self._identity(first)), -first.values)
            coarse = np.where(later, ranks * room // len(later), -1 - np.arange(len(later)))
            return Violations(highest, label_equal(coarse[labels], *self._identity(highest)))
        return Violations(highest.take(~later[labels]), label_equal(labels[~later[labels]]))

    def add_alone(self, pairs: Pairs) -> None:
        """Names a row for each pair. None may be a member of a larger aggregate."""
        new = np.unique(pairs.items[self.of[pairs.items] < 0])
        self.of[new] = len(self.sizes) + np.arange(len(new))
        self.members = np.concatenate([self.members, new])
        self.sizes = np.concatenate([self.sizes, np.ones(len(new), int)])
        self.leaders = np.concatenate([self.leaders, new])
        self._name(self.of[pairs.items], pairs.pieces)

    def add_further(self, pairs: Pairs) -> None:
        """`add_alone`, for those of the pairs that can and need to get a row."""
        known = (pairs.pieces == self.reference[pairs.items]) | self._has_row(pairs)
        self.add_alone(pairs.take(~known & ~self._shared(pairs.items)))

    def add(self, pairs: Pairs, labels: Indices) -> Int[np.ndarray, " split"]:
        """Makes an aggregate with a row of each label. Returns those that have lost members."""
        if labels.max(initial=-1) + 1 == len(labels) and not self._shared(pairs.items).any():
            self.add_alone(pairs)
            return labels[:0]
        first, before = np.unique(labels, return_index=True)[1], self.of[pairs.items]
        sources, count = before[first].astype(int), len(self.sizes)
        # Where every member would leave, the first label stays.
        emptied = np.append(np.bincount(before[before >= 0], minlength=count) == self.sizes, False)
        leaves = ~(emptied[sources] & (ranks_within(sources, first) == 0))
        targets = np.where(leaves, count + np.cumsum(leaves) - 1, sources)
        self.of[pairs.items] = targets[labels]
        self.members = np.concatenate([self.members, pairs.items[before < 0]])
        self.sizes = np.bincount(self.of[self.members])
        self.leaders = np.empty(len(self.sizes), int)
        self.leaders[self.of[self.members]] = self.members
        # Those that leave an aggregate take its rows along.
        split = leaves & (sources >= 0)
        heirs, inherited = np.nonzero(sources[split, None] == self.rows.aggregates)
        self._name(targets[split][heirs], self.rows.pieces[inherited])
        new = ~self._has_row(pairs.take(first))
        self._name(targets[new], pairs.pieces[first][new])
        return np.unique(sources[split])

    def means(self, block: Block, aggregates: Indices) -> Means:
        wanted, index = np.unique(aggregates, return_inverse=True)
        members = self.members[np.isin(self.of[self.members], wanted)]
        labels = np.searchsorted(wanted, self.of[members])
        own = pieces.own_means(np, block, members)
        mass = np.bincount(labels, own.slopes, len(wanted))
        table = pieces.sums(own, labels, len(wanted)) / np.where(mass > 0, mass, 1)[:, None]
        return Means((mass / self.sizes[wanted])[index], table, index)

    def _name(self, aggregates: np.ndarray, chosen: np.ndarray) -> None:
        self.rows = join([self.rows, NamedRows(aggregates, chosen)])

    def _shared(self, items: np.ndarray) -> Bool[np.ndarray, " n"]:
        return np.append(self.sizes, 0)[self.of[items]] > 1

    def _has_row(self, pairs: Pairs) -> Bool[np.ndarray, " n"]:
        known = np.sort(np.append(self._keys(*self.rows), np.iinfo(int).max))
        keys = self._keys(self.of[pairs.items].astype(int), pairs.pieces)
        return known[np.searchsorted(known, keys)] == keys

    def _identity(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """What the members of a new aggregate must have in common."""
        origins = self._keys(pairs.items // self._size, self.reference[pairs.items])
        return self._keys(origins, pairs.pieces), self.of[pairs.items]

    def _keys(self, numbers: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return numbers * self._pieces + chosen + 1
