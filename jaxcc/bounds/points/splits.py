"""What a node of the tree assumes about one chance constraint, and the rows that follow from it.

Let t be the (k + 1)-th smallest of the samples' distances d_i, or θN/(εN − k) if that is less. At
most k samples are then nearer than t, and Theorem 1 says that if n of them are known to be,

    Σ d_i + (εN − n) t  ≥  θN,  with the sum over those n.

At θ = 0, t is zero, and "nearer than t" means unsafe.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Indices, X
from jaxcc.program import join
from jaxcc.settings import COARSE, GAP, RESOLUTION, ROUNDING_ONLY

from .constraint import Constraint, Points, Rows, stacked
from .depth import deep_points

_NONE = np.zeros(0, int)


class Split(NamedTuple):
    """A range for t, the samples that are `kept` at a distance of t, and those in the `tail`.

    Attributes:
        low, high: The range of each distance in the tail, and last that of t.
    """

    constraint: Constraint
    kept: Indices
    tail: Indices
    low: Float[np.ndarray, " n+1"]
    high: Float[np.ndarray, " n+1"]

    @classmethod
    def whole(cls, constraint: Constraint) -> "Split":
        """The split that every safe decision is in."""
        return cls(constraint, _NONE, _NONE, *constraint.t_range[:, None])

    @property
    def weights(self) -> Float[np.ndarray, " n+1"]:
        """The factor of each range in Theorem 1's sum."""
        return np.append(np.ones(len(self.tail)), self.constraint.count - len(self.tail))

    def broken(self, x: X, tolerance: float, thorough: bool) -> Rows:
        """Rows that hold throughout the split, and that x breaks by over `tolerance`, in units.

        Deep points in more than one dimension take long, and are sought only if `thorough`.
        """
        own, size, t = self.constraint, len(self.constraint.samples), self.low[-1]
        room = tolerance * own.units[:, None]
        margins = own.margins(x) + room
        lengths, allowed = own.conditions.norms(np, x)[:, None], own.limit - len(self.tail)
        undecided = np.setdiff1d(np.arange(size), np.append(self.kept, self.tail))
        # `needed` is the distance that each sample must have, or NaN if it may be unsafe.
        needed = np.full(size, t)
        needed[self.tail] = np.where(self.low[:-1] > 0, self.low[:-1], np.nan)
        if allowed:
            # One more sample in the tail would have to make up for what the ranges cannot give.
            floor = self.high[-1] - self._spare(self.high)
            needed[undecided] = min(floor, t) if floor > 0 else np.nan
        slack = np.nan_to_num(margins - lengths * needed, nan=np.inf)
        worst, failing = slack.argmin(1), np.flatnonzero(slack.min(1) < 0)
        parts = [Points(failing, own.samples[worst[failing]], needed[worst[failing]])]
        if len(own.deep):
            slack = own.conditions.margins(np, x, own.deep) + room - t * lengths
            failing = np.flatnonzero(slack.min(1) < 0)
            parts.append(
                Points(failing, own.deep[slack[failing].argmin(1)], np.full(len(failing), t))
            )
        if 0 < allowed < len(undecided):
            slack = margins[:, undecided] - t * lengths
            found = deep_points(own, slack, undecided, allowed, thorough)
            parts += [Points(np.array([m]), point[None], np.array([t])) for m, point in found]
        return own.rows(join(parts), x)

    def parts(self, x: X) -> tuple[float, list["Split"]]:
        """How far x is from passing Theorem 1, from 0 to 1, and the splits to branch into for that.

        The first number is zero if x passes, or if the split is too narrow to divide.
        """
        own, t = self.constraint, self.low[-1]
        distances = own.distances(x)
        if own.radius:
            nearest = np.maximum(np.sort(distances)[: own.limit + 1], 0)
            missing = 1 - (nearest[:-1].sum() + (own.count - own.limit) * nearest[-1]) / own.radius
        else:
            missing = 1 - (own.limit + 0.5) / max(float(np.sum(distances < 0)), 0.5)
        distances[np.append(self.kept, self.tail)] = np.inf
        sample, widths = int(distances.argmin()), self.weights * (self.high - self.low)
        wide = widths.max() > GAP * own.radius
        # While the ranges are wide, a sample that is hardly nearer than t is not worth a branch.
        near = len(self.tail) < own.limit and distances[sample] < t * (1 - COARSE * wide)
        if missing <= RESOLUTION or not (near or wide):
            return 0.0, []
        parts = self._by_sample(sample) if near else self._halves(int(widths.argmax()))
        return missing, list(filter(None, (part._narrowed() for part in parts)))

    def _by_sample(self, sample: int) -> list["Split"]:
        low, high = np.append(0, self.low), np.append(self.high[-1], self.high)
        kept = self._replace(kept=np.append(self.kept, sample))
        return [kept, self._replace(tail=np.append(sample, self.tail), low=low, high=high)]

    def _halves(self, place: int) -> list["Split"]:
        low, high = self.low.copy(), self.high.copy()
        low[place] = high[place] = (low[place] + high[place]) / 2
        return [self._replace(high=high), self._replace(low=low)]

    def _spare(self, high: np.ndarray) -> float:
        """By how much Theorem 1's sum exceeds θN at the ends `high`, with room for rounding."""
        return self.weights @ high - self.constraint.radius * (1 - ROUNDING_ONLY)

    def _narrowed(self) -> "Split | None":
        """The split without the distances at which the sum cannot reach θN. None if none can."""
        if not self.constraint.radius:
            return self
        high = np.minimum(self.high, self.high[-1])
        low = np.maximum(self.low, high - self._spare(high) / self.weights)
        low[-1] = low.max()
        return self._replace(low=low, high=high) if (low <= high).all() else None

    def safe_near(self, x: X) -> "Split":
        """A split with a full tail and fixed distances, so that whatever meets its rows is safe.

        The tail has the k nearest samples at x, and they keep their distances there.
        """
        distances = self.constraint.distances(x)
        distances[self.kept] = np.inf
        tail = np.argsort(distances, kind="stable")[: self.constraint.limit]
        return self._replace(kept=_NONE, tail=tail).fixed_at(np.maximum(distances[tail], 0))

    def fixed_at(self, near: Float[np.ndarray, " k"]) -> "Split":
        """This split's full tail at the rising distances `near`, with a t that makes up θN."""
        own = self.constraint
        # Σ min(d_i, t) is the least of the sums in which the first n are d_i and the others t.
        sums, counts = np.append(0, near.cumsum()), own.count - np.arange(own.limit + 1)
        t = ((own.radius - sums) / counts).max() if own.radius else 0.0
        ranges = np.append(np.minimum(near, t), t)
        return self._replace(low=ranges, high=ranges)

    def evened(self, share: float) -> Iterator["Split"]:
        """Fixed splits whose distances lie this `share` of the way from here to an extreme.

        At an extreme, n samples are unsafe and all the others are equally far. The n that are tried
        are within one of this split's.
        """
        own, near = self.constraint, self.low[:-1]
        unsafe = np.count_nonzero(near <= 0)
        for count in (unsafe - 1, unsafe, unsafe + 1) if own.radius else ():
            if 0 <= count <= own.limit:
                extreme = (np.arange(own.limit) >= count) * own.radius / (own.count - count)
                yield self.fixed_at((1 - share) * near + share * extreme)


def broken_rows(splits: tuple[Split, ...], x: X, tolerance: float, thorough: bool) -> Rows:
    """The rows that `Split.broken` gives, for all the constraints together."""
    return stacked([split.broken(x, tolerance, thorough) for split in splits], len(x))
