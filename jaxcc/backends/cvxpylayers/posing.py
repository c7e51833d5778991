"""Poses a program for cvxpylayers: in units, and with the objective that the engine settled on."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import Array, Library, square_root
from jaxcc.numerics.quadratic import symmetric
from jaxcc.program import SHORTFALL, Program, Scales, centred, with_integers_held
from jaxcc.program.in_cvxpy import Numbers, constraints_of, excess_of, numbers_of
from jaxcc.program.stages import for_goal
from jaxcc.program.statement import column_bounds, objective, quantile_floors, state

_WHOLE = -1
"""The row number in the key of a `Numbers` array that belongs to no row, such as the cost."""


class Posing(NamedTuple):
    """How a program is posed. The reverse pass poses it in the same way.

    Attributes:
        centres: For each block, what is taken from its samples.
        goal: The objective's weights on the cost and on each level.
        least_levels: Where the levels stop falling.
        rows, bounded: Which rows, and which lower and upper bounds, are written.
        fixed: Which columns are held by an equality, since two bounds would leave no interior.
        x: The engine's optimum, whose integers are kept.
    """

    scales: Scales
    centres: tuple[Float[Array, " K"], ...]
    goal: Float[Array, " 4"]
    least_levels: Float[Array, " 3"]
    rows: Bool[Array, " height"]
    bounded: Bool[Array, "2 width"]
    fixed: Bool[Array, " width"]
    x: Float[Array, " L"]


def as_posed(program: Program, plan: Posing) -> Program:
    """The program with centred samples, and with only the blocks that its goal needs."""
    return for_goal(program.with_blocks(map(centred, program.blocks, plan.centres)), plan.goal)


def bounds_of(xp: Library, program: Program, plan: Posing) -> Float[Array, "2 width"]:
    """The lower and the upper bound of every column, with the integers fixed at the engine's."""
    held = with_integers_held(program, plan.x, xp)
    return xp.stack(column_bounds(xp, held, plan.goal[1 + SHORTFALL] > 0, plan.least_levels))


def parameter_values(xp: Library, program: Program, plan: Posing) -> Numbers:
    """The values of the CVXPY parameters, in units, for a program that has come from `as_posed`.

    They are computed in NumPy for a solve, and in JAX for their derivatives.
    """
    layout, (columns, rows, unit) = program.layout, plan.scales
    linear, weight, ridge = objective(xp, program, plan.goal)
    bounds = xp.where(plan.bounded | plan.fixed, bounds_of(xp, program, plan), 0)
    x_units = columns[layout.x.part]
    found = {"cost": linear * columns / unit, "bounds": bounds / columns}
    if program.smoothing:
        found["ridge"] = x_units * xp.sqrt(ridge / unit)
    if program.quadratic is not None:
        share = weight / unit if program.budget is None else 1 / rows[layout.budget_row.start]
        found["root"] = _root(xp, program.quadratic) * x_units * xp.sqrt(share)
    numbers = numbers_of(xp, state(xp, program, quantile_floors(xp, program)), plan.scales)
    return numbers | {(_WHOLE, name): value for name, value in found.items()}


def _root(xp: Library, quadratic: Array) -> Float[Array, "L L"]:
    """An F for which FᵀF is the quadratic cost, in NumPy.

    In JAX it is all zeros, since only derivatives are needed there and none goes through F.
    """
    root = np.zeros((len(quadratic),) * 2)
    if xp is np:
        own = square_root(symmetric(quadratic))
        root[: own.shape[0]] = own.toarray()
    return root


def posed(program: Program, plan: Posing, parameters: Numbers) -> tuple[cp.Problem, cp.Variable]:
    """The CVXPY problem with these parameters, and its variable z."""
    layout, statement = program.layout, state(np, program, {})
    z, used = cp.Variable(layout.width), plan.rows.copy()
    cost, bounds = parameters[_WHOLE, "cost"], parameters[_WHOLE, "bounds"]
    ridge, root = parameters.get((_WHOLE, "ridge")), parameters.get((_WHOLE, "root"))
    x, minimised, rows = z[layout.x.part], cost @ z, []
    if ridge is not None:
        minimised += cp.sum_squares(cp.multiply(ridge, x)) / 2
    if root is not None and not statement.budget:
        minimised += cp.sum_squares(root @ x) / 2
    elif root is not None and statement.budget and used[layout.budget_row.start]:
        rows.append(excess_of(statement.budget, parameters, z) + cp.sum_squares(root @ x) / 2 <= 0)
        used[layout.budget_row.start] = False
    below, above, fixed = map(np.flatnonzero, (*plan.bounded, plan.fixed))
    rows += [z[below] >= bounds[0, below]] if len(below) else []
    rows += [z[above] <= bounds[1, above]] if len(above) else []
    rows += [z[fixed] == (bounds[0, fixed] + bounds[1, fixed]) / 2] if len(fixed) else []
    rows += constraints_of(statement, parameters, z, used)
    return cp.Problem(cp.Minimize(minimised), rows), z
