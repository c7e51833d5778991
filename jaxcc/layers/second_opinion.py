"""The back end "cvxpylayers": the literal program, solved and differentiated by other libraries.

They run on the host, in NumPy. JAX only carries derivatives from the literal program's parameters
to the caller's arrays.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced
from .._checks import InvalidValue
from .._tail import Array
from ..engine.program import SHORTFALL, VIOLATION, Code, Program
from ..problem import ChanceConstraint, on_host
from ..result import Solution
from . import host
from .literal_parameters import Parameters, literal_parameters
from .literal_solve import Answer, checked_answer, no_answer, pull_back
from .protocol import Call, checked, float_type, host_program, solution, traced_program


def solve(call: Call) -> Solution:
    dtype = float_type(call)
    if is_traced(call):
        return _solve_traced(call, dtype)
    program = host_program(call)
    code, x, levels, _ = checked_answer(program, _host_chances(call))
    return _solution(program, checked(code, call[0].throw), x, levels, dtype)


def _solution(program: Program, code: Array, x: Array, levels: Array, dtype: np.dtype) -> Solution:
    value = program.cost @ x if program.budget is None else levels[VIOLATION]
    return solution(code, x, value, levels[SHORTFALL], dtype)


@eqx.filter_jit
def _solve_traced(call: Call, dtype: np.dtype) -> Solution:
    invalid = no_answer(traced_program(call), Code.INVALID)

    def solve_on_host(call: Call, _: list) -> list[Answer]:
        try:
            program = host_program(call)
        except InvalidValue:
            return [invalid]
        return [checked_answer(program, _host_chances(call))]

    answer = host.call(solve_on_host, host.like(invalid), call)
    code = checked(answer.code, call[0].throw)
    ok = code == Code.SUCCESSFUL.value
    program = traced_program(call, ok)
    chances = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0.5), call[1].chance)
    parameters = literal_parameters(jnp, program, chances, answer.plan)
    # Under `shard_map`, what the reverse pass keeps comes back varying, so it must start so.
    known = jax.lax.stop_gradient((host.vary_with(answer.x, call), answer))
    x, levels = _optimum(host.vary_with(answer.x, parameters), known)
    return _solution(program, code, x, levels, dtype)


@jax.custom_vjp
def _optimum(parameters: Parameters, known: tuple[Call, Answer]) -> tuple[Array, Array]:
    """The known x and levels, as a function of the literal program's parameters."""
    return known[1].x, known[1].levels


def _forward(parameters: Parameters, known: tuple[Call, Answer]) -> tuple[tuple, tuple]:
    return _optimum(parameters, known), (parameters, known)


def _backward(kept: tuple, cotangents: tuple[Array, Array]) -> tuple[Parameters, None]:
    parameters, known = kept
    zeros = {name: np.zeros(value.shape) for name, value in parameters.items()}
    return host.call(functools.partial(_pull_back, zeros), parameters, known, cotangents), None


_optimum.defvjp(_forward, _backward)


def _pull_back(zeros: Parameters, known: tuple[Call, Answer], cotangents: list) -> list[Parameters]:
    call, answer = known
    if answer.code != Code.SUCCESSFUL:
        return [zeros] * len(cotangents)
    pull = pull_back(host_program(call), _host_chances(call), answer.plan)
    return [zeros | pull(*cotangent) for cotangent in cotangents]


def _host_chances(call: Call) -> tuple[ChanceConstraint, ...]:
    return on_host(call[1]).chance
