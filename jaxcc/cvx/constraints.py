"""Chance constraints for a model of your own in CVXPY.

Each function takes a `ChanceConstraint` and an affine expression for x, and returns a list of
constraints. A solver's optimum lies on the boundary, to its tolerance: to have it certified, pass
a `margin` a little above that tolerance, by which every condition must then hold.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcc import risk
from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.engine.formulation.program import Block
from jaxcc.engine.formulation.quantiles import worst_samples
from jaxcc.engine.integer.big_m import NoConstants
from jaxcc.engine.integer.exact import Known, MixedInteger
from jaxcc.engine.meter import Meter
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.layers.literal.program import norm_rows
from jaxcc.model.arrays import namespace
from jaxcc.model.checks import as_number, check_shape
from jaxcc.model.problem import ChanceConstraint, Problem, on_host
from jaxcc.search.bounds_with_A import exact_layer
from jaxcc.search.methods.exact import obstacle
from jaxcc.support import Array, sparse
from jaxcc.support.arithmetic import norms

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
    block = formulate(np, CVaRLayer(), problem).blocks[0]
    scale = cp.Parameter(len(block.b0), nonneg=True, value=parameter_value(w))
    y, g, rows = _lifted(block, x)
    if len(live := np.flatnonzero(block.uncertain)):
        t, beta = cp.Variable(), cp.Variable()
        if block.A is None:
            # An optimal t is at most each condition's ⌈εN⌉-th margin, so no later one is below it.
            values, samples = (v[live] for v in worst_samples(block, math.ceil(block.counts[0])))
            used, slots = np.unique(samples.ravel(), return_inverse=True)
            s, owners = cp.Variable(len(used), nonneg=True), live.repeat(values.shape[1])
            rows.append(s[slots] >= t - cp.multiply(scale[owners], values.ravel() + y[owners]))
            rows.append(cp.multiply(scale[live], norms(np, block.b, block.order)[live]) <= beta)
        else:
            s = cp.Variable(len(block.samples), nonneg=True)
            for m in live:
                rows.append(s >= t - scale[m] * (g[m].samples @ g[m].entries + y[m]))
                rows += norm_rows(scale[m] * g[m].entries, block.order, beta)
        rows.append(cp.sum(s) / block.counts[0] + block.premium[0] * beta <= t)
    return Constraints(rows, scale, parameter_value)


def bonferroni(
    chance: ChanceConstraint, x: Any, weights: Any = None, *, margin: float = 0.0
) -> Constraints:
    """Each condition with its share of ε.

    Its parameter is each condition's η or, where `A` is given, its ε_m.
    """
    problem, x = _alone(chance, x, margin)
    chance = problem.chance[0]
    block = formulate(np, BonferroniLayer(), problem).blocks[0]
    parameter_value = functools.partial(_bonferroni_levels, problem)
    parameter = cp.Parameter(len(block.b0), value=np.asarray(parameter_value(weights)))
    y, g, rows = _lifted(block, x)
    live = np.flatnonzero(block.uncertain)
    if chance.A is None:
        rows += [y[live] >= parameter[live]] if len(live) else []
        return Constraints(rows, parameter, parameter_value)
    for m in live:
        t, beta, s = cp.Variable(), cp.Variable(), cp.Variable(len(block.samples), nonneg=True)
        rows += [s >= t - g[m].samples @ g[m].entries - y[m]]
        rows += norm_rows(g[m].entries, block.order, beta)
        rows.append(cp.sum(s) / s.size + float(chance.theta) * beta <= parameter[m] * t)
    return Constraints(rows, parameter, parameter_value)


def exact(
    chance: ChanceConstraint, x: Any, *, lower: Any = None, upper: Any = None, margin: float = 0.0
) -> list:
    """The chance constraint itself, with binary variables (Propositions 1 and 2).

    With `A`, its constants come from the bounds `lower` and `upper` on x, which it also imposes.
    """
    problem, x = _alone(chance, x, margin, lower=lower, upper=upper)
    if reason := obstacle(problem):
        raise ValueError(reason)
    program = formulate(np, *exact_layer(problem))
    try:
        mip = MixedInteger(program, [most_unsafe(problem.chance[0])], Known(), Meter())
    except NoConstants:
        raise ValueError(
            "lower and upper leave x unbounded, or nearly so; expected bounds of the size of x, "
            "since chance has A."
        ) from None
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
    for cone in mip.cones:
        g = cp.multiply(scales[cone.directions] / scales[cone.beta], z[cone.directions])
        rows += norm_rows(g, cone.order, z[cone.beta])
    return rows


def _alone(
    chance: ChanceConstraint, x: Any, margin: float, **bounds: Any
) -> tuple[Problem, cp.Expression]:
    """The constraint, less the margin, as a problem without a cost; and x as a vector."""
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


def _scaling_factors(problem: Problem, w: Any) -> Float[Array, " M"]:
    layer = CVaRLayer(_no_parameter("w", w))
    return formulate(namespace(layer), layer, problem).blocks[0].w


def _bonferroni_levels(problem: Problem, weights: Any) -> Float[Array, " M"]:
    chance = problem.chance[0]
    shares = BonferroniLayer(_no_parameter("weights", weights)).init(problem).weights
    epsilons = chance.epsilon * shares
    return risk.worst_case_var(chance, epsilons) if chance.A is None else epsilons


def _no_parameter(name: str, weights: Any) -> Any:
    if isinstance(weights, cp.Expression):
        raise ValueError(
            f"{name} is a CVXPY expression; expected numbers. Use the result's `parameter`."
        )
    return weights


class _Direction(NamedTuple):
    """The entries of one condition's g, and the columns of the samples that they multiply."""

    entries: cp.Expression
    samples: Float[np.ndarray, "N n"]


def _lifted(block: Block, x: cp.Expression) -> tuple[cp.Variable, list[_Direction], list]:
    """Variables for the offsets and directions, which keep products DPP whatever x holds."""
    y, certain = cp.Variable(len(block.b0)), np.flatnonzero(~block.uncertain)
    rows = [y == block.b0 - cp.Constant(block.a) @ x] + ([y[certain] >= 0] if len(certain) else [])
    if block.A is None:
        return y, [], rows
    g, columns = (
        cp.Variable(block.b.size),
        sparse.along_columns(block.b, np.arange(block.b.shape[1])),
    )
    rows.append(g == sparse.stored(block.b) - cp.Constant(block.A) @ x)
    parts = itertools.starmap(slice, itertools.pairwise(sparse.row_starts(block.b)))
    return y, [_Direction(g[part], block.samples[:, columns[part]]) for part in parts], rows
