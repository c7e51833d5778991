"""The entry point of the default back end, which users call "auto".

A call that is not traced runs the engine directly. A traced call runs it through a callback, and
`implicit.py` attaches the derivatives.
"""

import functools

import equinox as eqx
import numpy as np

from jaxcc.backends import precision
from jaxcc.backends.call import Call, call_on_host, checked, float_type, solution, traced_program
from jaxcc.backends.crossing.calls import on_the_host
from jaxcc.backends.solution import Solution
from jaxcc.backends.stacks import Stacks
from jaxcc.engine import Basis, Engine, padded
from jaxcc.model.arrays import is_traced
from jaxcc.program import SHORTFALL, Code

from . import implicit, memory


def solve(call: Call) -> Solution:
    if is_traced(call):
        dtype, call = float_type(call), call.stacked()
        return _solve_traced(call, precision.remainders(call), dtype)
    program = call_on_host(call).program(np)
    outcome = Engine().solve(program, with_basis=True)
    code = checked(np.array(outcome.code), call.options.throw)
    x = outcome.x if outcome.ok else np.zeros(len(program.cost))
    with np.errstate(over="ignore"):
        value = program.value(np, x, outcome.levels)
    inexact = outcome.basis is not None and outcome.basis.inexact
    return solution(code, x, value, outcome.levels[SHORTFALL], float_type(call), inexact)


def _solve_on_host(stacks: Stacks, call: Call) -> tuple[np.ndarray, Basis, np.ndarray]:
    """The code, the basis in fixed shapes, and the ticket under which the program is kept."""
    outcome = memory.solve(program := call.program(np))
    basis = padded(program, outcome.basis)
    if outcome.ok:
        basis.z[: len(outcome.x)] = outcome.x
    return np.array(outcome.code), _in_stacks(basis, stacks), memory.keep(program)


def _in_stacks(basis: Basis, stacks: Stacks) -> Basis:
    return basis._replace(pieces=stacks.joined(basis.pieces), centres=stacks.joined(basis.centres))


@eqx.filter_jit
def _solve_traced(call: Call, remainders: list, dtype: np.dtype) -> Solution:
    call = precision.narrowed(call)
    stacks, program = call.stacks, traced_program(call)
    blank = padded(program.with_blocks(stacks.outlines(program.blocks)), None)
    invalid = np.array(Code.INVALID), _in_stacks(blank, stacks), memory.NO_TICKET
    run = functools.partial(_solve_on_host, stacks)
    code, basis, ticket = on_the_host(run, invalid, call, remainders)
    code = checked(code, call.options.throw)
    program = traced_program(call, code == Code.SUCCESSFUL.value)
    outputs = implicit.outputs(call, program, basis, remainders, ticket)
    return solution(code, *outputs, dtype, basis.inexact)
