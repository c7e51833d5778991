"""Runs several methods on one problem for `compare`, and prints their results as a table."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxcc.bounds.relaxation import standing
from jaxcc.layers.own import LAYERS
from jaxcc.methods.names import SEARCHES
from jaxcc.methods.tuning import has_weights
from jaxcc.model import Problem, on_host
from jaxcc.runtime.jobs import map_jobs
from jaxcc.search import progress
from jaxcc.search.decision import cheapest
from jaxcc.settings import COARSE
from jaxcc.text import number, numbers, percent, table

from .conflicts import with_conflicts
from .recipe import Recipe, check_method, checked_gap, checked_time_limit
from .result import (
    AUTO_FINDS,
    Result,
    Status,
    decision_of,
    describe_conflicts,
    label,
    nothing_found,
    status_and_bound,
    unchecked_note,
)

EXACT_SECONDS = 30.0
"""The time that "exact" gets when it was not asked for by name and there is no time limit."""
_RANKED = (
    "Each method has its own theta: the smallest at which its held-out violation is at most "
    "epsilon with {:g}% confidence. The cheapest is first."
)


class Comparison(tuple[Result, ...]):
    """A tuple with one `Result` for each method. It prints as a table."""

    def __str__(self) -> str:
        titles: tuple[str, ...]
        if held := next((result.held_out for result in self if result.held_out), None):
            titles = "theta", "held-out violation", "its bound"
            figures = _held_out_figures
            footer = [_RANKED.format(100 * held.confidence) + unchecked_note(held.calibrated)]
        else:
            titles, figures = ("gap", "worst-case violation"), _gap_and_risk
            lower_bound = self[0].lower_bound
            bound = f"Gaps are to the best lower bound of any method, {number(lower_bound)}."
            footer = [bound] * any(result.certificate for result in self)
        rows: list[tuple[str, ...]] = [("method", "status", "cost", *titles, "seconds")]
        for result in self:
            cells = number(result.value), *figures(result), f"{result.seconds:.2f}"
            rows.append((label(result), str(result.status), *cells))
        notes = [f"{label(result)}: {result.message}" for result in self if result.message]
        conflicts = dict.fromkeys(filter(None, map(describe_conflicts, self)))
        return "\n".join([table(rows, 2), *footer, *notes, *conflicts])

    __repr__ = __str__


def _gap_and_risk(result: Result) -> tuple[str, ...]:
    risk = numbers(result.certificate.violation_probability) if result.certificate else "-"
    return percent(result.gap), risk


def _held_out_figures(result: Result) -> tuple[str, ...]:
    if not (held := result.held_out):
        return "-", "-", "-"
    shares = (", ".join(map(percent, own)) for own in (held.violation, held.violation_bound))
    return numbers(held.theta), *shares


def run_comparison(
    problem: Problem,
    methods: Any,
    time_limit: Any,
    gap: Any,
    calibrated: Callable[..., Result] | None,
) -> Comparison:
    """The work of `compare`.

    If `calibrated` is given, `calibrated(problem, recipe, seconds)` replaces each plain solve.
    """
    checked, seconds, gap = on_host(problem), checked_time_limit(time_limit), checked_gap(gap)
    named = methods is not None
    recipes = _named(methods) if named else _everything(checked, quick=bool(calibrated))

    def run(recipe: Recipe) -> Result:
        try:
            if calibrated:
                return calibrated(problem, recipe, seconds)
            unasked = recipe.method == "exact" and not named and time_limit is None
            return recipe.solve(problem, EXACT_SECONDS if unasked else seconds)
        except ImportError as error:
            if named:
                raise
            return nothing_found(recipe.name, error)

    answers = map_jobs(run, [recipe._replace(gap=gap) for recipe in recipes])
    results = list(progress("methods", len(recipes), iterable=answers))
    if calibrated:
        return Comparison(sorted(results, key=lambda r: math.inf if r.value is None else r.value))
    least = cheapest(*map(decision_of, results))
    bounds = [result.lower_bound for result in results]
    bound = max(bounds if least is None else [standing(each, least) for each in bounds])
    if least is None and all(result.status != Status.unbounded for result in results):
        # No method found a decision, so conflicts are sought once, with the last method that is not
        # "exact".
        quick = [place for place, recipe in enumerate(recipes) if recipe.method != "exact"]
        for last in quick[-1:]:
            results[last] = with_conflicts(results[last], problem, seconds, recipes[last].finds)
    return Comparison(_against(bound, result) for result in results)


def with_tighter_bound(result: Result, problem: Problem, seconds: float) -> Result:
    """An approximation's result with the bound of the default search, and what that search saves.

    The search gets no more time than the result itself took, or one second if that is longer.
    """
    cost = result.value
    if result.method in SEARCHES or result.status != Status.certified or cost is None:
        return result
    other = Recipe("slopes").solve(problem, min(seconds, max(result.seconds, 1)))
    result = _against(max(result.lower_bound, other.lower_bound), result)
    if other.value is None or cost - other.value <= COARSE * abs(cost):
        return result
    note = f"{AUTO_FINDS} {number(other.value, 8)}."
    return dataclasses.replace(result, message=f"{result.message} {note}".strip())


def _against(bound: float, result: Result) -> Result:
    """The result with `bound` as its lower bound, and with the status that follows from that."""
    otherwise = Status.unbounded if result.status == Status.unbounded else Status.not_found
    status, bound = status_and_bound(decision_of(result), bound, otherwise)
    return dataclasses.replace(result, status=status, lower_bound=bound)


def _named(methods: Any) -> list[Recipe]:
    methods = [methods] if isinstance(methods, str | eqx.Module) else list(methods)
    if not methods:
        raise ValueError("methods is empty; expected at least one, or None for all.")
    for method in methods:
        check_method(method)
    return list(map(Recipe, methods))


def _everything(problem: Problem, quick: bool) -> list[Recipe]:
    """The methods that `compare` runs by default.

    `quick` is for calibration, which runs each method dozens of times. It leaves out "slopes" and
    "exact", and tunes only Bonferroni, which gains most from tuning.
    """
    tuned = [] if not has_weights(problem) else ["bonferroni"] if quick else list(LAYERS)
    recipes = [Recipe(m, tune) for m in LAYERS for tune in (False, True) if m in tuned or not tune]
    searches = ["auto"] if quick else ["slopes", "auto", "exact"]
    return recipes + list(map(Recipe, searches))
