"""What the layers share: log-weights, options, and the call that solves a problem."""

import abc
import math
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.program import Block
from jaxcc.model.arrays import as_floats, namespace
from jaxcc.model.checks import as_number, check_entries, concrete
from jaxcc.model.labels import Names, labels_of
from jaxcc.model.modules import float64_in_numpy, replaced
from jaxcc.model.problem import ChanceConstraint, Problem, check_is_problem, normalized
from jaxcc.support import Array
from jaxcc.support.arithmetic import uncertain_conditions
from jaxcc.support.extras import require

from .call import Call
from .forced_ties import without_constant_ties
from .formulation import normalized_layer, split_logs, weight_order
from .native import backend as native
from .solution import Solution
from .tracing import traced

_NO_SHARE = -69.0
"""The log-weight, 1e-30, of a condition with no uncertainty: still positive, and no share."""


@float64_in_numpy("log_weights")
class AbstractLayer(eqx.Module):
    """An approximation that the engine can state. A subclass says what its blocks are.

    Attributes:
        weight_labels: The labels that the weights came with, if any.
        blocks: How many weights each chance constraint has, once `init` has seen them.
    """

    log_weights: Float[Array, " M"] | None
    weight_labels: Names = eqx.field(static=True)
    blocks: tuple[int, ...] | None = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    barrier: float = eqx.field(static=True)
    backend: str = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    elastic: bool = eqx.field(static=True)

    weights_name: eqx.AbstractClassVar[str]
    bisected: ClassVar[bool] = False

    def set_options(
        self,
        weights: Any,
        smoothing: float,
        barrier: float,
        backend: str,
        throw: bool,
        elastic: bool,
    ) -> None:
        if backend not in ("auto", "jax", "cvxpylayers"):
            raise ValueError(f"backend is {backend!r}; expected 'auto', 'jax' or 'cvxpylayers'.")
        self.smoothing = _as_size("smoothing", smoothing)
        self.barrier = _as_size("barrier", barrier)
        if self.barrier and backend != "jax":
            raise ValueError(f"barrier is {barrier}, which needs backend='jax'; found {backend!r}.")
        self.log_weights = None if weights is None else _as_logs(self.weights_name, weights)
        self.weight_labels = labels_of(weights, -1)
        self.blocks, self.backend = None, backend
        self.throw, self.elastic = bool(throw), bool(elastic)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of format version 1 lack these.
        vars(self).update({"weight_labels": None, "barrier": 0.0} | state)

    def init(self, problem: Problem) -> Self:
        """The layer with its default weights filled in and its blocks known, ready to train."""
        check_is_problem(problem)
        layer, problem = normalized_layer(self), normalized(problem)
        xp, joined = namespace(layer, problem), []
        for chance, logs in zip(problem.chance, split_logs(xp, layer, problem), strict=True):
            uncertain = uncertain_conditions(chance.b, chance.A)
            uncertain = uncertain | ~uncertain.any()
            largest = xp.where(uncertain, logs, -xp.inf).max()
            joined.append(xp.where(uncertain, logs - largest, _NO_SHARE))
        sizes = tuple(len(chance.b0) for chance in problem.chance)
        labels = layer.weight_labels
        if labels and (places := weight_order(layer, problem)):
            labels = tuple(labels[place] for place in places)
        return replaced(
            layer, log_weights=xp.concatenate(joined), blocks=sizes, weight_labels=labels
        )

    @property
    def normalized_weights(self) -> Float[Array, " M"] | None:
        logs = self.log_weights
        if logs is None:
            return None
        xp, edges = namespace(logs), np.cumsum(self.blocks or logs.shape[-1:])
        blocks = xp.split(xp.asarray(logs), edges[:-1], axis=-1)
        weights = [xp.exp(block - block.max(-1, keepdims=True)) for block in blocks]
        return xp.concatenate([block / block.sum(-1, keepdims=True) for block in weights], -1)

    @property
    def is_one_program(self) -> bool:
        """Whether its call gives the optimum of its blocks, which the engine can find for it."""
        return not self.barrier

    @property
    @abc.abstractmethod
    def method_name(self) -> str:
        """The name of the method of `jaxcc.solve` that this layer serves."""

    @abc.abstractmethod
    def default_log_weights(self, xp: ModuleType, chance: ChanceConstraint) -> Float[Array, " M"]:
        """For one chance constraint, in NumPy or JAX as `xp`."""

    @abc.abstractmethod
    def make_blocks(self, xp: ModuleType, problem: Problem, logs: list[Array]) -> list[Block]:
        """The program's blocks, given each chance constraint's log-weights."""


Kind = TypeVar("Kind", bound=type)
BUILT_IN_CALLS: set[Any] = set()


def built_in(kind: Kind) -> Kind:
    """Tells a class's `__call__` from one that a user's subclass has put in its place."""
    BUILT_IN_CALLS.add(vars(kind)["__call__"])
    return kind


def call_of(layer: AbstractLayer, problem: Problem, budget: Array | None = None) -> Call:
    check_is_problem(problem)
    return Call(normalized_layer(layer), without_constant_ties(normalized(problem)), budget)


def solve(layer: AbstractLayer, problem: Problem, budget: Array | None = None) -> Solution:
    return traced(_on_back_end, call_of(layer, problem, budget))


_WITHOUT_WHEELS = (
    " On Windows, on Linux for Arm and from Python 3.14 on, that builds diffcp, which takes a C++ "
    'compiler. The back ends "auto" and "jax" need neither.'
)


def _on_back_end(call: Call) -> Solution:
    if call.layer.backend == "cvxpylayers":
        for module in ("cvxpylayers", "diffcp"):
            require(module, "cvxpylayers", 'The back end "cvxpylayers"', _WITHOUT_WHEELS)
        from .literal import backend as literal

        return literal.solve(call)
    if call.layer.backend == "jax":
        from .interior import backend as interior

        return interior.solve(call)
    return native.solve(call)


def _as_size(name: str, value: Any) -> float:
    expected = "a finite number ≥ 0"
    if (number := as_number(name, value, expected, least=0)) == math.inf:
        raise ValueError(f"{name} is inf; expected {expected}.")
    return number


def as_vector(name: str, value: Any) -> Array:
    vector = as_floats(name, value)
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(f"{name} has shape {vector.shape}; expected a vector, not empty.")
    return vector.reshape(-1)


def _as_logs(name: str, weights: Any) -> Array:
    vector = as_vector(name, weights)
    if (values := concrete(vector)) is None:
        # Bad weights become NaN, and so `invalid`, without spoiling the derivative.
        valid = (vector > 0) & (vector < np.inf)
        return jnp.where(valid, jnp.log(jnp.where(valid, vector, 1)), np.nan)
    check_entries(name, values, (values > 0) & (values < np.inf), "a positive, finite weight")
    return np.log(values.astype(np.float64))
