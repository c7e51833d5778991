"""Wraps a user's own layer for the methods, which can call it but cannot see its program."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.backends.solution import Solution, status_in
from jaxcc.model import Problem
from jaxcc.model.checks import check_shape
from jaxcc.numerics import Scalar


class OwnLayer(NamedTuple):
    """A user's Equinox module that maps a problem to a `Solution`.

    Attributes:
        name: The method's name in results.
        takes_budget: Whether the module takes a budget on the cost as its second argument. The
            methods then bisect over that budget.
        on_device: Whether the user's problem held JAX arrays. If so, the module gets JAX arrays
            too.
    """

    module: Any
    name: str
    takes_budget: bool
    on_device: bool

    def __call__(self, problem: Problem, budget: Scalar | None = None) -> Solution:
        """Calls the module in float64. If a jaxcc layer in it fails, the result has that status."""
        name = self.name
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


def _widened(leaf: Any) -> Any:
    is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(float) if is_float else leaf


def _failure(error: RuntimeError, length: int) -> Solution:
    """Converts the error of a jaxcc layer into the `Solution` that `throw=False` would give.

    Any other error is raised again.
    """
    if (status := status_in(error)) is None:
        raise error
    nan = np.array(np.nan)
    return Solution(np.full(length, nan), nan, status, np.array(False), nan)
