"""Decides which items share a slack and rows in a master. Nothing here talks to a solver.

An item that has rows belongs to an aggregate, most often as its only member. A larger aggregate has
its rows at its members' mean. That is a relaxation, which is exact if all the members have the same
highest piece, so an aggregate is split when they do not. Aggregates keep the master small where
thousands of samples tie: in repeated or whole-number data, and where g is zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Indices, label_equal, ranks_within
from jaxcc.program import ZERO, Block, Means, join, pieces
from jaxcc.settings import Speed

from .separation import NO_PAIRS, Pairs

_AGGREGATE_FROM: Speed[int] = 48
"""With at least this many violations, those that are equal are found and share a row."""
_COARSE_FROM: Speed[int] = 16
"""If violations would fill more than this many rounds, even unequal ones share rows."""


class Violations(NamedTuple):
    """The pieces that are higher at a solution than the master's value for their items.

    Attributes:
        highest: The highest piece of each item that the master underestimates.
        labels: A number from 0 for each pair of `highest`. Pairs with equal labels can share a row.
        further: Other pieces that are likely to need rows, and that get them at once.
    """

    highest: Pairs
    labels: Indices
    further: Pairs = NO_PAIRS

    @property
    def rows(self) -> int:
        """How many rows the pairs of `highest` need: one for each label."""
        return int(self.labels.max()) + 1 if len(self.labels) else 0


class NamedRows(NamedTuple):
    """Rows piece − reference ≤ slack, each named by its aggregate and its piece."""

    aggregates: Indices
    pieces: Indices


class Aggregates:
    """A partition of the items that have rows into aggregates, each of which has one slack.

    Attributes:
        reference: Each item's reference piece, indexed by the item's number.
        of: Each item's aggregate, or −1.
        members: The items that are in an aggregate.
        sizes, leaders: For each aggregate, how many members it has, and one of them.
        rows: Every row so far, in order. `SampleRows` passes the new ones on to the solver.
    """

    def __init__(self, block: Block, reference: Int[np.ndarray, "G N"]):
        self._size, self._pieces = len(block.samples), len(block.w) + 1
        self.reference, none = reference.ravel(), np.zeros(0, int)
        self.of = np.full(reference.size, -1, np.int32)
        self.members, self.sizes, self.leaders, self.rows = none, none, none, NamedRows(none, none)

    def violations(self, highest: Pairs, slacks: Float[np.ndarray, " n"]) -> Violations:
        """Of the violated (item, piece) pairs, those that need a new row. Equal ones share a label.

        The scan that found `highest` ignored the slack of any aggregate with several members. So
        such an aggregate's entry of `slacks`, which includes the tolerance, is compared here with
        the mean amount by which its members' highest pieces exceed their reference piece.
        """
        if not len(highest.items):
            return Violations(highest, highest.items)
        shared = self._shared(highest.items).any()
        highest = highest.take(highest.pieces != self.reference[highest.items])
        covered = self._has_row(highest)
        if shared:
            # Items without an aggregate have the owner −1, so they fall in an extra last bin.
            owners, count = self.of[highest.items], len(self.sizes) + 1
            totals = np.bincount(owners % count, highest.values, count)[:-1]
            # An aggregate needs nothing new if its slack covers its members' mean excess, or if all
            # its members have the same highest piece and that piece has a row.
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
        """Cuts the violations down to about `room` rows.

        The worst violations of each piece get rows of their own. The others wait for a later round,
        or are merged into coarse aggregates.
        """
        highest, labels, _ = violations
        if violations.rows <= room:
            return violations
        first = highest.take(np.unique(labels, return_index=True)[1])
        # Violations are ranked within their piece, so that every condition gets rows. Those of the
        # zero piece are ranked within their reference piece, under a negative label.
        left = -1 - self.reference[first.items].astype(int)
        ranks = ranks_within(np.where(first.pieces == ZERO, left, first.pieces), -first.values)
        later = np.ones(violations.rows, bool)
        later[np.argpartition(ranks, room)[:room]] = False
        many = violations.rows > _COARSE_FROM * room
        if many or self._shared(first.items[later]).any():
            # Taking the other violations `room` at a time would need too many rounds. They are
            # merged instead, so that those of neighbouring ranks share a row.
            ranks = ranks_within(label_equal(*self._identity(first)), -first.values)
            coarse = np.where(later, ranks * room // len(later), -1 - np.arange(len(later)))
            return Violations(highest, label_equal(coarse[labels], *self._identity(highest)))
        return Violations(highest.take(~later[labels]), label_equal(labels[~later[labels]]))

    def add_alone(self, pairs: Pairs) -> None:
        """Records a row for each pair. An item without an aggregate gets one of its own.

        No item of `pairs` may be a member of a larger aggregate.
        """
        new = np.unique(pairs.items[self.of[pairs.items] < 0])
        self.of[new] = len(self.sizes) + np.arange(len(new))
        self.members = np.concatenate([self.members, new])
        self.sizes = np.concatenate([self.sizes, np.ones(len(new), int)])
        self.leaders = np.concatenate([self.leaders, new])
        self._name(self.of[pairs.items], pairs.pieces)

    def add_further(self, pairs: Pairs) -> None:
        """As `add_alone`, but skips reference pieces, existing rows and larger aggregates."""
        known = (pairs.pieces == self.reference[pairs.items]) | self._has_row(pairs)
        self.add_alone(pairs.take(~known & ~self._shared(pairs.items)))

    def add(self, pairs: Pairs, labels: Indices) -> Int[np.ndarray, " split"]:
        """Puts the items of each label in one aggregate, with a row for their piece.

        Returns the existing aggregates that have lost members, whose rows are now out of date.
        """
        if labels.max(initial=-1) + 1 == len(labels) and not self._shared(pairs.items).any():
            self.add_alone(pairs)
            return labels[:0]
        first, before = np.unique(labels, return_index=True)[1], self.of[pairs.items]
        sources, count = before[first].astype(int), len(self.sizes)
        # If every member of an aggregate would leave, the items of its first label stay in it, so
        # that no aggregate becomes empty.
        emptied = np.append(np.bincount(before[before >= 0], minlength=count) == self.sizes, False)
        leaves = ~(emptied[sources] & (ranks_within(sources, first) == 0))
        targets = np.where(leaves, count + np.cumsum(leaves) - 1, sources)
        self.of[pairs.items] = targets[labels]
        self.members = np.concatenate([self.members, pairs.items[before < 0]])
        self.sizes = np.bincount(self.of[self.members])
        self.leaders = np.empty(len(self.sizes), int)
        self.leaders[self.of[self.members]] = self.members
        # An aggregate that is split off from another inherits a row for each of that one's pieces.
        split = leaves & (sources >= 0)
        heirs, inherited = np.nonzero(sources[split, None] == self.rows.aggregates)
        self._name(targets[split][heirs], self.rows.pieces[inherited])
        new = ~self._has_row(pairs.take(first))
        self._name(targets[new], pairs.pieces[first][new])
        return np.unique(sources[split])

    def means(self, block: Block, aggregates: Indices) -> Means:
        """The means of κ and of κξ over the members of each of the `aggregates`."""
        wanted, index = np.unique(aggregates, return_inverse=True)
        members = self.members[np.isin(self.of[self.members], wanted)]
        labels = np.searchsorted(wanted, self.of[members])
        own = pieces.own_means(np, block, members)
        mass = np.bincount(labels, own.slopes, len(wanted))
        table = pieces.sums(own, labels, len(wanted)) / np.where(mass > 0, mass, 1)[:, None]
        return Means((mass / self.sizes[wanted])[index], table, index)

    def _name(self, aggregates: np.ndarray, chosen: np.ndarray) -> None:
        """Records a row for each aggregate and its `chosen` piece."""
        self.rows = join([self.rows, NamedRows(aggregates, chosen)])

    def _shared(self, items: np.ndarray) -> Bool[np.ndarray, " n"]:
        """Whether each item is in an aggregate of more than one member."""
        return np.append(self.sizes, 0)[self.of[items]] > 1

    def _has_row(self, pairs: Pairs) -> Bool[np.ndarray, " n"]:
        """Whether the aggregate of each pair's item already has a row for the pair's piece."""
        known = np.sort(np.append(self._keys(*self.rows), np.iinfo(int).max))
        keys = self._keys(self.of[pairs.items].astype(int), pairs.pieces)
        return known[np.searchsorted(known, keys)] == keys

    def _identity(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Keys that are equal for pairs that may form one aggregate.

        Such pairs have the same group, reference piece, violated piece and present aggregate.
        """
        origins = self._keys(pairs.items // self._size, self.reference[pairs.items])
        return self._keys(origins, pairs.pieces), self.of[pairs.items]

    def _keys(self, numbers: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """One distinct integer for each combination of a number and a `chosen` piece."""
        return numbers * self._pieces + chosen + 1
