"""Certificates and certified decisions for a whole batch, such as a layer's under `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcc.certificate import Certificate, judge
from jaxcc.layers import own
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.formulation import normalized_layer
from jaxcc.layers.solution import Solution
from jaxcc.model.arrays import as_exact_floats, as_floats, is_traced
from jaxcc.model.checks import InvalidValue, check_not_nan, check_shape
from jaxcc.model.labels import aligned
from jaxcc.model.problem import Problem, check_is_problem, normalized, on_host

from .effort import Effort, progress
from .result import Result, nothing_found
from .solve import run_layer

_RANKS = {"epsilon": 0, "theta": 0, "samples": 2, "a": 2, "b": 2, "A_ub": 2, "A_eq": 2, "A": 3}
"""The rank of each array without batch axes, where that is not 1."""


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

    return _map(certify, {"problem": problem, "x": x})


def solve_batch(layer: eqx.Module, problem: Problem, budget: Any = None) -> list[Any]:
    """The certified float64 decision of `layer` for each member, as `Result`s in nested lists.

    A layer's own x can lie on the edge of the safe set, and then often misses it by rounding. This
    solves the same program and steps inside. `budget` is for a layer that takes one, and without it
    `AlsoXLayer` is bisected. Of a layer's arrays, only the weights and slopes of ours may have
    batch axes.
    """
    own.check_is_layer(layer)
    check_is_problem(problem)
    given = budget is not None
    if own.takes_budget(layer, optional=given) != given and (given or not own.is_built_in(layer)):
        raise ValueError(
            f"budget is {budget!r}; expected one for a layer that takes it, and only for such."
        )

    def solve(member: dict) -> Result:
        try:
            check_not_nan("budget", member["budget"])
            whole = eqx.combine(member["layer"], rest)
            limit = None if budget is None else float(member["budget"])
            return run_layer(whole, placed(member["problem"]), Effort.from_now(), budget=limit)
        except InvalidValue as error:
            return nothing_found(own.method_name(layer), error)

    def placed(member: Problem) -> Problem:
        if own.runs_on_engine(layer) or not own.holds_jax_arrays(problem):
            return member
        with jax.enable_x64():
            return jax.device_put(member)

    layer = normalized_layer(layer) if isinstance(layer, AbstractLayer) else layer
    weights, rest = eqx.partition(layer, jax.tree.map_with_path(_is_weight, layer))
    budget = None if budget is None else as_floats("budget", budget)
    return _map(solve, {"layer": weights, "problem": normalized(problem), "budget": budget})


def _is_weight(path: tuple, leaf: Any) -> bool:
    return eqx.is_array(leaf) and getattr(path[-1], "name", "") in ("log_weights", "slopes")


def _quadratic_rank(problem: Problem) -> int:
    """L diagonals look like one matrix, unless every array has that batch axis, as after `vmap`."""
    vectors = problem.cost, problem.lower, problem.upper
    assert problem.quadratic is not None
    own = problem.quadratic.shape[min(vector.ndim for vector in vectors) - 1 :]
    return 2 if own[-2:] == problem.cost.shape[-1:] * 2 else 1


def _map(function: Callable[[dict], Any], tree: dict) -> list[Any]:
    if is_traced(tree):
        raise ValueError("problem or x holds tracers; certify outside jit, vmap and grad.")
    paths, structure = jax.tree.flatten_with_path(tree)
    leaves, batches = [np.asarray(leaf) for _, leaf in paths], []
    for (path, _), leaf in zip(paths, leaves, strict=True):
        name = getattr(path[-1], "name", None) or path[-1].key
        rank = _quadratic_rank(tree["problem"]) if name == "quadratic" else _RANKS.get(name, 1)
        batches.append(leaf.shape[: leaf.ndim - (0 if name == "budget" else rank)])
    try:
        batch = np.broadcast_shapes(*batches) or (1,)
    except ValueError:
        found = sorted(set(filter(None, batches)))
        raise ValueError(f"the arguments have the batch shapes {found}; expected one.") from None
    leaves = [
        np.broadcast_to(leaf, batch + leaf.shape[len(axes) :])
        for leaf, axes in zip(leaves, batches, strict=True)
    ]
    results = np.empty(batch, object)
    for index in progress("batch", results.size, iterable=np.ndindex(batch), delay=1):
        member = [leaf[(*index, ...)] for leaf in leaves]
        results[index] = function(jax.tree.unflatten(structure, member))
    return results.tolist()
