"""The entry point of the default back end, which users call "auto".

A call that is not traced runs the engine directly. A traced call runs it through a callback, and
`implicit.py` attaches the derivatives.
"""

import equinox as eqx
import numpy as np

from jaxcc.backends import precision
from jaxcc.backends.call import Call, call_on_host, checked, float_type, solution, traced_program
from jaxcc.backends.crossing.calls import on_the_host
from jaxcc.backends.solution import Solution
from jaxcc.engine import Basis, Engine, padded
from jaxcc.model.arrays import is_traced
from jaxcc.program import SHORTFALL, Code

from . import implicit, memory


def solve(call: Call) -> Solution:
    if is_traced(call):
        return _solve_traced(call, precision.remainders(call), float_type(call))
    program = call_on_host(call).program(np)
    outcome = Engine().solve(program, with_basis=True)
    code = checked(np.array(outcome.code), call.options.throw)
    x = outcome.x if outcome.ok else np.zeros(len(program.cost))
    with np.errstate(over="ignore"):
        value = program.value(np, x, outcome.levels)
    inexact = outcome.basis is not None and outcome.basis.inexact
    return solution(code, x, value, outcome.levels[SHORTFALL], float_type(call), inexact)


def _solve_on_host(call: Call) -> tuple[np.ndarray, Basis, np.ndarray]:
    """The code, the basis in fixed shapes, and the ticket under which the program is kept."""
    outcome = memory.solve(program := call.program(np))
    basis = padded(program, outcome.basis)
    if outcome.ok:
        basis.z[: len(outcome.x)] = outcome.x
    return np.array(outcome.code), basis, memory.keep(program)


@eqx.filter_jit
def _solve_traced(call: Call, remainders: list, dtype: np.dtype) -> Solution:
    call = precision.narrowed(call)
    invalid = np.array(Code.INVALID), padded(traced_program(call), None), memory.NO_TICKET
    code, basis, ticket = on_the_host(_solve_on_host, invalid, call, remainders)
    code = checked(code, call.options.throw)
    program = traced_program(call, code == Code.SUCCESSFUL.value)
    outputs = implicit.outputs(call, program, basis, remainders, ticket)
    return solution(code, *outputs, dtype, basis.inexact)
