"""The entry point of the back end "cvxpylayers", which solves the program with all of its rows.

cvxpylayers and diffcp solve and differentiate it on the host, in NumPy. JAX only applies the chain
rule from the program's parameters to the caller's arrays.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.backends import precision
from jaxcc.backends.call import (
    Call,
    call_on_host,
    checked,
    densified,
    float_type,
    solution,
    traced_program,
)
from jaxcc.backends.crossing import callback
from jaxcc.backends.crossing.callback import vary_with
from jaxcc.backends.crossing.calls import on_the_host
from jaxcc.backends.solution import Solution
from jaxcc.model.arrays import is_traced, namespace
from jaxcc.numerics import Array
from jaxcc.program import SHORTFALL, Code, Program
from jaxcc.program.in_cvxpy import Numbers

from .posing import as_posed, parameter_values
from .solve import Solved, checked_solve, pull_back, unsolved


class _Kept(NamedTuple):
    """What the reverse pass needs to pose the program again."""

    call: Call
    remainders: list[Array | None]
    solved: Solved


def solve(call: Call) -> Solution:
    dtype, call = float_type(call), _dense(call)
    if is_traced(call):
        return _solve_traced(call, precision.remainders(call), dtype)
    code, z, _ = checked_solve(program := call_on_host(call, thin=False).program(np))
    return _solution(program, checked(code, call.options.throw), z, dtype)


def _dense(call: Call) -> Call:
    return call._replace(problem=densified(call.problem, "cvxpylayers"))


def _solution(program: Program, code: Array, z: Array, dtype: np.dtype) -> Solution:
    x, levels = z[program.layout.x.part], z[program.layout.levels.part]
    value = program.value(namespace(program.cost, x), x, levels)
    return solution(code, x, value, levels[SHORTFALL], dtype)


@eqx.filter_jit
def _solve_traced(call: Call, remainders: list, dtype: np.dtype) -> Solution:
    call = precision.narrowed(call)
    invalid = unsolved(traced_program(call), Code.INVALID)
    solved = on_the_host(_solve_on_host, invalid, call, remainders)
    code = checked(solved.code, call.options.throw)
    program = as_posed(traced_program(call, code == Code.SUCCESSFUL.value), solved.plan)
    restored = precision.with_sample_remainders(program, call, remainders)
    linearised = _linearised(restored, solved.z[: len(program.cost)])
    numbers = parameter_values(jnp, linearised, solved.plan)
    # Under `shard_map`, the values saved for the reverse pass come back marked as varying over the
    # devices. They must be marked so from the start, or their types would not match.
    call, remainders, numbers = vary_with(solved.z, (call, remainders, numbers))
    z = _optimum(numbers, jax.lax.stop_gradient(_Kept(call, remainders, solved)))
    return _solution(program, code, z, dtype)


def _solve_on_host(call: Call) -> Solved:
    return checked_solve(_dense(call).program(np))


@jax.custom_vjp
def _optimum(numbers: Numbers, kept: _Kept) -> Float[Array, " width"]:
    """The z that the host found, with derivatives in the program's parameters, `numbers`."""
    return kept.solved.z


def _forward(numbers: Numbers, kept: _Kept) -> tuple[Array, tuple[Numbers, _Kept]]:
    return _optimum(numbers, kept), (numbers, kept)


def _backward(residuals: tuple[Numbers, _Kept], cotangent: Array) -> tuple[Numbers, None]:
    numbers, kept = residuals
    zeros = {name: np.zeros(value.shape) for name, value in numbers.items()}
    return callback.call(functools.partial(_pull_back, zeros), numbers, kept, cotangent), None


_optimum.defvjp(_forward, _backward)


def _pull_back(zeros: Numbers, kept: _Kept, cotangents: list[np.ndarray]) -> list[Numbers]:
    """On the host, the parameters' cotangents for each cotangent of z. A failure gives zeros."""
    if kept.solved.code != Code.SUCCESSFUL:
        return [zeros] * len(cotangents)
    call = call_on_host(precision.restored(kept.call, kept.remainders), thin=False)
    pull = pull_back(call.program(np), kept.solved.plan)
    return [zeros | pull(cotangent) for cotangent in cotangents]


def _linearised(program: Program, x: Array) -> Program:
    """The program with the derivative of its quadratic cost Q moved into the linear cost.

    To first order, a change dQ acts at x as if the cost had changed by dQ·x and the budget had
    grown by ½ xᵀ dQ x.
    """
    if program.quadratic is None:
        return program
    change = program.quadratic - jax.lax.stop_gradient(program.quadratic)
    slopes = change * x if change.ndim == 1 else (change @ x + x @ change) / 2
    budget = None if program.budget is None else program.budget + slopes @ x / 2
    return program._replace(cost=program.cost + slopes, budget=budget)
