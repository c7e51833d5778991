"""The back end "jax": checks a call, solves it in plain JAX, and attaches the derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxcc.engine.formulation.program import SHORTFALL, VIOLATION, Code, Program
from jaxcc.layers import precision
from jaxcc.layers.call import (
    Call,
    call_on_host,
    checked,
    densified,
    float_type,
    solution,
    traced_program,
)
from jaxcc.layers.raising import checked_unless_exported
from jaxcc.layers.solution import Solution
from jaxcc.model.arrays import check_size, is_traced
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.support import TOLERANCES, ULP, Array
from jaxcc.support.fork import require_jax
from jaxcc.support.quadratic import cost_at, noise_of

from . import stages
from .building import Builder
from .centring import about_tail
from .implicit import differentiable
from .linearised import Linearised
from .polish import polished
from .safety import meets_risk_rows
from .units import Units, find_units


def solve(call: Call) -> Solution:
    dtype, call = float_type(call), prepared(call)
    if is_staged(call):
        return _solve_traced(call, dtype)
    code, x, value, shortfall, inexact = evaluated(_outputs, call, dtype)
    return solution(checked(code, call.layer.throw), x, value, shortfall, dtype, inexact)


def prepared(call: Call) -> Call:
    require_jax('The back end "jax"')
    return call._replace(problem=densified(_supported(call.problem), "jax"))


def is_staged(call: Call) -> bool:
    """Under `jit`, even what is computed from constants is traced."""
    return is_traced(call, jnp.negative(0))


def evaluated(function: Callable[[Call], Any], call: Call, dtype: np.dtype) -> Any:
    """Outside the transformations, where a bad value can be named, and float64 can be kept."""
    call = call_on_host(call, thin=False)
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(eqx.filter_jit(function)(call))


def units_of(call: Call) -> Units:
    return find_units(*_program(call, _is_valid(call)))


def _supported(problem: Problem) -> Problem:
    if problem.integer is not None and problem.integer.any():
        raise ValueError(
            "problem has integers, which the back end 'jax' cannot branch on. Use backend='auto', "
            "or leave out integer to solve the relaxation."
        )
    for chance in problem.chance:
        count, width = chance.b.shape[-2:]
        if chance.A is not None and width > 1 and chance.norm not in (1, 2, np.inf):
            raise ValueError(
                f"norm is {chance.norm:g}; with A, the back end 'jax' takes 1, 2 or inf. "
                "Use backend='auto'."
            )
        pieces = count * (1 if chance.A is None else 1 + width)
        check_size("the rows of the back end 'jax'", (pieces, max(pieces, len(chance.samples))))
    check_size("the normal equations of the back end 'jax'", problem.cost.shape * 2)
    return problem


@eqx.filter_jit
def _solve_traced(call: Call, dtype: np.dtype) -> Solution:
    code, x, value, shortfall, inexact = _outputs(call, call.layer.throw)
    return solution(code, x, value, shortfall, dtype, inexact)


def _outputs(call: Call, throw: bool = False) -> tuple[Array, ...]:
    """The code, x, the value, the shortfall, and whether the derivatives are inexact."""
    call, barrier = precision.narrowed(call), call.layer.barrier
    fixed = jax.lax.stop_gradient(call)
    valid = _is_valid(fixed)
    program, spreads = _program(fixed, valid)
    units, possible = find_units(program, spreads), ~_is_plainly_infeasible(program)
    answer = stages.solve(program, units, barrier, valid & possible)
    builder = Builder(program, units, answer.task, barrier)
    system = Linearised(builder.form, answer.point)
    optimum, confirmed, clear = polished(builder, answer.task, system)
    point = builder.x_at(optimum), builder.levels_at(optimum), builder.thresholds_at(optimum)
    safe = meets_risk_rows(program, units, *point)
    # A far sample widens the method's tolerances, so x then needs a confirmed active set.
    safe &= confirmed | ~system.has_far_sample
    unsafe = (answer.code == Code.SUCCESSFUL.value) & ~safe
    codes = [each.value for each in (Code.INVALID, Code.INFEASIBLE, Code.FAILED)]
    code = jnp.select([~valid, ~possible, unsafe], codes, answer.code)
    code = checked_unless_exported(code) if throw else code
    inexact = answer.inexact | ~clear | builder.moves_x(system.doubtful)

    program = _program(call, code == Code.SUCCESSFUL.value)[0]
    builder = Builder(program, units, answer.task, barrier, optimum)
    u = differentiable(builder.form, builder.budget_bend, system, optimum)
    x, levels = builder.x_at(u), builder.levels_at(u)
    x += jax.lax.stop_gradient(jnp.clip(x, program.lower, program.upper) - x)
    value = cost_at(program, x, jnp) if program.budget is None else levels[VIOLATION]
    return code, x, value, levels[SHORTFALL], inexact


def _program(call: Call, ok: Bool[Array, ""]) -> tuple[Program, list[Array]]:
    """The program with each block `about_tail`, and the spreads of the blocks' samples."""
    program = traced_program(call, ok)
    blocks, spreads = zip(*map(about_tail, program.blocks), strict=True)
    return program._replace(blocks=blocks), list(spreads)


def _is_valid(call: Call) -> Bool[Array, ""]:
    """What the constructors check, for values that they could not see."""
    layer, problem, budget = call
    finite = layer, replaced(problem, lower=None, upper=None, b_ub=None)
    tests = [jnp.isfinite(leaf) for leaf in jax.tree.leaves(finite)]
    tests += [~jnp.isnan(leaf) for leaf in jax.tree.leaves((problem.b_ub, budget))]
    tests += [problem.lower <= problem.upper, problem.lower < np.inf, problem.upper > -np.inf]
    for chance in problem.chance:
        tests += [chance.epsilon > 0, chance.epsilon < 1, chance.theta >= 0]
    if (slopes := getattr(layer, "slopes", None)) is not None:
        tests += [slopes >= 0, slopes <= 1]
    if problem.quadratic is not None:
        tests.append(_is_semidefinite(problem.quadratic))
    return jnp.concatenate([test.ravel() for test in tests]).all()


def _is_semidefinite(matrix: Array) -> Bool[Array, ""]:
    if matrix.ndim == 1:
        return (matrix >= -noise_of(matrix)).all()
    # Up to the rounding of its entries, which is float32's if they all are such numbers.
    narrow = (matrix.astype(np.float32) == matrix).all()
    rounding = jnp.where(narrow, np.finfo(np.float32).eps, ULP)
    matrix = (matrix + matrix.T) / 2
    sizes = jnp.abs(matrix).max(1)
    kept = sizes > TOLERANCES.noise_ulps * rounding * sizes.max()
    matrix *= kept * kept[:, None]
    diagonal = jnp.diag(matrix)
    lengths = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    shift = jnp.maximum(TOLERANCES.entry_ulps * len(matrix) * rounding, TOLERANCES.indefinite)
    root = jnp.linalg.cholesky(matrix / lengths / lengths[:, None] + shift * jnp.eye(len(matrix)))
    return jnp.isfinite(root).all() & ((diagonal > 0) | ~kept).all()


def _is_plainly_infeasible(program: Program) -> Bool[Array, ""]:
    """A side of −∞, or more zero slopes than θ = 0 allows unsafe samples."""
    tests = [(side == -np.inf).any() for side in jax.tree.leaves((program.b_ub, program.budget))]
    for block in program.blocks:
        if block.slopes is not None:
            too_many = (block.slopes == 0).sum() > block.counts[0]
            tests.append(too_many & (block.premium[0] == 0) & block.uncertain.any())
    return jnp.stack(tests).any()
