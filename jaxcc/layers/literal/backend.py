"""The back end "cvxpylayers": the literal program, solved and differentiated by other libraries.

They run on the host, in NumPy. JAX only carries derivatives from the literal program's parameters
to the caller's arrays.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.engine.formulation.preparation import centre_of
from jaxcc.engine.formulation.program import SHORTFALL, VIOLATION, Code, Program
from jaxcc.layers import host, precision
from jaxcc.layers.call import (
    Call,
    checked,
    densified,
    float_type,
    host_program,
    masked,
    solution,
    traced_program,
)
from jaxcc.layers.solution import Solution
from jaxcc.model.arrays import is_traced, namespace
from jaxcc.model.chance import probes_of
from jaxcc.model.checks import InvalidValue
from jaxcc.model.modules import replaced
from jaxcc.model.problem import ChanceConstraint, Problem, on_host, widened
from jaxcc.support import Array
from jaxcc.support.quadratic import cost_at

from .parameters import Parameters, literal_parameters
from .solve import Answer, checked_answer, no_answer, pull_back


class Known(NamedTuple):
    """What the reverse pass needs to pose the program again."""

    call: Call
    remainders: list[Array | None]
    answer: Answer


def solve(call: Call) -> Solution:
    dtype, call = float_type(call), call._replace(problem=densified(call.problem, "cvxpylayers"))
    if is_traced(call):
        return _solve_traced(call, precision.remainders(call), dtype)
    program, chances, _ = _on_host(call)
    code, x, levels, _ = checked_answer(program, chances)
    return _solution(program, checked(code, call.layer.throw), x, levels, dtype)


def _solution(program: Program, code: Array, x: Array, levels: Array, dtype: np.dtype) -> Solution:
    value = (
        cost_at(program, x, namespace(program.cost, x))
        if program.budget is None
        else levels[VIOLATION]
    )
    return solution(code, x, value, levels[SHORTFALL], dtype)


@eqx.filter_jit
def _solve_traced(call: Call, rests: list, dtype: np.dtype) -> Solution:
    call = precision.narrowed(call)
    zeros = [np.zeros(chance.b.shape[1]) for chance in call.problem.chance]
    invalid = no_answer(traced_program(call), Code.INVALID), zeros
    solve_on_host = functools.partial(_solve_on_host, invalid)
    answer, centres = host.call(solve_on_host, host.like(invalid), (call, rests))
    code = checked(answer.code, call.layer.throw)
    ok = code == Code.SUCCESSFUL.value
    layer, problem, budget = masked(call, ok)
    problem = _centred(widened(problem), centres, precision.of_samples(call, rests))
    program = traced_program(Call(layer, problem, budget))
    parameters = literal_parameters(
        jnp, _linearised(program, answer.x), problem.chance, answer.plan
    )
    # Under `shard_map`, what the reverse pass keeps comes back varying, so it must start so.
    call, rests, parameters = host.vary_with(answer.x, (call, rests, parameters))
    x, levels = _optimum(parameters, jax.lax.stop_gradient(Known(call, rests, answer)))
    return _solution(program, code, x, levels, dtype)


def _solve_on_host(
    invalid: tuple, subject: tuple[Call, list], _: list
) -> list[tuple[Answer, list]]:
    try:
        program, chances, centres = _on_host(precision.restored(*subject))
    except InvalidValue:
        return [invalid]
    return [(checked_answer(program, chances), centres)]


@jax.custom_vjp
def _optimum(parameters: Parameters, known: Known) -> tuple[Array, Array]:
    """The known x and levels, as a function of the literal program's parameters."""
    return known.answer.x, known.answer.levels


def _forward(parameters: Parameters, known: Known) -> tuple[tuple, tuple]:
    return _optimum(parameters, known), (parameters, known)


def _backward(kept: tuple, cotangents: tuple[Array, Array]) -> tuple[Parameters, None]:
    parameters, known = kept
    zeros = {name: np.zeros(value.shape) for name, value in parameters.items()}
    return host.call(functools.partial(_pull_back, zeros), parameters, known, cotangents), None


_optimum.defvjp(_forward, _backward)


def _pull_back(zeros: Parameters, known: Known, cotangents: list) -> list[Parameters]:
    if known.answer.code != Code.SUCCESSFUL:
        return [zeros] * len(cotangents)
    program, chances, _ = _on_host(precision.restored(known.call, known.remainders))
    pull = pull_back(program, chances, known.answer.plan)
    return [zeros | pull(*cotangent) for cotangent in cotangents]


def _on_host(call: Call) -> tuple[Program, tuple[ChanceConstraint, ...], list[np.ndarray]]:
    """The call's program and constraints about the centres of their samples, and those centres."""
    layer, problem, budget = call
    problem = on_host(problem)
    centres = [centre_of(probes_of(c), c.theta / c.epsilon) for c in problem.chance]
    with np.errstate(all="ignore"):
        problem = _centred(problem, centres, [None] * len(centres))
    return host_program(Call(layer, problem, budget), thin=False), problem.chance, centres


def _linearised(program: Program, x: Array) -> Program:
    """To first order, a change of the quadratic cost acts at x as one of the linear cost."""
    if program.quadratic is None:
        return program
    change = program.quadratic - jax.lax.stop_gradient(program.quadratic)
    slopes = change * x if change.ndim == 1 else (change @ x + x @ change) / 2
    budget = None if program.budget is None else program.budget + slopes @ x / 2
    return program._replace(cost=program.cost + slopes, budget=budget)


def _centred(problem: Problem, centres: list[Array], remainders: list[Array | None]) -> Problem:
    constraints = []
    for chance, centre, rest in zip(problem.chance, centres, remainders, strict=True):
        samples = chance.samples - centre if rest is None else chance.samples - centre + rest
        a = chance.a if chance.A is None else chance.a + chance.A @ centre
        constraints.append(replaced(chance, samples=samples, a=a, b0=chance.b0 + chance.b @ centre))
    return replaced(problem, chance=tuple(constraints))
