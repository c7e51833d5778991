"""The sums of ramps in a batch of boxes, as a linear map of the shares, and its transpose."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxcc.settings import Search

from .tails import Tails

T_TANGENT: Search[float] = 1.5
"""The tangent to t touches it at most this factor above the lower end of t's range."""


class Box(NamedTuple):
    """A range of t and of each cut-off. In a batch, every field has a leading axis B."""

    t: Float[np.ndarray, "*B 2"]
    low: Float[np.ndarray, "*B M"]
    high: Float[np.ndarray, "*B M"]


class Ramps:
    """A condition's term is concave in its cut-off between two samples, and concave in 1/t. So
    its least value in a box is at one of the W `cutoffs`, and at one of the E ends of t's range.

    Attributes:
        t: The ends on a tangent to t as a function of 1/t, which is linear and lies below it.
        budgets: εN − θN/t at each end.
        padding: Infinite for the cut-offs that only fill the array up, and otherwise zero.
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
        # Columns are the running sums of the shares and then, with a ramp, of shares times e.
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
        """Σ_i α_im ramp_t(e_im + y_m), at each end and cut-off."""
        np.add.accumulate(shares, -1, out=self._sums[0, ..., 1:])
        if self.tails.theta_N:
            np.add.accumulate(shares * self._e, -1, out=self._sums[1, ..., 1:])
        return (self._matrix @ self._sums.ravel()).reshape(self._shape)

    def expected(self, odds: Float[np.ndarray, "B E M W"]) -> Float[np.ndarray, "B M k"]:
        """Each sample's mean ramp in each condition, if ends and cut-offs have these odds."""
        by_rank = (self._transpose @ odds.ravel()).reshape(self._sums.shape)
        sums = np.add.accumulate(by_rank[..., :0:-1], -1)[..., ::-1]
        return sums[0] + sums[1] * self._e if self.tails.theta_N else sums[0]


def _ranks(
    tails: Tails, values: Float[np.ndarray, "... M W"], side: str = "left"
) -> Int[np.ndarray, "... M W"]:
    """How many of its condition's k worst samples are below each value.

    With the side "right", how many of the k + 1 worst are at or below it.
    """
    ranks = np.empty(values.shape, int)
    for m, e in enumerate(tails.e if side == "right" else tails.e[:, :-1]):
        ranks[..., m, :] = e.searchsorted(values[..., m, :], side)
    return ranks
