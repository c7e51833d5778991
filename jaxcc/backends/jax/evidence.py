"""What a point proves: that it is optimal, or that the program is infeasible or has a ray."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.cones import tail_length
from jaxcc.interior.form import Point, Residuals, Unknowns, inner, largest
from jaxcc.numerics import Array
from jaxcc.program import Code

from .form import (
    Form,
    across,
    along,
    bent,
    centre,
    magnitudes,
    offsets,
    split_plain,
    times,
    transposed_times,
)

_MOST_DUST = 0.05
"""A certificate is retried with ever more small entries zeroed, up to this share of its largest."""
_CENTRING = 1e-2
"""The weight, in the error, of the relative distance of s∘z from its central value.

It is small because that distance is relative to slacks that are themselves near zero.
"""


def error_of(
    form: Form, point: Point, residuals: Residuals, cones_at: Callable
) -> Float[Array, ""]:
    """The largest relative error in the optimality conditions.

    Each residual is divided by the size of its terms, and the duality gap by the size of the
    objective's. With a barrier, the distance from its central point stands in for the gap.
    """
    (v, y, s, z), unsigned, u = point, magnitudes(form), jnp.abs(point.v.u)
    floor, stiff = Accuracy(u.dtype).least_cost * form.least_cost, bent(unsigned, u)
    plain = jnp.concatenate([jnp.tile(u, 2), along(unsigned.rows.matrix, u)])
    pieces = [
        (each.sizes + along(each.lift, u).sum(2, keepdims=True)) * each.remoteness
        + jnp.abs(excess)[:, None]
        for each, excess in zip(unsigned.pieces, v.excesses, strict=True)
    ]
    cones = [1 + along(cone.matrix, u).max(1, keepdims=True) for cone in unsigned.cones]
    rows = zip(residuals.primal, [1 + plain, *pieces, *cones], s, strict=True)
    primal = [residual / (terms + jnp.abs(slack)) for residual, terms, slack in rows]
    primal.append(residuals.equalities / (1 + along(unsigned.equalities.matrix, u)))
    on_bounds, on_rows = split_plain(form, z[0])
    prices = floor + on_rows.max(initial=0) + largest(y)
    dual = residuals.dual.u / (prices + unsigned.cost + stiff + on_bounds.sum(0))
    on_excesses = [jnp.abs(each).sum(1) / prices for each in residuals.dual.excesses]
    gap = (inner(s, z) + jnp.abs(residuals.dual.u) @ u) / (floor + (unsigned.cost + stiff) @ u)
    if form.barrier is not None:
        pairs = zip(cones_at(s, z), centre(form), strict=True)
        off = [(c.product(c.s, c.z) / form.barrier - own) / jnp.max(own) for c, own in pairs]
        gap = jnp.where(form.barrier > 0, _CENTRING * largest(off), gap)
    return largest((primal, dual, on_excesses, gap))


def verdict(form: Form, point: Point, error: Float[Array, ""]) -> Int[Array, ""]:
    """The `Code` that the method's last point proves, or `FAILED` if it proves nothing."""
    accuracy = Accuracy(error.dtype)

    def unproved(state: tuple[Array, Array]) -> Bool[Array, ""]:
        code, dust = state
        return (code == Code.FAILED.value) & (dust < _MOST_DUST)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        code, dust = state
        code = jnp.where(_has_ray(form, point, dust), Code.UNBOUNDED.value, code)
        return jnp.where(_is_infeasible(form, point, dust), Code.INFEASIBLE.value, code), 10 * dust

    code = jnp.where(error <= accuracy.accepted, Code.SUCCESSFUL.value, Code.FAILED.value)
    first = vary_with(error, (code, jnp.array(accuracy.dust, error.dtype)))
    return jax.lax.while_loop(unproved, attempt, first)[0]


def _is_infeasible(form: Form, point: Point, dust: Array) -> Bool[Array, ""]:
    """Whether the multipliers, without their `dust`, are a Farkas certificate.

    That takes Gᵀz + Aᵀy = 0 and offsets·z + b·y > 0, for the equalities A u + b = 0. Each sum is
    judged against the sizes of its own terms.
    """
    accuracy, unsigned = Accuracy(form.cost.dtype), magnitudes(form)
    size = largest((point.y, point.z))
    y = _swept(point.y / size, dust)
    z = [_swept(own / size, dust) for own in point.z[: form.orthants]]
    z += [own / size * (_swept(own[:, :1] / size, dust) > 0) for own in point.z[form.orthants :]]
    sums = transposed_times(form, z)
    terms = transposed_times(unsigned, [jnp.abs(own) for own in z], sign=1)
    sums = sums._replace(u=sums.u + across(y, form.equalities.matrix))
    terms = terms._replace(u=terms.u + across(jnp.abs(y), unsigned.equalities.matrix))
    sides, multipliers = (offsets(form), form.equalities.offset), (z, y)
    noise = accuracy.proof * inner(*jax.tree.map(jnp.abs, (sides, multipliers)))
    balanced = _within(jax.tree.map(jnp.abs, sums), terms)
    return balanced & (inner(sides, multipliers) > noise)


def _has_ray(form: Form, point: Point, dust: Array) -> Bool[Array, ""]:
    """Whether v, without its `dust`, is a direction in which the objective falls for ever.

    That takes −G v in the cones, A u = 0, curvature u = 0 and cost·u < 0, where A is the matrix of
    the equalities. Each sum is judged against the sizes of its own terms.
    """
    accuracy, unsigned = Accuracy(form.cost.dtype), magnitudes(form)
    size = largest(point.v)
    v = jax.tree.map(lambda own: _swept(own / size, dust), point.v)
    u = jnp.abs(v.u)
    rows = times(form, v)
    terms = times(unsigned, Unknowns(u, [jnp.abs(excess) for excess in v.excesses]))
    # `times` subtracted |excess| from the pieces' terms, where it has to be added.
    for index, excess in enumerate(v.excesses, 1):
        terms[index] += 2 * jnp.abs(excess)[:, None]
    for index in range(form.orthants, len(rows)):
        rows[index] = tail_length(rows[index]) + rows[index][:, :1]
        terms[index] = terms[index].sum(1, keepdims=True)
    rows += [jnp.abs(along(form.equalities.matrix, v.u)), jnp.abs(bent(form, v.u))]
    terms += [along(unsigned.equalities.matrix, u), bent(unsigned, u)]
    return _within(rows, terms) & (form.cost @ v.u < -accuracy.proof * (unsigned.cost @ u))


def _swept(values: Array, dust: Array) -> Array:
    return jnp.where(jnp.abs(values) < dust, 0, values)


def _within(sums: Any, terms: Any) -> Bool[Array, ""]:
    """Whether every sum is at most the share `proof` of its terms."""

    def holds(total: Array, own: Array) -> Array:
        return (total <= Accuracy(total.dtype).proof * own).all()

    return jnp.stack(jax.tree.leaves(jax.tree.map(holds, sums, terms))).all()
