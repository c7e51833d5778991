"""The entry points that return decisions. Each checks its arguments, and then delegates."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcc.backends.solution import Solution
from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.certificate import Certificate, judge
from jaxcc.layers.base import AbstractLayer, normalized_layer
from jaxcc.layers.own import (
    check_is_layer,
    holds_jax_arrays,
    is_built_in,
    method_name,
    runs_on_engine,
    takes_budget,
)
from jaxcc.methods.gradient_descent import DEFAULT_STEPS, Tuning
from jaxcc.model import InvalidValue, Problem, aligned, as_floats, check_not_nan, field_of, on_host
from jaxcc.model.arrays import as_exact_floats
from jaxcc.model.checks import check_shape
from jaxcc.model.problem import check_is_problem, normalized
from jaxcc.search import Effort
from jaxcc.solving.batches import map_members
from jaxcc.solving.comparison import Comparison, run_comparison
from jaxcc.solving.conflicts import with_conflicts
from jaxcc.solving.recipe import Recipe, check_method, checked_gap, checked_time_limit
from jaxcc.solving.result import Result, Status, nothing_found
from jaxcc.solving.strictness import with_ties_named


def solve(
    problem: Problem,
    method: str | eqx.Module = "auto",
    *,
    tune: bool = False,
    time_limit: float | None = None,
    gap: float | None = None,
) -> Result:
    """Finds a certified decision.

    Args:
        problem: What to solve.
        method: "auto" searches for the best decision, and proves how near to the best it is. The
            others are "cvar", "bonferroni", "also_x", "also_x_sharp", "slopes" and "exact". It may
            also be a layer: any Equinox module that maps a problem to a `Solution`.
        tune: Whether to tune the weights of an approximation. "slopes" and "auto" then also start
            from the tuned decisions, unless each solve is long. Without it, "auto" does so only
            where that tends to pay.
        time_limit: In seconds. Every solver stops within a second of it.
        gap: The relative gap at which a search, or a program with integers, may stop. With a
            `time_limit` as well, "auto" goes on until it reaches one of the two.
    """
    check_method(method)
    recipe = Recipe(method, tune, checked_gap(gap))
    effort = Effort.from_now(checked_time_limit(time_limit), recipe.gap)
    result = recipe.run(problem, effort)
    if result.status == Status.infeasible:
        return with_conflicts(result, problem, effort.seconds_left)
    if result.status == Status.not_found:
        return with_ties_named(result, problem, recipe, effort)
    return result


def tune(
    layer: eqx.Module,
    problem: Problem,
    *,
    optimizer: Any = None,
    steps: int = DEFAULT_STEPS,
    loss: Callable[[Solution], Any] | None = None,
) -> Result:
    """Tunes a layer by gradient, and certifies the decision of the best weights.

    It is never worse than its start, works its way out of an infeasible one, and stops when
    progress does. `Result.layer` is the tuned layer.

    Args:
        layer: A built-in layer, or any Equinox module that maps a problem to a `Solution`.
        problem: What to tune it on.
        optimizer: Any Optax transformation, by default Adam. It acts on our layers' log-weights,
            and on the float arrays of any other.
        steps: The most steps to take.
        loss: A function of the layer's `Solution`, to minimise in place of the cost or, for a
            layer with a budget, of θ − max_radius.
    """
    check_is_layer(layer)
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps is {steps!r}; expected a whole number ≥ 0.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; expected one such as optax.adam(0.1).")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss is {loss!r}; expected a function of a Solution.")
    return Recipe(layer, tune=True, tuning=Tuning(optimizer, int(steps), loss)).solve(problem)


def compare(
    problem: Problem,
    methods: Iterable[str | eqx.Module] | None = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
    calibrated: bool = False,
) -> Comparison:
    """Solves the problem by several methods, and measures all against the best lower bound.

    Args:
        problem: What to solve.
        methods: Names or layers, as for `solve`. By default it runs every method that applies, and
            the approximations both untuned and tuned.
        time_limit: In seconds, for each method.
        gap: As for `solve`, for each method.
        calibrated: Whether to compare at equal held-out safety, and not at the problem's θ. Each
            method then gets its own θ, as from `calibrate` with `blocked=None`, and its own bound,
            and the cheapest comes first. The default methods are then the quicker ones.
    """
    calibrator = functools.partial(solve_calibrated, validation=Validation())
    return run_comparison(problem, methods, time_limit, gap, calibrator if calibrated else None)


def certify_batch(problem: Problem, x: Any) -> list[Any]:
    """One `Certificate` for each member, in lists nested like the batch axes.

    `x` is an array or a layer's `Solution`. It and the problem's arrays may have leading batch
    axes, as `jax.vmap` makes them. A member with NaN or with bad data is not certified.
    """
    check_is_problem(problem)
    problem, x = normalized(problem), x.x if isinstance(x, Solution) else x
    x = as_exact_floats("x", aligned("x", x, problem.names))
    check_shape("x", x, (*x.shape[:-1], problem.cost.shape[-1]), "(..., L)")

    def certify(member: dict) -> Certificate:
        decision = np.asarray(member["x"], np.float64)
        try:
            if np.isfinite(decision).all():
                return judge(on_host(member["problem"]), decision)
        except InvalidValue:
            pass
        unknown = np.full(len(problem.chance), np.nan)
        return Certificate(False, unknown, unknown, math.nan, False, member["problem"], decision)

    return map_members(certify, {"problem": problem, "x": x})


def solve_batch(layer: eqx.Module, problem: Problem, budget: Any = None) -> list[Any]:
    """The certified float64 decision of `layer` for each member, as `Result`s in nested lists.

    A layer's own x can lie on the edge of the safe set, and then often misses it by rounding. This
    solves the same program and steps inside. `budget` is for a layer that takes one, and without it
    `AlsoXLayer` is bisected. Of a layer's arrays, only a built-in layer's weights and slopes may
    have batch axes.
    """
    check_is_layer(layer)
    check_is_problem(problem)
    given = budget is not None
    if takes_budget(layer, optional=given) != given and (given or not is_built_in(layer)):
        raise ValueError(
            f"budget is {budget!r}; expected one for a layer that takes it, and only for such."
        )

    def solve(member: dict) -> Result:
        try:
            check_not_nan("budget", member["budget"])
            whole = eqx.combine(member["layer"], rest)
            limit = float(member["budget"]) if given else None
            return Recipe(whole, budget=limit).solve(placed(member["problem"]))
        except InvalidValue as error:
            return nothing_found(name, error)

    def placed(member: Problem) -> Problem:
        """Puts a member back on the device, if the layer is to be called and expects JAX arrays."""
        if not on_device:
            return member
        with jax.enable_x64():
            return jax.device_put(member)

    layer = normalized_layer(layer) if isinstance(layer, AbstractLayer) else layer
    # The two functions above are sent with each member, so they must not refer to the whole batch.
    name, on_device = method_name(layer), holds_jax_arrays(problem) and not runs_on_engine(layer)
    weights, rest = eqx.partition(layer, jax.tree.map_with_path(_is_weight, layer))
    budget = None if budget is None else as_floats("budget", budget)
    batch = {"layer": weights, "problem": normalized(problem), "budget": budget}
    return map_members(solve, batch, as_jobs=True)


def _is_weight(path: tuple, leaf: Any) -> bool:
    return eqx.is_array(leaf) and field_of(path) in ("log_weights", "slopes")
