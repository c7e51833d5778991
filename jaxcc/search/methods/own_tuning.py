"""Tunes a user's own layer, by calling it and differentiating it in its own float arrays."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxcc import risk
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.own import OwnLayer, takes_budget
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, cheapest, decide
from jaxcc.search.effort import Effort
from jaxcc.support import Array
from jaxcc.support.fork import require_jax
from jaxcc.support.quadratic import cost_at

from .bisection import Bisection
from .gradient_descent import Point, Trial, Tuning, descend, trial_of
from .gradients import default_optimizer, radius_deficit


def tune_own(
    problem: Problem, layer: OwnLayer, lower_bound: float, effort: Effort, tuning: Tuning
) -> Decision | None:
    """The certified decision of the best arrays found, starting from those of `layer`."""
    require_jax("Tuning")
    if isinstance(layer.module, AbstractLayer):
        layer = layer._replace(module=layer.module.init(problem))
    budgeted = takes_budget(layer.module)
    bisection = Bisection(problem, layer, lower_bound, effort) if budgeted else None
    untuned = bisection.run() if bisection else None
    objective = _Arrays(problem, layer, bisection, effort, tuning)
    best = descend(objective, objective.start, tuning.steps, effort)[-1]
    if bisection:
        return cheapest(untuned, bisection.best)
    return objective.decisions.get(best.point.tobytes())


class _Arrays:
    """The cost or the user's loss, blocked wherever the layer gives no certified decision.

    The way out is down the layer's shortfall or, without one, its decision's worst-case CVaR. For
    a layer with a budget, the loss is θ − max_radius, just under the best accepted budget.
    """

    def __init__(
        self,
        problem: Problem,
        layer: OwnLayer,
        bisection: Bisection | None,
        effort: Effort,
        tuning: Tuning,
    ):
        self.problem, self.layer, self.bisection = problem, layer, bisection
        self.effort, self.engine, self.loss = effort, effort.engine(), tuning.loss
        self.optimizer = optax.with_extra_args_support(tuning.optimizer or default_optimizer())
        self.arrays, self.rest = eqx.partition(layer.module, _tunable(layer.module))
        with jax.enable_x64():
            wide = jax.tree.map(lambda array: jnp.asarray(array, float), self.arrays)
            start, unravel = ravel_pytree(wide)
        self.unravel: Callable[[Array], Any] = unravel
        self.start = np.asarray(start, float)
        self.decisions: dict[bytes, Decision | None] = {}

    def __call__(self, point: Point) -> Trial:
        with jax.enable_x64():
            # In the user's own types, so that the layer that comes back is the one that was tried.
            arrays = jax.tree.map(_like, self.unravel(point), self.arrays)
        layer = self.layer._replace(module=eqx.combine(arrays, self.rest))
        if search := self.bisection:
            search.layer = layer
            if search.accepts(search.just_under_best()):
                search.narrow()
            decision = search.best
        else:
            decision = self.decisions[point.tobytes()] = decide(self.problem, layer, self.engine)
        found = self.effort.in_time(lambda: self._differentiated(point, bool(decision or search)))
        value, gradient = found or (math.inf, 0 * point)
        self.effort.record("tuning", decision.value if decision else math.inf, decision is not None)
        if search:
            return trial_of(decision.value if decision else math.inf, value, point, gradient)
        if decision:
            return trial_of(0, value if self.loss else decision.value, point, gradient)
        return trial_of(math.inf, value, point, gradient)

    def ceiling(self, point: Point) -> Point:
        return np.full(len(point), np.inf)

    def step(self, point: Point, value: float, gradient: Point, state: Any) -> tuple[Array, Any]:
        with jax.enable_x64():
            arrays, slope = self.unravel(point), self.unravel(gradient)
            state = self.optimizer.init(arrays) if state is None else state
            update, state = self.optimizer.update(
                slope, state, arrays, value=value, grad=slope, value_fn=self._score
            )
            return np.asarray(ravel_pytree(update)[0]), state

    def _differentiated(self, point: Point, unblocked: bool) -> tuple[float, Point]:
        with jax.enable_x64():
            value, gradient = jax.value_and_grad(self._score)(self.unravel(point), unblocked)
            return float(value), np.asarray(ravel_pytree(gradient)[0])

    def _score(self, arrays: Any, unblocked: bool = True) -> Array:
        layer = self.layer._replace(module=eqx.combine(arrays, self.rest))
        found = layer(self.problem, self.bisection and self.bisection.just_under_best())
        x = jnp.where(found.ok, found.x, 0)
        if not unblocked:
            # Unlike the largest safe radius, the CVaR is not flat where many samples are unsafe.
            worst = jnp.array([risk.worst_case_cvar(chance, x) for chance in self.problem.chance])
            score = jnp.where(found.shortfall > 0, found.shortfall, worst.max())
        elif self.loss:
            score = self.loss(found)
        else:
            score = (
                radius_deficit(self.problem, x) if self.bisection else cost_at(self.problem, x, jnp)
            )
        return jnp.where(found.ok, score, jnp.inf)


def _tunable(module: Any) -> Any:
    """Every float array, but for the slopes of our layers, which no update keeps in [0, 1]."""

    def tunable(path: tuple, leaf: Any) -> bool:
        return eqx.is_inexact_array(leaf) and getattr(path[-1], "name", "") != "slopes"

    return jax.tree.map_with_path(tunable, module)


def _like(new: Array, old: Array) -> Array:
    return new.astype(old.dtype) if isinstance(old, jax.Array) else np.asarray(new, old.dtype)
