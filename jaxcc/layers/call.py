"""What every back end does before and after a solve: checks, masking, statuses and float types."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import issparse

from jaxcc.engine.formulation.program import Code, Program
from jaxcc.model.arrays import as_result, check_size, is_traced, namespace, result_type
from jaxcc.model.checks import check_not_nan
from jaxcc.model.modules import Module, replaced
from jaxcc.model.problem import Problem, on_host, widened
from jaxcc.model.thinning import thinned
from jaxcc.support import Array
from jaxcc.support.fork import jax_is_usable, require_jax

from .formulation import formulate, layer_on_host
from .solution import STATUSES, LayerStatus, Solution, message_of


class Call(NamedTuple):
    layer: Any
    problem: Problem
    budget: Array | None = None


class _HostStatus(type(LayerStatus.successful)):  # type: ignore[misc]
    """A status that compares in NumPy. Equinox's own run JAX, which can hang after a fork."""

    def __eq__(self, other: Any) -> Any:
        return np.bool_(LayerStatus[self] == LayerStatus[other])  # type: ignore[misc]

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)


def call_on_host(call: Call, thin: bool = True) -> Call:
    """The call in NumPy float64. Bad values raise a ValueError."""
    layer, problem, budget = call
    check_not_nan("budget", budget)
    budget = None if budget is None else np.asarray(budget, np.float64)
    problem = thinned(on_host(problem), keep_layout=True) if thin else on_host(problem)
    return Call(layer_on_host(layer), problem, budget)


def host_program(call: Call, thin: bool = True) -> Program:
    return formulate(np, *call_on_host(call, thin))


def masked(call: Call, ok: Array | bool) -> Call:
    """Unless `ok`, harmless numbers stand in for the call's own.

    Derivatives are then exactly zero, even where an input is NaN.
    """
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0.5), call)


def traced_program(call: Call, ok: Array | bool = True) -> Program:
    """The program of a `masked` call, in JAX."""
    return formulate(jnp, *widened(masked(call, ok)))


def densified(problem: Problem, backend: str) -> Problem:
    """For a back end that has no sparse arrays."""

    def made_dense(module: Module, *names: str) -> Module:
        fields = {name: value for name in names if issparse(value := getattr(module, name))}
        for name, value in fields.items():
            check_size(f"{name}, which the back end {backend!r} makes dense,", value.shape)
        return replaced(module, **{name: value.toarray() for name, value in fields.items()})

    constraints = tuple(made_dense(chance, "a", "b", "A") for chance in problem.chance)
    return replaced(made_dense(problem, "A_ub", "A_eq", "quadratic"), chance=constraints)


def float_type(call: Call) -> np.dtype:
    """The type of a call's results. Back ends ask before they compile anything."""
    if is_traced(call):
        require_jax("A layer under jit, vmap or grad")
    return result_type([chance.samples for chance in call.problem.chance], call)


def checked(code: Array, throw: bool) -> Array:
    """The code of a solve. With `throw`, using it raises unless the solve succeeded."""
    if is_traced(code):
        messages = [message_of(status) for status in STATUSES]
        # The check rides on a constant, since it cannot carry what varies under `shard_map`.
        zero = jnp.zeros((), code.dtype)
        return code + eqx.branched_error_if(zero, code != 0, code, messages) if throw else code
    if throw and code != Code.SUCCESSFUL:
        raise eqx.EquinoxRuntimeError(message_of(STATUSES[int(code)]))
    return code


def solution(
    code: Array, x: Array, value: Array, shortfall: Array, dtype: np.dtype, inexact: Array = False
) -> Solution:
    # Under `grad` without `jit` the code is concrete, and the rest is traced.
    ok, xp = code == Code.SUCCESSFUL.value, namespace(code, x, value, shortfall)
    if is_traced(code):
        status = STATUSES[0]
        for index in range(1, len(STATUSES)):
            status = LayerStatus.where(code == index, STATUSES[index], status)
    else:
        status = STATUSES[int(code)]
        if not jax_is_usable():
            status = _HostStatus(np.asarray(code, np.int32), LayerStatus)
    x, value, shortfall = (as_result(xp.where(ok, v, np.nan), dtype) for v in (x, value, shortfall))
    ok, inexact = (as_result(flag, np.dtype(bool)) for flag in (ok, ok & inexact))
    return Solution(x, value, status, ok, shortfall, inexact)
