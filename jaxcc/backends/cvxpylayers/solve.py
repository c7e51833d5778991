"""Solves a posed program on the host, and checks the answer against the engine's.

The statuses of diffcp and its solver prove nothing, so the status is the engine's. The engine also
suggests units, and tells which limits are far away. Where a program is elastic or breaks ties, the
engine finds the weights of its two objectives; see `program/stages.py`. But x and its derivative
come from cvxpylayers and diffcp.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine import Engine, Outcome, Preparation
from jaxcc.numerics import Array, X, cost_at
from jaxcc.program import LEVELS, SHORTFALL, VIOLATION, Code, Program, Scales, Units, scales_of
from jaxcc.program.in_cvxpy import Numbers, rows_in_use
from jaxcc.program.stages import for_goal, rise
from jaxcc.program.statement import ridge, state
from jaxcc.program.units import is_no_limit
from jaxcc.settings import OPTIMAL

from .compiled import compiled
from .posing import Posing, as_posed, bounds_of, parameter_values

_FAR = 1e4
"""A limit with more relative slack than this at the engine's optimum is left out.

Its row would spoil the accuracy of an interior-point method.
"""


class Solved(NamedTuple):
    """The result of a solve: its `Code`, a value for each column, and how it was posed."""

    code: Int[Array, ""]
    z: Float[Array, " width"]
    plan: Posing


def unsolved(program: Program, code: Code) -> Solved:
    """A result with this code and placeholder numbers, in the shapes that a real result has."""
    width, height = program.layout.width, program.layout.height
    scales = Scales(np.ones(width), np.ones(height), np.ones(()))
    centres = tuple(np.zeros(block.samples.shape[1]) for block in program.blocks)
    rows, bounded, fixed = (np.zeros(shape, bool) for shape in (height, (2, width), width))
    goal, x = np.ones(1 + LEVELS), np.zeros(len(program.cost))
    plan = Posing(scales, centres, goal, np.zeros(LEVELS), rows, bounded, fixed, x)
    return Solved(np.array(code), np.zeros(width), plan)


# Overflow is reported as a status, so NumPy need not warn of it.
@np.errstate(all="ignore")
def checked_solve(given: Program) -> Solved:
    """Solves with the engine and then with diffcp, whose answer is returned if the two agree.

    That answer must also meet the limits that were left out for being far away.
    """
    if given.budget is not None and is_no_limit(given.budget, 0):
        given = given._replace(budget=np.array(np.inf))
    if not (reference := Engine().solve(given)).ok:
        return unsolved(given, reference.code)
    plan = _plan(given, reference)
    program = as_posed(given, plan)
    numbers = parameter_values(np, program, plan)
    finite = all(np.isfinite(value).all() for value in numbers.values())
    if not finite or (z := compiled(program, plan, numbers).solve(numbers)) is None:
        return unsolved(given, Code.FAILED)
    z, bounds = z * plan.scales.columns, bounds_of(np, program, plan)
    rows, columns = _slacks(program, plan, z)
    z = np.clip(z, *bounds)
    left_out = np.append(rows[~plan.rows[: len(rows)]], columns[~plan.bounded & ~plan.fixed])
    if (left_out >= 0).all() and _is_as_good(program, plan, z, reference):
        return Solved(np.array(Code.SUCCESSFUL), z, plan)
    return unsolved(given, Code.FAILED)


@np.errstate(all="ignore")
def pull_back(given: Program, plan: Posing) -> Callable[[np.ndarray], Numbers]:
    """The map from a cotangent of z to those of the program's `parameter_values`."""
    plan = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), plan)
    numbers = parameter_values(np, program := as_posed(given, plan), plan)
    pull = compiled(program, plan, numbers).pull_back(numbers)
    return lambda cotangent: pull(cotangent * plan.scales.columns)


def _plan(given: Program, reference: Outcome) -> Posing:
    """Chooses how to pose the program, given the engine's solution, `reference`."""
    prepare, layout, goal = Preparation(given), given.layout, reference.goal
    program = for_goal(prepare(given), goal.weights)
    scales = _scales(prepare(given), prepare.units, reference)
    least = goal.least_levels(scales.columns[layout.levels.part])
    plan = unsolved(given, Code.FAILED).plan._replace(scales=scales, centres=prepare.centres)
    plan = plan._replace(goal=goal.weights, least_levels=least, x=reference.x)
    z = np.concatenate([reference.x, reference.levels, np.zeros(layout.width - layout.levels.stop)])
    (rows, columns), (lower, upper) = _slacks(program, plan, z), bounds_of(np, program, plan)
    in_use = rows_in_use(state(np, program, {}), layout.height)
    in_use[: len(rows)] &= rows < _FAR
    bounded = (columns < _FAR) & (lower < upper)
    return plan._replace(rows=in_use, bounded=bounded, fixed=lower == upper)


def _scales(program: Program, units: Units, reference: Outcome) -> Scales:
    """The engine's units, capped so that one unit of no variable costs more than the optimum.

    Otherwise a large penalty that is never paid would hide the costs that are paid.
    """
    prices, x = np.abs(program.cost), reference.x
    spent = max(_spending(program, x), (prices * units.x).min(where=prices > 0, initial=units.cost))
    units = units._replace(x=np.minimum(units.x, spent / prices), cost=min(units.cost, spent))
    scales, weights = scales_of(np, program, units), reference.goal.weights
    terms = weights * np.append(units.cost, scales.columns[program.layout.levels.part])
    return scales._replace(cost=np.array(max(terms.max(), ridge(program, weights) * (x @ x) / 2)))


def _spending(program: Program, x: X) -> float:
    """The cost of x with each linear term in absolute value, so that none cancels another."""
    return float(cost_at(program._replace(cost=np.abs(program.cost) * np.sign(x)), x))


def _slacks(program: Program, plan: Posing, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative slacks at z of the polyhedron's rows and the budget, and of the bounds.

    Each slack is divided by its unit plus the sizes of its terms. An equality's slack is zero.
    """
    layout, (columns, units, _), x = program.layout, plan.scales, z[: len(program.cost)]
    rows = np.zeros(layout.budget_row.stop)
    budget = np.inf if program.budget is None else program.budget
    sizes = units[layout.ub_rows.part] + abs(program.A_ub) @ np.abs(x)
    rows[layout.ub_rows.part] = (program.b_ub - program.A_ub @ x) / sizes
    rows[-1] = (budget - cost_at(program, x)) / (units[len(rows) - 1] + _spending(program, x))
    return rows, np.array([[1], [-1]]) * (z - bounds_of(np, program, plan)) / (columns + np.abs(z))


def _is_as_good(program: Program, plan: Posing, z: np.ndarray, reference: Outcome) -> bool:
    """Whether z has the engine's objective value and, if the program is relaxed, its shortfall."""
    layout, tolerance = program.layout, OPTIMAL
    levels, units = z[layout.levels.part], plan.scales.columns[layout.levels.part]
    if reference.goal.shortfall:
        if abs(rise(reference.levels[SHORTFALL], levels[SHORTFALL], units[SHORTFALL])) > tolerance:
            return False
        # On a cone, the second objective moves with the square root of the first one's error.
        tolerance **= 0.5
    points = (reference.x, reference.levels), (z[layout.x.part], levels)
    wanted, found = (program.value(np, x, v) + program.smoothing * (x @ x) / 2 for x, v in points)
    spent = plan.scales.rows[layout.budget_row.start] + _spending(program, reference.x)
    unit = spent if program.budget is None else units[VIOLATION]
    return bool(abs(rise(wanted, found, unit)) <= tolerance)
