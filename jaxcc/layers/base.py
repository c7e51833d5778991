"""The base class of the layers, and the step from a layer and a problem to a back end's `Call`."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.backends.call import Call, Options
from jaxcc.backends.solution import Solution, shortened
from jaxcc.model import Problem, as_floats, as_number, float64_in_numpy, replaced, with_float_arrays
from jaxcc.model.arrays import namespace
from jaxcc.model.checks import check_entries, concrete
from jaxcc.model.forced_ties import without_constant_ties
from jaxcc.model.labels import Names, joined_order, labels_of
from jaxcc.model.problem import check_is_problem, checked_values, normalized
from jaxcc.numerics import Array
from jaxcc.program.approximations import Approximation, Name
from jaxcc.program.lifting import has_support, lifted_for


@float64_in_numpy("log_weights")
class AbstractLayer(eqx.Module):
    """A layer that solves one of the paper's approximations. A subclass says which.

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

    def set_options(
        self,
        weights: Any,
        smoothing: float,
        barrier: float,
        backend: str,
        throw: bool,
        elastic: bool,
    ) -> None:
        """Checks and stores the arguments that all the layers' constructors share."""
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
        # Pickles of format version 1 have neither `weight_labels` nor `barrier`.
        vars(self).update({"weight_labels": None, "barrier": 0.0} | state)

    def init(self, problem: Problem) -> Self:
        """Returns a copy of the layer that is ready to train on problems of this shape.

        The copy has its default weights filled in, and knows how many belong to each constraint.
        """
        check_is_problem(problem)
        layer, problem = normalized_layer(self), normalized(problem)
        filled = approximation_of(layer, problem).filled(namespace(layer, problem), problem)
        sizes, labels = tuple(len(chance.b0) for chance in problem.chance), layer.weight_labels
        if labels and (places := _weight_order(layer, problem)):
            labels = tuple(labels[place] for place in places)
        return replaced(layer, log_weights=filled.log_weights, blocks=sizes, weight_labels=labels)

    @property
    def normalized_weights(self) -> Float[Array, " M"] | None:
        """The softmax of `log_weights` within each chance constraint, or None without weights.

        Until `init` has set `blocks`, all the weights count as one constraint's.
        """
        logs = self.log_weights
        if logs is None:
            return None
        xp, edges = namespace(logs), np.cumsum(self.blocks or logs.shape[-1:])
        blocks = xp.split(xp.asarray(logs), edges[:-1], axis=-1)
        weights = [xp.exp(block - block.max(-1, keepdims=True)) for block in blocks]
        return xp.concatenate([block / block.sum(-1, keepdims=True) for block in weights], -1)

    @property
    def is_one_program(self) -> bool:
        """Whether a call just solves one convex program to optimality, as the engine can too."""
        return not self.barrier

    @property
    @abc.abstractmethod
    def approximation_name(self) -> Name:
        """Which convex program the layer solves."""

    @property
    def method_name(self) -> str:
        """The name of the method of `jaxcc.solve` that this layer serves."""
        return self.approximation_name

    @property
    def weights_name(self) -> str:
        return Approximation(self.approximation_name).weights_name


Layer = TypeVar("Layer", bound=AbstractLayer)
LayerClass = TypeVar("LayerClass", bound=type)
BUILT_IN_CALLS: set[Any] = set()


def built_in(kind: LayerClass) -> LayerClass:
    """A class decorator that records the class's `__call__` as one of jaxcc's own.

    `is_built_in` can then tell when a user's subclass has overridden that method.
    """
    BUILT_IN_CALLS.add(vars(kind)["__call__"])
    return kind


def normalized_layer(layer: Layer) -> Layer:
    """The layer with its weights and slopes as float arrays, which an update may have undone."""
    return with_float_arrays(layer, {"log_weights": (), "slopes": ()})


def layer_on_host(layer: Layer) -> Layer:
    """The layer with NumPy float64 arrays, and with its values checked.

    The constructor's checks do not cover traced values, or those that an optimiser has updated.
    """
    layer = jax.tree.map(lambda leaf: np.array(leaf, np.float64), normalized_layer(layer))
    approximation_of(layer).check_values()
    return layer


def approximation_of(layer: AbstractLayer, problem: Problem | None = None) -> Approximation:
    """The `Approximation` that a layer solves.

    If `problem` is given, labelled weights are put in the order of its conditions.
    """
    logs, slopes = layer.log_weights, getattr(layer, "slopes", None)
    if logs is not None and problem is not None and (places := _weight_order(layer, problem)):
        logs = logs.take(np.array(places), -1)
    return Approximation(layer.approximation_name, logs, slopes, layer.smoothing, layer.elastic)


def call_of(layer: AbstractLayer, problem: Problem, budget: Array | None = None) -> Call:
    """Gathers the layer's approximation and options, the problem and any budget for a back end."""
    check_is_problem(problem)
    problem, options = normalized(problem), Options(layer.backend, layer.barrier, layer.throw)
    approximation = approximation_of(normalized_layer(layer), problem)
    if has_support(problem):
        # The back ends do not see a support that has become multipliers, so it is checked here.
        approximation, problem = lifted_for(approximation, checked_values(problem))
    return Call(approximation, without_constant_ties(problem), budget, options)


def solved(
    solve: Callable[[Call], Solution],
    layer: AbstractLayer,
    problem: Problem,
    budget: Array | None = None,
) -> Solution:
    """The solution that `solve` gives for the layer's call, with x in the problem's own length."""
    found = solve(call_of(layer, problem, budget))
    return shortened(found, np.shape(problem.cost)[-1])


def _weight_order(layer: AbstractLayer, problem: Problem) -> list[int] | None:
    """For each condition, the index of the layer's weight that is labelled with its name.

    The answer is None if the weights are to be taken in the order in which they stand.
    """
    if layer.weight_labels is None:
        return None
    blocks = [chance.names or ("",) * len(chance.b0) for chance in problem.chance]
    names = tuple(itertools.chain(*blocks))
    if names == layer.weight_labels or len(names) != len(layer.weight_labels):
        return None
    return joined_order(layer.weights_name, layer.weight_labels, blocks)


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
    """The logarithms of the weights, which must be positive and finite."""
    vector = as_vector(name, weights)
    if (values := concrete(vector)) is None:
        # Traced weights cannot raise, so bad ones become NaN, which gives the status `invalid`. The
        # inner `where` keeps NaN out of the derivative.
        valid = (vector > 0) & (vector < np.inf)
        return jnp.where(valid, jnp.log(jnp.where(valid, vector, 1)), np.nan)
    check_entries(name, values, (values > 0) & (values < np.inf), "a positive, finite weight")
    return np.log(values.astype(np.float64))
