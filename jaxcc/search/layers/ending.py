"""Where ALSO-X's bisection ends, and the search for that on the host."""

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.formulation.program import SHORTFALL, Code, has_free_integers
from jaxcc.layers.call import Call
from jaxcc.model.modules import replaced
from jaxcc.search.backoff import Unbounded
from jaxcc.search.bounds import relax
from jaxcc.search.effort import Effort
from jaxcc.search.methods.bisection import Bisection
from jaxcc.support import TOLERANCES, Array


class Limit(enum.IntEnum):
    """What keeps the budget from falling further."""

    CROSSING = 0  # x moves on smoothly, and out of the safe set.
    FLOOR = 1  # Nothing in the polyhedron costs less.
    JUMP = 2  # x jumps out of the safe set.
    NONE_SAFE = 3  # No budget was accepted, and an elastic layer's x is that without one.


class Ending(NamedTuple):
    """At `budget`, the elastic program has this x and this `shortfall`."""

    code: Int[Array, ""]
    limit: Int[Array, ""]
    budget: Float[Array, ""]
    x: Float[Array, " L"]
    shortfall: Float[Array, ""]


def no_ending(code: Code, length: int) -> Ending:
    return _ending(code, Limit.JUMP, math.nan, np.zeros(length))


def step_below(cost: Array, unit: Array, bracket: float = 0.0) -> Array:
    """A fall of the budget that is well beyond the last bracket."""
    return TOLERANCES.past_the_bracket * max(bracket, TOLERANCES.bisection) * (abs(cost) + unit)


def has_jumped(change: Float[Array, " L"], step: Array, units: Array, unit: Array) -> Array:
    return (abs(change) / units).max() > TOLERANCES.jump * step / unit


def bisect_on_host(call: Call) -> Ending:
    """The search of `solve`, for a call that has been checked."""
    layer, problem, _ = call
    effort, length = Effort.from_now(), len(problem.cost)
    bound = relax(problem, effort).value
    search = Bisection(problem, replaced(layer, backend="auto").init(problem), bound, effort)
    try:
        best = search.run(TOLERANCES.layer_bisection) if bound < math.inf else None
    except Unbounded:
        return no_ending(Code.UNBOUNDED, length)
    if best:
        search.held = best.x if has_free_integers(problem) else None
        step = step_below(best.value, search.unit)
        below = search.engine.solve(search.program(best.value - step), floored=True)
        if below.code == Code.INFEASIBLE:
            return _ending(Code.SUCCESSFUL, Limit.FLOOR, best.value - step, best.x)
        jumped = not below.ok or has_jumped(below.x - best.x, step, search.units.x, search.unit)
        return _ending(
            Code.SUCCESSFUL, Limit.JUMP if jumped else Limit.CROSSING, best.value, best.x
        )
    if not layer.elastic:
        return no_ending(Code.FAILED if effort.meter.failures else Code.INFEASIBLE, length)
    program = search.program(math.inf, branching=True)._replace(elastic=True)
    if not (found := effort.engine().solve(program, floored=True)).ok:
        return no_ending(found.code, length)
    return _ending(found.code, Limit.NONE_SAFE, math.inf, found.x, found.levels[SHORTFALL])


def _ending(code: Code, limit: Limit, budget: float, x: Array, shortfall: float = 0.0) -> Ending:
    return Ending(*map(np.array, (code, limit, budget, x, shortfall)))
