"""Derivatives of a solution, from its KKT system. One rule serves every input."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc.backends import precision
from jaxcc.backends.call import Call
from jaxcc.backends.crossing import callback
from jaxcc.backends.crossing.callback import vary_with
from jaxcc.backends.crossing.packing import Parcel
from jaxcc.backends.stacks import Stacks
from jaxcc.engine import FREE, LOGGER, Basis, KKTSystem, prepared_quadratic
from jaxcc.model import full_precision, widened
from jaxcc.numerics import Array, cost_at
from jaxcc.program import SHORTFALL, Program, centred

from . import memory
from .lagrangian import AtBasis, anchors, at_basis, lagrangian


class _Solved(NamedTuple):
    """What the host needs to solve the optimality conditions again.

    Attributes:
        inputs: The call and its remainders, to rebuild the program if `memory` no longer has it.
        ticket: The key under which `memory.keep` stored the program.
    """

    inputs: Parcel
    basis: Basis
    ticket: Int[Array, " 2"]
    stacks: Stacks


def outputs(
    call: Call,
    program: Program,
    basis: Basis,
    remainders: list[Array | None],
    ticket: Int[Array, " 2"] = memory.NO_TICKET,
) -> tuple[Array, Array, Array]:
    """x, the value and the shortfall at `basis`, differentiable in the arrays of `program`."""
    data = at_basis(program, basis, call, remainders)
    # Under `shard_map`, the values saved for the reverse pass come back marked as varying over the
    # devices. They must be marked so from the start, or their types would not match.
    inputs = vary_with(basis.z, (call, remainders))
    solved = jax.lax.stop_gradient(_Solved(Parcel.of(inputs), basis, ticket, call.stacks))
    unknowns, length = _unknowns(data, solved), len(program.cost)
    x, levels = unknowns[:length], unknowns[length:]
    minimises_cost = program.budget is None and not (program.smoothing or program.elastic)
    value = _least_cost(data, solved) if minimises_cost else program.value(jnp, x, levels)
    return x, value, levels[SHORTFALL] if program.elastic else jnp.zeros_like(value)


def _residual(unknowns: Array, data: AtBasis, basis: Basis) -> Array:
    """The optimality conditions at the basis: zero at the solution, with a symmetric Jacobian.

    For a free column or an active row's multiplier, the entry is the Lagrangian's derivative. For
    any other unknown, it is the distance from the value at which that unknown is held.
    """
    taking_part = jnp.concatenate([basis.status == FREE, basis.active])
    resting = jnp.concatenate([anchors(data.program, basis), jnp.zeros_like(basis.multipliers)])
    return jnp.where(taking_part, jax.grad(lagrangian)(unknowns, data, basis), unknowns - resting)


@eqx.filter_custom_jvp
def _unknowns(data: AtBasis, solved: _Solved) -> Float[Array, " unknowns"]:
    """z and the multipliers as the host found them, with the derivatives of the rule below."""
    return jnp.concatenate([solved.basis.z, solved.basis.multipliers])


@_unknowns.def_jvp
@full_precision()
def _unknowns_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem: J·tangent = −push, which is solved on the host.

    J is the Jacobian of `_residual` in the unknowns, and push is its change with the data.
    """
    data, solved = primals
    unknowns, basis = _unknowns(data, solved), solved.basis
    _, push = eqx.filter_jvp(lambda data: _residual(unknowns, data, basis), (data,), tangents[:1])
    if push is None:
        return unknowns, jnp.zeros_like(unknowns)

    def times_jacobian(step: Array) -> Array:
        return jax.jvp(lambda point: _residual(point, data, basis), (unknowns,), (step,))[1]

    def solve(_: Any, side: Array) -> Array:
        return callback.call(_solve_on_host, side, solved, side)

    return unknowns, jax.lax.custom_linear_solve(times_jacobian, -push, solve, symmetric=True)


@eqx.filter_custom_jvp
def _least_cost(data: AtBasis, solved: _Solved) -> Float[Array, ""]:
    return cost_at(data.program, solved.basis.z[: len(data.program.cost)], jnp)


@_least_cost.def_jvp
@full_precision()
def _least_cost_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: the least cost changes as the Lagrangian does at fixed unknowns.

    So its first derivative needs the multipliers, but no linear solve.
    """
    data, solved = primals
    unknowns, value = _unknowns(data, solved), _least_cost(data, solved)
    at_solution = functools.partial(lagrangian, unknowns, basis=solved.basis)
    _, change = eqx.filter_jvp(at_solution, (data,), tangents[:1])
    return value, jnp.zeros_like(value) if change is None else change


def _solve_on_host(solved: _Solved, sides: list[np.ndarray]) -> list[np.ndarray]:
    """Solves the KKT system for each of the right-hand `sides`, with one factorisation."""
    # After a failed solve nothing is active or free, so the system is the identity.
    if not solved.basis.active.any():
        return sides
    basis = solved.basis if solved.basis.z.dtype == np.float64 else widened(solved.basis)
    parted = solved.stacks.parted
    basis = basis._replace(pieces=parted(basis.pieces), centres=parted(basis.centres))
    with np.errstate(all="ignore"):
        if (program := memory.kept(solved.ticket)) is None:
            program = widened(precision.restored(*solved.inputs.opened())).program(np)
        pairs = zip(program.blocks, basis.centres, strict=True)
        program = program.with_blocks(centred(b, own) if own.any() else b for b, own in pairs)
        program = program._replace(quadratic=prepared_quadratic(program))
        solve, damped = KKTSystem(program, basis).factor(basis)
        if damped:
            LOGGER.warning("A layer's KKT system is singular: its derivative is damped.")
        return list(solve(np.array(sides, float).T).T)
