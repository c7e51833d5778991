"""Picks a method, runs it, and returns the certified result."""

import dataclasses
import functools
import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxcc.engine.meter import LOGGER
from jaxcc.layers.forced_ties import without_forced_ties
from jaxcc.layers.own import OwnLayer, check_is_layer, holds_jax_arrays, runnable, takes_budget
from jaxcc.layers.solution import Solution
from jaxcc.model.checks import as_number
from jaxcc.model.problem import Problem, on_host
from jaxcc.model.thinning import thinned, without_zero_A
from jaxcc.search.layers.named import LAYERS
from jaxcc.support import TOLERANCES
from jaxcc.support.text import listed, printable

from .backoff import Decision, Found, Unbounded, accept, decide
from .bounds import Bound, is_closed, relax, standing
from .conflicts import with_conflicts
from .effort import Effort, displayed
from .methods import turns
from .methods.bisection import Bisection
from .methods.gradient_descent import DEFAULT_STEPS, Tuning
from .names import METHODS
from .result import Result, Status
from .ties.naming import blame_ties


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
        gap: The relative gap at which a search, or a program with integers, may stop.
    """
    check_method(method)
    effort = Effort.from_now(checked_time_limit(time_limit), checked_gap(gap))
    result = run_method(problem, method, effort, tune)
    if result.status == Status.infeasible:
        return with_conflicts(result, problem, effort.seconds_left)
    if result.status == Status.not_found:
        return with_ties_named(result, problem, method, effort)
    return result


def with_ties_named(result: Result, problem: Problem, method: Any, effort: Effort) -> Result:
    """A result without a decision. If strictness is the cause, its message says where."""
    if effort.out_of_time:
        return result
    # Any decision will do, so the search may stop at every gap.
    search = Effort.from_now(effort.seconds_left, gap=TOLERANCES.endless)

    def decide_anyhow(lenient: Problem) -> Any:
        return run_method(lenient, method, search, False).x

    message = blame_ties(thinned(on_host(problem)), decide_anyhow, search.meter) or result.message
    seconds = result.seconds + time.monotonic() - search.start
    return dataclasses.replace(result, message=message, seconds=seconds)


def run_method(problem: Problem, method: Any, effort: Effort, tune: bool) -> Result:
    if not isinstance(method, str) or method in LAYERS:
        layer = LAYERS[method]() if isinstance(method, str) else method
        return run_layer(layer, problem, effort, Tuning() if tune else None)
    stated = thinned(without_zero_A(on_host(problem)))
    problem = without_zero_A(without_forced_ties(stated))
    with displayed(effort, method) as effort:
        if method == "exact":
            from .methods import exact

            if reason := exact.obstacle(problem):
                raise ValueError(reason)
            exact.check_rows(problem, effort)
            search = functools.partial(exact.search, problem, effort=effort, tune=tune)
        else:
            wish = None if method == "auto" and not tune else tune
            search = functools.partial(turns.search, problem, effort=effort, tune=wish)
        return _run(method, problem, stated, effort, search)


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
        layer: One of ours, or any Equinox module that maps a problem to a `Solution`.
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
    return run_layer(layer, problem, Effort.from_now(), Tuning(optimizer, int(steps), loss))


def check_method(method: Any) -> None:
    is_layer = isinstance(method, eqx.Module) and callable(method)
    if not is_layer and (not isinstance(method, str) or method not in METHODS):
        raise ValueError(f"method is {method!r}; expected one of {', '.join(METHODS)}, or a layer.")


def checked_time_limit(time_limit: Any) -> float | None:
    if time_limit is None:
        return None
    return as_number("time_limit", time_limit, "a number of seconds ≥ 0, or None", least=0)


def checked_gap(gap: Any) -> float | None:
    expected = "a finite share ≥ 0, such as 0.001 for 0.1%, or None"
    if gap is not None and as_number("gap", gap, expected, least=0) == math.inf:
        raise ValueError(f"gap is inf; expected {expected}.")
    return None if gap is None else float(gap)


def run_layer(
    given: Any,
    problem: Problem,
    effort: Effort,
    tuning: Tuning | None = None,
    budget: float | None = None,
) -> Result:
    """A layer's decision. One that takes a budget and is given none is bisected."""
    on_device, problem = holds_jax_arrays(problem), on_host(problem)
    layer = runnable(given, problem, on_device)
    stated = problem if isinstance(layer, OwnLayer) else thinned(problem)
    problem = without_forced_ties(stated)
    bisected = budget is None and takes_budget(given)

    def search(bound: Bound) -> Found:
        if tuning and isinstance(layer, OwnLayer):
            from .methods.own_tuning import tune_own

            decision = tune_own(problem, layer, bound.value, effort, tuning)
        elif tuning:
            decision = turns.tune(problem, layer, bound.value, effort, tuning)
        elif bisected:
            decision = Bisection(problem, layer, bound.value, effort).run()
        else:
            decision = decide(problem, layer, effort.engine(), budget)
        return Found(decision, bound.value)

    result = _run(layer.method_name, problem, stated, effort, search, bool(tuning) or bisected)
    used = result.layer or layer
    used = used.module if isinstance(used, OwnLayer) else used
    return dataclasses.replace(result, layer=used, tuned=bool(tuning))


def _run(
    method: str,
    problem: Problem,
    stated: Problem,
    effort: Effort,
    search: Callable[[Bound], Found],
    loops: bool = True,
) -> Result:
    """Searches `problem`, which is the `stated` one `without_forced_ties`.

    A search that `loops` stops at the time limit, and a single solve only after the grace.
    """
    bound, otherwise = relax(problem, effort), Status.not_found
    try:
        decision, lower = Found(None, math.inf) if bound.value == math.inf else search(bound)
    except Unbounded:
        decision, lower, otherwise = None, -math.inf, Status.unbounded
    if decision and problem is not stated:
        decision = accept(stated, decision.x, decision.layer)
    x, value, certificate, layer = decision or (None, None, None, None)
    status, lower = status_and_bound(decision, lower, otherwise)
    stats, notes = effort.meter.stats(), list(effort.notes)
    stopped = effort.meter.cut_short or (loops and effort.out_of_time)
    if stopped and status in (Status.certified, Status.not_found):
        notes.append("The time limit cut the search short.")
    if effort.meter.unmet_ties and status == Status.not_found:
        notes.append(
            f"These conditions can only tie: {printable(listed(effort.meter.unmet_ties))}. No "
            "floats were found that meet them exactly. Give an equality as a row of A_eq."
        )
    elif stats["failures"] and status == Status.not_found:
        notes.append("A solver failed, most often on data whose magnitudes differ too much.")
    LOGGER.info("Solved by %s: %s", method, stats)
    found = x, value, status, method, certificate, lower, layer, tuple(effort.history)
    seconds = time.monotonic() - effort.start
    return Result(*found, message=" ".join(notes), seconds=seconds, stats=stats)


def status_and_bound(
    best: Decision | None, lower: float, otherwise: Status
) -> tuple[Status, float]:
    """`otherwise` is the status if there is no decision, and no proof that there is none."""
    if best is None:
        return Status.infeasible if lower == math.inf else otherwise, lower
    lower = standing(lower, best)
    closed = is_closed(best, lower, TOLERANCES.optimal)
    return Status.optimal if closed else Status.certified, lower
