"""Finds chance constraints without `A` that follow from those with one.

Take weights λ ≥ 0 for which Σ λ_m A_mᵀx is the same at every x that meets the equalities. The sum
Σ λ_m h_m is then a condition with a fixed direction, such as the total of all reserves under affine
recourse. It holds wherever all the conditions do. So no sample is nearer to failing it than to
failing one of them, and such sums meet the chance constraint whenever the conditions do.
"""

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog

from jaxcc.model import (
    ChanceConstraint,
    Problem,
    most_unsafe,
    moving_conditions,
    replaced,
    uncertain_conditions,
)
from jaxcc.numerics import X, sparse, spread_indices
from jaxcc.program import conditions_of
from jaxcc.settings import MEMORY_CHUNK, RESOLUTION, ROUNDING_ONLY, TRIES


def without_A(problem: Problem, x: X) -> Problem:
    """A relaxation of the problem in which no constraint has `A`. It may have no constraint left.

    Each constraint keeps its conditions with fixed directions, and gains the sums that its worst
    samples fail at x.
    """
    kept = (_fixed_part(problem, chance, x) for chance in problem.chance)
    return replaced(problem, chance=tuple(c for c in kept if uncertain_conditions(c).any()))


def _fixed_part(problem: Problem, chance: ChanceConstraint, x: X) -> ChanceConstraint:
    if not (moving := moving_conditions(chance)).any():
        return replaced(chance, A=None)
    a, b, b0 = conditions_of(chance).a[~moving], chance.b[~moving], chance.b0[~moving]
    equalities, (count, width) = len(problem.b_eq), chance.b.shape
    entries = (count + equalities) * len(x) * max(width, equalities)
    # The search for sums works on a dense copy of `A`.
    if equalities and entries <= MEMORY_CHUNK / TRIES:
        weights, directions = _cancelling_sums(problem, chance, x)
        a = np.vstack([sparse.dense(a), weights @ sparse.dense(chance.a)])
        b, b0 = np.vstack([sparse.dense(b), directions]), np.append(b0, weights @ chance.b0)
    return replaced(chance, a=a, b=b, b0=b0, A=None, names=None)


def _cancelling_sums(
    problem: Problem, chance: ChanceConstraint, x: X
) -> tuple[Float[np.ndarray, "n M"], Float[np.ndarray, "n K"]]:
    """The weights λ of some sums in which `A` cancels, and each sum's direction."""
    A, rows, b = sparse.dense(chance.A), sparse.dense(problem.A_eq), sparse.dense(chance.b)
    # A_m = rowsᵀ μ_m + rest_m, so A_mᵀx = μ_mᵀ b_eq wherever the rests cancel.
    mu = np.linalg.pinv(rows.T) @ A
    rests, sizes = A - rows.T @ mu, np.abs(A) + np.abs(rows.T) @ np.abs(mu)
    directions, terms = b - problem.b_eq @ mu, np.abs(b) + np.abs(problem.b_eq) @ np.abs(mu)
    margins = conditions_of(chance).margins(np, x, chance.samples)
    units = np.abs(A).max((1, 2))
    chosen = np.flatnonzero(units)
    scaled = rests[chosen].reshape(len(chosen), -1) / units[chosen, None]
    found: dict[bytes, np.ndarray] = {}
    worst = np.argsort(margins[chosen].min(0))[: most_unsafe(chance) + 1]
    probed = worst[spread_indices(len(worst), TRIES**2)]
    for own in _least_sums(scaled, margins[np.ix_(chosen, probed)] / units[chosen, None]):
        weights = np.zeros(len(units))
        weights[chosen] = own / units[chosen]
        rest, size = (np.tensordot(weights, each, 1) for each in (rests, sizes))
        cancels = (np.abs(rest) <= ROUNDING_ONLY * size.max(0)).all()
        if cancels and (np.abs(weights @ directions) > RESOLUTION * (weights @ terms)).any():
            found[(weights > 0).tobytes()] = weights
    sums = np.reshape(list(found.values()), (-1, len(units)))
    return sums, sums @ directions


def _least_sums(
    rests: Float[np.ndarray, "M entries"], margins: Float[np.ndarray, "M n"]
) -> list[Float[np.ndarray, " M"]]:
    """For each column of `margins`, convex weights that cancel the `rests` at the least margin."""
    left, values, _ = np.linalg.svd(rests, full_matrices=False)
    spanned = left[:, values > RESOLUTION].T
    matrix, sides = np.vstack([spanned, np.ones(len(rests))]), np.append(np.zeros(len(spanned)), 1)
    found = []
    for own in margins.T:
        if not (solution := linprog(own, A_eq=matrix, b_eq=sides)).success:
            break
        # The weights are solved for again on their support, to the accuracy of rounding.
        weights, used = np.zeros(len(rests)), solution.x > RESOLUTION
        weights[used] = np.linalg.lstsq(matrix[:, used], sides)[0]
        found.append(np.maximum(weights, 0))
    return found
