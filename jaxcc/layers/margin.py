"""How far a decision is from failing Theorem 1, in forms that have derivatives."""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcc import risk
from jaxcc.backends.call import Call
from jaxcc.backends.stacks import each
from jaxcc.model import ChanceConstraint, Problem, replaced, uncertain_conditions
from jaxcc.model.arrays import namespace
from jaxcc.numerics import Array, tail_count, tail_edges
from jaxcc.program import conditions_of
from jaxcc.settings import NOISE

_AMPLE = 1e30
"""A `b0` so large that its condition holds at every x."""


def safety_margin(problem: Problem, x: Float[Array, " L"], noise: float = 0.0) -> Float[Array, ""]:
    """The least `max_radius − θ` over the chance constraints. It is negative where x is unsafe.

    A constraint with θ = 0 counts instead with the signed distance to failure of its (⌊εN⌋ + 1)-th
    worst sample, which is the first that must not fail. Optima have samples exactly on the
    boundary, so that distance is shifted by `noise` times the spread of the tail's distances: down
    if the constraint is strict, and up if ties are safe.
    """

    def margin(chance: ChanceConstraint) -> Float[Array, ""]:
        chance, size = _uncertain_part(chance), len(chance.samples)
        rank = jnp.minimum(tail_count(jnp, jnp.asarray(chance.epsilon), size).astype(int), size - 1)
        distances = risk.signed_distances(chance, x)
        (edge,), (depth,) = tail_edges(jnp, distances[None], rank)
        first_kept = jnp.where(rank > 0, edge, distances.min())
        doubt = noise * jnp.where(jnp.isfinite(depth), depth, 0)
        first_kept += -doubt if chance.strict else doubt
        radius = risk.max_radius(chance, x)
        return jnp.where(chance.theta > 0, radius - chance.theta, first_kept)

    margins = jnp.concatenate([each(margin, chance) for chance in problem.chance], None)
    # The derivative of `min` looks for the entries that equal its result. XLA may compute them a
    # second time with other rounding, and then finds none.
    return margins[margins.argmin()]


def directions_vanish(problem: Problem, x: Float[Array, " L"]) -> Bool[Array, ""]:
    """Whether x cancels all the directions of some constraint, as in covering a whole support."""

    def vanish(chance: ChanceConstraint) -> Bool[Array, ""]:
        own = conditions_of(chance)
        return own.norms(jnp, x).max() < NOISE * own.norms(jnp, 0 * x).max()

    return jnp.concatenate([each(vanish, chance) for chance in problem.chance], None).any()


def cvar_shortfall(call: Call, x: Float[Array, " L"]) -> Array:
    """By how much every margin, times its weight, would have to rise for CVaR to accept x."""

    def cvar(chance: ChanceConstraint, w: Array) -> Array:
        return risk.worst_case_cvar(_uncertain_part(chance), x, w)

    xp = namespace(call, x)
    pairs = zip(call.problem.chance, call.program(xp).blocks, strict=False)
    worst = [each(cvar, chance, block.w) for chance, block in pairs]
    return xp.maximum(xp.concatenate(worst, None).max(), 0)


def _uncertain_part(chance: ChanceConstraint) -> ChanceConstraint:
    """The constraint with its conditions that do not depend on ξ made to hold at every x.

    The program imposes those conditions as ordinary rows. Rounding in such a row would otherwise
    make every sample count as unsafe.
    """
    uncertain = uncertain_conditions(chance)
    return replaced(chance, b0=namespace(chance).where(uncertain, chance.b0, _AMPLE))
