"""The float arrays of a user's own layer, for tuning. JAX differentiates the layer's own call."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxcc import risk
from jaxcc.model import Problem, field_of
from jaxcc.numerics import Array, cost_at
from jaxcc.program.lifting import without_supports
from jaxcc.search import Effort, OwnLayer, called, decide

from .bisection import Bisection
from .gradient_descent import Trial, Tuning, Vector, trial_of
from .tunable_weights import default_optimizer, radius_deficit


class Arrays:
    """The `Tunable` for a user's layer, whose parameters are the layer's float arrays.

    Without a bisection, a point at which the layer gives no certified decision is blocked. There
    the gradient is that of the layer's shortfall or, if that is zero, of the worst-case CVaR at its
    x.
    """

    def __init__(self, problem: Problem, layer: OwnLayer, effort: Effort, tuning: Tuning):
        self._problem, self._layer, self._effort, self._loss = problem, layer, effort, tuning.loss
        self._engine = effort.engine()
        self._optimizer = optax.with_extra_args_support(tuning.optimizer or default_optimizer())
        tuned = jax.tree.map_with_path(_is_tuned, layer.module)
        self._arrays, self._rest = eqx.partition(layer.module, tuned)
        self._budget: float | None = None
        with jax.enable_x64():
            wide = jax.tree.map(lambda own: jnp.asarray(own, float), self._arrays)
            start, self._unravel = ravel_pytree(wide)
        self.starts = [np.asarray(start, float)]

    def source_at(self, point: Vector) -> OwnLayer:
        """The layer with the parameters `point`, cast to the float types of the user's arrays.

        Every trial is cast like this, so the layer that is returned is exactly one that was tried.
        """
        with jax.enable_x64():
            return self._with(jax.tree.map(_like, self._unravel(point), self._arrays))

    def evaluate(self, point: Vector, bisection: Bisection | None) -> Trial:
        layer, decision, x = self.source_at(point), None, None
        if bisection:
            self._budget = bisection.just_under_best()
            outcome = called(layer, self._problem, self._engine, self._budget)
            x = outcome.x if outcome.ok else None
        else:
            decision = decide(self._problem, layer, self._engine)

        blocked = not (decision or bisection)

        def differentiate() -> tuple[float, Vector]:
            with jax.enable_x64():
                value, gradient = jax.value_and_grad(self._score)(self._unravel(point), blocked)
                return float(value), np.asarray(ravel_pytree(gradient)[0])

        loss, gradient = self._effort.in_time(differentiate) or (math.inf, 0 * point)
        loss = decision.value if decision and not self._loss else loss
        return trial_of(math.inf if blocked else 0, loss, point, gradient, x)

    def ceiling(self, point: Vector) -> Vector:
        return np.full(len(point), np.inf)

    def step(self, point: Vector, value: float, gradient: Vector, state: Any) -> tuple[Array, Any]:
        with jax.enable_x64():
            arrays, slope = self._unravel(point), self._unravel(gradient)
            state = self._optimizer.init(arrays) if state is None else state
            extras = {"value": value, "grad": slope, "value_fn": self._score}
            update, state = self._optimizer.update(slope, state, arrays, **extras)
            return np.asarray(ravel_pytree(update)[0]), state

    def _with(self, arrays: Any) -> OwnLayer:
        return self._layer._replace(module=eqx.combine(arrays, self._rest))

    def _score(self, arrays: Any, blocked: bool = False) -> Array:
        """What tuning minimises, as a function of `arrays`. It is +∞ if the layer fails."""
        problem, found = self._problem, self._with(arrays)(self._problem, self._budget)
        x = jnp.where(found.ok, found.x, 0)
        if blocked:
            # The worst-case CVaR is used since it has a gradient where many samples are unsafe. The
            # largest safe radius is constantly zero there.
            constraints = without_supports(problem).chance
            worst = jnp.array([risk.worst_case_cvar(chance, x) for chance in constraints])
            score = jnp.where(found.shortfall > 0, found.shortfall, worst.max())
        elif self._loss:
            score = self._loss(found)
        else:
            score = cost_at(problem, x, jnp) if self._budget is None else radius_deficit(problem, x)
        return jnp.where(found.ok, score, jnp.inf)


def _is_tuned(path: tuple, leaf: Any) -> bool:
    """Whether a leaf is tuned: any float array but `slopes`, which have to stay in [0, 1]."""
    return eqx.is_inexact_array(leaf) and field_of(path) != "slopes"


def _like(new: Array, old: Array) -> Array:
    return new.astype(old.dtype) if isinstance(old, jax.Array) else np.asarray(new, old.dtype)
