"""`AlsoXLayer` without a budget: the bisection's decision, and its derivatives."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.engine.formulation.program import Code
from jaxcc.layers import host, precision
from jaxcc.layers.base import solve
from jaxcc.layers.call import Call, call_on_host, checked, float_type, masked, solution
from jaxcc.layers.crossing import Crossing, crossed, to_cross
from jaxcc.layers.solution import Solution
from jaxcc.model.arrays import is_traced, namespace
from jaxcc.model.checks import InvalidValue
from jaxcc.model.modules import replaced
from jaxcc.support import Array
from jaxcc.support.quadratic import cost_at

from .ending import Ending, Limit, bisect_on_host, no_ending
from .margin import cvar_shortfall, safety_margin


def solve_whole(call: Call) -> Solution:
    dtype, backend = float_type(call), call.layer.backend
    if backend == "cvxpylayers":
        raise ValueError("budget is missing, which the back end 'cvxpylayers' needs; use 'auto'.")
    if backend == "jax":
        from jaxcc.layers.interior import backend as interior

        from .traced_bisection import bisect_in_jax

        call = interior.prepared(call)
        if interior.is_staged(call):
            return _solve_in_jax(call, dtype)
        call, ending = (
            call_on_host(call, thin=False),
            interior.evaluated(bisect_in_jax, call, dtype),
        )
    elif is_traced(call):
        return _solve_through_host(call, precision.remainders(call), dtype)
    else:
        ending = bisect_on_host(call := call_on_host(call))
    return _solution(call, ending._replace(code=checked(ending.code, call.layer.throw)), dtype)


@eqx.filter_jit
def _solve_in_jax(call: Call, dtype: np.dtype) -> Solution:
    from jaxcc.layers.raising import checked_unless_exported

    from .traced_bisection import bisect_in_jax

    ending = bisect_in_jax(call := precision.narrowed(call))
    code = checked_unless_exported(ending.code) if call.layer.throw else ending.code
    return _solution(*_differentiable(call, ending._replace(code=code)), dtype)


@eqx.filter_jit
def _solve_through_host(call: Call, remainders: list, dtype: np.dtype) -> Solution:
    call, invalid = precision.narrowed(call), no_ending(Code.INVALID, len(call.problem.cost))
    subject = to_cross(call, remainders)
    ending = host.call(functools.partial(_on_host, invalid), host.like(invalid), subject)
    ending = ending._replace(code=checked(ending.code, call.layer.throw))
    return _solution(*_differentiable(call, ending), dtype)


def _on_host(invalid: Ending, subject: Crossing, _: list) -> list[Ending]:
    try:
        return [bisect_on_host(crossed(subject))]
    except InvalidValue:
        return [invalid]


def _solution(call: Call, ending: Ending, dtype: np.dtype) -> Solution:
    layer, problem, _ = call
    xp, shortfall = namespace(call, ending), ending.shortfall
    if layer.elastic:
        unsafe = (ending.limit == Limit.NONE_SAFE.value) & (shortfall == 0)
        shortfall = xp.where(unsafe, cvar_shortfall(layer, problem, ending.x), shortfall)
    value, jumps = cost_at(problem, ending.x, xp), ending.limit == Limit.JUMP.value
    return solution(ending.code, ending.x, value, shortfall, dtype, jumps)


def _differentiable(call: Call, ending: Ending) -> tuple[Call, Ending]:
    """The budget moves so that what limits it stays as it is: the margin, or the shortfall.

    The call comes back masked, so that a member that has failed has no derivatives.
    """
    ok = ending.code == Code.SUCCESSFUL.value
    layer, problem, _ = call = masked(call, ok)
    layer, known = replaced(layer, throw=False, elastic=True), ending.x
    if problem.integer is not None:
        bounds = {name: getattr(problem, name) for name in ("lower", "upper")}
        problem = replaced(
            problem,
            **{name: jnp.where(problem.integer, known, own) for name, own in bounds.items()},
        )

    def residual(unknowns: Float[Array, " L+2"]) -> Float[Array, " L+2"]:
        """Only its derivatives count, so its values need not be zero."""
        found = solve(layer, problem, ending.budget + unknowns[0])
        x, shortfall = (jnp.where(found.ok, own, 0) for own in (found.x, found.shortfall))
        limits = [ending.limit == each.value for each in (Limit.CROSSING, Limit.FLOOR)]
        held = jnp.select(limits, [safety_margin(problem, x), shortfall], unknowns[0])
        shortfall = jnp.where(ending.limit == Limit.NONE_SAFE.value, shortfall, 0)
        return jnp.append(held, unknowns[1:] - jnp.append(x, shortfall)).astype(unknowns.dtype)

    def solve_linear(jacobian: Callable, side: Float[Array, " L+2"]) -> Float[Array, " L+2"]:
        first = np.arange(len(side)) == 0
        column = jacobian(host.vary_with(known, first.astype(side.dtype)))
        moves: Bool[Array, ""] = column[0] != 0
        change = jnp.where(moves, side[0], 0) / jnp.where(moves, column[0], 1)
        return jnp.where(first, change, side - change * column)

    start = jnp.concatenate([jnp.zeros(1), known, ending.shortfall[None]])
    unknowns = jax.lax.custom_root(residual, start, lambda _, at: at, solve_linear)
    return call, ending._replace(x=unknowns[1:-1], shortfall=unknowns[-1])
