"""Solves a literal program on the host, and checks the answer against the engine's.

The libraries' statuses are no proof, so the status is the engine's. Its optimum also suggests units
and tells which limits are far away, but x and the derivative are the libraries' own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.convex import Outcome
from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.preparation import prepared_quadratic, probes_of, true_limits
from jaxcc.engine.formulation.program import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Code, Program
from jaxcc.engine.formulation.units import find_units, typical
from jaxcc.model.problem import ChanceConstraint
from jaxcc.support import TOLERANCES, Array
from jaxcc.support.quadratic import cost_at

from .cone_program import ConeProgram, compiled
from .parameters import Parameters, Plan, Scales, literal_parameters
from .program import BlockForm, Form

_TOLERANCE = 1e-6
"""How far, relatively, an answer may be from the engine's optimal value."""
_SECOND_TOLERANCE = _TOLERANCE**0.5
"""The same for a second objective, which in a cone moves with the root of the first one's error."""
_FAR = 1e4
"""A limit with more relative slack gets no row, which would spoil an interior point's accuracy."""
_FAINT = (1e-2, 1e-3, 1e-4, 1e-5)
"""Weights for a second objective. A small enough one picks among the optima of the first."""
_UNCHANGED = 1e-8
"""How much, relatively, a second objective may worsen the first."""
_COST, *_LEVEL = np.eye(1 + LEVELS)
"""The goals that weigh the cost alone, and each level alone."""


class Answer(NamedTuple):
    code: Int[Array, ""]
    x: Float[Array, " L"]
    levels: Float[Array, " 3"]
    plan: Plan


def no_answer(program: Program, code: Code) -> Answer:
    """Harmless numbers, in shapes that depend on the program's alone."""
    length, blocks = len(program.cost), len(program.blocks)
    rows = len(program.b_ub) + len(program.b_eq)
    scales = Scales(*(np.ones(shape) for shape in (length, rows, (), blocks, blocks)))
    sizes = {"lower": length, "upper": length, "b_ub": len(program.b_ub), "budget": 1}
    near = {name: np.zeros(size, bool) for name, size in sizes.items()}
    plan = Plan(scales, near, np.array(False), np.ones(1 + LEVELS), np.zeros(length))
    return Answer(np.array(code), np.zeros(length), np.zeros(LEVELS), plan)


# Data that overflows ends in a status.
@np.errstate(all="ignore")
def checked_answer(program: Program, chances: tuple[ChanceConstraint, ...]) -> Answer:
    program = program._replace(**true_limits(program))
    if program.budget is not None and program.budget >= TOLERANCES.no_limit:
        program = program._replace(budget=np.array(np.inf))
    reference = Engine().solve(program._replace(elastic=False))
    if relaxed := program.elastic and reference.code == Code.INFEASIBLE:
        reference = Engine().solve(program)
    if not reference.ok:
        return no_answer(program, reference.code)
    scales = _scales(program, reference.x)
    near = {name: slack < _FAR for name, slack in _slacks(program, scales, reference.x).items()}
    if program.integer is not None:
        near |= {name: near[name] & ~program.integer for name in ("lower", "upper")}
    first = _COST if program.budget is None else _LEVEL[VIOLATION]
    second = _LEVEL[TIE_BREAK] if program.blocks[-1].level_kind == TIE_BREAK else None
    if relaxed:
        first, second = _LEVEL[SHORTFALL], first

    def attempt(goal: Float[np.ndarray, " 4"]) -> Answer:
        return _attempt(program, chances, Plan(scales, near, np.array(relaxed), goal, reference.x))

    best = attempt(first)
    if best.code == Code.SUCCESSFUL and second is not None:
        target = first[1:] @ best.levels
        allowed = target + _UNCHANGED * (scales.margins.max() + abs(target))
        for faint in _FAINT:
            found = attempt(first + faint * second)
            if found.code == Code.SUCCESSFUL and first[1:] @ found.levels <= allowed:
                best = found
                break
    if best.code == Code.SUCCESSFUL and _as_good(program, best, reference):
        return best
    return no_answer(program, Code.FAILED)


@np.errstate(all="ignore")
def pull_back(
    program: Program, chances: tuple[ChanceConstraint, ...], plan: Plan
) -> Callable[[np.ndarray, np.ndarray], Parameters]:
    """The map from cotangents of an answer's x and levels to those of the parameters."""
    plan = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), plan)
    parameters, scales = literal_parameters(np, program, chances, plan), plan.scales
    pull = _cone_program(program, plan, parameters).pull_back(parameters)
    return lambda x, levels: pull(x * scales.x, levels * scales.margins.max())


def _scales(program: Program, optimum: Float[np.ndarray, " L"]) -> Scales:
    probes = list(map(probes_of, program.blocks))
    units = find_units(program._replace(quadratic=prepared_quadratic(program)), probes)
    pairs = zip(program.blocks, units.margins, strict=True)
    margins = [typical(block.w * unit) for block, unit in pairs]
    premiums = (block.premium.min() for block in program.blocks)
    samples = [np.abs(own).mean() + each or 1.0 for own, each in zip(probes, premiums, strict=True)]
    # A penalty that is never paid must not hide the costs that are, so no unit costs more than all.
    prices = np.abs(program.cost)
    cheapest = (prices * units.x).min(where=prices > 0, initial=units.cost)
    spent = max(_spending(program, optimum), cheapest)
    x, cost = np.minimum(units.x, spent / prices), min(units.cost, spent)
    if program.budget is None:
        cost = max(cost, _ridge(program, optimum))
    return Scales(x, units.rows, *map(np.array, (cost, margins, samples)))


def _spending(program: Program, x: Float[np.ndarray, " L"]) -> float:
    """The cost, with the sizes of its linear terms."""
    return float(cost_at(program._replace(cost=np.abs(program.cost) * np.sign(x)), x))


def _ridge(program: Program, x: Float[np.ndarray, " L"]) -> float:
    return float((program.smoothing * x) @ x / 2)


def _slacks(program: Program, scales: Scales, x: Float[np.ndarray, " L"]) -> dict[str, np.ndarray]:
    """What x leaves of each limit, as a share of one unit plus the row's terms."""
    sizes, budget = np.abs(x), np.inf if program.budget is None else program.budget
    rows = scales.rows[: len(program.b_ub)] + abs(program.A_ub) @ sizes
    spending = scales.cost + _spending(program, x)
    return {
        "lower": (x - program.lower) / (scales.x + sizes),
        "upper": (program.upper - x) / (scales.x + sizes),
        "b_ub": (program.b_ub - program.A_ub @ x) / rows,
        "budget": np.array([budget - cost_at(program, x)]) / spending,
    }


def _attempt(program: Program, chances: tuple[ChanceConstraint, ...], plan: Plan) -> Answer:
    """The solver's point, if it is feasible."""
    parameters, scales = literal_parameters(np, program, chances, plan), plan.scales
    if not all(np.isfinite(value).all() for value in parameters.values()):
        return no_answer(program, Code.FAILED)
    point = _cone_program(program, plan, parameters).solve(parameters)
    x, levels = point.x * scales.x, point.levels * scales.margins.max()
    whole = np.zeros(len(x), bool) if program.integer is None else program.integer
    inside = np.clip(x, program.lower, program.upper)
    slacks = _slacks(program, scales, np.where(whole, inside, x))
    far = np.concatenate([slack[~plan.near[name]] for name, slack in slacks.items()])
    if point.feasible and (far >= 0).all():
        return Answer(np.array(Code.SUCCESSFUL), np.where(whole, plan.held, inside), levels, plan)
    return no_answer(program, Code.FAILED)


def _as_good(program: Program, answer: Answer, reference: Outcome) -> bool:
    """Whether the answer has the engine's objective value and, if relaxed, its shortfall."""

    def objective(found: Answer | Outcome) -> float:
        value = cost_at(program, found.x) if program.budget is None else found.levels[VIOLATION]
        return value + _ridge(program, found.x)

    def close(found: float, wanted: float, unit: float, tolerance: float) -> bool:
        return bool(abs(found - wanted) <= tolerance * (unit + abs(wanted)))

    scales = answer.plan.scales
    unit = margin = scales.margins.max()
    if program.budget is None:
        unit = scales.cost + _spending(program, reference.x)
    objectives = objective(answer), objective(reference)
    if not answer.plan.relaxed:
        return close(*objectives, unit, _TOLERANCE)
    shortfalls = answer.levels[SHORTFALL], reference.levels[SHORTFALL]
    return close(*shortfalls, margin, _TOLERANCE) and close(*objectives, unit, _SECOND_TOLERANCE)


def _cone_program(program: Program, plan: Plan, parameters: Parameters) -> ConeProgram:
    shapes = tuple((name, value.shape) for name, value in parameters.items())
    rows = plan.near if program.integer is None else plan.near | {"held": program.integer}
    limits = tuple((k, tuple(np.flatnonzero(rows[k]).tolist())) for k in sorted(rows))
    blocks = tuple(
        BlockForm(b.kind, b.order, b.threshold, b.level_kind, tuple(b.uncertain))
        for b in program.blocks
    )
    return compiled(Form(shapes, limits, blocks, bool(program.smoothing), bool(plan.relaxed)))
