"""Users' own layers: any Equinox module that maps a problem to a `Solution`."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.model.checks import check_shape
from jaxcc.model.problem import Problem
from jaxcc.support import Array

from .base import BUILT_IN_CALLS, AbstractLayer
from .formulation import check_not_traced, layer_on_host
from .solution import STATUSES, Solution, message_of


class OwnLayer(NamedTuple):
    """A layer that the searches can only call, since they do not know its program.

    Attributes:
        on_device: Whether the user's problem held JAX arrays, as the layer's then will.
    """

    module: Any
    on_device: bool

    @property
    def method_name(self) -> str:
        return method_name(self.module)

    def __call__(self, problem: Problem, budget: Array | None = None) -> Solution:
        """The module's own solution, computed in float64. A failed solve gives its status."""
        name = self.method_name
        with jax.enable_x64():
            module = jax.tree.map(_widened, self.module)
            given = jax.device_put(problem) if self.on_device else problem
            arguments = [given] if budget is None else [given, budget]
            try:
                found = jax.block_until_ready(module(*arguments))
            except RuntimeError as error:
                return _failure(error, len(problem.cost))
        if not isinstance(found, Solution):
            raise ValueError(f"{name} returned a {type(found).__name__}; expected a Solution.")
        check_shape(f"the x of {name}", np.empty(np.shape(found.x)), problem.cost.shape, "(L,)")
        return found


Runnable = AbstractLayer | OwnLayer


def check_is_layer(layer: Any) -> None:
    if not (isinstance(layer, eqx.Module) and callable(layer)):
        raise ValueError(
            f"layer is {layer!r}; expected a layer such as jaxcc.CVaRLayer(), or an Equinox module "
            "that maps a problem to a jaxcc.Solution."
        )


def is_built_in(layer: Any) -> bool:
    """Whether the layer's call is one of ours."""
    return inspect.getattr_static(layer, "__call__", None) in BUILT_IN_CALLS


def runs_on_engine(layer: Any) -> bool:
    """Whether the engine can stand in for the layer's call."""
    return is_built_in(layer) and layer.is_one_program


def method_name(layer: Any) -> str:
    return layer.method_name if is_built_in(layer) else type(layer).__name__


def takes_budget(layer: Any, optional: bool = False) -> bool:
    """Whether the call needs a second argument or, if `optional`, can have one."""
    signature = inspect.signature(type(layer).__call__)

    def binds(count: int) -> bool:
        try:
            signature.bind(layer, *[None] * count)
        except TypeError:
            return False
        return True

    bisected = isinstance(layer, AbstractLayer) and layer.bisected
    return binds(2) and (optional or bisected or not binds(1))


def runnable(layer: Any, problem: Problem, on_device: bool = False) -> Runnable:
    """`layer` as the searches take it. `problem` has been through `on_host`."""
    if is_built_in(layer):
        layer = layer_on_host(layer).init(problem)
        return layer if runs_on_engine(layer) else OwnLayer(layer, on_device)
    check_not_traced(layer)
    return OwnLayer(layer, on_device)


def holds_jax_arrays(problem: Problem) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem))


def _widened(leaf: Any) -> Any:
    is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(float) if is_float else leaf


def _failure(error: RuntimeError, length: int) -> Solution:
    """What one of our layers inside the module would have given with `throw=False`."""
    for status in STATUSES[1:]:
        if message_of(status) in str(error):
            return Solution(np.full(length, np.nan), np.nan, status, False, np.nan)
    raise error
