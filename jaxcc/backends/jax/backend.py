"""The back end "jax": checks a call, solves it in plain JAX, and attaches the derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxcc.backends import precision
from jaxcc.backends.call import Call, call_on_host, checked, densified, float_type, masked, solution
from jaxcc.backends.solution import Solution
from jaxcc.backends.stacks import each
from jaxcc.model import Problem, replaced, widened
from jaxcc.model.arrays import check_size, is_traced
from jaxcc.numerics import ULP, Array
from jaxcc.numerics.quadratic import INDEFINITE, NOISE_ULPS, noise_of
from jaxcc.program import SHORTFALL, Block, Code, Program, Units, conditions_of
from jaxcc.program.lifting import without_supports
from jaxcc.runtime.fork import require_jax

from . import stages
from .balancing import find_units
from .centring import about_tail
from .frame import frame_of
from .implicit import differentiable
from .linearised import Linearised
from .polish import polished
from .raising import checked_unless_exported
from .safety import meets_risk_rows
from .translation import Translation

_MOST_FOLDED = 256
"""A constant with at most this many numbers is left for XLA to fold, which saves kernels. XLA folds
larger ones slowly, so they are masked, which hides that they are constant."""


def solve(call: Call) -> Solution:
    dtype, call = float_type(call), prepared(call)
    if is_staged(call):
        return _solve_traced(*eqx.partition(call.stacked(), _is_folded), dtype)
    call = call_on_host(call, thin=False).stacked()
    code, x, value, shortfall, inexact = evaluated(_outputs, call, dtype)
    return solution(checked(code, call.options.throw), x, value, shortfall, dtype, inexact)


def prepared(call: Call) -> Call:
    """The call with dense arrays. Raises a ValueError if this back end cannot take its problem."""
    require_jax('The back end "jax"')
    if call.stacks.members:
        # A step of ALSO-X's bisection comes stacked, and was prepared before that.
        return call
    return call._replace(problem=_supported(densified(call.problem, "jax")))


def is_staged(call: Call) -> bool:
    """Whether the call is traced, or is made under `jit` with constant inputs.

    Under `jit` even an operation on a constant gives a tracer, which `jnp.negative(0)` detects.
    """
    return is_traced(call, jnp.negative(0))


def evaluated(function: Callable[[Call], Any], call: Call, dtype: np.dtype) -> Any:
    """`function(call)`, compiled and run at once, for a call from `call_on_host`.

    Its values are concrete, so float64 can be switched on.
    """
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(eqx.filter_jit(function)(call))


def units_of(call: Call) -> Units:
    """The units in which this back end would solve the call's program."""
    return find_units(*_program(masked(call, _is_valid(call))))


def _supported(problem: Problem) -> Problem:
    if problem.integer is not None and problem.integer.any():
        raise ValueError(
            "problem has integers, which the back end 'jax' cannot branch on. Use backend='auto', "
            "or leave out integer to solve the relaxation."
        )
    for chance in problem.chance:
        conditions = conditions_of(chance)
        if conditions.needs_cone and conditions.order != 2:
            raise ValueError(
                f"norm is {chance.norm:g}; with A, the back end 'jax' takes 1, 2 or inf. "
                "Use backend='auto'."
            )
        pieces = len(chance.b0) + conditions.lifted
        check_size("the rows of the back end 'jax'", (pieces, max(pieces, len(chance.samples))))
    check_size("the normal equations of the back end 'jax'", problem.cost.shape * 2)
    return problem


def _is_folded(leaf: Array) -> bool:
    return leaf.size <= _MOST_FOLDED and not is_traced(leaf)


@eqx.filter_jit
def _solve_traced(constants: Call, others: Call, dtype: np.dtype) -> Solution:
    code, x, value, shortfall, inexact = _outputs(others, constants, others.options.throw)
    return solution(code, x, value, shortfall, dtype, inexact)


def _outputs(call: Call, constants: Call | None = None, throw: bool = False) -> tuple[Array, ...]:
    """The code, x, the value, the shortfall, and whether the derivatives are inexact.

    `constants` has the arrays that `call` lacks. They carry no derivatives, and so need no mask.
    """
    call, constants = precision.narrowed((call, constants))
    valid = _is_valid(jax.lax.stop_gradient(eqx.combine(constants, call)))
    call = masked(call, valid)
    # The solve sees no derivatives. They are attached to its solution afterwards.
    fixed = jax.lax.stop_gradient(call)
    program, spreads = _program(eqx.combine(constants, fixed))
    frame = frame_of(program, find_units(program, spreads), spreads, call.options.barrier)
    possible = ~_is_plainly_infeasible(program)
    run, translation = stages.solve(program, frame, valid & possible)
    system = Linearised(translation.form, run.point)
    optimum, confirmed, clear = polished(translation, run.task, system)
    safe = meets_risk_rows(program, frame, translation.columns_at(optimum))
    # A far sample widens the method's tolerances, so x then needs a confirmed active set.
    safe &= confirmed | ~system.has_far_sample
    unsafe = (run.code == Code.SUCCESSFUL.value) & ~safe
    cases = (~valid, Code.INVALID), (~possible, Code.INFEASIBLE), (unsafe, Code.FAILED)
    code = stages.first_of(cases, run.code)
    code = checked_unless_exported(code) if throw else code
    inexact = run.inexact | ~clear | translation.moves_outputs(system.doubtful)

    # The program is built again from the inputs that carry derivatives, which a failed solve does
    # not pass on. Its values are the same as before, so XLA computes them only once.
    ok = code == Code.SUCCESSFUL.value
    carrying = jax.tree.map(lambda own, held: jnp.where(ok, own, held), call, fixed)
    program = _program(eqx.combine(constants, carrying))[0]
    translation = Translation(program, frame, run.task, translation.x_at(optimum))
    u = differentiable(translation.form, translation.budget_bend, system, optimum)
    x, levels = translation.x_at(u), translation.levels_at(u)
    # This clips the value of x to its bounds, and leaves its derivative as it is.
    x += jax.lax.stop_gradient(jnp.clip(x, program.lower, program.upper) - x)
    return code, x, program.value(jnp, x, levels), levels[SHORTFALL], inexact


def _program(call: Call) -> tuple[Program, list[Array]]:
    """The program with its blocks centred by `about_tail`, and the spreads of their samples."""
    program = widened(call).program(jnp)
    blocks, spreads = zip(*(each(about_tail, block) for block in program.blocks), strict=True)
    program = program.with_blocks(blocks)
    # A constant norm term is a maximum, with a kink in w. As a variable, the barrier smooths it.
    return program.with_norm_variables() if call.options.barrier else program, list(spreads)


def _is_plainly_infeasible(program: Program) -> Bool[Array, ""]:
    def with_block(block: Block) -> Bool[Array, ""]:
        return program.with_blocks([block]).is_plainly_infeasible()

    return jnp.stack([each(with_block, block).any() for block in program.blocks]).any()


def _is_valid(call: Call) -> Bool[Array, ""]:
    """Whether the call's values are valid. The constructors cannot check values that are traced."""
    approximation, problem, budget, *_ = call
    finite = approximation, replaced(without_supports(problem), lower=None, upper=None, b_ub=None)
    tests = [jnp.isfinite(leaf) for leaf in jax.tree.leaves(finite)]
    tests += [~jnp.isnan(leaf) for leaf in jax.tree.leaves((problem.b_ub, budget))]
    tests += [problem.lower <= problem.upper, problem.lower < np.inf, problem.upper > -np.inf]
    for chance in problem.chance:
        tests += [chance.epsilon > 0, chance.epsilon < 1, chance.theta >= 0]
        if chance.support is not None:
            lower, upper = (side[..., None, :] for side in chance.support)
            tests += [lower <= chance.samples, chance.samples <= upper]
    if (slopes := approximation.slopes) is not None:
        tests += [slopes >= 0, slopes <= 1]
    if problem.quadratic is not None:
        tests.append(_is_semidefinite(problem.quadratic))
    return jnp.concatenate([test.ravel() for test in tests]).all()


def _is_semidefinite(matrix: Array) -> Bool[Array, ""]:
    """Whether a quadratic cost, a matrix or a diagonal, is positive semidefinite up to rounding."""
    if matrix.ndim == 1:
        return jnp.all(matrix >= -noise_of(matrix))
    # If every entry is a float32 number, the matrix is taken to have float32's rounding error.
    narrow = (matrix.astype(np.float32) == matrix).all()
    rounding = jnp.where(narrow, np.finfo(np.float32).eps, ULP)
    matrix = (matrix + matrix.T) / 2
    sizes = jnp.abs(matrix).max(1)
    # Rows that are all rounding noise are dropped. The rest are scaled to a unit diagonal and
    # shifted slightly, and Cholesky's factor of that is finite only if it is positive definite.
    kept = sizes > NOISE_ULPS * rounding * sizes.max()
    matrix *= kept * kept[:, None]
    diagonal = jnp.diag(matrix)
    lengths = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    shift = jnp.maximum(4 * len(matrix) * rounding, INDEFINITE)
    root = jnp.linalg.cholesky(matrix / lengths / lengths[:, None] + shift * jnp.eye(len(matrix)))
    return jnp.isfinite(root).all() & ((diagonal > 0) | ~kept).all()
