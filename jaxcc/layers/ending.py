"""Describes how ALSO-X's bisection on the budget ended, and runs that bisection on the host.

The derivatives of `AlsoXLayer` depend on what kept the budget from falling further.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.backends.call import Call
from jaxcc.bounds.relaxation import relax
from jaxcc.methods.bisection import Bisection
from jaxcc.numerics import Array, Library
from jaxcc.program import SHORTFALL, Code, Units, has_free_integers
from jaxcc.search import Effort, Unbounded
from jaxcc.settings import FINE, GAP, GROWTH, Tolerance

_JUMP: Tolerance[int] = 300
"""x has jumped if it has changed by over this many times the budget's change, both in units."""


class Stop(enum.IntEnum):
    """What keeps the budget from falling further."""

    CROSSING = 0  # At lower budgets, x moves continuously out of the safe set.
    FLOOR = 1  # Nothing in the polyhedron costs less.
    JUMP = 2  # At a slightly lower budget, x jumps, or the solve fails.
    NONE_SAFE = 3  # No budget was accepted, so an elastic layer solves without a budget.


class Ending(NamedTuple):
    """The outcome of a bisection: at `budget`, the elastic program has this x and `shortfall`.

    `code` is the value of a `Code`, and `stop` that of a `Stop`.
    """

    code: Int[Array, ""]
    stop: Int[Array, ""]
    budget: Float[Array, ""]
    x: Float[Array, " L"]
    shortfall: Float[Array, ""]


def no_ending(code: Code, length: int) -> Ending:
    """The `Ending` of a failed bisection. Its x is a placeholder with `length` entries."""
    return ending_of(np, code, Stop.JUMP, math.nan, np.zeros(length))


def one_step(call: Call) -> Call:
    """The call for one budget. It is elastic, so that too low a budget shows as a shortfall."""
    options = dataclasses.replace(call.options, throw=False)
    return call._replace(approximation=call.approximation.at(elastic=True), options=options)


def step_below(cost: Any, unit: Any, bracket: float = 0.0) -> Any:
    """How far to lower the budget from `cost`, to land well below the bisection's last bracket.

    `unit` is the typical size of the cost, and `bracket` is the last bracket's relative width.
    """
    return GROWTH * max(bracket, GAP) * (abs(cost) + unit)


def has_jumped(change: Float[Array, " L"], step: Array, units: Units) -> Array:
    """Whether x's `change` is too large to be a continuous response to the budget's `step`."""
    return (abs(change) / units.x).max() > _JUMP * step / units.cost


def bisect_on_host(call: Call) -> Ending:
    """Runs the bisection that `solve` uses, and finds out what stopped the budget from falling.

    The call must have been through `call_on_host`.
    """
    approximation, problem, *_ = call
    effort, length = Effort.from_now(), len(problem.cost)
    bound = relax(problem, effort).value
    search = Bisection(problem, approximation.at(elastic=False), bound, effort)
    try:
        best = search.run(FINE) if bound < math.inf else None
    except Unbounded:
        return no_ending(Code.UNBOUNDED, length)
    if best:
        # One more solve, just below the best cost and with any integers held, shows the `Stop`.
        search.held = best.x if has_free_integers(problem) else None
        step = step_below(best.value, search.units.cost)
        below = search.engine.solve(search.program(best.value - step), floored=True)
        if below.code == Code.INFEASIBLE:
            return ending_of(np, Code.SUCCESSFUL, Stop.FLOOR, best.value - step, best.x)
        jumped = not below.ok or has_jumped(below.x - best.x, step, search.units)
        return ending_of(
            np, Code.SUCCESSFUL, Stop.JUMP if jumped else Stop.CROSSING, best.value, best.x
        )
    if not approximation.elastic:
        return no_ending(Code.FAILED if effort.meter.failures else Code.INFEASIBLE, length)
    program = search.program(math.inf, branching=True)._replace(elastic=True)
    if not (found := effort.engine().solve(program, floored=True)).ok:
        return no_ending(found.code, length)
    return ending_of(np, found.code, Stop.NONE_SAFE, math.inf, found.x, found.levels[SHORTFALL])


def ending_of(
    xp: Library, code: Any, stop: Stop, budget: Any, x: Array, shortfall: Any = 0.0
) -> Ending:
    """An `Ending` whose fields are all arrays of the library `xp`."""
    return Ending(*map(xp.asarray, (code + 0, stop.value, budget, x, shortfall)))
