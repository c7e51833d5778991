"""Walks through a time series, decides from its past alone, and counts what then fails."""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcc import text
from jaxcc.calibration.radii import scalar_if_one
from jaxcc.model import Problem, on_host, replaced
from jaxcc.numerics import X, cost_at
from jaxcc.risk import failures
from jaxcc.search import Unbounded, accept, progress
from jaxcc.settings import TRIES
from jaxcc.solving.recipe import Recipe, check_method
from jaxcc.solving.result import Result, with_decision

from .margins import LOWEST_MARGIN, followed, step_size, with_margin


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """What a backtest found. Its arrays have a row for each sample after the first window.

    With several chance constraints, `failed` has a column for each, and the rates have an entry.

    Attributes:
        x: The decision that was in force, or NaN if there was none.
        cost: Its cost.
        failed: Whether the sample failed some condition. Without a decision it did.
        margin: The margin that was asked for, in standard deviations of each condition's term.
        limited: Whether the limits on x left no decision at that margin, so that it got less.
        violation: The share of the samples that failed.
        epsilon: The share that may fail.
        result: The certified decision for the period to come, from the last window.
        window, every, adapt: The arguments of `backtest`.
        message: What the share of failures is sure to be, or why it is not.
    """

    x: Float[np.ndarray, "T L"]
    cost: Float[np.ndarray, " T"]
    failed: Bool[np.ndarray, " T *J"]
    margin: Float[np.ndarray, " T"]
    limited: Bool[np.ndarray, " T"]
    violation: Any
    epsilon: Any
    result: Result = dataclasses.field(repr=False)
    window: int
    every: int
    adapt: bool
    message: str

    def __str__(self) -> str:
        decided = self.cost[np.isfinite(self.cost)]
        shares, aims = (text.shares(each) for each in (self.violation, self.epsilon))
        lines = [
            f"Backtest: {len(self.cost):,} rows, with a decision from the last {self.window:,} "
            f"after every {self.every:,}.",
            f"Failed: {shares} of those rows, where epsilon allows {aims}",
            f"Mean cost: {text.number(decided.mean(), 8) if len(decided) else 'none'}",
        ]
        return "\n".join([*lines, self.message])


def backtest(
    problem: Problem,
    *,
    window: int,
    every: int = 1,
    method: str | eqx.Module = "auto",
    adapt: bool = True,
) -> Backtest:
    """Decides from the last `window` samples for the next `every`, through the samples in order.

    Args:
        problem: Its samples are the time series, with the oldest first. Its θ is used as it is.
        window: How many rows each decision sees.
        every: For how many rows each decision stays in force.
        method: As for `solve`. "auto" and "slopes" run a short search, except for `result`.
        adapt: Whether a margin follows the failures so far. The share of rows that fail then tends
            to ε or less on any data, as long as the limits on x allow the margin.
    """
    check_method(method)
    problem, recipe = on_host(problem), Recipe(method)
    size = _checked_size(problem, window, every)
    epsilon = np.array([float(str(chance.epsilon)) for chance in problem.chance])
    margin, last, periods = 0.0, np.clip(0, problem.lower, problem.upper), []
    for start in progress("backtest", iterable=range(window, size, every), delay=1):
        x, reached = _decide(recipe, _rows(problem, start - window, start), margin, last)
        ahead = _rows(problem, start, start + every).chance
        failed = np.column_stack([failures(np, chance, x, chance.samples) for chance in ahead])
        periods.append((x, cost_at(problem, x), margin, reached < margin, failed))
        last = last if np.isnan(x).any() else x
        if adapt:
            margin = float(followed(np, np.array(margin), failed, epsilon))
    *by_period, failed_rows = zip(*periods, strict=True)
    lengths, failed = list(map(len, failed_rows)), np.concatenate(failed_rows)
    x, cost, margins, limited = (np.repeat(each, lengths, 0) for each in by_period)
    message = _promise(margin, limited, every) if adapt else _NO_PROMISE
    if missing := int(np.isnan(cost).sum()):
        message += f" {missing:,} rows had no decision, and count as failures."
    return Backtest(
        x=x,
        cost=cost,
        failed=failed if len(epsilon) > 1 else failed[:, 0],
        margin=margins,
        limited=limited,
        violation=scalar_if_one(failed.mean(0)),
        epsilon=scalar_if_one(epsilon),
        result=_next_result(recipe, _rows(problem, size - window, size), margin, last),
        window=window,
        every=every,
        adapt=bool(adapt),
        message=message,
    )


_NO_PROMISE = "No margin followed the failures, so nothing holds their share to epsilon."


def _promise(margin: float, limited: Bool[np.ndarray, " T"], every: int) -> str:
    """What the margin's last value says about the share of failures, in words."""
    words = f"The margin followed the failures, and ended at {margin:.3g} standard deviations. "
    if limited.any():
        return words + (
            f"On {limited.sum():,} rows the limits on x left no decision at the margin. While they "
            "do, the share of failures is NOT held to epsilon."
        )
    excess = max(margin, 0) / step_size(every) * every / len(limited)
    return words + (
        "On any data, that holds the share of failures to epsilon in the long run. The margin's "
        f"rise accounts for {100 * excess:.2g} points above epsilon so far."
    )


def _checked_size(problem: Problem, window: Any, every: Any) -> int:
    """The length of the time series, once it and the two arguments have been checked."""
    size, *others = sorted({len(chance.samples) for chance in problem.chance})
    if others:
        raise ValueError(
            f"the chance constraints have {size:,} and {others[0]:,} samples; a backtest expects "
            "the same rows in each."
        )
    if not isinstance(window, numbers.Integral) or not 0 < int(window) < size:
        raise ValueError(
            f"window is {window!r}; expected a whole number from 1 to below N = {size}."
        )
    if not isinstance(every, numbers.Integral) or int(every) < 1:
        raise ValueError(f"every is {every!r}; expected a whole number ≥ 1.")
    return size


def _rows(problem: Problem, start: int, stop: int) -> Problem:
    parts = (replaced(chance, samples=chance.samples[start:stop]) for chance in problem.chance)
    return replaced(problem, chance=tuple(parts))


def _decide(recipe: Recipe, problem: Problem, margin: float, last: X) -> tuple[X, float]:
    """A decision, and the margin that it has: the one asked for, or else nearly the largest.

    With `A`, the conditions' spreads are taken at the `last` decision. If no margin leaves a
    decision, x is NaN.
    """

    def at(margin: float) -> X | None:
        try:
            return recipe.decide(with_margin(np, problem, np.array(margin), last))
        except Unbounded:
            raise ValueError(
                "problem is unbounded on a window; expected bounds on x, from lower and upper."
            ) from None

    if (x := at(margin)) is not None:
        return x, margin
    low, high = LOWEST_MARGIN, margin
    if (x := at(low)) is None:
        return np.full(len(last), np.nan), -np.inf
    for _ in range(2 * TRIES):
        # The margin may have grown very large, so the bisection is on a scale that shrinks it.
        middle = float(np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        found = at(middle)
        x, low, high = (x, low, middle) if found is None else (found, middle, high)
    return x, low


def _next_result(recipe: Recipe, problem: Problem, margin: float, last: X) -> Result:
    """Solves the last window with the margin, and certifies that decision without one.

    A negative margin would leave it uncertified, and so counts as zero.
    """
    plain = recipe.solve(problem)
    if margin <= 0 or (reached := _decide(recipe, problem, margin, last)[1]) <= 0:
        return plain
    x = recipe.solve(with_margin(np, problem, np.array(reached), last)).x
    if x is None or not (found := accept(problem, x)):
        return plain
    note = f"It has a margin of {reached:.3g} standard deviations, so it is not the cheapest."
    return dataclasses.replace(with_decision(plain, found), message=note, layer=None)
