"""Closed forms for the risk of a decision, differentiable in the constraint and in `x`.

They are plain floating point. Only `jaxcc.certify` gives a guarantee.
"""

from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.model import ChanceConstraint, aligned, fails, full_precision, uncertain_conditions
from jaxcc.model.arrays import as_exact_floats, as_result, namespace, result_type
from jaxcc.model.chance import fit_length, normalized_chance
from jaxcc.model.checks import check_entries, check_finite, check_shape, concrete
from jaxcc.numerics import Array, Library, Matrix, arithmetic, tail_count
from jaxcc.program import Conditions, conditions_of
from jaxcc.program.approximations import natural_log_w
from jaxcc.program.support import InBox, values_at_risk_of

__all__ = ["distances", "max_radius", "violation_probability", "worst_case_cvar", "worst_case_var"]


def distances(chance: ChanceConstraint, x: Any) -> Float[Array, " N"]:
    """Each sample's distance to the unsafe set: max(0, min_m h_im / ‖g_m‖*).

    h_im is the margin of sample i in condition m, and g_m = b_m − A_mᵀx is the condition's
    direction, measured in the dual norm. With a support, it is the distance to the unsafe part of
    that box, which is infinite if there is none.
    """
    chance = _as_chance(chance)
    return _finish(_distances(namespace(chance, x), chance, x), chance, x)


def max_radius(chance: ChanceConstraint, x: Any) -> Float[Array, ""]:
    """The sum of the εN smallest distances, over N. For θ > 0, x is safe iff this is ≥ θ."""
    chance = _as_chance(chance)
    xp, size = namespace(chance, x), len(chance.samples)
    total = _sum_smallest(xp, _distances(xp, chance, x), tail_count(xp, chance.epsilon, size))
    return _finish(total / size, chance, x)


def violation_probability(chance: ChanceConstraint, x: Any) -> Float[Array, ""]:
    """The largest probability that x is unsafe, over the Wasserstein ball.

    The worst distribution spends a budget of θN on moving the nearest samples to the unsafe set,
    each at the cost of its distance. The last sample may be moved in part.
    """
    chance = _as_chance(chance)
    xp, size = namespace(chance, x), len(chance.samples)
    signed = xp.sort(signed_distances(chance, x))
    ordered, budget = xp.where(signed <= 0, 0, signed), _wide(xp, chance).theta * size
    # With θ > 0, a sample on the boundary is moved at no cost. With θ = 0, it counts as unsafe only
    # if the constraint is strict.
    moved = xp.where(budget > 0, xp.cumsum(ordered) <= budget, fails(chance, signed))
    whole = moved.sum()
    following = ordered[xp.minimum(whole, size - 1)]
    splits = (whole < size) & xp.isfinite(following) & (following > 0)
    left = budget - xp.where(moved, ordered, 0).sum()
    fraction = xp.where(splits, left / xp.where(splits, following, 1), 0)
    return _finish((whole + fraction) / size, chance, x)


def worst_case_cvar(chance: ChanceConstraint, x: Any, w: Any = None) -> Float[Array, ""]:
    """The largest CVaR at level ε of max_m −w_m h_m, over the Wasserstein ball.

    h_m is the margin of condition m. A given `w` is not rescaled. The default weights sum to 1, and
    are proportional to the paper's w*_m = 1/‖b_m‖*, or equal where `A` is given. A condition with
    no uncertainty has no weight: it makes the result infinite if its margin is negative, and has
    no effect otherwise.
    """
    chance = _as_chance(chance)
    xp, size = namespace(chance, x, w), len(chance.samples)
    if chance.support is not None:
        raise ValueError(
            "chance has a support, with which the worst-case CVaR has no closed form. Without the "
            "support, the result is an upper bound."
        )
    conditions, at = _conditions_at(xp, chance, x)
    with full_precision():
        margins = conditions.margins(xp, at, _wide(xp, chance.samples)).T
        lengths = conditions.norms(xp, at)
    uncertain = uncertain_conditions(chance)
    if w is None:
        logs = natural_log_w(xp, _wide(xp, chance))
        weights = xp.where(uncertain, xp.exp(logs - logs.max()), 0)
        weights = weights / xp.where(uncertain.any(), weights.sum(), 1)
    else:
        weights = _per_condition(xp, "w", w, chance, np.inf, "a positive weight")
    counted = uncertain | ~uncertain.any()
    worst = xp.where(counted, weights * margins, xp.inf).min(-1)
    count = tail_count(xp, chance.epsilon, size)
    premium = _wide(xp, chance).theta * size * (weights * lengths).max()
    cvar = (premium - _sum_smallest(xp, worst, count)) / count
    violated = (~uncertain & (margins[0] < 0)).any()
    return _finish(xp.where(violated, xp.inf, cvar), chance, x, w)


def worst_case_var(chance: ChanceConstraint, epsilons: Any) -> Float[Array, " M"]:
    """η_m, the largest value-at-risk of −b_m·ξ at level `epsilons[m]` over the Wasserstein ball.

    Condition m alone holds at that level iff a_m·x ≤ b0_m − η_m (`<` if strict, at θ = 0).
    """
    chance = _as_chance(chance)
    xp, size = namespace(chance, epsilons), len(chance.samples)
    if chance.A is not None:
        raise ValueError("chance has A; worst_case_var expects uncertainty in b alone.")
    levels = _per_condition(xp, "epsilons", epsilons, chance, 1, "a number between 0 and 1")
    wide = _wide(xp, chance if chance.a is not None else fit_length(chance, 0))
    with full_precision():
        _, etas = values_at_risk_of(xp, wide, tail_count(xp, levels, size))
    return _finish(etas, chance, epsilons)


def _as_chance(chance: Any) -> ChanceConstraint:
    if not isinstance(chance, ChanceConstraint):
        raise ValueError(
            f"chance is a {type(chance).__name__}; expected one ChanceConstraint, "
            "such as problem.chance[0]."
        )
    return normalized_chance(chance)


def _wide(xp: Library, tree: Any) -> Any:
    """The tree with every leaf as an array of the widest float type that `xp` offers."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype=float), tree)


def _finish(value: Array, chance: ChanceConstraint, *inputs: Any) -> Array:
    """`value` in the float type and the kind of array that the user should get for these inputs."""
    return as_result(value, result_type([chance.samples], chance, inputs))


def _per_condition(
    xp: Library, name: str, value: Any, chance: ChanceConstraint, below: float, expected: str
) -> Float[Array, " M"]:
    """`value` as one number for each condition, checked to be strictly between 0 and `below`."""
    array = as_exact_floats(name, aligned(name, value, chance.names))
    if (values := concrete(array)) is not None:
        check_entries(name, values, (values > 0) & (values < below), expected)
    array = xp.broadcast_to(array, chance.b0.shape) if array.ndim == 0 else xp.asarray(array)
    check_shape(name, array, chance.b0.shape, "(M,)")
    return array


def _conditions_at(xp: Library, chance: ChanceConstraint, x: Any) -> tuple[Conditions, Array]:
    """The constraint's conditions and the checked x, both in the widest float type."""
    x = as_exact_floats("x", aligned("x", x, chance.decision_names))
    check_finite("x", x)
    if chance.a is None:
        x, chance = x.ravel()[:0], fit_length(chance, 0)
    check_shape("x", x, cast(Matrix, chance.a).shape[1:], "(L,)")
    wide, x = _wide(xp, (chance, x))
    return conditions_of(wide), x


@full_precision()
def signed_distances(chance: ChanceConstraint, x: Any) -> Float[Array, " N"]:
    """`distances`, but below zero for the unsafe samples. It is for jaxcc's own use."""
    xp = namespace(chance, x)
    conditions, x = _conditions_at(xp, chance, x)
    margins = conditions.margins(xp, x, _wide(xp, chance.samples)).T
    lengths = conditions.norms(xp, x)
    flat = lengths == 0
    signed = margins / xp.where(flat, 1, lengths)
    if chance.support is not None:
        box = InBox(xp, _wide(xp, chance), conditions.b, conditions.directions(xp, x))
        signed = box.distances(margins.T, signed.T).T
        signed = xp.where(box.covers(conditions.offsets(xp, x)), xp.inf, signed)
    return xp.where(flat & ~fails(chance, margins), xp.inf, signed).min(-1)


def failures(
    xp: Library, chance: ChanceConstraint, x: Array, outcomes: Float[Array, "n K"]
) -> Bool[Array, " n"]:
    """Which outcomes fail some condition at x. An x of NaN is no decision, and always fails."""
    margins = conditions_of(chance).margins(xp, x, outcomes)
    return fails(chance, margins).any(0) | xp.isnan(x).any()


def _distances(xp: Library, chance: ChanceConstraint, x: Any) -> Float[Array, " N"]:
    nearest = signed_distances(chance, x)
    return xp.where(nearest <= 0, 0, nearest)


def _sum_smallest(xp: Library, values: Float[Array, " N"], count: Array) -> Float[Array, ""]:
    """The sum of the `count` smallest values, of which the last may count by a fraction."""
    ordered, weights = xp.sort(values), arithmetic.tail_weights(xp, len(values), count)
    endless = xp.isinf(ordered)
    total = (weights * xp.where(endless, 0, ordered)).sum()
    return xp.where((endless & (weights > 0)).any(), xp.inf, total)
