"""Raises the shared-samples bounds of a batch of boxes, by gradient ascent on the dual function.

For a cut cost ≥ floor + π·y, a multiplier λ and shares α, the dual function of a box is

    floor + min_t [ Σ_m min_y (π_m y + λ Σ_i α_im ramp_t(e_im + y)) − λ (εN − θN/t) ]

with one such minimum over t for each chance constraint. Adam follows the gradient of a smoothed
form, in which each minimum is a soft minimum. The bound itself uses the true minima, so it is valid
at every iterate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import WORK_OF_A_SORTED_ENTRY, WORK_OF_A_STEP
from jaxcc.numerics import ULP
from jaxcc.search import Effort
from jaxcc.settings import OPTIMAL, RESOLUTION, ROUNDING_ONLY, Search

from .cuts import Cuts
from .ramps import COVERS, USUAL, Box, Ramps
from .tails import Tails

_ASCENT_STEPS: Search[int] = 20
"""The number of evaluations of the dual function in each visit of a node."""
_TEMPERATURE: Search[float] = 0.25
"""The soft minima start at a temperature of this share of the gap, over the number of
conditions."""
_COOLING: Search[float] = 0.9
"""The factor by which the temperature and the step lengths shrink at each step."""
_SHARE_STEP: Search[float] = 0.6
"""Adam's first step length for the logarithms of the shares and of the cuts' weights, if the gap is
λεN or more. For a smaller gap, the length shrinks as the gap's cube root."""
_PRICE_STEP: Search[float] = 0.12
"""Adam's first step length for log λ. It shrinks with the gap as `_SHARE_STEP` does."""
_DECAYS: Search[tuple[float, ...]] = (0.8, 0.9)
"""Adam's β₁ and β₂."""


_LEAST_EXPONENT = -50
"""Exponents are raised to this value. Its exponential is negligible, and underflow is slow."""


class Duals(NamedTuple):
    """The logarithms of the dual variables. In a batch, every array has a leading axis B.

    Attributes:
        mixture: The weights of the P cuts, before they are scaled to add up to 1.
        lambdas: For each of the J constraints, λ: the price of giving up one sample.
        shares: For each constraint, the shares α, before each sample's are scaled to add up to 1.
    """

    mixture: Float[np.ndarray, "*B P"]
    lambdas: Float[np.ndarray, "*B J"]
    shares: tuple[Float[np.ndarray, "*B M k"], ...]


class Cover(NamedTuple):
    """With a support, each condition's further candidate: the y that covers it, with no ramps.

    `excess` and `odds` are as in `Terms`. `y` is zero for a condition that cannot cover.
    """

    y: Float[np.ndarray, " M"]
    excess: Float[np.ndarray, "B E M"]
    odds: Float[np.ndarray, "B E M"]


class Terms(NamedTuple):
    """One constraint's part of the dual function, in a batch of B boxes.

    The axes are the E ends of t's range, the M conditions, and the W cut-offs of each condition.

    Attributes:
        cutoffs: The values of t − y_m at which the terms were evaluated.
        excess: How far a condition's term at each cut-off is above its minimum over the cut-offs.
        ends: The part's value at each end of t's range, with every condition at its minimum.
        odds: For each condition, the soft minimum's probability of each end and cut-off.
        y: The mean of y under those probabilities.
        prices: π, the multipliers of y.
    """

    cutoffs: Float[np.ndarray, "B M W"]
    excess: Float[np.ndarray, "B E M W"]
    ends: Float[np.ndarray, "B E"]
    odds: Float[np.ndarray, "B E M W"]
    y: Float[np.ndarray, "B M"]
    prices: Float[np.ndarray, "B M"]
    cover: Cover | None = None

    @property
    def likely_y(self) -> Float[np.ndarray, "B M"]:
        """`y`, with the y that covers for each condition that more likely does so than not."""
        return (
            np.where(self.cover.odds.sum(1) > 0.5, self.cover.y, self.y) if self.cover else self.y
        )


class Ascended(NamedTuple):
    """The result of `ascend`, for each box of the batch.

    Attributes:
        best: The highest bound of any iterate.
        last: The bound of the last iterate, to which `duals` and `terms` belong.
    """

    best: Float[np.ndarray, " B"]
    last: Float[np.ndarray, " B"]
    duals: Duals
    terms: list[Terms]


class _Gradient(NamedTuple):
    """The directions of ascent for one constraint's log-shares and log λ, each divided by λ."""

    shares: Float[np.ndarray, "B M k"]
    lambda_: Float[np.ndarray, " B"]


class _Part:
    """One chance constraint's part of the dual function, in a batch of boxes."""

    def __init__(self, tails: Tails, boxes: Box):
        self.ramps, batch, self.weights = Ramps(tails, boxes), len(boxes.t), tails.weights
        self.slots = (tails.slots + len(tails.samples) * np.arange(batch)[:, None, None]).ravel()
        # `evaluate` subtracts a bound on its rounding error: the relative error of a long sum,
        # times the sizes of the terms. The two bounds here are for λ = 1 and for π_m = 1.
        rounding, counts = (sum(tails.e.shape) + 16) * ULP, self._weighted(1 + 0 * tails.slots)
        reach = -4 * (counts * tails.e[:, :-1]).sum() / boxes.t[:, 0] if tails.theta_N else 0
        self._ramp_rounding = rounding * (reach + counts.sum() + tails.epsilon_N)
        self._y_rounding = rounding * (np.abs(self.ramps.t).max(1, keepdims=True) - boxes.low)
        self.least_y, self._covers = boxes.t[:, :1] - boxes.high, None
        if tails.covers is not None:
            self._covers = np.where(tails.covers < np.inf, tails.covers, 0)
            self._y_rounding += rounding * self._covers
            # An infinite term rules out a choice that the box does not allow.
            self._no_cover, no_ramps = (
                np.where(boxes.choices == c, np.inf, 0) for c in (USUAL, COVERS)
            )
            self.ramps.padding = self.ramps.padding + no_ramps[..., None]
            self.least_y = np.minimum(self.least_y + no_ramps, self._covers + self._no_cover)

    def evaluate(
        self,
        logits: Float[np.ndarray, "B M k"],
        lambda_: Float[np.ndarray, " B"],
        prices: Float[np.ndarray, "B M"],
        temperature: Float[np.ndarray, " B"],
    ) -> tuple[Float[np.ndarray, " B"], Terms, _Gradient]:
        """Evaluates the part at the log-shares `logits`, the multiplier λ and the prices π.

        Returns:
            The part's value less a bound on its rounding error, its terms, and the gradient of its
                smoothed form at this `temperature`.
        """
        ramps, shares = self.ramps, np.exp(logits)
        shares /= self._by_sample(shares)
        shares = self._weighted(shares)
        excess = ramps.totals(shares)
        excess *= lambda_[:, None, None, None]
        excess += (ramps.padding - prices[..., None] * ramps.cutoffs)[:, None]
        least = excess.min(-1)
        if self._covers is not None:
            covering = (
                prices[:, None] * (self._covers - ramps.t[..., None]) + self._no_cover[:, None]
            )
            least = np.minimum(least, covering)
        excess -= least[..., None]
        ends = least.sum(-1) + prices.sum(-1)[:, None] * ramps.t - lambda_[:, None] * ramps.budgets
        value = ends.min(1) - lambda_ * self._ramp_rounding - (prices * self._y_rounding).sum(1)

        # The soft minima give probabilities: first of each condition's cut-offs at a given end of
        # t, and then of the ends. The ends, which sum M terms, get √M times the temperature.
        odds = np.exp(np.maximum(excess / -temperature[:, None, None, None], _LEAST_EXPONENT))
        totals, cover = odds.sum(-1), None
        if self._covers is not None:
            weights = np.exp(
                np.maximum((least - covering) / temperature[:, None, None], _LEAST_EXPONENT)
            )
            totals += weights
        soft_ends = ends / temperature[:, None] - np.log(totals).sum(-1)
        by_end = _softmax(-soft_ends / np.sqrt(prices.shape[1]))
        odds *= (by_end[..., None] / totals)[..., None]
        y = (by_end * ramps.t).sum(1)[:, None] - np.einsum("bemw,bmw->bm", odds, ramps.cutoffs)
        if self._covers is not None:
            cover = Cover(self._covers, covering - least, weights * by_end[..., None] / totals)
            y += (cover.odds * (self._covers - ramps.t[..., None])).sum(1)
        expected = ramps.expected(odds)
        used = shares * expected
        overuse = used.sum((1, 2)) - (by_end * ramps.budgets).sum(1)
        # This is the gradient through the softmax that makes each sample's shares add up to 1. In
        # coarse tails a sample belongs to one condition, so its share is always 1.
        toward = used - shares * self._by_sample(used) if self.weights is None else 0 * used
        terms = Terms(ramps.cutoffs, excess, ends, odds, y, prices, cover)
        return value, terms, _Gradient(toward, overuse)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def _by_sample(self, values: Float[np.ndarray, "B M k"]) -> Float[np.ndarray, "B M k"]:
        """Replaces each entry by the sum of its sample's entries over all conditions."""
        return np.bincount(self.slots, values.ravel())[self.slots].reshape(values.shape)


def _softmax(logs: Float[np.ndarray, "B n"]) -> Float[np.ndarray, "B n"]:
    weights = np.exp(logs - logs.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)


class _Adam:
    """Adam for ascent, with a step length for each box of the batch.

    It is written in NumPy, since Optax would have to be compiled for each shape.
    """

    def __init__(self, start: Float[np.ndarray, "B ..."]):
        self.point, self._mean, self._square, self._count = start.copy(), 0 * start, 0 * start, 0

    def step(self, gradient: np.ndarray, lengths: Float[np.ndarray, " B"]) -> None:
        momentum, memory = _DECAYS
        self._count += 1
        self._mean *= momentum
        self._mean += gradient
        self._square *= memory
        self._square += gradient * gradient
        sums = [(1 - decay**self._count) / (1 - decay) for decay in (momentum, memory)]
        move = self._mean / (np.sqrt(self._square) + RESOLUTION)
        move *= (sums[1] ** 0.5 / sums[0] * lengths).reshape(-1, *[1] * (move.ndim - 1))
        self.point += move


def ascend(
    tails: list[Tails],
    cuts: Cuts,
    boxes: list[Box],
    duals: Duals,
    gaps: Float[np.ndarray, " B"],
    effort: Effort,
) -> Ascended:
    """Takes gradient steps from `duals` in each box of a batch, and returns the bounds reached.

    Args:
        boxes: For each of the `tails`, its batch of boxes.
        gaps: How far each box's bound has to rise for the box to be pruned. A larger gap gives a
            higher temperature and longer steps.
    """
    parts, edges = list(map(_Part, tails, boxes)), np.cumsum([len(each.e) for each in tails])
    mixture, log_lambdas, *shares = map(_Adam, (duals.mixture, duals.lambdas, *duals.shares))
    floors = cuts.floors - ROUNDING_ONLY * np.abs(cuts.floors)
    least = np.concatenate([part.least_y for part in parts], 1)
    most = np.maximum(np.concatenate([box.t[:, 1:] - box.low for box in boxes], 1), least)
    # With λ = 0 each cut alone gives a bound: its value at the least y of the box. That is often
    # enough to prune a small box.
    rounding = (edges[-1] + 2) * ULP * np.abs(least)
    best = (floors + (least - rounding) @ cuts.prices.T).max(1)
    best[~np.isfinite(best)] = -np.inf
    # The gaps are kept in proportion to two sizes in the dual function: `stakes` is Σ λ εN, and
    # `spans` is how much π·y varies over the box.
    stakes = np.exp(duals.lambdas) @ [each.epsilon_N for each in tails]
    spans = ((_softmax(duals.mixture) @ cuts.prices) * (most - least)).sum(1)
    gaps = np.maximum(np.where(gaps < np.inf, gaps, stakes), OPTIMAL * spans)
    gaps = np.maximum(np.minimum(gaps, np.maximum(stakes, spans)), np.finfo(float).tiny ** 0.5)
    # The steps are short where the gap is small compared with those two sizes.
    stakes = np.maximum(np.minimum(stakes, 3 * spans), gaps)
    lengths, temperature = np.cbrt(gaps / stakes), _TEMPERATURE * gaps / edges[-1]
    for steps_left in reversed(range(_ASCENT_STEPS)):
        weights, lambdas = _softmax(mixture.point), np.exp(log_lambdas.point).T
        prices = np.split(weights @ cuts.prices, edges[:-1], axis=1)
        given = zip(parts, shares, lambdas, prices, strict=True)
        found = (part.evaluate(own.point, lam, pi, temperature) for part, own, lam, pi in given)
        values, terms, gradients = zip(*found, strict=True)
        last = weights @ floors + sum(values)
        last[~np.isfinite(last)] = -np.inf
        best = np.maximum(best, last)
        entries = sum(t.excess.size + g.shares.size for t, g in zip(terms, gradients, strict=True))
        effort.meter.work += WORK_OF_A_STEP * len(parts)
        effort.meter.work += WORK_OF_A_SORTED_ENTRY * entries
        if not steps_left or effort.spent:
            break
        temperature, lengths = _COOLING * temperature, _COOLING * lengths
        for own, gradient in zip(shares, gradients, strict=True):
            own.step(gradient.shares, _SHARE_STEP * lengths)
        log_lambdas.step(np.stack([g.lambda_ for g in gradients], 1), _PRICE_STEP * lengths)
        if len(cuts) > 1:
            # Weight moves to the cuts that are higher than the mixture at the mean y.
            heights = floors + np.concatenate([own.y for own in terms], 1) @ cuts.prices.T
            heights -= (weights * heights).sum(1, keepdims=True)
            mixture.step(heights / stakes[:, None], _SHARE_STEP * lengths)
    logits = tuple(np.clip(own.point, _LEAST_EXPONENT, -_LEAST_EXPONENT) for own in shares)
    return Ascended(best, last, Duals(mixture.point, log_lambdas.point, logits), list(terms))
