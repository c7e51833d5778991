"""Tells jaxcc's layers from users' own, and converts between layers and the methods' `Source`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxcc.model import Problem, replaced
from jaxcc.model.arrays import is_traced
from jaxcc.search import OwnLayer, Source

from .also_x import AlsoXLayer
from .base import BUILT_IN_CALLS, AbstractLayer, approximation_of, layer_on_host
from .bonferroni import BonferroniLayer
from .cvar import CVaRLayer
from .slopes import SlopesLayer

LAYERS: dict[str, Callable[..., AbstractLayer]] = {
    "cvar": CVaRLayer,
    "bonferroni": BonferroniLayer,
    "also_x": AlsoXLayer,
    "also_x_sharp": functools.partial(AlsoXLayer, sharp=True),
}
SAVED_LAYERS = LAYERS | {"slopes_layer": SlopesLayer}


def check_is_layer(layer: Any) -> None:
    if not (isinstance(layer, eqx.Module) and callable(layer)):
        raise ValueError(
            f"layer is {layer!r}; expected a layer such as jaxcc.CVaRLayer(), or an Equinox module "
            "that maps a problem to a jaxcc.Solution."
        )


def is_built_in(layer: Any) -> bool:
    """Whether the layer's `__call__` is one of jaxcc's own, and not a user's."""
    return inspect.getattr_static(layer, "__call__", None) in BUILT_IN_CALLS


def takes_budget(layer: Any, optional: bool = False) -> bool:
    """Whether the layer must be called with a budget or, if `optional`, whether it may be.

    An ALSO-X layer whose call accepts a budget always counts, since `solve` bisects on it.
    """
    signature = inspect.signature(type(layer).__call__)

    def binds(count: int) -> bool:
        try:
            signature.bind(layer, *[None] * count)
        except TypeError:
            return False
        return True

    bisected = isinstance(layer, AbstractLayer) and layer.approximation_name.startswith("also_x")
    return binds(2) and (optional or bisected or not binds(1))


def runs_on_engine(layer: Any) -> bool:
    """Whether the engine can solve the layer's program directly, in place of calling the layer."""
    return is_built_in(layer) and layer.is_one_program


def method_name(method: Any) -> str:
    """The name under which a `Result` reports a method or a layer."""
    if isinstance(method, str):
        return method
    return method.method_name if is_built_in(method) else type(method).__name__


def ready(layer: Any, problem: Problem) -> Any:
    """A built-in layer in NumPy float64, checked and with its default weights filled in.

    A user's own layer is returned as it is.
    """
    if is_traced(layer):
        raise ValueError("layer holds tracers; expected a call outside jit, vmap and grad.")
    return layer_on_host(layer).init(problem) if is_built_in(layer) else layer


def source_of(layer: Any, problem: Problem, on_device: bool) -> Source:
    """The `Source` from which a method gets its x, for a layer that has been through `ready`."""
    if runs_on_engine(layer):
        return approximation_of(layer, problem).at(elastic=False)
    return OwnLayer(layer, method_name(layer), takes_budget(layer), on_device)


def layer_of(source: Source, problem: Problem, like: Any = None) -> Any:
    """The layer that gives a source's decisions, with the other options of the layer `like`."""
    if isinstance(source, OwnLayer):
        return source.module
    arrays = {"log_weights": source.log_weights, "slopes": source.slopes}
    fields = {name: value for name, value in arrays.items() if value is not None}
    if like is None:
        return replaced(LAYERS[source.name](), **fields).init(problem)
    return replaced(like, **fields)


def holds_jax_arrays(problem: Problem) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem))
