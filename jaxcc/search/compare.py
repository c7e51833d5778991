"""Every method on one problem."""

import dataclasses
from collections.abc import Iterable

from jaxcc.model.problem import Problem, on_host
from jaxcc.support.text import label, number, numbers, percent, table

from .bounds import standing
from .effort import progress
from .result import Result, Status
from .solve import LAYERS, check_method, checked_time_limit, solve, with_bound

EXACT_SECONDS = 30.0
"""The time that "exact" gets when it was not asked for by name and there is no time limit."""


class Comparison(tuple[Result, ...]):
    """One `Result` for each method. It prints as a table."""

    def __str__(self) -> str:
        rows = [("method", "status", "cost", "gap", "worst-case violation", "seconds")]
        for result in self:
            risk = numbers(result.certificate.violation_probability) if result.certificate else "-"
            cells = number(result.value), percent(result.gap), risk, f"{result.seconds:.2f}"
            rows.append((label(result), str(result.status), *cells))
        notes = [f"{label(result)}: {result.message}" for result in self if result.message]
        bound = f"Gaps are to the best lower bound of any method, {number(self[0].lower_bound)}."
        return "\n".join([table(rows, 2), *[bound] * any(r.certificate for r in self), *notes])

    __repr__ = __str__


def compare(
    problem: Problem, methods: Iterable[str] | None = None, *, time_limit: float | None = None
) -> Comparison:
    """Solves the problem by each of `methods`, and measures all against the best lower bound.

    By default it runs every method that applies, and the approximations both untuned and tuned.
    `time_limit` is for each run.
    """
    problem, time_limit = on_host(problem), checked_time_limit(time_limit)
    if methods is None:
        runs = _everything(problem, time_limit)
    else:
        runs = [
            (method, False, time_limit)
            for method in ([methods] if isinstance(methods, str) else methods)
        ]
    if not runs:
        raise ValueError("methods is empty; expected at least one, or None for all.")
    for method, _, _ in runs:
        check_method(method)
    results = []
    for method, tune, limit in progress("methods", iterable=runs):
        try:
            results.append(solve(problem, method, tune=tune, time_limit=limit))
        except ImportError as error:
            if methods is not None:
                raise
            bound = results[0].lower_bound
            results.append(
                Result(None, None, Status.not_found, method, None, bound, message=str(error))
            )
    least = min((result.value for result in results if result.value is not None), default=None)
    bounds = [result.lower_bound for result in results]
    bound = max(bounds if least is None else [standing(each, least) for each in bounds])
    return Comparison(
        dataclasses.replace(result, **with_bound(result.value, bound, _otherwise(result)))
        for result in results
    )


def _otherwise(result: Result) -> Status:
    """The status of a result without a decision, if the best bound does not make it infeasible."""
    return Status.unbounded if result.status == Status.unbounded else Status.not_found


def _everything(problem: Problem, time_limit: float | None) -> list[tuple[str, bool, float | None]]:
    from .methods import exact, tuning

    variants = (False, True) if tuning.has_weights(problem) else (False,)
    runs = [(method, tune, time_limit) for method in LAYERS for tune in variants]
    runs += [("slopes", False, time_limit), ("auto", False, time_limit)]
    if not exact.obstacle(problem):
        runs.append(("exact", False, EXACT_SECONDS if time_limit is None else time_limit))
    return runs
