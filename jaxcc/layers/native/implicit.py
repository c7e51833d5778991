"""Derivatives of a solution, from its KKT system. One rule serves every input."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.formulation.preparation import centred, prepared_quadratic
from jaxcc.engine.formulation.program import SHORTFALL, VIOLATION, Program
from jaxcc.engine.meter import LOGGER
from jaxcc.engine.sensitivity.kkt import Basis, KKTSystem
from jaxcc.engine.solvers.base import FREE
from jaxcc.layers import host, precision
from jaxcc.layers.call import Call
from jaxcc.layers.formulation import formulate
from jaxcc.layers.packing import Parcel
from jaxcc.model.arrays import full_precision
from jaxcc.model.problem import widened
from jaxcc.support import Array
from jaxcc.support.quadratic import cost_at

from . import memory
from .lagrangian import anchors, lagrangian, summarised


class Known(NamedTuple):
    """What the host needs to solve the optimality conditions again.

    Attributes:
        inputs: The call and its remainders, in case the ticket's program is gone.
    """

    inputs: Parcel
    basis: Basis
    ticket: Int[Array, " 2"]


def outputs(
    call: Call,
    program: Program,
    basis: Basis,
    remainders: list[Array | None] | None = None,
    ticket: Int[Array, " 2"] = memory.NO_TICKET,
) -> tuple[Array, Array, Array]:
    """x, the value and the shortfall at `basis`, differentiable in the arrays of `program`."""
    remainders = remainders or [None] * len(jax.tree.leaves(call))
    program, summaries = summarised(program, basis, precision.of_samples(call, remainders))
    # The summaries stand for the samples from here on, but the layout needs their number.
    bare = (b._replace(samples=np.zeros((len(b.samples), 0)), slopes=None) for b in program.blocks)
    data = (program._replace(blocks=tuple(bare)), summaries)
    # Under `shard_map`, what the reverse pass keeps comes back varying, so it must start so.
    inputs = host.vary_with(basis.z, (call, remainders))
    known = jax.lax.stop_gradient(Known(Parcel.of(inputs), basis, ticket))
    unknowns, length = _unknowns(data, known), len(program.cost)
    x, levels = unknowns[:length], unknowns[length:]
    if program.budget is not None:
        value = levels[VIOLATION]
    elif program.smoothing or program.elastic:
        value = cost_at(program, x, jnp)
    else:
        value = _least_cost(data, known)
    return x, value, levels[SHORTFALL] if program.elastic else jnp.zeros_like(value)


def _residual(unknowns: Array, data: tuple, basis: Basis) -> Array:
    """Zero at the solution, with a symmetric Jacobian."""
    taking_part = jnp.concatenate([basis.status == FREE, basis.active])
    resting = jnp.concatenate([anchors(data[0], basis), jnp.zeros_like(basis.multipliers)])
    return jnp.where(taking_part, jax.grad(lagrangian)(unknowns, *data, basis), unknowns - resting)


@eqx.filter_custom_jvp
def _unknowns(data: tuple, known: Known) -> Float[Array, " unknowns"]:
    return jnp.concatenate([known.basis.z, known.basis.multipliers])


@_unknowns.def_jvp
@full_precision()
def _unknowns_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    data, known = primals
    unknowns, basis = _unknowns(data, known), known.basis
    _, push = eqx.filter_jvp(lambda data: _residual(unknowns, data, basis), (data,), tangents[:1])
    if push is None:
        return unknowns, jnp.zeros_like(unknowns)

    def times_jacobian(step: Array) -> Array:
        return jax.jvp(lambda point: _residual(point, data, basis), (unknowns,), (step,))[1]

    def solve(_: Any, side: Array) -> Array:
        return host.call(_solve_on_host, side, known, side)

    return unknowns, jax.lax.custom_linear_solve(times_jacobian, -push, solve, symmetric=True)


@eqx.filter_custom_jvp
def _least_cost(data: tuple, known: Known) -> Float[Array, ""]:
    return cost_at(data[0], known.basis.z[: len(data[0].cost)], jnp)


@_least_cost.def_jvp
@full_precision()
def _least_cost_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem, which needs the multipliers and no linear solve."""
    data, known = primals
    unknowns, value = _unknowns(data, known), _least_cost(data, known)
    _, change = eqx.filter_jvp(
        lambda data: lagrangian(unknowns, data[0], data[1], known.basis), (data,), tangents[:1]
    )
    return value, jnp.zeros_like(value) if change is None else change


def _solve_on_host(known: Known, sides: list[np.ndarray]) -> list[np.ndarray]:
    if not known.basis.active.any():
        return sides
    basis = known.basis if known.basis.z.dtype == np.float64 else widened(known.basis)
    with np.errstate(all="ignore"):
        program = memory.kept(known.ticket) or formulate(
            np, *widened(precision.restored(*known.inputs.opened()))
        )
        pairs = zip(program.blocks, basis.centres, strict=True)
        blocks, quadratic = tuple(centred(*pair) for pair in pairs), prepared_quadratic(program)
        program = program._replace(blocks=blocks, quadratic=quadratic)
        solve, damped = KKTSystem(program, basis).factor(basis)
        if damped:
            LOGGER.warning("A layer's KKT system is singular: its derivative is damped.")
        return list(solve(np.array(sides, float).T).T)
