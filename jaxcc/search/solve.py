"""Picks a method, runs it, and returns the certified result."""

import dataclasses
import functools
import math
import numbers
import time
from collections.abc import Callable
from typing import Any

from jaxcc.engine.meter import LOGGER
from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import layer_on_host
from jaxcc.model.checks import as_number
from jaxcc.model.problem import Problem, on_host
from jaxcc.search.methods.bisection import Bisection
from jaxcc.search.methods.tuning import tune_weights

from .backoff import Decision, Unbounded, decide
from .bounds import Bound, relax, standing
from .effort import Effort
from .methods import auto
from .names import METHODS
from .result import Result, Solution, Status

STEPS = 200

LAYERS: dict[str, Callable[..., AbstractLayer]] = {
    "cvar": CVaRLayer,
    "bonferroni": BonferroniLayer,
    "also_x": AlsoXLayer,
    "also_x_sharp": functools.partial(AlsoXLayer, sharp=True),
}


def solve(
    problem: Problem, method: str = "auto", *, tune: bool = False, time_limit: float | None = None
) -> Result:
    """Finds a certified decision.

    Args:
        method: "auto" takes the best of the approximations, tuning and slope search. The others
            are "cvar", "bonferroni", "also_x", "also_x_sharp", "slopes" and "exact".
        tune: Whether to tune the weights of an approximation. "slopes" then also starts from the
            tuned decisions, as "auto" always does.
        time_limit: In seconds. Every solver stops within a second of it.
    """
    check_method(method)
    effort = Effort(checked_time_limit(time_limit))
    problem = on_host(problem)
    if method in LAYERS:
        return _run_layer(LAYERS[method](), problem, effort, (None, STEPS, None) if tune else None)
    if method == "exact":
        from .methods import exact

        if reason := exact.obstacle(problem):
            raise ValueError(reason)
        return run(method, problem, effort, lambda bound: exact.search(problem, bound, effort))
    tune = tune or method == "auto"
    return run(method, problem, effort, lambda bound: auto.search(problem, bound, effort, tune))


def tune(
    layer: AbstractLayer,
    problem: Problem,
    *,
    optimizer: Any = None,
    steps: int = STEPS,
    loss: Callable[[Solution], Any] | None = None,
) -> Result:
    """Tunes a layer's weights by gradient, and certifies the decision of the best ones.

    It is never worse than its start, works its way out of an infeasible one, and stops when
    progress does. `Result.layer` has the tuned weights.

    Args:
        optimizer: Any Optax transformation. It acts on the log-weights, and defaults to Adam.
        steps: The most steps to take.
        loss: A function of the layer's `Solution`, to minimise in place of the cost or, for
            `AlsoXLayer`, of θ − max_radius.
    """
    check_is_layer(layer)
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps is {steps!r}; expected a whole number ≥ 0.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; expected one such as optax.adam(0.1).")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss is {loss!r}; expected a function of a Solution.")
    return _run_layer(
        layer_on_host(layer), on_host(problem), Effort(), (optimizer, int(steps), loss)
    )


def check_is_layer(layer: Any) -> None:
    if not isinstance(layer, AbstractLayer):
        raise ValueError(f"layer is {layer!r}; expected a layer such as jaxcc.CVaRLayer().")


def check_method(method: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method is {method!r}; expected one of {', '.join(METHODS)}.")


def checked_time_limit(time_limit: Any) -> float | None:
    if time_limit is None:
        return None
    return as_number("time_limit", time_limit, "a number of seconds ≥ 0, or None", least=0)


def _run_layer(
    layer: AbstractLayer, problem: Problem, effort: Effort, tuning: tuple | None
) -> Result:
    layer = layer.init(problem)

    def search(bound: Bound) -> tuple[Decision | None, float]:
        if tuning:
            return tune_weights(problem, layer, bound.value, effort, *tuning), bound.value
        if isinstance(layer, AlsoXLayer):
            return Bisection(problem, layer, bound.value, effort).run(), bound.value
        return decide(problem, layer, effort.solver()), bound.value

    result = run(layer._method, problem, effort, search)
    return dataclasses.replace(result, layer=result.layer or layer, tuned=bool(tuning))


def run(
    method: str,
    problem: Problem,
    effort: Effort,
    search: Callable[[Bound], tuple[Decision | None, float]],
) -> Result:
    bound = relax(problem, effort)
    try:
        decision, lower = (None, math.inf) if bound.value == math.inf else search(bound)
    except Unbounded:
        return report(method, None, -math.inf, effort, unbounded=True)
    return report(method, decision, lower, effort)


def report(
    method: str, decision: Decision | None, lower: float, effort: Effort, unbounded: bool = False
) -> Result:
    x, value, certificate, layer = decision or (None,) * 4
    stats, notes = effort.meter.stats(), list(effort.notes)
    if effort.timed_out or effort.meter.cut_short:
        notes.append("The time limit cut the search short.")
    if stats["failures"] and decision is None and lower < math.inf and not unbounded:
        notes.append("A solver failed, most often on data whose magnitudes differ too much.")
    LOGGER.info("Solved by %s: %s", method, stats)
    return Result(
        x=x,
        value=value,
        method=method,
        certificate=certificate,
        layer=layer,
        history=tuple(effort.history),
        message=" ".join(notes),
        stats=stats,
        seconds=time.monotonic() - effort.start,
        **with_bound(value, lower, Status.unbounded if unbounded else Status.not_found),
    )


def with_bound(value: float | None, lower: float, otherwise: Status) -> dict[str, Any]:
    """The status and lower bound of a result. `otherwise` is the status if nothing is known."""
    if value is None:
        return {
            "status": Status.infeasible if lower == math.inf else otherwise,
            "lower_bound": lower,
        }
    lower = standing(lower, value)
    closed = value - lower <= 1e-6 * abs(value)
    return {"status": Status.optimal if closed else Status.certified, "lower_bound": lower}
