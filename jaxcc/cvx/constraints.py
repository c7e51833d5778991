"""Chance constraints for a model of your own in CVXPY.

Each function takes a `ChanceConstraint` and an affine expression for x, and returns a list of
constraints. A solver's optimum lies on the boundary, to its tolerance: to have it certified, pass
a `margin` a little above that tolerance, by which every condition must then hold.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcc import risk
from jaxcc.bounds.exact_form import exact_program, lacks_exact_form
from jaxcc.engine import Meter, NoConstants
from jaxcc.engine.integer.exact import Incumbent, MixedInteger
from jaxcc.engine.worst_samples import worst_samples
from jaxcc.layers.base import approximation_of
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.model import ChanceConstraint, Problem, as_number, most_unsafe, on_host
from jaxcc.model.arrays import namespace
from jaxcc.model.checks import check_shape
from jaxcc.numerics import Array, sparse
from jaxcc.program import LEVELS, Program, Scales
from jaxcc.program.approximations import Approximation, bonferroni_block
from jaxcc.program.in_cvxpy import Numbers, constraints_of, norm_bound, numbers_of, rows_in_use
from jaxcc.program.lifting import lifted, without_supports
from jaxcc.program.statement import column_bounds, state

from .copies import forget_compiled_forms, ids_used, reserve_ids


class Constraints(list):
    """CVXPY constraints, DPP in one parameter that carries the weights.

    Attributes:
        parameter: The `cvxpy.Parameter`, which starts at the weights that were given.
        parameter_value: Maps weights to the parameter's value, differentiably in JAX.
    """

    def __init__(
        self, rows: Iterable, parameter: cp.Parameter, parameter_value: Callable[[Any], Array]
    ):
        super().__init__(rows)
        self.parameter, self.parameter_value = parameter, parameter_value

    def __deepcopy__(self, memo: dict) -> "Constraints":
        rows, parameter = copy.deepcopy((list(self), self.parameter), memo)
        for row in rows:
            forget_compiled_forms(row)
        return Constraints(rows, parameter, self.parameter_value)

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return vars(self), ids_used()

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        vars(self).update(state[0])
        reserve_ids(state[1])


def cvar(chance: ChanceConstraint, x: Any, w: Any = None, *, margin: float = 0.0) -> Constraints:
    """The worst-case CVaR constraint. Its parameter is `w`, scaled so that the largest is 1."""
    problem, x = _alone(chance, x, margin)
    parameter_value = functools.partial(_scaling_factors, problem)
    scale = cp.Parameter(len(chance.b0), nonneg=True, value=parameter_value(w))
    problem, x, limits = _with_multipliers(problem, x)
    # The program is stated at w = 1. The parameter then multiplies each coefficient that is
    # proportional to w.
    program = Approximation(log_weights=np.zeros(scale.size)).program(np, problem)
    program = program.with_norm_variables()
    (block,), (place,), numbers = program.blocks, program.layout.places, _numbers(program)
    owners = sparse.owners(block.conditions.pattern_of_g)
    weighted: list = [(place.y_rows, "w", np.s_[:]), (place.norm_rows, "sides", np.s_[:])]
    weighted += (place.g_rows, "w", owners), (place.risk_rows, "fixed", np.s_[:, None])
    for span, name, index in weighted:
        if span.size and (span.start, name) in numbers:
            numbers[span.start, name] = cp.multiply(scale[index], numbers[span.start, name])
    pairs = {}
    if not len(owners):
        # An optimal t is at most each condition's ⌈εN⌉-th smallest margin, so samples with larger
        # margins need no row.
        worst = worst_samples(block.conditions.b, block.samples, math.ceil(block.counts[0]))
        pairs[0] = np.zeros((scale.size, len(block.samples)), bool)
        np.put_along_axis(pairs[0], worst.samples, True, 1)
    return Constraints(_rows(program, numbers, x, pairs) + limits, scale, parameter_value)


def bonferroni(
    chance: ChanceConstraint, x: Any, weights: Any = None, *, margin: float = 0.0
) -> Constraints:
    """The Bonferroni approximation, in which each condition may fail with its share ε_m of ε.

    Its parameter is each condition's worst-case value-at-risk η_m or, where `A` is given, its ε_m.
    """
    problem, x = _alone(chance, x, margin)
    parameter_value = functools.partial(_bonferroni_levels, problem)
    parameter = cp.Parameter(len(chance.b0), value=np.asarray(parameter_value(weights)))
    # Without `A`, the parameter already allows for a support.
    problem = without_supports(problem) if chance.A is None else problem
    problem, x, limits = _with_multipliers(problem, x)
    program = Approximation("bonferroni").program(np, problem)
    (block,), (place,), numbers = program.blocks, program.layout.places, _numbers(program)
    if block.groups:
        # A risk row has −ε_m N as the factor of t, and θN as that of β.
        size, row = len(block.samples), place.risk_rows.start
        numbers[row, "t"] = -size * parameter
        numbers[row, "beta"] = np.full(block.groups, size * problem.chance[0].theta)
    else:
        numbers[place.floor_rows.start, "sides"] = cp.multiply(-1.0 * block.uncertain, parameter)
    return Constraints(_rows(program, numbers, x, {}) + limits, parameter, parameter_value)


def exact(
    chance: ChanceConstraint, x: Any, *, lower: Any = None, upper: Any = None, margin: float = 0.0
) -> list:
    """The chance constraint itself, with binary variables (Propositions 1 and 2).

    With `A`, its constants come from the bounds `lower` and `upper` on x, which it also imposes.
    """
    problem, x = _alone(chance, x, margin, lower=lower, upper=upper)
    if chance.support is not None and chance.theta > 0:
        raise ValueError(
            "chance has a support, which this form cannot use; expected support=None or theta = 0. "
            "jaxcc.solve takes any such problem."
        )
    if lacks_exact_form(problem.chance[0]):
        raise ValueError(
            "No exact form is known for M > 1 conditions with A and theta > 0; expected A=None, "
            "one condition or theta = 0. jaxcc.solve takes any such problem."
        )
    program = exact_program(problem)
    try:
        mip = MixedInteger(program, [most_unsafe(problem.chance[0])], Incumbent(), Meter())
    except NoConstants:
        raise ValueError(
            "lower and upper leave x unbounded, or nearly so; expected bounds of the size of x, "
            "since chance has A."
        ) from None
    # z holds the mixed-integer program's columns, each divided by its scale.
    scales = mip.solver.column_scales
    model, matrix = mip.solver.scaled(), mip.matrix()
    z = cp.Variable(len(model.cost))
    low, high = np.isfinite(model.bounds)
    limited = ~model.equal & np.isfinite(model.sides)
    rows = [z[mip.layout.x.part] == cp.multiply(1 / scales[mip.layout.x.part], x)]
    rows += [z[low] >= model.bounds[0, low], z[high] <= model.bounds[1, high]]
    rows.append(matrix[model.equal] @ z == model.sides[model.equal])
    rows += [matrix[limited] @ z <= model.sides[limited]] if limited.any() else []
    if len(mip.integers):
        rows.append(z[mip.integers] == cp.Variable(len(mip.integers), boolean=True))
    for cone in mip.solver.outer.each:
        g = cp.multiply(scales[cone.directions] / scales[cone.beta], z[cone.directions])
        rows.append(norm_bound(g, cone.order, z[cone.beta]))
    return rows


def _alone(
    chance: ChanceConstraint, x: Any, margin: float, **bounds: Any
) -> tuple[Problem, cp.Expression]:
    """Checks the arguments, and returns a `Problem` with only this constraint, and x as a vector.

    The problem's cost is zero, and `margin` is subtracted from its `b0`.
    """
    x = cp.hstack(x) if isinstance(x, list | tuple) else x
    if not isinstance(x, cp.Expression) or not x.is_affine() or x.ndim > 1:
        raise ValueError(f"x is {x!r}; expected an affine CVXPY expression of shape (L,).")
    x = cp.reshape(x, (x.size,), order="C")
    if not isinstance(chance, ChanceConstraint):
        raise ValueError(f"chance is a {type(chance).__name__}; expected one ChanceConstraint.")
    if chance.a is not None:
        check_shape("x", x, chance.a.shape[1:], "(L,)")
    margin = as_number("margin", margin, "a number ≥ 0", least=0)
    lowered = eqx.tree_at(lambda c: c.b0, chance, np.asarray(chance.b0, float) - margin)
    return on_host(Problem(np.zeros(x.size), lowered, **bounds)), x


def _with_multipliers(problem: Problem, x: cp.Expression) -> tuple[Problem, cp.Expression, list]:
    """The problem without its support, x with the multipliers for it, and their bounds."""
    wider = lifted(problem)
    if not len(upper := wider.upper[x.size :]):
        return wider, x, []
    multipliers, capped = cp.Variable(len(upper)), np.isfinite(upper)
    limits = [multipliers >= 0] + ([multipliers[capped] <= upper[capped]] if capped.any() else [])
    return wider, cp.hstack([x, multipliers]), limits


def _scaling_factors(problem: Problem, w: Any) -> Float[Array, " M"]:
    """The value of `cvar`'s parameter for the weights `w`."""
    approximation = approximation_of(CVaRLayer(_no_parameter("w", w)), problem)
    return approximation.program(namespace(approximation), problem).blocks[0].w


def _bonferroni_levels(problem: Problem, weights: Any) -> Float[Array, " M"]:
    """The value of `bonferroni`'s parameter for these weights: η_m, or with `A`, ε_m."""
    chance = problem.chance[0]
    shares = BonferroniLayer(_no_parameter("weights", weights)).init(problem).weights
    epsilons = chance.epsilon * shares
    quantiles = bonferroni_block(np, chance).kind == "quantile"
    return risk.worst_case_var(chance, epsilons) if quantiles else epsilons


def _no_parameter(name: str, weights: Any) -> Any:
    if isinstance(weights, cp.Expression):
        raise ValueError(
            f"{name} is a CVXPY expression; expected numbers. Use the result's `parameter`."
        )
    return weights


def _numbers(program: Program) -> Numbers:
    """The coefficients of the program's terms, unscaled, so that they are in the user's units."""
    ones = Scales(np.ones(program.layout.width), np.ones(program.layout.height), 1.0)
    return numbers_of(np, state(np, program, {}), ones)


def _rows(program: Program, numbers: Numbers, x: cp.Expression, pairs: dict) -> list[cp.Constraint]:
    """The program's constraints in CVXPY, on a new variable z whose first part equals x.

    The weights multiply z and never x, so the constraints are DPP even if x has parameters.
    """
    layout, statement = program.layout, state(np, program, {})
    z = cp.Variable(layout.width)
    lower, upper = column_bounds(np, program, False, np.full(LEVELS, -np.inf))
    rows = constraints_of(statement, numbers, z, rows_in_use(statement, layout.height), pairs)
    return [z[layout.x.part] == x, z[lower == upper] == 0, *rows]
