"""The compiled parts of a tuning step. The solve itself runs before them, warm, on the host."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxcc import risk
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.sensitivity.kkt import Basis
from jaxcc.layers.base import AbstractLayer, solve
from jaxcc.layers.call import Call, solution, traced_program
from jaxcc.layers.native import implicit
from jaxcc.layers.native.lagrangian import lagrangian, summarised
from jaxcc.layers.solution import Solution
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.support import HEURISTICS, Array

from .gradient_descent import Loss, Tuning


def _at(logs: Float[Array, " M"], call: Call) -> Call:
    return call._replace(layer=replaced(call.layer, log_weights=logs))


def _program(logs: Float[Array, " M"], call: Call) -> Program:
    """The call's program at `logs`, with the norm term of a CVaR row without `A` held fixed.

    That term is a maximum with its kink at w*. Tuning caps the weights in its place.
    """
    program = traced_program(_at(logs, call))
    if program.budget is not None:
        return program
    blocks = list(program.blocks)
    for index, own in enumerate(jnp.split(logs, np.cumsum(call.layer.blocks)[:-1])):
        block = blocks[index]
        if block.kind == "joint" and block.A is None:
            # What the block divided the weights by, to make the largest 1.
            largest = own[jnp.where(block.uncertain, own, -jnp.inf).argmax()]
            rescaling = jnp.exp(jax.lax.stop_gradient(largest) - largest)
            held = jax.lax.stop_gradient(block.norm_term) * rescaling
            blocks[index] = block._replace(norm_term=held)
    return program._replace(blocks=tuple(blocks))


@jax.jit
def _optimum_gradient(logs: Float[Array, " M"], call: Call, basis: Basis) -> Float[Array, " M"]:
    """The gradient of whatever the solve minimised: the cost, or else the shortfall."""

    def at_solution(logs: Array) -> Array:
        program, summaries = summarised(_program(logs, call)._replace(elastic=True), basis)
        return lagrangian(jnp.concatenate([basis.z, basis.multipliers]), program, summaries, basis)

    return jax.grad(at_solution)(logs)


def _score(loss: Loss | None, found: Solution, call: Call) -> Array:
    if loss is not None:
        return loss(found)
    return found.value if call.budget is None else radius_deficit(call.problem, found.x)


def radius_deficit(problem: Problem, x: Array) -> Array:
    return jnp.array([chance.theta - risk.max_radius(chance, x) for chance in problem.chance]).max()


@eqx.filter_jit
def _loss_and_gradient(
    logs: Array, call: Call, basis: Basis, loss: Loss | None
) -> tuple[Array, Array]:
    def score(logs: Array) -> Array:
        parts = implicit.outputs(_at(logs, call), _program(logs, call), basis)
        return _score(loss, solution(jnp.array(0), *parts, logs.dtype), call)

    return jax.value_and_grad(score)(logs)


def default_optimizer() -> optax.GradientTransformation:
    # The norm is taken out first, so that the steps do not depend on the unit of the cost.
    adam = optax.adam(HEURISTICS.learning_rate, b1=HEURISTICS.momentum)
    return optax.chain(optax.normalize_by_update_norm(eps=float(np.finfo(float).tiny)), adam)


def _compiled(optimizer: optax.GradientTransformation, loss: Loss | None) -> tuple[Any, Any]:
    """Its `init`, and its `update` with the extra arguments that line searches ask for."""
    transformation = optax.with_extra_args_support(optimizer)

    def update(logs: Array, value: Array, gradient: Array, state: Any, call: Call) -> Any:
        def evaluate(logs: Array) -> Array:
            found = solve(*_at(logs, call))
            return jnp.where(found.ok, _score(loss, found, call), jnp.inf)

        extra = {"value": value, "grad": gradient, "value_fn": evaluate}
        return transformation.update(gradient, state, logs, **extra)

    return jax.jit(transformation.init), jax.jit(update)


@functools.cache
def _compiled_default() -> tuple[Any, Any]:
    return _compiled(default_optimizer(), None)


class Gradients:
    """All that tuning asks of JAX. Each method turns x64 on itself, and so runs on any thread."""

    def __init__(self, problem: Problem, layer: AbstractLayer, tuning: Tuning):
        self.loss, optimizer = tuning.loss, tuning.optimizer
        compiled = _compiled(optimizer, self.loss) if optimizer else _compiled_default()
        self._init, self._update = compiled
        plain = replaced(layer, elastic=False, backend="auto", throw=False)
        with jax.enable_x64():
            self._call = jax.device_put(Call(plain, problem))

    def of_optimum(self, logs: Array, basis: Basis) -> Float[np.ndarray, " M"]:
        with jax.enable_x64():
            return np.asarray(_optimum_gradient(logs, self._call, basis))

    def of_loss(
        self, logs: Array, basis: Basis, budget: float | None = None
    ) -> tuple[float, Array]:
        with jax.enable_x64():
            value, gradient = _loss_and_gradient(logs, self._with(budget), basis, self.loss)
            return float(value), np.asarray(gradient)

    def step(
        self, logs: Array, value: float, gradient: Array, state: Any, budget: float | None
    ) -> Any:
        with jax.enable_x64():
            state = self._init(logs) if state is None else state
            return self._update(logs, value, gradient, state, self._with(budget))

    def _with(self, budget: float | None) -> Call:
        return self._call._replace(budget=None if budget is None else np.array(budget))
