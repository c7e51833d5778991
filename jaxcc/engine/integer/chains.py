"""The exact program of a block without `A`, which needs no bound on x.

A condition's worst samples become safe one after another as its y rises, so their binaries form a
chain. At θ = 0 this is the extended formulation of Luedtke, Ahmed and Nemhauser. Otherwise y fills
the stretches between the samples in order, and a sample's distance is what lies above it.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.solvers.base import Solver
from jaxcc.engine.worst_samples import worst_samples
from jaxcc.numerics import Array, Indices
from jaxcc.program import Block, Entries, Place, join
from jaxcc.settings import Search

from .rows import Marks, add_columns, add_rows, add_sum

_ROUGH_LINKS: Search[int] = 200
"""In a rough program, a block that would need more binaries than this gets none."""


class Ranges(NamedTuple):
    """Where t and the margins are, as distances, at every decision that is worth finding.

    Attributes:
        low, high: For each condition, of its (k + 1)-th worst sample.
        slack: A sample that is unsafe at `low` by no more than this counts as safe.
    """

    t: Float[np.ndarray, " 2"]
    low: Float[np.ndarray, " M"]
    high: Float[np.ndarray, " M"]
    slack: float = 0.0


def widest(block: Block, limit: int) -> Ranges:
    radius, ones = block.counts[0] * block.premium[0], np.ones(len(block.w))
    # The (k + 1)-th distance alone meets the budget at the upper end, so t need not pass it.
    t = radius / (block.counts[0] - np.array([0, limit])) if radius else np.zeros(2)
    return Ranges(t, t[0] * ones, np.inf * ones)


class _Links(NamedTuple):
    """The stretches of y, condition by condition. Each ends where some samples become safe."""

    owners: Indices
    lengths: Float[np.ndarray, " n"]
    ends: Float[np.ndarray, " n"]

    @property
    def followed(self) -> Int[np.ndarray, " m"]:
        """Those whose condition also has the next one."""
        return np.flatnonzero(self.owners[:-1] == self.owners[1:])


class Chains:
    """Adds a block's rows to a solver that has the core. `block` is at w*.

    Args:
        rough: Whether long tails may get only a floor under each y, which is a relaxation.
    """

    def __init__(
        self, solver: Solver, block: Block, place: Place, limit: int, ranges: Ranges, rough: bool
    ):
        live, unit = np.flatnonzero(block.uncertain), float(cast(Array, block.norm_term))
        values, places = worst_samples(block.conditions.b[live], block.samples, limit + 1)
        self.solver, self.t, self.y = solver, place.t.start, place.y.start + live
        self.units, self.t_range = solver.column_scales[self.y], unit * ranges.t
        thresholds = -block.w[live, None] * values
        self.low = thresholds[:, -1] + unit * ranges.low[live]
        high = thresholds[:, -1] + unit * ranges.high[live]
        solver.set_bounds(self.t_range[:, None], place.t.indices)
        add_rows(solver, [(self.t, 1), (self.y, -1)], -thresholds[:, -1], self.units)
        if rough and len(live) * limit > _ROUGH_LINKS:
            self.marks = Marks()
            return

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
        add_sum(solver, [(s, 1), (t, len(unsafe) - block.counts[0])], -radius, scale)
        # s is how far a sample's distance falls short of t.
        distances = self.y[owners]
        distances[undecided] = above[link_of]
        sides = np.where(undecided, 0, -np.minimum(thresholds, self.low[owners]))
        add_rows(solver, [(t, 1), (s[slots], -1), (distances, -1)], sides, self.units[owners])
        # For a sample that is given up, that is all of t.
        own, (least, most) = s[np.searchsorted(touched, marked)], self.t_range
        add_rows(solver, [(counted, least), (own, -1)], np.zeros(len(own)), scale)
        add_rows(solver, [(t, 1), (counted, most), (own, -1)], np.full(len(own), most), scale)

    def _links(self, owners: np.ndarray, thresholds: np.ndarray) -> tuple[_Links, np.ndarray]:
        """One link for each distinct threshold, and the link of each threshold."""
        pairs, link_of = np.unique(np.stack([owners, thresholds]), axis=1, return_inverse=True)
        owners, ends = pairs[0].astype(int), pairs[1]
        starts = np.where(np.diff(owners, prepend=-1) > 0, self.low[owners], np.roll(ends, 1))
        return _Links(owners, ends - starts, ends), link_of.ravel()

    def _add_count(self, links: _Links, limit: int) -> tuple[np.ndarray, np.ndarray]:
        """The samples that may be given up, and for each a column that is then 1."""
        solver, binaries, earlier = self.solver, self.binaries, links.followed
        terms = [(binaries[earlier], 1), (binaries[earlier + 1], -1)]
        add_rows(solver, terms, np.zeros(len(earlier)), 1.0)
        samples, slots = np.unique(self.marks.samples, return_inverse=True)
        counted = add_columns(solver, len(samples), 1.0, 1.0)
        add_rows(solver, [(self.marks.binaries, 1), (counted[slots], -1)], 0.0 * slots, 1.0)
        add_sum(solver, [(counted, 1)], limit, 1.0)
        return samples, counted

    def _add_steps(self, links: _Links) -> None:
        """y passes every link whose binary is 0."""
        rows = np.arange(len(self.y))
        parts = [Entries(rows, self.y, -np.ones(len(rows)))]
        parts.append(Entries(links.owners, self.binaries, -links.lengths))
        tops = self.low.copy()
        np.maximum.at(tops, links.owners, links.ends)
        self.solver.add_rows(join(parts).by_row(), -tops, self.units)

    def _add_stretches(self, links: _Links, high: np.ndarray) -> Indices:
        """Columns for how far y is above each link's end, which is 0 if its binary is 1."""
        solver, (owners, lengths, ends), binaries = self.solver, links, self.binaries
        units, earlier = self.units[owners], links.followed
        above = add_columns(solver, len(owners), units, np.inf)
        # y lies in the stretch before the first link whose binary is 1. Those below it are full.
        first = np.flatnonzero(np.diff(owners, prepend=-1))
        terms = [(above[first], 1), (binaries[first], -lengths[first]), (self.y[owners[first]], -1)]
        add_rows(solver, terms, -ends[first], units[first])
        add_rows(solver, [(self.y, -1)], -self.low, self.units)
        following, length = earlier + 1, lengths[earlier + 1]
        filled = [(above[earlier], 1), (above[following], -1), (binaries[earlier], length)]
        add_rows(solver, filled, length, units[earlier])
        full = [(above[earlier], -1), (above[following], 1), (binaries[following], -length)]
        add_rows(solver, full, -length, units[earlier])
        # No distance counts for more than t.
        last = np.setdiff1d(np.arange(len(owners)), earlier)
        length = np.minimum(high[owners[last]] - ends[last], self.t_range[1])
        add_rows(solver, [(above[last], 1), (binaries[last], length)], length, units[last])
        return above
