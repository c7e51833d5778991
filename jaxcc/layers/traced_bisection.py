"""ALSO-X's bisection for the back end "jax". It is one loop, so that one solver is compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxcc.backends.call import Call, Options
from jaxcc.backends.crossing.callback import vary_with
from jaxcc.backends.dispatch import solve_call
from jaxcc.backends.jax.backend import units_of
from jaxcc.backends.solution import LayerStatus, Solution
from jaxcc.interior.accuracy import Accuracy
from jaxcc.methods import budgets
from jaxcc.methods.budgets import Bisecting, Bracket, after, bracket_below, next_budget
from jaxcc.numerics import Array, cost_at
from jaxcc.program import Code, Units
from jaxcc.program.approximations import Approximation

from .ending import Ending, Stop, ending_of, has_jumped, one_step, step_below
from .margin import safety_margin

_MOST_TRIES = 300


class _State(NamedTuple):
    """The state of the bisection's `while_loop`.

    `ending` holds the cheapest safe x so far, with its cost as the budget. Until there is one, its
    budget is +∞, and it holds the solution without a budget once that has been tried.
    """

    bracket: Bracket
    ending: Ending
    done: Bool[Array, ""]
    tries: Int[Array, ""]


def bisect_in_jax(call: Call) -> Ending:
    """The counterpart of `bisect_on_host` in JAX.

    It accepts an x by `safety_margin`, in floating point, and not by the rigorous certificate.
    """
    call = jax.lax.stop_gradient(call)
    approximation, problem, options = call.approximation, call.problem, call.options
    units, plain = units_of(call._replace(budget=jnp.zeros(()))), Options("jax", throw=False)
    accuracy, zero = Accuracy(units.cost.dtype), 0 * units.cost
    logs = approximation.log_weights
    if logs is None and approximation.name == "also_x":
        # ALSO-X has equal weights by default, and ALSO-X# has those of CVaR.
        logs = jnp.zeros(sum(chance.b0.size for chance in problem.chance))
    cvar, relaxed = (
        solve_call(call._replace(approximation=own, budget=None, options=plain))
        for own in (Approximation("cvar", logs), Approximation("relaxation"))
    )
    first = jnp.where(cvar.ok, cvar.value, jnp.inf)
    bound = jnp.where(relaxed.ok, relaxed.value, -jnp.inf)
    plan = Bisecting(first, bound, units.cost, accuracy.bisection, 4 * jnp.finfo(zero.dtype).eps)

    def advance(old: _State) -> _State:
        """Solves at the next budget, and updates the bracket and the best ending."""
        budget, best = next_budget(jnp, plan, old.bracket), old.ending
        # When the bisection has no budget left, one more solve just below the best budget shows
        # which `Stop` applies.
        last = jnp.isnan(budget)
        step = step_below(best.budget, units.cost, accuracy.bisection)
        just_under = jnp.where(best.budget < jnp.inf, best.budget - step, jnp.inf)
        budget = jnp.where(last, just_under, budget)
        found = solve_call(one_step(call)._replace(budget=budget.astype(zero.dtype)))
        x = jnp.where(found.ok, found.x, 0).astype(zero.dtype)
        within = found.ok & (found.shortfall == 0)
        cost = jnp.where(within, cost_at(problem, x, jnp), jnp.inf)
        safe = within & ~last & (safety_margin(problem, x, accuracy.accepted) >= 0)
        accepted = ending_of(jnp, Code.SUCCESSFUL, Stop.JUMP, cost, x)
        ending = _where(safe & (cost < best.budget), accepted, best)
        none = ending.budget == jnp.inf
        unlimited = _none_safe(found, x, approximation.elastic)
        ending = _where(none & (budget == jnp.inf), unlimited, ending)
        ending = _where(last & ~none, _stopped(ending, found, x, budget, units), ending)
        bracket = _where(True, after(jnp, plan, old.bracket, budget, cost, safe), old.bracket)
        # No ray proves unboundedness here. The problem counts as unbounded once a safe cost is
        # hugely negative while no lower bound is known.
        far_down = -cost > accuracy.far**0.5 * (units.cost + jnp.abs(start))
        endless = safe & (bracket.low == -jnp.inf) & far_down
        ending = ending._replace(code=jnp.where(endless, Code.UNBOUNDED.value, ending.code))
        ended = none & jnp.isnan(next_budget(jnp, plan, bracket))
        return _State(bracket, ending, last | endless | ended, old.tries + 1)

    # CVaR's decision solves ALSO-X# when the budget is CVaR's cost, so it is the first best x.
    known = cvar.ok & (approximation.name == "also_x_sharp") & (not options.barrier)
    code = jnp.where(known, Code.SUCCESSFUL.value, Code.INFEASIBLE.value)
    start = jnp.where(cvar.ok, cvar.value, 0)
    cost, x = jnp.where(known, cvar.value, jnp.inf + zero), jnp.where(known, cvar.x, zero)
    bracket = Bracket(*(zero + own for own in bracket_below(plan, cost, budgets.FIRST)))
    ending = Ending(code, jnp.array(Stop.JUMP.value), cost, x, zero)
    opening = vary_with(call, _State(bracket, ending, jnp.array(False), jnp.array(0)))
    final = jax.lax.while_loop(lambda now: ~now.done & (now.tries < _MOST_TRIES), advance, opening)
    return final.ending._replace(code=jnp.where(final.done, final.ending.code, Code.FAILED.value))


def _none_safe(found: Solution, x: Array, elastic: bool) -> Ending:
    """The ending if no budget is accepted, from the solution without a budget."""
    statuses = LayerStatus.invalid, LayerStatus.failed, LayerStatus.unbounded
    codes = Code.SUCCESSFUL, Code.INVALID, Code.FAILED, Code.UNBOUNDED
    cases = [found.ok & elastic, *(found.status == status for status in statuses)]
    code = jnp.select(cases, [each.value for each in codes], Code.INFEASIBLE.value)
    return ending_of(jnp, code, Stop.NONE_SAFE, np.inf, x, found.shortfall)


def _stopped(best: Ending, below: Solution, x: Array, budget: Array, units: Units) -> Ending:
    """The `best` ending with its `Stop` set, from the solution `below` at a lower `budget`."""
    floor = below.ok & (below.shortfall > 0)
    jumped = has_jumped(x - best.x, best.budget - budget, units) | ~below.ok
    stop = jnp.select([floor, jumped], [Stop.FLOOR.value, Stop.JUMP.value], Stop.CROSSING.value)
    return best._replace(stop=stop, budget=jnp.where(floor, budget, best.budget))


def _where(condition: Any, new: Any, old: Any) -> Any:
    """Chooses the pytree `new` or `old`. It keeps the dtypes of `old`, as a loop's state must."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)
