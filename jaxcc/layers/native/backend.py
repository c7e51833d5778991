"""The default back end: the engine, with implicit derivatives."""

import functools

import equinox as eqx
import numpy as np

from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.program import SHORTFALL, VIOLATION, Code
from jaxcc.engine.sensitivity.kkt import Basis
from jaxcc.engine.sensitivity.padding import padded
from jaxcc.layers import host, precision
from jaxcc.layers.call import (
    Call,
    checked,
    float_type,
    host_program,
    solution,
    traced_program,
)
from jaxcc.layers.crossing import Crossing, crossed, to_cross
from jaxcc.layers.formulation import formulate
from jaxcc.layers.solution import Solution
from jaxcc.model.arrays import is_traced
from jaxcc.model.checks import InvalidValue
from jaxcc.support.quadratic import cost_at

from . import implicit, memory


def solve(call: Call) -> Solution:
    if is_traced(call):
        return _solve_traced(call, precision.remainders(call), float_type(call))
    program = host_program(call)
    outcome = Engine().solve(program, with_basis=True)
    code = checked(np.array(outcome.code), call.layer.throw)
    x = outcome.x if outcome.ok else np.zeros(len(program.cost))
    with np.errstate(over="ignore"):
        value = cost_at(program, x) if program.budget is None else outcome.levels[VIOLATION]
    inexact = outcome.basis is not None and outcome.basis.inexact
    return solution(code, x, value, outcome.levels[SHORTFALL], float_type(call), inexact)


def _solve_on_host(blank: Basis, subject: Crossing, _: list) -> list[tuple]:
    try:
        program = formulate(np, *crossed(subject))
    except InvalidValue:
        return [(np.array(Code.INVALID), blank, memory.NO_TICKET)]
    outcome = memory.solve(program)
    basis = padded(program, outcome.basis)
    if outcome.ok:
        basis.z[: len(outcome.x)] = outcome.x
    return [(np.array(outcome.code), basis, memory.keep(program))]


@eqx.filter_jit
def _solve_traced(call: Call, rests: list, dtype: np.dtype) -> Solution:
    call = precision.narrowed(call)
    blank = padded(traced_program(call), None)
    solve_on_host = functools.partial(_solve_on_host, blank)
    shapes = host.like((np.array(0), blank, memory.NO_TICKET))
    code, basis, ticket = host.call(solve_on_host, shapes, to_cross(call, rests))
    code = checked(code, call.layer.throw)
    program = traced_program(call, code == Code.SUCCESSFUL.value)
    outputs = implicit.outputs(call, program, basis, rests, ticket)
    return solution(code, *outputs, dtype, basis.inexact)
