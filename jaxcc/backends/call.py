"""What every back end does before and after a solve: checks, masking, statuses and float types."""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.model import Module, Problem, check_not_nan, on_host, replaced, thinned, widened
from jaxcc.model.arrays import as_result, check_size, is_traced, namespace, result_type
from jaxcc.numerics import Array, Library, issparse
from jaxcc.program import Code, Program
from jaxcc.program.approximations import Approximation
from jaxcc.runtime.fork import jax_is_usable, require_jax

from .solution import STATUSES, LayerStatus, Solution, message_of
from .stacks import Stacks, in_stacks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """Those of a layer's options that say how its program is solved. See `CVaRLayer`."""

    backend: str = "auto"
    barrier: float = 0.0
    throw: bool = True


class Call(NamedTuple):
    """One call of a layer, as the back ends take it. It is a PyTree.

    Attributes:
        stacks: If the call is `stacked`, which constraints each of the problem's stands for.
    """

    approximation: Approximation
    problem: Problem
    budget: Array | None = None
    options: Options = Options()
    stacks: Stacks = Stacks()

    def stacked(self) -> "Call":
        """The call with its constraints of one shape in one stack."""
        if self.stacks.members or len(self.problem.chance) == 1:
            return self
        problem, stacks = in_stacks(self.problem)
        return self._replace(problem=problem, stacks=stacks)

    def without_problem(self) -> "Call":
        """The call with None for its problem, which changes less often than the other numbers."""
        return self._replace(problem=cast(Problem, None))

    def program(self, xp: Library) -> Program:
        """The call's program. In JAX its blocks are stacked as the constraints are."""
        if xp is not np and self.stacks.members:
            return self.stacks.program(self.approximation, self.problem, self.budget)
        return self.approximation.program(xp, self.stacks.unstacked(self.problem), self.budget)


class _HostStatus(type(LayerStatus.successful)):  # type: ignore[misc]
    """A status that compares in NumPy. Equinox's own run JAX, which can hang after a fork."""

    def __eq__(self, other: Any) -> Any:
        return np.bool_(LayerStatus[self] == LayerStatus[other])  # type: ignore[misc]

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)


def call_on_host(call: Call, thin: bool = True) -> Call:
    """The call in NumPy float64. Bad values raise a ValueError that names them."""
    problem = thinned(on_host(call.problem), keep_layout=True) if thin else on_host(call.problem)
    numbers = jax.tree.map(lambda leaf: np.array(leaf, np.float64), call.without_problem())
    return with_checked_numbers(numbers._replace(problem=problem))


def with_checked_numbers(call: Call) -> Call:
    """The call itself, once its weights, slopes and budget have been checked."""
    call.approximation.check_values()
    check_not_nan("budget", call.budget)
    return call


def masked(call: Call, ok: Array | bool) -> Call:
    """The call itself if `ok`, and otherwise the call with 0.5 for each of its numbers.

    The derivatives of a failed solve are then exactly zero, even where an input is NaN.
    """
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0.5), call)


def traced_program(call: Call, ok: Array | bool = True) -> Program:
    """The program of a `masked` call, in JAX."""
    return widened(masked(call, ok)).program(jnp)


def densified(problem: Problem, backend: str) -> Problem:
    """The problem with dense arrays for its sparse ones. `backend` is named if one is too large."""

    def made_dense(module: Module, *names: str) -> Module:
        fields = {name: value for name in names if issparse(value := getattr(module, name))}
        for name, value in fields.items():
            check_size(f"{name}, which the back end {backend!r} makes dense,", value.shape)
        return replaced(module, **{name: value.toarray() for name, value in fields.items()})

    constraints = tuple(made_dense(chance, "a", "b", "A") for chance in problem.chance)
    return replaced(made_dense(problem, "A_ub", "A_eq", "quadratic"), chance=constraints)


def float_type(call: Call) -> np.dtype:
    """The float type of a call's results. It also checks that a traced call may use JAX."""
    if is_traced(call):
        require_jax("A layer under jit, vmap or grad")
    return result_type([chance.samples for chance in call.problem.chance], call)


def checked(code: Array, throw: bool) -> Array:
    """The code of a solve. With `throw`, using it raises unless the solve succeeded."""
    if is_traced(code):
        messages = [message_of(status) for status in STATUSES]
        # The check is attached to a constant zero, since Equinox cannot attach it to a value that
        # varies over the devices of a `shard_map`.
        zero = jnp.zeros((), code.dtype)
        return code + eqx.branched_error_if(zero, code != 0, code, messages) if throw else code
    if throw and code != Code.SUCCESSFUL:
        raise eqx.EquinoxRuntimeError(message_of(STATUSES[int(code)]))
    return code


def solution(
    code: Array, x: Array, value: Array, shortfall: Array, dtype: np.dtype, inexact: Any = False
) -> Solution:
    """The `Solution` in the float type `dtype`. Its numbers are NaN unless the solve succeeded."""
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
