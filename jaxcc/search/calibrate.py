"""Choosing θ: by cross-validation, and the largest at which a method still finds a decision."""

import contextlib
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Float

from jaxcc.model.arrays import as_floats
from jaxcc.model.checks import as_number, check_entries
from jaxcc.model.problem import ChanceConstraint, Problem, on_host
from jaxcc.support import HEURISTICS, TOLERANCES, text
from jaxcc.support.arithmetic import affine_margins, norms, project
from jaxcc.support.quadratic import cost_at

from .backoff import Unbounded
from .bounds import relax
from .effort import Effort, progress
from .methods import turns
from .result import Result, Status
from .solve import check_method, checked_time_limit, solve

_GRID = np.append(0, 2.0 ** np.arange(-9, 3))
"""The default radii, in units of ε times the samples' spread."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What cross-validation found. It prints as a table.

    With several chance constraints, each radius is an array with one entry for each.

    Attributes:
        theta: The smallest radius whose bound is at most ε, or None if there is none.
        problem: The problem at that radius, or None.
        result: Its certified decision on all the samples, or None.
        thetas: The radii that were tried, of shape (T, J).
        cost: For each, the mean cost over the folds. It is NaN where a fold found no decision.
        violation: The share of held-out samples that were unsafe.
        violation_bound: The upper confidence bound on it, after Clopper and Pearson.
        largest_theta: If some radius was too large for the method, the largest that is not.
    """

    theta: Any
    problem: Problem | None = field(repr=False)
    result: Result | None = field(repr=False)
    thetas: Float[np.ndarray, "T J"]
    cost: Float[np.ndarray, " T"]
    violation: Float[np.ndarray, "T J"]
    violation_bound: Float[np.ndarray, "T J"]
    epsilon: Float[np.ndarray, " J"]
    confidence: float
    method: str
    largest_theta: Any
    message: str

    def __str__(self) -> str:
        rows = [("theta", "cost", "held-out violation", f"{100 * self.confidence:g}% bound", "")]
        columns = self.thetas, self.cost, self.violation, self.violation_bound
        for theta, cost, seen, bound in zip(*columns, strict=True):
            chosen = np.array_equal(theta, np.atleast_1d(self.theta))
            mark = "no decision" if math.isnan(cost) else "chosen" * chosen
            risks = text.numbers(seen), text.numbers(bound)
            rows.append((text.numbers(theta), text.number(cost), *risks, mark))
        return f"{text.table(rows)}\n\n{self.message}"


def calibrate(
    problem: Problem,
    thetas: Any = None,
    *,
    method: str = "auto",
    folds: int = 5,
    blocked: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
) -> Calibration:
    """Chooses the smallest θ at which decisions are safe often enough on samples they never saw.

    The choice belongs to the method: a more cautious one needs a smaller θ.

    Args:
        thetas: The radii to try, of shape (T,) or (T, J). By default, 0 and twelve that double.
        folds: How many parts to split the samples into. Each is held out once.
        blocked: Whether each part is a run of consecutive samples, as time series need.
        confidence: The level of the upper bound on the violation, which must be at most ε.
        seed: For the shuffle, unless `blocked`.
    """
    check_method(method)
    problem = on_host(problem)
    fewest = min(len(chance.samples) for chance in problem.chance)
    if not isinstance(folds, numbers.Integral) or not 2 <= folds <= fewest:
        raise ValueError(f"folds is {folds!r}; expected a whole number from 2 to N = {fewest}.")
    if not 0 < as_number("confidence", confidence, "a number between 0 and 1", least=0) < 1:
        raise ValueError(f"confidence is {confidence!r}; expected a number between 0 and 1.")
    if solve(problem, "cvar").status == Status.unbounded:
        raise ValueError("problem is unbounded; expected bounds on x, from lower and upper.")
    grid = _grid(problem, thetas)
    sizes = np.array([len(chance.samples) for chance in problem.chance])
    order = np.arange if blocked else lambda size: np.random.default_rng(seed).permutation(size)
    parts = [np.array_split(order(size), folds) for size in sizes]
    cost, unsafe = np.full(len(grid), np.nan), np.full(grid.shape, np.nan)
    for row, theta in enumerate(progress("cross-validation", iterable=grid)):
        cost[row], unsafe[row] = _cross_validate(with_theta(problem, theta), parts, method)
    bound = scipy.special.betaincinv(unsafe + 1, np.maximum(sizes - unsafe, 1), confidence)
    bound[unsafe == sizes] = 1
    epsilon = np.array([float(chance.epsilon) for chance in problem.chance])

    chosen, result, too_large = None, None, list(grid[np.isnan(cost)])
    for theta in grid[(bound <= epsilon).all(1)]:
        if (found := solve(with_theta(problem, theta), method)).x is not None:
            chosen, result = theta, found
            break
        too_large.append(theta)
    if not too_large and not _finds(problem, method):
        too_large.append(_thetas(problem))
    level = f"{100 * confidence:g}% confidence"
    if chosen is not None:
        message = f"theta = {text.numbers(chosen)} is the smallest whose held-out "
        message += f"violation is at most epsilon with {level}."
    else:
        needed = math.ceil(math.log(1 - confidence) / math.log(1 - epsilon.min()))
        message = "No theta that was tried keeps the held-out "
        message += f"violation at most epsilon with {level}."
        message += f" That takes at least {needed} samples." * (needed > fewest)
    largest = None
    if too_large:
        largest = largest_theta(with_theta(problem, too_large[0]), method)
        message += f" {too_large_note(method, largest)}"
    found = _scalar(chosen), None if chosen is None else with_theta(problem, chosen), result
    table = grid, cost, unsafe / sizes, bound
    return Calibration(*found, *table, epsilon, confidence, method, largest, message)


def largest_theta(
    problem: Problem, method: str = "auto", *, time_limit: float | None = None
) -> Any:
    """The largest θ at which `method` finds a decision, to about three digits and never above.

    It is None if there is none even at θ = 0, and inf if there seems to be no limit. Several
    constraints' radii are scaled together, and come back as an array. At the time limit, the
    answer is the largest found so far, or None if there is none yet.
    """
    check_method(method)
    problem, effort = on_host(problem), Effort.from_now(checked_time_limit(time_limit))
    radii = _thetas(problem)
    radii = radii if radii.any() else _units(problem)

    def finds(factor: float) -> bool:
        return _finds(with_theta(problem, factor * radii), method, max(effort.seconds_left, 0))

    if not finds(0):
        return None
    low, high = 0.0, 1.0
    while not effort.spent and finds(high):
        low, high = high, HEURISTICS.budget_growth * high
        if high > TOLERANCES.endless:
            return _scalar(np.where(radii > 0, math.inf, 0))
    for _ in progress("largest theta", iterable=range(HEURISTICS.theta_steps), delay=1):
        if high - low <= TOLERANCES.largest_theta * low or effort.spent:
            break
        middle = (low + high) / 2 if low else high / HEURISTICS.budget_growth
        low, high = (middle, high) if finds(middle) else (low, middle)
    # Rounded down, so that the printed figure works too.
    step = 10.0 ** (np.floor(np.log10(np.maximum(low * radii, np.finfo(float).tiny))) - 3)
    return _scalar(np.floor(low * radii / step) * step)


def too_large_note(method: str, largest: Any) -> str:
    if largest is None:
        return f"Method {method!r} finds no decision even at theta = 0."
    if np.isinf(largest).any():
        return f"Method {method!r} finds no decision on some folds, though it does on all samples."
    return (
        f"theta is too large for method {method!r}: it finds a decision only up to "
        f"theta = {text.numbers(largest)}."
    )


def with_theta(problem: Problem, thetas: Float[np.ndarray, " J"]) -> Problem:
    radii = [np.array(theta) for theta in thetas]
    return eqx.tree_at(lambda p: [chance.theta for chance in p.chance], problem, radii)


def _thetas(problem: Problem) -> Float[np.ndarray, " J"]:
    return np.array([float(chance.theta) for chance in problem.chance])


def _scalar(radii: np.ndarray | None) -> Any:
    return float(radii[0]) if radii is not None and len(radii) == 1 else radii


def _units(problem: Problem) -> Float[np.ndarray, " J"]:
    """θ/ε is about how far a decision keeps from the worst samples, so θ scales like this."""
    spreads = [norms(np, c.samples.std(0), 2) / math.sqrt(c.b.shape[1]) for c in problem.chance]
    return np.array([float(c.epsilon) for c in problem.chance]) * [each or 1.0 for each in spreads]


def _grid(problem: Problem, thetas: Any) -> Float[np.ndarray, "T J"]:
    if thetas is None:
        return np.vectorize(lambda value: float(f"{value:.2g}"))(np.outer(_GRID, _units(problem)))
    given, count = np.asarray(as_floats("thetas", thetas), float), len(problem.chance)
    if given.size == 0 or given.ndim == 0 or given.shape[1:] not in ((), (count,)):
        raise ValueError(f"thetas has shape {given.shape}; expected (T,) or (T, {count}).")
    check_entries("thetas", given, (given >= 0) & (given < np.inf), "a finite radius ≥ 0")
    return np.unique(np.broadcast_to(given.reshape(len(given), -1), (len(given), count)), axis=0)


def _decide(
    problem: Problem, method: str, seconds: float = math.inf
) -> Float[np.ndarray, " L"] | None:
    """The method's decision, with a short search in place of the long one."""
    if method in ("auto", "slopes"):
        bound = relax(problem, effort := Effort.from_now(seconds))
        if bound.value == math.inf:
            return None
        decision = turns.search(problem, bound, effort, False, short=True).decision
        return decision.x if decision else None
    result = solve(problem, method, time_limit=seconds)
    if result.status == Status.unbounded:
        raise Unbounded
    return result.x


def _finds(problem: Problem, method: str, seconds: float = math.inf) -> bool:
    with contextlib.suppress(Unbounded):
        return _decide(problem, method, seconds) is not None
    return True


def _cross_validate(
    problem: Problem, parts: list[list[np.ndarray]], method: str
) -> tuple[float, Any]:
    """The mean cost, and how many held-out samples of each constraint were unsafe."""
    costs, unsafe = [], np.zeros(len(parts))
    for held in zip(*parts, strict=True):
        pairs = list(zip(problem.chance, held, strict=True))
        kept = [np.delete(chance.samples, rows, axis=0) for chance, rows in pairs]
        try:
            x = _decide(eqx.tree_at(lambda p: [c.samples for c in p.chance], problem, kept), method)
        except Unbounded:
            x = None
        if x is None:
            return math.nan, math.nan
        costs.append(cost_at(problem, x))
        unsafe += [_count_unsafe(chance, x, rows) for chance, rows in pairs]
    return float(np.mean(costs)), unsafe


def _count_unsafe(chance: ChanceConstraint, x: np.ndarray, rows: np.ndarray) -> int:
    directions, offsets = affine_margins(chance, x)
    return int((project(directions, chance.samples[rows]) + offsets[:, None] <= 0).any(0).sum())
