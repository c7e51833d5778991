"""The back end "cvxpylayers": the literal program, solved and differentiated by that library.

It cannot be traced, so it runs in a host callback, and its reverse pass in a second one.
"""

import functools
import threading
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .. import risk
from .._arrays import check_size, is_traced
from .._tail import Array
from ..engine.program import (
    LEVELS,
    SHORTFALL,
    TIE_BREAK,
    VIOLATION,
    Block,
    Code,
    Program,
    plainly_infeasible,
)
from ..engine.scaling import find_units, typical
from ..problem import ChanceConstraint
from ..result import Solution
from . import host, literal
from .protocol import Call, checked, float_type, host_program, solution, traced_program

_LOCK = threading.Lock()
"""CVXPY problems hold their parameters' values, so only one solve may use them at a time."""
_LIMITS = ("lower", "upper", "b_ub", "budget")


class Scales(NamedTuple):
    """Typical sizes of x, the rows, the cost, and each block's weighted margins and samples."""

    x: Array
    rows: Array
    cost: Array
    margins: Array
    samples: Array


class Shape(NamedTuple):
    """The part of a `literal.Form` that is known when tracing."""

    blocks: tuple[tuple, ...]
    has_budget: bool
    smoothed: bool
    elastic: bool


def solve(call: Call) -> Solution:
    dtype, throw = float_type(call), call[0].throw
    if is_traced(call):
        code, x, value, shortfall = _solve(call, throw)
        return solution(code, x, value, shortfall, dtype)
    host_program(call)
    with jax.enable_x64():
        code, x, value, shortfall = map(np.asarray, _solve(call, False))
    return solution(checked(code, throw), x, value, shortfall, dtype)


@eqx.filter_jit
def _solve(call: Call, throw: bool) -> tuple[Array, ...]:
    outline = traced_program(call)
    blocks = len(outline.blocks)
    rows = len(outline.b_ub) + len(outline.b_eq)
    blank = Scales(
        *(np.ones(shape) for shape in [outline.cost.shape, (rows,), (), (blocks,), (blocks,)])
    )
    code, scales = host.call(
        functools.partial(_inspect, blank), host.like((np.array(0), blank)), call
    )
    program = traced_program(call, code == 0)
    chances = jax.tree.map(lambda leaf: jnp.where(code == 0, leaf, 0.5), call[1].chance)
    forms = tuple((b.kind, b.order, b.threshold, b.level) for b in program.blocks)
    shape = Shape(forms, program.budget is not None, bool(program.smoothing), program.elastic)
    uncertain = [block.uncertain for block in program.blocks]
    solved, z, levels = _solve_literal(
        shape, _parameters(program, chances, scales), uncertain, code
    )
    code = checked(solved.astype(int), throw)
    x, levels = z * scales.x, levels * scales.margins.max()
    return code, x, levels[VIOLATION] if shape.has_budget else program.cost @ x, levels[SHORTFALL]


def _inspect(blank: Scales, call: Call, _: list) -> list[tuple[np.ndarray, Scales]]:
    try:
        program = host_program(call)
    except ValueError:
        return [(np.array(Code.INVALID), blank)]
    if plainly_infeasible(program):
        return [(np.array(Code.INFEASIBLE), blank)]
    units = find_units(program)
    margins = [
        typical(block.w * unit) for block, unit in zip(program.blocks, units.margins, strict=True)
    ]
    samples = [
        np.abs(block.samples).mean() + block.premium.min() or 1.0 for block in program.blocks
    ]
    return [
        (np.array(0), Scales(units.x, units.rows, *map(np.array, (units.cost, margins, samples))))
    ]


def _parameters(
    program: Program, chances: tuple[ChanceConstraint, ...], scales: Scales
) -> dict[str, Array]:
    """The arrays of `literal.Literal`, in units of their typical sizes."""
    ub, eq = jnp.split(scales.rows, [len(program.b_ub)])
    objective = scales.cost if program.budget is None else scales.margins.max()
    found = {
        "cost": program.cost * scales.x / scales.cost,
        "curvature": scales.x * jnp.sqrt(program.smoothing / objective),
        "lower": -program.lower / scales.x,
        "upper": program.upper / scales.x,
        "A_ub": _dense(program.A_ub) * scales.x / ub[:, None],
        "b_ub": program.b_ub / ub,
        "A_eq": _dense(program.A_eq) * scales.x / eq[:, None],
        "b_eq": program.b_eq / eq,
    }
    if program.budget is not None:
        found["spending"], found["budget"] = found["cost"][None], program.budget[None] / scales.cost
        found["leeway"] = scales.margins.max() / scales.cost
    for index, block in enumerate(program.blocks):
        own = _block_parameters(block, chances[index % len(chances)], scales, index)
        found |= {f"{name}{index}": value for name, value in own.items()}
    return found


def _block_parameters(
    block: Block, chance: ChanceConstraint, scales: Scales, index: int
) -> dict[str, Array]:
    unit, spread, size = scales.margins[index], scales.samples[index], len(block.samples)
    w, b0 = block.w / unit, block.b0
    if block.kind == "quantile":
        b0 -= jnp.where(block.uncertain, risk.worst_case_var(chance, block.counts / size), 0)
    found = {
        "a": w[:, None] * block.a * scales.x,
        "b0": w * b0,
        "relief": scales.margins.max() / unit,
    }
    if block.kind == "quantile":
        return found
    slopes = jnp.ones(size) if block.slopes is None else block.slopes
    sloped = slopes[:, None] * block.samples
    found |= {"slopes": slopes, "share": 1 / block.counts}
    if block.A is None:
        return found | {
            "values": w[:, None] * block.b @ sloped.T,
            "premium": block.premium * block.reach / unit,
        }
    A = (w[:, None, None] * spread * block.A).transpose(0, 2, 1).reshape(
        block.b.size, -1
    ) * scales.x
    return found | {
        "A": A,
        "b": w[:, None] * spread * block.b,
        "samples": sloped / spread,
        "premium": block.premium / spread,
    }


def _dense(matrix: Array) -> Array:
    check_size("A_ub or A_eq, which the back end 'cvxpylayers' makes dense,", matrix.shape)
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve_literal(
    shape: Shape, parameters: dict[str, Array], uncertain: list, code: Array
) -> tuple[Array, ...]:
    """The code as a float, and x and the levels in their units."""
    cost = parameters["cost"]
    shapes = host.like((np.zeros(()), np.zeros(cost.shape), np.zeros(LEVELS)))
    return host.call(
        functools.partial(_on_host, shape, False), shapes, (parameters, uncertain, code)
    )


def _forward(shape: Shape, *subject: Any) -> tuple[tuple, tuple]:
    return _solve_literal(shape, *subject), subject


def _backward(shape: Shape, subject: tuple, cotangents: tuple) -> tuple:
    function = functools.partial(_on_host, shape, True)
    return host.call(function, subject[0], subject, cotangents[1:]), None, None


_solve_literal.defvjp(_forward, _backward)


def _on_host(shape: Shape, reverse: bool, subject: tuple, queries: list) -> list:
    values, uncertain, code = subject
    values = {name: np.asarray(value, float) for name, value in values.items()}
    with _LOCK, jax.enable_x64():
        if not code:
            code, program, weights = _settle(shape, values, uncertain)
        if code:
            nothing = (np.array(code), np.zeros(len(values["cost"])), np.zeros(LEVELS))
            return [jax.tree.map(np.zeros_like, values) if reverse else nothing] * len(queries)
        factors = _factors(shape, weights)
        weighted = _weighted(shape, values, weights)
        inputs = [jnp.asarray(weighted[name]) for name in program.parameters]
        if not reverse:
            return [(np.array(0), *map(np.asarray, program.layer(*inputs)))]
        # diffcp's default, LSQR, stops at about four digits.
        small = program.problem.size_metrics.num_scalar_leq_constr < 1000
        layer = functools.partial(program.layer, solver_args={"mode": "dense" if small else "lsmr"})
        _, pull_back = jax.vjp(layer, *inputs)
        answers = []
        for query in queries:
            # diffcp takes a small cotangent for zero.
            size = max(np.abs(part).max() for part in query) or 1.0
            pulled = pull_back(tuple(jnp.asarray(part.astype(float) / size) for part in query))
            found = jax.tree.map(np.zeros_like, values)
            for name, gradient in zip(program.parameters, pulled, strict=True):
                if name in found:
                    found[name] = np.asarray(gradient) * size * factors.get(name, 1.0)
            answers.append(found)
        return answers


def _factors(shape: Shape, weights: np.ndarray) -> dict[str, float]:
    return {
        "cost": weights[0],
        "curvature": np.sqrt(weights[1 + VIOLATION if shape.has_budget else 0]),
    }


def _weighted(
    shape: Shape, values: dict[str, np.ndarray], weights: np.ndarray
) -> dict[str, np.ndarray]:
    factors = _factors(shape, weights)
    finite = {
        name: np.where(np.isfinite(value), value, 0) * factors.get(name, 1.0)
        for name, value in values.items()
    }
    return finite | {"goal": weights[1:]}


def _settle(
    shape: Shape, values: dict[str, np.ndarray], uncertain: list
) -> tuple[Code, literal.Literal, np.ndarray]:
    """The status, and the program and objective weights whose optimum is the layer's solution."""
    form = literal.Form(
        tuple((name, value.shape) for name, value in values.items()),
        tuple(
            (name, tuple(np.flatnonzero(np.isfinite(values[name]))))
            for name in _LIMITS
            if name in values
        ),
        tuple(
            literal.BlockForm._make((*block, tuple(mask)))
            for block, mask in zip(shape.blocks, uncertain, strict=True)
        ),
        shape.smoothed,
        relaxed=False,
    )
    goals, tied = np.eye(1 + LEVELS), form.blocks[-1].level == TIE_BREAK
    first = goals[1 + VIOLATION if shape.has_budget else 0]
    second = goals[1 + TIE_BREAK] if tied else None
    code, levels = literal.build(form).status(_weighted(shape, values, first))
    if code == Code.INFEASIBLE and shape.elastic:
        form, first, second = form._replace(relaxed=True), goals[1 + SHORTFALL], first
        code, levels = literal.build(form).status(_weighted(shape, values, first))
    program = literal.build(form)
    if code or second is None:
        return code, program, first
    target = first[1:] @ levels
    for faint in (1e-2, 1e-3, 1e-4, 1e-5):
        found, levels = program.status(_weighted(shape, values, first + faint * second))
        if not found and first[1:] @ levels <= target + 1e-8 * (1 + abs(target)):
            return code, program, first + faint * second
    return code, program, first
