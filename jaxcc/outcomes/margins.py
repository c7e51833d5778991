"""Adds a margin to a problem's conditions, and moves that margin after failures.

A margin μ asks each condition to hold with μ σ_m to spare. σ_m is the standard deviation of that
condition's uncertain term over the problem's own samples, so it never depends on real outcomes.
"""

import math

from jaxtyping import Bool, Float

from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.numerics import Array, Library, dense
from jaxcc.program import conditions_of
from jaxcc.settings import LEEWAY

LOWEST_MARGIN = -4.0
"""No margin goes below this. After a long time without failures, it could not recover otherwise."""
_LARGEST_STEP = 0.3
"""γ, for periods with many outcomes. A single outcome is so noisy that it gets a third of this."""


def with_margin(xp: Library, problem: Problem, margin: Array, x: Array) -> Problem:
    """The problem with the margin in every condition. With `A`, each σ_m is taken at x."""
    shifted = (_shifted(xp, c, margin * _spreads(xp, c, x)) for c in problem.chance)
    return replaced(problem, chance=tuple(shifted))


def _shifted(
    xp: Library, chance: ChanceConstraint, amounts: Float[Array, " M"]
) -> ChanceConstraint:
    """The constraint in which each condition has to hold with its amount to spare.

    No margin is needed beyond the edge of a support. So if a column's conditions involve no other
    column, and all fail towards the same edge, its samples move there instead, and stop at it.
    """
    if chance.support is None or chance.A is not None:
        return replaced(chance, b0=chance.b0 - amounts)
    b = xp.asarray(dense(chance.b))
    used, signs = b != 0, xp.sign(b).sum(0)
    moves = (xp.abs(signs) == used.sum(0)) & ~(used & (used.sum(1, keepdims=True) > 1)).any(0)
    # The conditions on one column have amounts in proportion to their slopes.
    sizes = xp.abs(b).sum(0)
    steps = moves * xp.sign(signs) * (amounts @ used) / xp.where(sizes > 0, sizes, 1)
    samples = xp.clip(chance.samples - steps, *chance.support)
    return replaced(chance, samples=samples, b0=chance.b0 - amounts * ~(used & moves).any(1))


def _spreads(xp: Library, chance: ChanceConstraint, x: Array) -> Float[Array, " M"]:
    """Each σ_m. If a condition's term is the same in all samples, σ_m is its direction's norm."""
    conditions, size = conditions_of(chance), len(chance.samples)
    ordered = xp.sort(conditions.margins(xp, x, chance.samples), axis=1)
    edge = ordered[:, xp.minimum(xp.ceil(chance.epsilon * size).astype(int), size - 1), None]
    terms, depth = ordered - edge, edge - ordered[:, :1]
    # Samples that are far on the safe side, such as padding, are left out.
    near = (terms <= LEEWAY * depth) | (depth == 0)
    terms = xp.where(near, terms, 0)
    means = terms.sum(1, keepdims=True) / near.sum(1, keepdims=True)
    variances = (near * (terms - means) ** 2).sum(1) / near.sum(1)
    # The inner `where` keeps the derivative of the root finite.
    roots = xp.sqrt(xp.where(variances > 0, variances, 1))
    return xp.where(variances > 0, roots, conditions.norms(xp, x))


def step_size(outcomes: int) -> float:
    """γ for a period with so many outcomes."""
    return _LARGEST_STEP * min(math.sqrt(outcomes) / 3, 1)


def followed(xp: Library, margin: Array, failed: Bool[Array, "n J"], epsilon: Array) -> Array:
    """The margin after a period: μ + γ (share that failed − ε), for the constraint that did worst.

    Summing over T periods shows that the share of failures is at most ε + (last μ − first μ) / γT,
    whatever the data do (Gibbs and Candès).
    """
    excess = (failed.mean(0) - epsilon).max()
    return xp.maximum(margin + step_size(len(failed)) * excess, LOWEST_MARGIN)
