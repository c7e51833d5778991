"""The budgets that `Bisection` tries, in plain JAX. It is one loop, to compile one solver."""

import enum
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation.program import Block, Code
from jaxcc.layers.base import solve
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.call import Call
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.host import vary_with
from jaxcc.layers.interior.accuracy import accuracy_of
from jaxcc.layers.interior.backend import units_of
from jaxcc.layers.solution import LayerStatus, Solution
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.bounds import linear_block
from jaxcc.support import HEURISTICS, TOLERANCES, Array
from jaxcc.support.quadratic import cost_at

from .ending import Ending, Limit, has_jumped, step_below
from .margin import safety_margin

_MOST_TRIES = 300


class _Phase(enum.IntEnum):
    FIRST = 0  # CVaR's cost.
    UNLIMITED = 1
    DOWN = 2  # Without a lower bound, growing steps until one is refused.
    NARROW = 3
    PROBE = 4  # Lower budgets, since acceptance is not monotone.
    BELOW = 5  # Just under the best, to see what stops it.
    DONE = 6


class _State(NamedTuple):
    """`ending` has the best x so far, and its cost as the budget, or else the x without a budget.

    Attributes:
        top: The cost of that x.
        bottom: Where the bracket from `low` to `high` started.
        count: Of the steps down, or of the probes.
    """

    phase: Int[Array, ""]
    ending: Ending
    top: Float[Array, ""]
    bottom: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    count: Int[Array, ""]
    probed: Bool[Array, ""]
    tries: Int[Array, ""]


class _Relaxation(BonferroniLayer):
    def make_blocks(self, xp: ModuleType, problem: Problem, logs: list[Array]) -> list[Block]:
        return [linear_block(xp, chance) for chance in problem.chance]


def bisect_in_jax(call: Call) -> Ending:
    return _Search(jax.lax.stop_gradient(call)).run()


class _Search:
    def __init__(self, call: Call):
        layer, self._problem, _ = call
        self._call, self._elastic = call, layer.elastic
        self._layer = replaced(layer, throw=False, elastic=True)
        self._units = units_of(call._replace(budget=jnp.zeros(())))
        self._accuracy = accuracy_of(self._units.cost.dtype)
        options: dict[str, Any] = {"backend": "jax", "throw": False}
        filled = layer.init(self._problem)
        weights = {name: getattr(filled, name) for name in ("log_weights", "weight_labels")}
        self._cvar = replaced(CVaRLayer(**options), **weights)(self._problem)
        relaxed = _Relaxation(**options)(self._problem)
        self._bound = jnp.where(relaxed.ok, relaxed.value, -jnp.inf).astype(self._units.cost.dtype)

    def run(self) -> Ending:
        cvar, zero = self._cvar, 0 * self._units.cost
        # For ALSO-X#, CVaR's decision is a minimiser at its own cost.
        known = cvar.ok & self._layer.sharp & (not self._layer.barrier)
        code = jnp.where(known, Code.SUCCESSFUL.value, Code.INFEASIBLE.value)
        cost, x = jnp.where(known, cvar.value, jnp.inf + zero), jnp.where(known, cvar.x, zero)
        ending, count = Ending(code, jnp.array(Limit.JUMP.value), cost, x, zero), jnp.array(0)
        first = _State(
            count + _Phase.FIRST, ending, cost, zero, zero, zero, count, count > 0, count
        )
        last = jax.lax.while_loop(
            lambda state: (state.phase != _Phase.DONE.value) & (state.tries < _MOST_TRIES),
            self._advance,
            vary_with(self._call, first),
        )
        code = jnp.where(last.phase == _Phase.DONE.value, last.ending.code, Code.FAILED.value)
        return last.ending._replace(code=code)

    def _budget(self, state: _State) -> Float[Array, ""]:
        best, size = state.ending.budget, jnp.abs(state.top) + self._units.cost
        lowest = jnp.maximum(self._bound, state.top - HEURISTICS.budget_range * size)
        by_phase = [
            jnp.where(self._cvar.ok, self._cvar.value, jnp.inf),
            jnp.inf,
            best - size * HEURISTICS.budget_growth ** state.count.astype(size.dtype),
            (state.low + state.high) / 2,
            lowest + (state.top - lowest) * state.count / _probes(state),
            best - self._step(best),
        ]
        return jnp.array(by_phase)[state.phase]

    def _step(self, cost: Array) -> Array:
        return step_below(cost, self._units.cost, self._accuracy.bisection)

    def _advance(self, old: _State) -> _State:
        budget, at = self._budget(old), {each: old.phase == each.value for each in _Phase}
        found = solve(self._layer, self._problem, budget)
        x = jnp.where(found.ok, found.x, 0).astype(budget.dtype)
        cost, within = cost_at(self._problem, x, jnp), found.ok & (found.shortfall == 0)
        safe = within & (safety_margin(self._problem, x, self._accuracy.accepted) >= 0)
        safe &= ~at[_Phase.BELOW]
        gain = safe & (cost < old.ending.budget)
        better = Ending(Code.SUCCESSFUL.value, Limit.JUMP.value, cost, x, 0.0)
        ending = _where(gain, better, old.ending)
        have = ending.budget < jnp.inf
        unlimited = at[_Phase.UNLIMITED] & ~have
        ending = _where(unlimited, self._none_safe(found, x), ending)
        ending = _where(at[_Phase.BELOW], self._stopped(ending, found, x, budget), ending)

        opening = (at[_Phase.FIRST] | at[_Phase.UNLIMITED]) & have | at[_Phase.PROBE] & safe
        bracketed = opening & (self._bound > -jnp.inf) | at[_Phase.DOWN] & ~safe
        bottom = jnp.where(bracketed, jnp.where(opening, self._bound, budget), old.bottom)
        low = jnp.where(bracketed, bottom, jnp.where(safe, old.low, budget))
        high = jnp.where(bracketed | safe, jnp.where(bracketed, jnp.inf, budget), old.high)
        high = jnp.minimum(high, ending.budget)
        narrowing = bracketed | at[_Phase.NARROW]
        probed = old.probed | at[_Phase.PROBE]
        endless = (
            at[_Phase.DOWN]
            & safe
            & (-cost > self._accuracy.far**0.5 * (self._units.cost + jnp.abs(old.bottom)))
        )
        following = [
            (at[_Phase.BELOW] | endless, _Phase.DONE),
            (narrowing & ~self._is_narrow(bottom, low, high), _Phase.NARROW),
            (narrowing & probed, _Phase.BELOW),
            (narrowing | unlimited & within, _Phase.PROBE),
            (opening | at[_Phase.DOWN], _Phase.DOWN),
            (at[_Phase.FIRST], _Phase.UNLIMITED),
            (at[_Phase.PROBE] & (old.count + 1 < _probes(old)), _Phase.PROBE),
            (have, _Phase.BELOW),
        ]
        conditions, phases = zip(*following, strict=True)
        phase = jnp.select(conditions, [each.value for each in phases], _Phase.DONE.value)
        ending = ending._replace(code=jnp.where(endless, Code.UNBOUNDED.value, ending.code))
        top = jnp.where(have, ending.budget, jnp.where(unlimited, cost, old.top))
        count = jnp.where(phase == old.phase, old.count + 1, 0)
        bottom = jnp.where(opening & ~bracketed, top, bottom)
        return _State(phase, ending, top, bottom, low, high, count, probed, old.tries + 1)

    def _is_narrow(self, bottom: Array, low: Array, high: Array) -> Bool[Array, ""]:
        least = TOLERANCES.least_cost * self._units.cost
        size = jnp.maximum(jnp.minimum(jnp.abs(high), high - bottom), least)
        rounding = 4 * jnp.finfo(high.dtype).eps * jnp.abs(high)
        return high - low <= jnp.maximum(self._accuracy.bisection * size, rounding)

    def _none_safe(self, found: Solution, x: Array) -> Ending:
        statuses = LayerStatus.invalid, LayerStatus.failed, LayerStatus.unbounded
        codes = Code.INVALID, Code.FAILED, Code.UNBOUNDED
        code = jnp.select(
            [found.ok & self._elastic, *(found.status == status for status in statuses)],
            [each.value for each in (Code.SUCCESSFUL, *codes)],
            Code.INFEASIBLE.value,
        )
        return Ending(code, Limit.NONE_SAFE.value, np.inf, x, found.shortfall)

    def _stopped(self, best: Ending, below: Solution, x: Array, budget: Array) -> Ending:
        floor = below.ok & (below.shortfall > 0)
        jumped = has_jumped(x - best.x, best.budget - budget, self._units.x, self._units.cost)
        limits = [Limit.FLOOR.value, Limit.JUMP.value]
        limit = jnp.select([floor, jumped | ~below.ok], limits, Limit.CROSSING.value)
        return best._replace(limit=limit, budget=jnp.where(floor, budget, best.budget))


def _probes(state: _State) -> Int[Array, ""]:
    have = state.ending.budget < jnp.inf
    return jnp.where(have, HEURISTICS.budget_probes, HEURISTICS.blind_budget_probes)


def _where(condition: Array, new: Ending, old: Ending) -> Ending:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)
