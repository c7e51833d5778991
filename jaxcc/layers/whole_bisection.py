"""`AlsoXLayer` without a budget: the bisection's decision, and its derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.backends import precision
from jaxcc.backends.call import Call, call_on_host, checked, float_type, masked, solution
from jaxcc.backends.crossing.callback import vary_with
from jaxcc.backends.crossing.calls import on_the_host
from jaxcc.backends.dispatch import solve_call
from jaxcc.backends.jax.backend import evaluated, is_staged, prepared
from jaxcc.backends.jax.raising import checked_unless_exported
from jaxcc.backends.solution import Solution
from jaxcc.model.arrays import is_traced, namespace
from jaxcc.numerics import Array, cost_at
from jaxcc.program import Code, with_integers_held
from jaxcc.settings import NOISE

from .ending import Ending, Stop, bisect_on_host, no_ending, one_step
from .margin import cvar_shortfall, directions_vanish, safety_margin
from .traced_bisection import bisect_in_jax


def solve_whole(call: Call) -> Solution:
    """Runs ALSO-X's whole bisection, in JAX or on the host, as the back end and tracing require."""
    dtype, backend = float_type(call), call.options.backend
    if backend == "cvxpylayers":
        raise ValueError("budget is missing, which the back end 'cvxpylayers' needs; use 'auto'.")
    if backend == "jax" and is_staged(call := prepared(call)):
        return _solve_in_jax(call.stacked(), dtype)
    if backend == "jax":
        call = call_on_host(call, thin=False)
        ending = evaluated(bisect_in_jax, call.stacked(), dtype)
    elif is_traced(call):
        call = call.stacked()
        return _solve_through_host(call, precision.remainders(call), dtype)
    else:
        ending = bisect_on_host(call := call_on_host(call))
    return _solution(call, ending._replace(code=checked(ending.code, call.options.throw)), dtype)


@eqx.filter_jit
def _solve_in_jax(call: Call, dtype: np.dtype) -> Solution:
    ending = bisect_in_jax(call := precision.narrowed(call))
    code = checked_unless_exported(ending.code) if call.options.throw else ending.code
    return _solution(*_differentiable(call, ending._replace(code=code)), dtype)


@eqx.filter_jit
def _solve_through_host(call: Call, remainders: list, dtype: np.dtype) -> Solution:
    call, invalid = precision.narrowed(call), no_ending(Code.INVALID, len(call.problem.cost))
    ending = on_the_host(bisect_on_host, invalid, call, remainders)
    ending = ending._replace(code=checked(ending.code, call.options.throw))
    return _solution(*_differentiable(call, ending), dtype)


def _solution(call: Call, ending: Ending, dtype: np.dtype) -> Solution:
    """The layer's `Solution` for the ending of a bisection."""
    xp, shortfall = namespace(call, ending), ending.shortfall
    if call.approximation.elastic:
        # If x is unsafe although its program had no shortfall, CVaR's shortfall is reported.
        unsafe = (ending.stop == Stop.NONE_SAFE.value) & (shortfall == 0)
        shortfall = xp.where(unsafe, cvar_shortfall(call, ending.x), shortfall)
    value, jumps = cost_at(call.problem, ending.x, xp), ending.stop == Stop.JUMP.value
    return solution(ending.code, ending.x, value, shortfall, dtype, jumps)


def _differentiable(call: Call, ending: Ending) -> tuple[Call, Ending]:
    """Gives the ending's x and shortfall their derivatives, by the implicit function theorem.

    As the inputs change, the final budget moves so that the quantity that limits it stays constant.
    That is the safety margin at `Stop.CROSSING`, and the shortfall at `Stop.FLOOR`. At the other
    stops the budget itself is held. Where the directions vanish, the safety margin jumps as the
    violation reaches zero. So that violation is held instead, at a slightly lower budget.

    The call is returned `masked`, so that a failed member of a batch has zero derivatives.
    """
    ok = ending.code == Code.SUCCESSFUL.value
    call, known = masked(call, ok), ending.x
    problem = with_integers_held(call.problem, known, jnp)
    step = one_step(call._replace(problem=problem))
    vanishing = (ending.stop == Stop.CROSSING.value) & directions_vanish(problem, known)
    below = jax.lax.stop_gradient(NOISE * jnp.abs(problem.cost) @ jnp.abs(known))
    budget = ending.budget - jnp.where(vanishing, below, 0)

    def residual(unknowns: Float[Array, " L+2"]) -> Float[Array, " L+2"]:
        """The equations in the unknowns (change of budget, x, shortfall).

        The first is the quantity that is held constant. The others tie x and the shortfall to the
        solution at that budget. Only the Jacobian is used, so the values need not be zero.
        """
        found = solve_call(step._replace(budget=budget + unknowns[0]))
        x, shortfall = (jnp.where(found.ok, own, 0) for own in (found.x, found.shortfall))
        limits = [ending.stop == each.value for each in (Stop.CROSSING, Stop.FLOOR)]
        crossing = jnp.where(vanishing, found.value, safety_margin(problem, x))
        held = jnp.select(limits, [crossing, shortfall], unknowns[0])
        shortfall = jnp.where(ending.stop == Stop.NONE_SAFE.value, shortfall, 0)
        return jnp.append(held, unknowns[1:] - jnp.append(x, shortfall)).astype(unknowns.dtype)

    def solve_linear(jacobian: Callable, side: Float[Array, " L+2"]) -> Float[Array, " L+2"]:
        """Solves `jacobian(u) = side`. The Jacobian is the identity but for its first column.

        If the held quantity does not depend on the budget, the budget does not move.
        """
        first = np.arange(len(side)) == 0
        column = jacobian(vary_with(known, first.astype(side.dtype)))
        moves: Bool[Array, ""] = column[0] != 0
        change = jnp.where(moves, side[0], 0) / jnp.where(moves, column[0], 1)
        return jnp.where(first, change, side - change * column)

    start = jnp.concatenate([jnp.zeros(1), known, ending.shortfall[None]])
    unknowns = jax.lax.custom_root(residual, start, lambda _, at: at, solve_linear)
    return call, ending._replace(x=unknowns[1:-1], shortfall=unknowns[-1])
