"""Evaluates Σ_i α_im ramp_t(e_im + y_m) for a batch of boxes, as a linear map of the shares α.

The transpose of that map gives the gradient in the shares.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxcc.settings import Search

from .tails import Tails

T_TANGENT: Search[float] = 1.5
"""The bound replaces t by a tangent in 1/t. The tangent touches at the geometric mean of t's range,
but at no more than this factor times the range's lower end."""

USUAL, EITHER, COVERS = -1, 0, 1


class Box(NamedTuple):
    """A range of t, and a range from `low` to `high` for each condition's cut-off t − y_m.

    In a batch of boxes, every field has a leading axis B.

    Attributes:
        choices: For each condition, whether it `COVERS` its support, is `USUAL`, or may be
            `EITHER`. The range of its cut-off is for the case that it is usual.
    """

    t: Float[np.ndarray, "*B 2"]
    low: Float[np.ndarray, "*B M"]
    high: Float[np.ndarray, "*B M"]
    choices: Int[np.ndarray, "*B M"]


class Ramps:
    """The sums of ramps at the points of each box where the dual function can have its minimum.

    A condition's term of that function is concave in the cut-off between two consecutive samples,
    and concave in 1/t. So only W cut-offs and the E ends of t's range need to be evaluated. E is 2,
    or 1 at θ = 0.

    Attributes:
        cutoffs: The samples' values of e within each range of cut-offs, and the range's two ends.
        t: At each end of t's range, the tangent c·(2 − c/t) that touches t at c. It is linear in
            1/t and at most t, so it can stand for t in the term π·t.
        budgets: εN − θN/t at each end, which is the most that the ramps may add up to.
        padding: Infinite for the cut-offs that only fill the array to width W, and otherwise zero.
    """

    def __init__(self, tails: Tails, boxes: Box):
        self.tails, (count, width) = tails, tails.e.shape
        low, high, ends = boxes.low[..., None], boxes.high[..., None], boxes.t
        first, last = np.maximum(_ranks(tails, low, "right") - 1, 0), _ranks(tails, high)
        places = first + np.arange(max((last - first).max(), 0) + 1)
        cutoffs = tails.e[np.arange(count)[:, None], np.minimum(places, width - 1)]
        self.cutoffs: Float[np.ndarray, "B M W"] = np.clip(cutoffs, low, high)
        self.padding = np.where(places > np.maximum(last, first), np.inf, 0)
        batch = len(ends)
        starts = (np.arange(batch * count) * width).reshape(batch, 1, count, 1)
        v = self.cutoffs[:, None]
        below = starts + _ranks(tails, v)
        # Let S(v) = Σ α_i and R(v) = Σ α_i e_i over the samples with e_i < v. The sum of ramps at
        # the cut-off v is (v S(v) + (t − v) S(v − t) − R(v) + R(v − t)) / t, or S(v) at θ = 0. The
        # matrix has a row for each such sum, and its columns are the running sums S and R.
        if tails.theta_N:
            middle = ends[:, :1] * np.minimum(np.sqrt(ends[:, 1:] / ends[:, :1]), T_TANGENT)
            self.t = middle * (2 - middle / ends)
            self.budgets = tails.epsilon_N - tails.theta_N / ends
            t, offset = ends[..., None, None], batch * count * width
            unsafe = starts + _ranks(tails, v - t)
            columns, values = [below, unsafe, below + offset, unsafe + offset], [v, t - v, -1, 1]
            values = [value / t for value in values]
        else:
            self.t, self.budgets = np.zeros((batch, 1)), np.full((batch, 1), tails.epsilon_N)
            columns, values = [below], [np.ones(1)]
        self._shape = shape = (*self.t.shape, *self.cutoffs.shape[1:])
        self._sums = np.zeros((1 + bool(tails.theta_N), batch, count, width))
        data = np.stack([np.broadcast_to(each, shape) for each in values], -1).ravel()
        indices = np.stack([np.broadcast_to(each, shape) for each in columns], -1).ravel()
        rows = np.arange(0, len(data) + 1, len(columns))
        self._matrix = csr_array((data, indices, rows), (len(rows) - 1, self._sums.size))
        self._transpose, self._e = self._matrix.T, tails.e[:, :-1].copy()

    def totals(self, shares: Float[np.ndarray, "B M k"]) -> Float[np.ndarray, "B E M W"]:
        """Σ_i α_im ramp_t(e_im + y_m) for the shares α, at each end of t and each cut-off."""
        np.add.accumulate(shares, -1, out=self._sums[0, ..., 1:])
        if self.tails.theta_N:
            np.add.accumulate(shares * self._e, -1, out=self._sums[1, ..., 1:])
        return (self._matrix @ self._sums.ravel()).reshape(self._shape)

    def expected(self, odds: Float[np.ndarray, "B E M W"]) -> Float[np.ndarray, "B M k"]:
        """The transpose of `totals`: the expected ramp of each sample in each condition.

        `odds` are the probabilities of the pairs of an end of t and a cut-off.
        """
        by_rank = (self._transpose @ odds.ravel()).reshape(self._sums.shape)
        sums = np.add.accumulate(by_rank[..., :0:-1], -1)[..., ::-1]
        return sums[0] + sums[1] * self._e if self.tails.theta_N else sums[0]


def _ranks(
    tails: Tails, values: Float[np.ndarray, "... M W"], side: str = "left"
) -> Int[np.ndarray, "... M W"]:
    """For each value, how many of its condition's first k entries of `e` are below it.

    With `side="right"`, how many of all k + 1 entries are at or below it.
    """
    ranks = np.empty(values.shape, int)
    for m, e in enumerate(tails.e if side == "right" else tails.e[:, :-1]):
        ranks[..., m, :] = e.searchsorted(values[..., m, :], side)
    return ranks
