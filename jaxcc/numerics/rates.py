"""Confidence bounds on a rate of failures, and a test of whether failures come in runs."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaincinv

_HALVINGS = 40


def binomial_bound(failures: np.ndarray, trials: np.ndarray | int, confidence: float) -> np.ndarray:
    """Clopper and Pearson's upper bound on the probability of failure, from independent trials."""
    passes = trials - failures
    return np.where(passes == 0, 1, betaincinv(failures + 1, np.maximum(passes, 1), confidence))


def fewest_trials(epsilon: np.ndarray, confidence: float) -> np.ndarray:
    """The least n for which `binomial_bound` can be at most ε: (1 − ε)ⁿ ≤ 1 − confidence."""
    return np.ceil(math.log(1 - confidence) / np.log1p(-epsilon))


def betting_bound(losses: Float[np.ndarray, " n"], confidence: float) -> float:
    """Waudby-Smith and Ramdas's upper bound on the mean of independent losses in [0, 1].

    Take stakes λ_i in [0, 1] that depend only on earlier losses. If m is the mean, the capital
    Π (1 + λ_i (m − loss_i)) is a martingale, and by Ville's inequality it reaches
    1 / (1 − confidence) with a probability of at most 1 − confidence. The bound is the least m at
    which it does. The stakes are high where the losses vary little, so it adapts to their variance.
    """
    goal, counts = -math.log(1 - confidence), np.arange(2, len(losses) + 2)
    means = (0.5 + losses.cumsum()) / counts
    variances = (0.25 + ((losses - means) ** 2).cumsum()) / counts
    stakes = np.minimum(np.sqrt(2 * goal / (len(losses) * np.append(0.25, variances[:-1]))), 1)
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        reached = np.log1p(stakes * (middle - losses)).cumsum().max() >= goal
        low, high = (low, middle) if reached else (middle, high)
    return high


def chance_of_so_few_runs(marked: Bool[np.ndarray, " N *columns"]) -> Float[np.ndarray, "*columns"]:
    """The probability that shuffling the rows leaves a column's marks in as few runs as it has.

    With f marks among N rows, the number of runs is hypergeometric: r has the probability
    C(f − 1, r − 1) C(N − f + 1, r) / C(N, f). So the test is exact, however rare the marks are.
    """
    from scipy.stats import hypergeom

    size, marks = len(marked), marked.sum(0)
    runs = marks - (marked[1:] & marked[:-1]).sum(0)
    return np.where(marks > 0, hypergeom.cdf(runs, size, size - np.maximum(marks, 1) + 1, marks), 1)
