"""The default back end: the working-set engine, with implicit derivatives."""

import equinox as eqx
import jax
import numpy as np

from .._arrays import is_traced
from ..engine.basis import padded
from ..engine.kkt import Basis
from ..engine.program import SHORTFALL, VIOLATION, Code, Program
from ..engine.solver import Outcome, Solver
from ..result import Solution
from . import host, implicit
from .protocol import Call, checked, float_type, host_program, solution, traced_program


def solve(call: Call) -> Solution:
    if is_traced(call):
        return _solve_traced(call, float_type(call))
    program = host_program(call)
    outcome = _run(program)
    code = checked(np.array(outcome.code), call[0].throw)
    x = outcome.x if outcome.ok else np.zeros(len(program.cost))
    value = program.cost @ x if program.budget is None else outcome.levels[VIOLATION]
    return solution(code, x, value, outcome.levels[SHORTFALL], float_type(call))


def differentiable(call: Call, code: jax.Array, basis: Basis, dtype: np.dtype) -> Solution:
    """The solution that the host found for `call`, as a differentiable function of `call`."""
    program = traced_program(call, code == Code.SUCCESSFUL.value)
    return solution(code, *implicit.outputs(call, program, basis), dtype)


def exported(program: Program, outcome: Outcome) -> tuple[np.ndarray, Basis]:
    """An outcome's code and basis, in shapes that depend on the program's alone."""
    basis = padded(program, outcome.basis)
    basis.z[: len(outcome.x)] = outcome.x
    return np.array(outcome.code), basis


def _run(program: Program) -> Outcome:
    # Data that overflows ends in a status, and must not spoil a batch with an exception.
    with np.errstate(all="ignore"):
        try:
            outcome = Solver().solve(program, with_basis=True)
        except (ArithmeticError, RuntimeError, ValueError):
            return Outcome(Code.FAILED)
    return outcome if np.isfinite(outcome.x).all() else Outcome(Code.FAILED)


@eqx.filter_jit
def _solve_traced(call: Call, dtype: np.dtype) -> Solution:
    blank = padded(traced_program(call), None)

    def solve_on_host(call: Call, _: list) -> list[tuple[np.ndarray, Basis]]:
        try:
            program = host_program(call)
        except ValueError:
            return [(np.array(Code.INVALID), blank)]
        return [exported(program, _run(program))]

    code, basis = host.call(solve_on_host, host.like((np.array(0), blank)), call)
    return differentiable(call, checked(code, call[0].throw), basis, dtype)
