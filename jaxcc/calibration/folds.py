"""Cross-validation: how often a method's decisions fail on samples that it has not seen."""

import math
import numbers
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.model import Problem
from jaxcc.model.checks import checked_confidence
from jaxcc.numerics import cost_at
from jaxcc.numerics.rates import binomial_bound, chance_of_so_few_runs, fewest_trials
from jaxcc.risk import failures
from jaxcc.search import Effort, Unbounded
from jaxcc.solving.recipe import Recipe
from jaxcc.solving.result import HeldOut

from .radii import epsilons_of, thetas_of

_FALSE_ALARMS = 0.01
"""Independent samples are taken for a time series with at most this probability."""


class Validation(NamedTuple):
    """The options of `calibrate`.

    Attributes:
        fixed: Which chance constraints keep their own θ. By default none does.
    """

    folds: int = 5
    blocked: bool | None = None
    confidence: float = 0.95
    seed: int = 0
    fixed: Bool[np.ndarray, " J"] | bool = False

    def least_samples(self, epsilon: np.ndarray) -> np.ndarray:
        """The fewest samples with which each constraint can pass cross-validation.

        That is so even if no sample fails. Each fold needs a sample too.
        """
        needed = fewest_trials(epsilon, self.confidence)
        return np.maximum(np.where(self.fixed, 0, needed), self.folds).astype(int)


class Score(NamedTuple):
    """The mean cost over the folds, and each constraint's count of unsafe held-out samples.

    Both are NaN if some fold had no decision.
    """

    cost: float
    unsafe: Float[np.ndarray, " J"]


class Folds:
    """A split of each chance constraint's samples into folds, and the test on held-out folds."""

    def __init__(self, problem: Problem, validation: Validation):
        self.validation, self.epsilon = validation, epsilons_of(problem)
        self.sizes = np.array([len(chance.samples) for chance in problem.chance])
        self.calibrated = ~np.broadcast_to(validation.fixed, self.sizes.shape)
        count, fewest = validation.folds, self.sizes.min()
        if not isinstance(count, numbers.Integral) or not 2 <= count <= fewest:
            raise ValueError(f"folds is {count!r}; expected a whole number from 2 to N = {fewest}.")
        checked_confidence(validation.confidence)
        self.serial: bool = any(is_serial(chance.samples) for chance in problem.chance)
        self.blocked: bool = self.serial if validation.blocked is None else bool(validation.blocked)
        self._parts: list[list] = [np.array_split(self._order(size), count) for size in self.sizes]

    def score(
        self, recipe: Recipe, problem: Problem, seconds: float = math.inf, hasty: bool = False
    ) -> Score | None:
        """Solves without each fold in turn, and counts the fold's samples that are unsafe.

        If `hasty`, it skips the remaining folds once too many samples have failed for a pass. The
        answer is None if the `seconds` run out. They count from this call, since a worker on
        another machine does not share the caller's clock.
        """
        effort, costs, unsafe = Effort.from_now(seconds), [], np.zeros(len(self._parts))
        for held in zip(*self._parts, strict=True):
            pairs = list(zip(problem.chance, held, strict=True))
            kept = [np.delete(chance.samples, rows, axis=0) for chance, rows in pairs]
            fold = eqx.tree_at(lambda p: [chance.samples for chance in p.chance], problem, kept)
            try:
                x = recipe.decide(fold, effort.seconds_left)
            except Unbounded:
                x = None
            if effort.out_of_time:
                return None
            if x is None:
                return Score(math.nan, unsafe * math.nan)
            costs.append(cost_at(problem, x))
            unsafe += [failures(np, c, x, c.samples[rows]).sum() for c, rows in pairs]
            if hasty and not self.passes(unsafe):
                break
        return Score(float(np.mean(costs)), unsafe)

    def bound(self, unsafe: Float[np.ndarray, "*T J"]) -> Float[np.ndarray, "*T J"]:
        """Clopper and Pearson's upper bound on the probability of violation."""
        return binomial_bound(unsafe, self.sizes, self.validation.confidence)

    def passes(self, unsafe: Float[np.ndarray, " J"]) -> bool:
        """Whether the bound on the violation is at most ε in every calibrated constraint."""
        within = (self.bound(unsafe) <= self.epsilon) | self.validation.fixed
        return bool(within.all() and not np.isnan(unsafe).any())

    def held_out(self, problem: Problem, unsafe: Float[np.ndarray, " J"]) -> HeldOut:
        shares = unsafe / self.sizes, self.bound(unsafe)
        confidence = self.validation.confidence
        return HeldOut(thetas_of(problem), self.calibrated, *shares, confidence, self.blocked)

    def _order(self, size: int) -> np.ndarray:
        if self.blocked:
            return np.arange(size)
        return np.random.default_rng(self.validation.seed).permutation(size)


def is_serial(samples: Float[np.ndarray, "N K"]) -> bool:
    """Whether the samples look like a time series, in which neighbouring rows are alike.

    It tests whether each column's high values come in runs, and whether its large deviations from
    the median do. The 2K tests are exact, and share `_FALSE_ALARMS` equally.
    """
    level = _FALSE_ALARMS / (2 * samples.shape[1])
    deviations = np.abs(samples - np.median(samples, 0))
    return any((chance_of_so_few_runs(_high(own)) <= level).any() for own in (samples, deviations))


def _high(series: Float[np.ndarray, "N K"]) -> Bool[np.ndarray, "N K"]:
    """The upper half of each column. Ties at the median go where the halves come out more even."""
    median = np.median(series, 0)
    above, below = series > median, series < median
    return np.where(above.sum(0) >= below.sum(0), above, ~below)
