"""From a layer and a problem to the engine's program, in NumPy or in JAX."""

import itertools
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcc.engine.formulation.program import Program, make_program
from jaxcc.model.arrays import is_traced
from jaxcc.model.checks import check_entries, concrete
from jaxcc.model.labels import joined_order
from jaxcc.model.modules import with_float_arrays
from jaxcc.model.problem import Problem
from jaxcc.support import Array

Layer = TypeVar("Layer")


def formulate(xp: ModuleType, layer: Any, problem: Problem, budget: Array | None = None) -> Program:
    # Through its class, since Equinox takes a tenth of a millisecond to bind a method.
    blocks = type(layer).make_blocks(layer, xp, problem, split_logs(xp, layer, problem))
    return make_program(
        problem, blocks, budget=budget, smoothing=layer.smoothing, elastic=layer.elastic
    )


def normalized_layer(layer: Layer) -> Layer:
    """The layer with float arrays for weights and slopes, whatever an update left there."""
    return with_float_arrays(layer, {"log_weights": (), "slopes": ()})


def layer_on_host(layer: Layer) -> Layer:
    """The layer in NumPy float64, checked again because tracers and updates skip the checks."""
    check_not_traced(layer)
    layer = jax.tree.map(lambda leaf: np.array(leaf, np.float64), normalized_layer(layer))
    check_layer(layer)
    return layer


def check_not_traced(layer: Any) -> None:
    if is_traced(layer):
        raise ValueError("layer holds tracers; expected a call outside jit, vmap and grad.")


def check_layer(layer: Any) -> None:
    if (logs := concrete(layer.log_weights)) is not None:
        check_entries(f"log {layer.weights_name}", logs, np.isfinite(logs), "a finite number")
    if (slopes := concrete(getattr(layer, "slopes", None))) is not None:
        check_entries("slopes", slopes, (slopes >= 0) & (slopes <= 1), "a number in [0, 1]")


def split_logs(xp: ModuleType, layer: Any, problem: Problem) -> list[Array]:
    if layer.log_weights is None:
        return [type(layer).default_log_weights(layer, xp, chance) for chance in problem.chance]
    sizes = [len(chance.b0) for chance in problem.chance]
    logs = layer.log_weights
    if places := weight_order(layer, problem):
        logs = logs.take(np.array(places), -1)
    return split(xp, layer.weights_name, logs, sizes, "conditions")


def weight_order(layer: Any, problem: Problem) -> list[int] | None:
    """The place among a layer's labelled weights of each condition of the problem."""
    if layer.weight_labels is None:
        return None
    blocks = [chance.names or ("",) * len(chance.b0) for chance in problem.chance]
    names = tuple(itertools.chain(*blocks))
    if names == layer.weight_labels or len(names) != len(layer.weight_labels):
        return None
    return joined_order(layer.weights_name, layer.weight_labels, blocks)


def split(xp: ModuleType, name: str, joined: Array, sizes: list[int], of: str) -> list[Array]:
    if joined.shape != (sum(sizes),):
        raise ValueError(
            f"{name} has shape {joined.shape}; expected ({sum(sizes)},), one number for each of "
            f"the problem's {of}."
        )
    joined = xp.asarray(joined, dtype=float)
    edges = itertools.accumulate(sizes, initial=0)
    return [joined[start:stop] for start, stop in itertools.pairwise(edges)]
