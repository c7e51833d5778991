"""The largest θ at which a method still finds a decision."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from jaxcc import text
from jaxcc.model import Problem, on_host
from jaxcc.search import Effort, progress
from jaxcc.settings import ENDLESS, GROWTH, ROUGH
from jaxcc.solving.conflicts import with_conflicts
from jaxcc.solving.recipe import Recipe, check_method, checked_time_limit
from jaxcc.solving.result import Result, Status
from jaxcc.solving.strictness import with_ties_named

from .radii import scalar_if_one, thetas_of, typical_thetas, with_theta


def largest_theta(
    problem: Problem, method: Any = "auto", *, time_limit: float | None = None
) -> Any:
    """The largest θ at which `method` finds a decision, to about three digits and never above.

    It is None if there is none even at θ = 0, and inf if there seems to be no limit. Several
    constraints' radii are scaled together, and come back as an array. At the time limit, the
    answer is the largest found so far, or None if there is none yet.
    """
    check_method(method)
    problem, effort = on_host(problem), Effort.from_now(checked_time_limit(time_limit))
    radii = thetas_of(problem)
    radii = radii if radii.any() else typical_thetas(problem)

    def finds(factor: float) -> bool:
        return Recipe(method).finds(with_theta(problem, factor * radii), effort.seconds_left)

    if not finds(0):
        return None
    low, high = 0.0, 1.0
    while not effort.spent and finds(high):
        low, high = high, GROWTH * high
        if high > ENDLESS:
            return scalar_if_one(np.where(radii > 0, math.inf, 0))
    for _ in progress("largest theta", iterable=itertools.count(), delay=1):
        if high - low <= ROUGH * low or high < 1 / ENDLESS**2 or effort.spent:
            break
        middle = (low + high) / 2 if low else high / GROWTH
        low, high = (middle, high) if finds(middle) else (low, middle)
    # The answer is rounded down to four digits, so that the method also succeeds at the figure that
    # is printed.
    step = 10.0 ** (np.floor(np.log10(np.maximum(low * radii, np.finfo(float).tiny))) - 3)
    return scalar_if_one(np.floor(low * radii / step) * step)


def too_large_note(method: str, largest: Any) -> str:
    """A sentence that says up to which θ the method finds a decision, given `largest_theta`'s."""
    if largest is None:
        return f"Method {method!r} finds no decision even at theta = 0."
    if np.isinf(largest).any():
        return f"Method {method!r} finds no decision on some folds, though it does on all samples."
    limit = f"it finds a decision only up to theta = {text.numbers(largest)}"
    return f"theta is too large for method {method!r}: {limit}."


def diagnosed(
    result: Result, problem: Problem, recipe: Recipe, seconds: float
) -> tuple[Result, dict[str, Any]]:
    """Adds to a result without a decision the reasons: ties, conflicts, or too large a θ.

    It also returns extra fields for the JSON output: `largest_theta`, if that was sought.
    """
    effort = Effort.from_now(seconds)
    if result.status == Status.not_found:
        result = with_ties_named(result, problem, recipe, effort)
    if result.status not in (Status.not_found, Status.infeasible) or result.message:
        return result, {}
    quick = recipe._replace(method="auto") if recipe.method == "exact" else recipe
    result = with_conflicts(result, problem, effort.seconds_left / 2, quick.finds)
    if not thetas_of(problem).any():
        return result, {}
    largest = largest_theta(problem, quick.method, time_limit=max(effort.seconds_left, 0))
    note = "Without tuning: " * result.tuned + too_large_note(quick.name, largest)
    if effort.out_of_time:
        note = f"The time limit cut short the search for a theta that works. So far: {note}"
    return dataclasses.replace(result, message=note), {"largest_theta": largest}
