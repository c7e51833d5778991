"""The compiled parts of a tuning step. The solve itself runs before them, warm, on the host."""

import functools
from collections.abc import Callable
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
from jaxcc.layers.base import solve
from jaxcc.layers.call import Call, solution, traced_program
from jaxcc.layers.formulation import replaced
from jaxcc.layers.native import implicit
from jaxcc.layers.native.lagrangian import lagrangian, summarised
from jaxcc.model.problem import Problem
from jaxcc.search.result import Solution
from jaxcc.support.arithmetic import Array

Loss = Callable[[Solution], Array]


def _program(logs: Float[Array, " M"], call: Call) -> Program:
    """The call's program at `logs`, with the norm term of a CVaR row without `A` held fixed.

    That term is a maximum with its kink at w*. Tuning caps the weights in its place.
    """
    program = traced_program((replaced(call[0], log_weights=logs), *call[1:]))
    if program.budget is not None:
        return program
    blocks = list(program.blocks)
    for index, own in enumerate(jnp.split(logs, np.cumsum(call[0].blocks)[:-1])):
        block = blocks[index]
        if block.kind == "joint" and block.A is None:
            # What the block divided the weights by, to make the largest 1.
            largest = own[jnp.where(block.uncertain, own, -jnp.inf).argmax()]
            rescaling = jnp.exp(jax.lax.stop_gradient(largest) - largest)
            blocks[index] = block._replace(reach=jax.lax.stop_gradient(block.reach) * rescaling)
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
    return found.value if call[2] is None else _radius_deficit(call[1], found.x)


def _radius_deficit(problem: Problem, x: Array) -> Array:
    return jnp.array([chance.theta - risk.max_radius(chance, x) for chance in problem.chance]).max()


@eqx.filter_jit
def _loss_and_gradient(
    logs: Array, call: Call, basis: Basis, loss: Loss | None
) -> tuple[Array, Array]:
    def score(logs: Array) -> Array:
        current = (replaced(call[0], log_weights=logs), *call[1:])
        parts = implicit.outputs(current, _program(logs, call), basis)
        return _score(loss, solution(jnp.array(0), *parts, logs.dtype), call)

    return jax.value_and_grad(score)(logs)


class _Stepper:
    """An Optax transformation, with the extra arguments that line searches ask for."""

    def __init__(self, optimizer: optax.GradientTransformation, loss: Loss | None):
        transformation = optax.with_extra_args_support(optimizer)

        def update(
            logs: Array, value: Array, gradient: Array, state: Any, call: Call
        ) -> tuple[Array, Any]:
            def evaluate(logs: Array) -> Array:
                found = solve(replaced(call[0], log_weights=logs, throw=False), *call[1:])
                return jnp.where(found.ok, _score(loss, found, call), jnp.inf)

            return transformation.update(
                gradient, state, logs, value=value, grad=gradient, value_fn=evaluate
            )

        self.init, self.update = jax.jit(transformation.init), jax.jit(update)


@functools.cache
def _default_stepper() -> _Stepper:
    # The norm is taken out first, so that the steps do not depend on the unit of the cost.
    adam = optax.chain(optax.normalize_by_update_norm(eps=1e-300), optax.adam(0.2, b1=0.7))
    return _Stepper(adam, None)


class Gradients:
    """All that tuning asks of JAX. Each method turns x64 on itself, and so runs on any thread."""

    def __init__(self, optimizer: optax.GradientTransformation | None, loss: Loss | None):
        self.loss = loss
        self._stepper = _default_stepper() if optimizer is None else _Stepper(optimizer, loss)

    def placed(self, call: Call) -> Call:
        with jax.enable_x64():
            return jax.device_put(call)

    def of_optimum(self, logs: Array, call: Call, basis: Basis) -> Float[np.ndarray, " M"]:
        with jax.enable_x64():
            return np.asarray(_optimum_gradient(logs, call, basis))

    def of_loss(self, logs: Array, call: Call, basis: Basis) -> tuple[float, np.ndarray]:
        with jax.enable_x64():
            value, gradient = _loss_and_gradient(logs, call, basis, self.loss)
            return float(value), np.asarray(gradient)

    def step(
        self, logs: Array, value: float, gradient: Array, state: Any, call: Call
    ) -> tuple[Array, Any]:
        """The optimizer's update and its next state. A state of None starts it afresh."""
        with jax.enable_x64():
            state = self._stepper.init(logs) if state is None else state
            return self._stepper.update(logs, value, gradient, state, call)
