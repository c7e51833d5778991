"""Reads and replaces a problem's radii θ, and proposes radii on the scale of its samples."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.numerics import norms
from jaxcc.program.approximations import bonferroni_block
from jaxcc.program.probes import without_far

_FIRST_DOUBLING = -9
"""The smallest positive radius to try is 2 to this power, times `typical_thetas(problem)`."""


def thetas_of(problem: Problem) -> Float[np.ndarray, " J"]:
    return np.array([float(chance.theta) for chance in problem.chance])


def epsilons_of(problem: Problem) -> Float[np.ndarray, " J"]:
    return np.array([float(chance.epsilon) for chance in problem.chance])


def with_theta(problem: Problem, thetas: Float[np.ndarray, " J"]) -> Problem:
    radii = [np.array(theta, float) for theta in thetas]
    return eqx.tree_at(lambda p: [chance.theta for chance in p.chance], problem, radii)


def scalar_if_one(radii: np.ndarray | None) -> Any:
    return float(radii[0]) if radii is not None and len(radii) == 1 else radii


def typical_thetas(problem: Problem) -> Float[np.ndarray, " J"]:
    """The natural scale of each constraint's θ: ε times the spread of its samples.

    The reason is that θ/ε is about the distance that a decision keeps from the worst samples.
    """
    return epsilons_of(problem) * [_spread(chance) or 1.0 for chance in problem.chance]


def _spread(chance: ChanceConstraint) -> float:
    """The root mean square of the columns' standard deviations, with far outliers replaced."""
    rank = int(chance.epsilon * len(chance.samples))
    block = bonferroni_block(np, replaced(chance, theta=np.zeros(())))
    near = without_far(block, chance.samples, rank)
    return norms(np, near.std(0), 2) / math.sqrt(near.shape[1])


def doubling_radii(problem: Problem, count: int) -> Float[np.ndarray, "count+1 J"]:
    """Zero, and `count` radii that double, rounded to two digits so that they are easy to type."""
    factors = np.append(0, 2.0 ** (_FIRST_DOUBLING + np.arange(count)))
    return rounded(np.outer(factors, typical_thetas(problem)))


def rounded(radii: np.ndarray) -> np.ndarray:
    return np.vectorize(lambda value: float(f"{value:.2g}"))(radii)
