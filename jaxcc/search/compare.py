"""Every method on one problem."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx

from jaxcc.model.problem import Problem, on_host
from jaxcc.search.layers.named import LAYERS
from jaxcc.support.text import number, numbers, percent, table

from .bounds import standing
from .effort import progress
from .methods.tuning import has_weights
from .result import Result, Status, label, nothing_found
from .solve import check_method, checked_time_limit, solve, status_and_bound

EXACT_SECONDS = 30.0
"""The time that "exact" gets when it was not asked for by name and there is no time limit."""


class _Run(NamedTuple):
    method: Any
    tune: bool
    time_limit: float | None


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
    problem: Problem,
    methods: Iterable[str | eqx.Module] | None = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
) -> Comparison:
    """Solves the problem by each of `methods`, and measures all against the best lower bound.

    They are names or layers, as for `solve`.
    By default it runs every method that applies, and the approximations both untuned and tuned.
    `time_limit` and `gap` are for each run.
    """
    checked, time_limit = on_host(problem), checked_time_limit(time_limit)
    if methods is None:
        runs = _everything(checked, time_limit)
    else:
        single = isinstance(methods, str | eqx.Module)
        runs = [_Run(method, False, time_limit) for method in ([methods] if single else methods)]
    if not runs:
        raise ValueError("methods is empty; expected at least one, or None for all.")
    for run in runs:
        check_method(run.method)
    results = []
    for method, tune, limit in progress("methods", iterable=runs):
        try:
            results.append(solve(problem, method, tune=tune, time_limit=limit, gap=gap))
        except ImportError as error:
            if methods is not None:
                raise
            results.append(nothing_found(method, error))
    least = min((result.value for result in results if result.value is not None), default=None)
    bounds = [result.lower_bound for result in results]
    bound = max(bounds if least is None else [standing(each, least) for each in bounds])
    return Comparison(_against(bound, result) for result in results)


def _against(bound: float, result: Result) -> Result:
    otherwise = Status.unbounded if result.status == Status.unbounded else Status.not_found
    status, bound = status_and_bound(result.value, bound, otherwise)
    return dataclasses.replace(result, status=status, lower_bound=bound)


def _everything(problem: Problem, time_limit: float | None) -> list[_Run]:
    from .methods import exact

    variants = (False, True) if has_weights(problem) else (False,)
    runs = [_Run(method, tune, time_limit) for method in LAYERS for tune in variants]
    runs += [_Run(method, False, time_limit) for method in ("slopes", "auto")]
    if not exact.obstacle(problem):
        runs.append(_Run("exact", False, EXACT_SECONDS if time_limit is None else time_limit))
    return runs
