"""Certificates and certified decisions for a whole batch, such as a layer's under `vmap`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.certificate import Certificate, judge
from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.formulation import layer_on_host, normalized_layer
from jaxcc.model.arrays import as_exact_floats, as_floats, is_traced
from jaxcc.model.checks import InvalidValue, check_shape
from jaxcc.model.labels import aligned
from jaxcc.model.problem import Problem, check_is_problem, normalized, on_host

from .backoff import decide
from .effort import Effort, progress
from .result import Result, Solution
from .solve import check_is_layer, report, run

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


def solve_batch(layer: AbstractLayer, problem: Problem, budget: Any = None) -> list[Any]:
    """The certified float64 decision of `layer` for each member, as `Result`s in nested lists.

    A layer's own x lies on the boundary, and misses it by rounding about half of the time. This
    solves the same program and steps inside. `budget` is for `AlsoXLayer`.
    """
    check_is_layer(layer)
    check_is_problem(problem)
    if isinstance(layer, AlsoXLayer) != (budget is not None):
        raise ValueError(f"budget is {budget!r}; expected one for AlsoXLayer, and only for it.")

    def solve(member: dict) -> Result:
        effort, method = Effort(), layer._method
        try:
            own, checked = layer_on_host(member["layer"]), on_host(member["problem"])
            limit = None if budget is None else float(member["budget"])
            if limit != limit:
                raise InvalidValue("budget is NaN; expected a number.")
        except InvalidValue as error:
            return dataclasses.replace(report(method, None, -math.inf, effort), message=str(error))
        own = own.init(checked)
        return run(
            method,
            checked,
            effort,
            lambda bound: (decide(checked, own, effort.solver(), limit), bound.value),
        )

    layer, problem = normalized_layer(layer), normalized(problem)
    budget = None if budget is None else as_floats("budget", budget)
    return _map(solve, {"layer": layer, "problem": problem, "budget": budget})


def _map(function: Callable[[dict], Any], tree: dict) -> list[Any]:
    if is_traced(tree):
        raise ValueError("problem or x holds tracers; certify outside jit, vmap and grad.")
    paths, structure = jax.tree.flatten_with_path(tree)
    leaves, batches = [np.asarray(leaf) for _, leaf in paths], []
    for (path, _), leaf in zip(paths, leaves, strict=True):
        name = getattr(path[-1], "name", None) or path[-1].key
        batches.append(leaf.shape[: leaf.ndim - (0 if name == "budget" else _RANKS.get(name, 1))])
    try:
        batch = np.broadcast_shapes(*batches) or (1,)
    except ValueError:
        found = sorted(set(filter(None, batches)))
        raise ValueError(f"the arguments have the batch shapes {found}; expected one.") from None
    leaves = [
        np.broadcast_to(leaf, batch + leaf.shape[len(own) :])
        for leaf, own in zip(leaves, batches, strict=True)
    ]
    results = np.empty(batch, object)
    for index in progress("batch", results.size, iterable=np.ndindex(batch), delay=1):
        results[index] = function(
            jax.tree.unflatten(structure, [leaf[(*index, ...)] for leaf in leaves])
        )
    return results.tolist()
