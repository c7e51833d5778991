"""The exact mixed-integer form of a block without `A`, which needs no bound on x.

Without `A`, a sample's margin in a condition is y − threshold, where the threshold is a constant.
So a condition's worst samples become safe in a fixed order as its y rises. The thresholds cut the
range of y into intervals, called links. Each link has a binary, which is 0 only if y has reached
the link's upper end, and a condition's binaries form a monotone chain.

At θ = 0 this is the extended formulation of Luedtke, Ahmed and Nemhauser. At θ > 0 each link also
has a column for max(y − its end, 0), which is the distance of the samples with that threshold.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.solvers.base import Solver
from jaxcc.engine.worst_samples import worst_samples
from jaxcc.numerics import Array, Indices
from jaxcc.numerics.arithmetic import t_range
from jaxcc.program import Block, Entries, Place, join
from jaxcc.settings import Search

from .rows import Marks, add_columns, add_rows, add_sum

_ROUGH_LINKS: Search[int] = 200
"""In a rough program, a block that would need more binaries than this gets none."""


class Ranges(NamedTuple):
    """Ranges that hold at every decision that could improve on the best known one.

    All are distances, that is, margins divided by the norm term.

    Attributes:
        t: The least and the greatest t.
        low, high: For each condition, the range of the distance of its (k + 1)-th worst sample.
        slack: A sample that is unsafe at `low` by no more than this counts as safe.
    """

    t: Float[np.ndarray, " 2"]
    low: Float[np.ndarray, " M"]
    high: Float[np.ndarray, " M"]
    slack: float = 0.0


def widest(block: Block, limit: int) -> Ranges:
    """The ranges that hold without any search, if k = `limit` samples may be unsafe."""
    count, ones = float(block.counts[0]), np.ones(len(block.w))
    t = t_range(count * float(block.premium[0]), count, limit)
    return Ranges(t, t[0] * ones, np.inf * ones)


class _Links(NamedTuple):
    """The intervals of y between consecutive thresholds, sorted by condition and then upwards.

    Attributes:
        owners: The condition of each link, counted among the uncertain conditions.
        ends: The upper end of each link, which is the y at which some samples become safe.
    """

    owners: Indices
    lengths: Float[np.ndarray, " n"]
    ends: Float[np.ndarray, " n"]

    @property
    def followed(self) -> Int[np.ndarray, " m"]:
        """The indices of the links that are not the last of their condition."""
        return np.flatnonzero(self.owners[:-1] == self.owners[1:])


class Chains:
    """Adds a block's columns and rows to a solver that has the core.

    Args:
        block: A joint block with the weights w* = 1/‖b_m‖*, which make margins distances.
        limit: k, the most samples that may be unsafe.
        rough: Whether a block with long tails may get only a floor under each y and no binaries,
            which is a relaxation.
    """

    def __init__(
        self, solver: Solver, block: Block, place: Place, limit: int, ranges: Ranges, rough: bool
    ):
        live, unit = np.flatnonzero(block.uncertain), float(cast(Array, block.norm_term))
        values, places = worst_samples(block.conditions.b[live], block.samples, limit + 1)
        self.solver, self.t, self.y = solver, place.t.start, place.y.start + live
        self.units, self.t_range = solver.column_scales[self.y], unit * ranges.t
        # A threshold is the y at which a sample's margin is zero. The worst sample comes first.
        thresholds = -block.w[live, None] * values
        self.low = thresholds[:, -1] + unit * ranges.low[live]
        high = thresholds[:, -1] + unit * ranges.high[live]
        solver.set_bounds(self.t_range[:, None], place.t.indices)
        # Each condition's (k + 1)-th worst sample must have a margin of at least t.
        add_rows(solver, [(self.t, 1), (self.y, -1)], -thresholds[:, -1], self.units)
        if rough and len(live) * limit > _ROUGH_LINKS:
            self.marks = Marks()
            return

        # `unsafe` samples are given up at every y in range. Of the others, the `near` ones can have
        # a margin below t. Of those, the `undecided` ones can be unsafe, and need binaries.
        unsafe = np.unique(places[thresholds >= high[:, None]])
        near = (thresholds > self.low[:, None] - self.t_range[1]) & ~np.isin(places, unsafe)
        owners, ranks = np.nonzero(near[:, :-1])
        samples, thresholds = places[owners, ranks], thresholds[owners, ranks]
        undecided = thresholds > self.low[owners] + unit * ranges.slack
        links, link_of = self._links(owners[undecided], thresholds[undecided])
        self.binaries = add_columns(solver, len(links.owners), 1.0, 1.0)
        conditions = live[owners[undecided]]
        self.marks = Marks(samples[undecided], conditions, self.binaries[link_of], unsafe)
        marked, counted = self._add_count(links, limit - len(unsafe))
        if not (radius := block.counts[0] * block.premium[0] * unit):
            self._add_steps(links)
            return
        above = self._add_stretches(links, high)
        touched, slots = np.unique(samples, return_inverse=True)
        t, scale = self.t, solver.column_scales[self.t]
        s = add_columns(solver, len(touched), scale, self.t_range[1])
        # This is the risk row Σ s_i + θN ≤ εN t, with θN times the norm term as `radius`. Each
        # sample in `unsafe` has no s_i and counts as t.
        add_sum(solver, [(s, 1), (t, len(unsafe) - block.counts[0])], -radius, scale)
        # s_i ≥ t − distance, in each condition. An undecided sample's distance is its link's column
        # in `above`, and any other sample's is y − threshold.
        distances = self.y[owners]
        distances[undecided] = above[link_of]
        sides = np.where(undecided, 0, -np.minimum(thresholds, self.low[owners]))
        add_rows(solver, [(t, 1), (s[slots], -1), (distances, -1)], sides, self.units[owners])
        # A sample that is given up has s_i ≥ t. These rows linearise s_i ≥ t · counted_i over the
        # range of t.
        own, (least, most) = s[np.searchsorted(touched, marked)], self.t_range
        add_rows(solver, [(counted, least), (own, -1)], np.zeros(len(own)), scale)
        add_rows(solver, [(t, 1), (counted, most), (own, -1)], np.full(len(own), most), scale)

    def _links(self, owners: np.ndarray, thresholds: np.ndarray) -> tuple[_Links, np.ndarray]:
        """One link for each distinct threshold of a condition, and the link of each threshold."""
        pairs, link_of = np.unique(np.stack([owners, thresholds]), axis=1, return_inverse=True)
        owners, ends = pairs[0].astype(int), pairs[1]
        starts = np.where(np.diff(owners, prepend=-1) > 0, self.low[owners], np.roll(ends, 1))
        return _Links(owners, ends - starts, ends), link_of.ravel()

    def _add_count(self, links: _Links, limit: int) -> tuple[np.ndarray, np.ndarray]:
        """Orders each condition's binaries, and lets at most `limit` samples be given up.

        Returns the samples that may be given up, and for each a column that is at least each of its
        binaries. So a sample that fails several conditions counts once.
        """
        solver, binaries, earlier = self.solver, self.binaries, links.followed
        terms = [(binaries[earlier], 1), (binaries[earlier + 1], -1)]
        add_rows(solver, terms, np.zeros(len(earlier)), 1.0)
        samples, slots = np.unique(self.marks.samples, return_inverse=True)
        counted = add_columns(solver, len(samples), 1.0, 1.0)
        add_rows(solver, [(self.marks.binaries, 1), (counted[slots], -1)], 0.0 * slots, 1.0)
        add_sum(solver, [(counted, 1)], limit, 1.0)
        return samples, counted

    def _add_steps(self, links: _Links) -> None:
        """Adds the rows for θ = 0, which make y reach the end of every link whose binary is 0.

        Each condition has the row y ≥ top − Σ length · binary, where top is its last link's end.
        """
        rows = np.arange(len(self.y))
        parts = [Entries(rows, self.y, -np.ones(len(rows)))]
        parts.append(Entries(links.owners, self.binaries, -links.lengths))
        tops = self.low.copy()
        np.maximum.at(tops, links.owners, links.ends)
        self.solver.add_rows(join(parts).by_row(), -tops, self.units)

    def _add_stretches(self, links: _Links, high: np.ndarray) -> Indices:
        """Adds the columns and rows for θ > 0, and returns the columns.

        Link j gets a column above_j, which is at most y − end_j if its binary is 0, and is 0 if its
        binary is 1.
        """
        solver, (owners, lengths, ends), binaries = self.solver, links, self.binaries
        units, earlier = self.units[owners], links.followed
        above = add_columns(solver, len(owners), units, np.inf)
        # A condition's first link has above ≤ y − end + length · binary.
        first = np.flatnonzero(np.diff(owners, prepend=-1))
        terms = [(above[first], 1), (binaries[first], -lengths[first]), (self.y[owners[first]], -1)]
        add_rows(solver, terms, -ends[first], units[first])
        add_rows(solver, [(self.y, -1)], -self.low, self.units)
        # above_j − above_(j+1) is the part of link j + 1 that lies below y. It is zero if binary j
        # is 1, and the link's whole length if binary j + 1 is 0.
        following, length = earlier + 1, lengths[earlier + 1]
        filled = [(above[earlier], 1), (above[following], -1), (binaries[earlier], length)]
        add_rows(solver, filled, length, units[earlier])
        full = [(above[earlier], -1), (above[following], 1), (binaries[following], -length)]
        add_rows(solver, full, -length, units[earlier])
        # The last link's column is capped at the largest t, since a greater distance does not help
        # the risk row. So y needs no upper bound.
        last = np.setdiff1d(np.arange(len(owners)), earlier)
        length = np.minimum(high[owners[last]] - ends[last], self.t_range[1])
        add_rows(solver, [(above[last], 1), (binaries[last], length)], length, units[last])
        return above
