"""The log-weights of an approximation, for tuning.

Each solve runs on a warm engine, outside JAX. Only the gradient at its basis is compiled.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxcc import risk
from jaxcc.backends import precision
from jaxcc.backends.call import Call, Options, solution, traced_program
from jaxcc.backends.dispatch import solve_call
from jaxcc.backends.host import implicit
from jaxcc.backends.host.lagrangian import at_basis, lagrangian
from jaxcc.backends.solution import Solution
from jaxcc.engine import Basis, any_x, padded
from jaxcc.model import Problem
from jaxcc.numerics import Array, cost_at
from jaxcc.program import SHORTFALL, Block, Code, Program
from jaxcc.program.approximations import Approximation, natural_log_w
from jaxcc.search import Effort
from jaxcc.settings import RESOLUTION, Search

from .bisection import Bisection
from .gradient_descent import Loss, Trial, Tuning, Vector, trial_of

_LEARNING_RATE: Search[float] = 0.2
"""The learning rate of the default optimiser, Adam, which gets gradients scaled to length 1."""
_MOMENTUM: Search[float] = 0.7
"""Adam's β₁. It is low, since the cost has kinks."""


def default_optimizer() -> optax.GradientTransformation:
    # The gradient is normalised first, so that the steps do not depend on the unit of the cost.
    adam = optax.adam(_LEARNING_RATE, b1=_MOMENTUM)
    return optax.chain(optax.normalize_by_update_norm(eps=float(np.finfo(float).tiny)), adam)


def radius_deficit(problem: Problem, x: Array) -> Array:
    """The largest θ − max_radius(x) over the constraints. If it is positive, x is not safe."""
    return jnp.array([chance.theta - risk.max_radius(chance, x) for chance in problem.chance]).max()


class Weights:
    """The `Tunable` for an approximation, whose parameters are the log-weights of the conditions.

    JAX's x64 setting belongs to a thread, and a step may run on another thread under a time limit.
    So each method that runs JAX turns x64 on itself.
    """

    def __init__(self, problem: Problem, source: Approximation, effort: Effort, tuning: Tuning):
        self._problem, self._effort, self._loss = problem, effort, tuning.loss
        self._source, self._engine = source.filled(np, problem), effort.engine()
        both = self._source, source.at(log_weights=None).filled(np, problem)
        own, default = (np.asarray(each.log_weights) for each in both)
        self.starts = [own, default] if np.abs(default - own).max() > RESOLUTION else [own]
        given = tuning.optimizer and _compiled(tuning.optimizer, tuning.loss)
        self._init, self._update = given or _compiled_default()
        self._elastic = False
        with jax.enable_x64():
            self._call = jax.device_put(Call(self._source, problem, None, Options(throw=False)))

    def source_at(self, point: Vector) -> Approximation:
        return self._source.at(log_weights=point)

    def evaluate(self, point: Vector, bisection: Bisection | None) -> Trial:
        if bisection:
            self._call = self._call._replace(budget=np.array(budget := bisection.just_under_best()))
            program = bisection.program(budget)
            outcome = bisection.engine.solve(program, with_basis=True, floored=True)
        else:
            program = self.source_at(point).at(elastic=self._elastic).program(np, self._problem)
            outcome = self._engine.solve(program, with_basis=True, good_enough=any_x)
            if outcome.code == Code.INFEASIBLE and not self._elastic:
                self._elastic = True
                return self.evaluate(point, None)
        if outcome.basis is None:
            return trial_of(math.inf, math.inf, point, 0 * point)
        basis, blocker = padded(program, outcome.basis), max(outcome.levels[SHORTFALL], 0)
        # If tuning minimises the program's own objective, be it the shortfall or the cost, the
        # envelope theorem gives the gradient from the multipliers, with no linear solve.
        direct = blocker or not (bisection or self._loss or program.smoothing)

        def differentiate() -> tuple[Any, Vector]:
            with jax.enable_x64():
                if direct:
                    loss = math.inf if blocker else cost_at(program, outcome.x)
                    return loss, np.asarray(_optimum_gradient(point, self._call, basis))
                return jax.device_get(_loss_and_gradient(point, self._call, basis, self._loss))

        loss, gradient = self._effort.in_time(differentiate) or (math.inf, 0 * point)
        return trial_of(blocker, loss, point, gradient, outcome.x)

    def ceiling(self, point: Vector) -> Vector:
        """The most that each log-weight may be after a step from `point`.

        In a block whose norm term max_m w_m‖b_m‖* is held, each w_m may rise until w_m‖b_m‖* equals
        that maximum. Other blocks have no cap. The weight of a condition without uncertainty never
        rises.
        """
        blocks = self.source_at(point).program(np, self._problem).blocks
        parts, edges = [], np.cumsum([len(chance.b0) for chance in self._problem.chance])
        owns = np.split(point, edges[:-1])
        for chance, block, own in zip(self._problem.chance, blocks, owns, strict=False):
            most = np.inf
            if _holds_norm_term(block) and block.uncertain.any():
                natural = natural_log_w(np, chance)
                most = natural + (own - natural)[block.uncertain].max()
            parts.append(np.where(block.uncertain, most, own))
        return np.concatenate(parts)

    def step(self, point: Vector, value: float, gradient: Vector, state: Any) -> tuple[Array, Any]:
        with jax.enable_x64():
            state = self._init(point) if state is None else state
            return self._update(point, value, gradient, state, self._call)


def _holds_norm_term(block: Block) -> bool:
    """Whether tuning treats the block's norm term as a constant, as for CVaR without `A`.

    That term is (θ/ε) max_m w_m‖b_m‖*. It has a kink at the default weights w*, where a gradient
    says little. So tuning holds the term fixed, and caps the weights so that the term cannot grow.
    """
    return block.norm_term is not None and block.threshold == "free" and block.level == SHORTFALL


def _at(logs: Float[Array, " M"], call: Call) -> Call:
    return call._replace(approximation=call.approximation.at(log_weights=logs))


def _program(logs: Float[Array, " M"], call: Call) -> Program:
    """The call's program at the log-weights `logs`, with no gradient through held norm terms."""
    program = traced_program(_at(logs, call))
    blocks, edges = list(program.blocks), np.cumsum([len(c.b0) for c in call.problem.chance])
    for index, own in enumerate(jnp.split(logs, edges[:-1])):
        if _holds_norm_term(block := blocks[index]):
            # The block divides all weights by the largest, so the held term is divided by it too.
            # The factor `rescaling` is 1, and only carries the gradient of that division.
            largest = own[jnp.where(block.uncertain, own, -jnp.inf).argmax()]
            rescaling = jnp.exp(jax.lax.stop_gradient(largest) - largest)
            held = jax.lax.stop_gradient(block.norm_term) * rescaling
            blocks[index] = block._replace(norm_term=held)
    return program.with_blocks(blocks)


@jax.jit
def _optimum_gradient(logs: Float[Array, " M"], call: Call, basis: Basis) -> Float[Array, " M"]:
    """The gradient in `logs` of the program's optimal objective.

    By the envelope theorem, it is the gradient of the Lagrangian at the fixed solution in `basis`.
    """

    def at_solution(logs: Array) -> Array:
        program = _program(logs, call)._replace(elastic=True)
        data = at_basis(program, basis, call, precision.remainders(call))
        return lagrangian(jnp.concatenate([basis.z, basis.multipliers]), data, basis)

    return jax.grad(at_solution)(logs)


def _score(loss: Loss | None, found: Solution, call: Call) -> Array:
    """What tuning minimises: the user's loss, or else the cost (`radius_deficit` at a budget)."""
    if loss is not None:
        return loss(found)
    return found.value if call.budget is None else radius_deficit(call.problem, found.x)


@eqx.filter_jit
def _loss_and_gradient(
    logs: Array, call: Call, basis: Basis, loss: Loss | None
) -> tuple[Array, Array]:
    """`_score` and its gradient in `logs`, by implicit differentiation at `basis`."""

    def score(logs: Array) -> Array:
        remainders = precision.remainders(call)
        parts = implicit.outputs(_at(logs, call), _program(logs, call), basis, remainders)
        return _score(loss, solution(jnp.array(0), *parts, logs.dtype), call)

    return jax.value_and_grad(score)(logs)


def _compiled(optimizer: optax.GradientTransformation, loss: Loss | None) -> tuple[Any, Any]:
    """The optimiser's `init` and `update`, compiled.

    `update` also passes the value, the gradient and the loss function, which line searches need.
    """
    transformation = optax.with_extra_args_support(optimizer)

    def update(logs: Array, value: Array, gradient: Array, state: Any, call: Call) -> Any:
        def evaluate(logs: Array) -> Array:
            found = solve_call(_at(logs, call))
            return jnp.where(found.ok, _score(loss, found, call), jnp.inf)

        extras = {"value": value, "grad": gradient, "value_fn": evaluate}
        return transformation.update(gradient, state, logs, **extras)

    return jax.jit(transformation.init), jax.jit(update)


@functools.cache
def _compiled_default() -> tuple[Any, Any]:
    return _compiled(default_optimizer(), None)
