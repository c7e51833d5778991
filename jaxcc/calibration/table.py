"""Chooses θ by cross-validation, and keeps the table of every radius."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc import text
from jaxcc.model import Problem, as_floats, on_host
from jaxcc.model.checks import check_entries
from jaxcc.search import Effort
from jaxcc.solving.recipe import Recipe, check_method
from jaxcc.solving.result import Result, Status, unchecked_note

from .calibrator import REFINEMENTS, Calibrator
from .folds import Folds, Validation
from .largest import largest_theta, too_large_note
from .radii import doubling_radii, scalar_if_one, thetas_of

_DOUBLINGS = 12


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
        violation_bound: Clopper and Pearson's upper confidence bound on that share.
        epsilon: The ε of each chance constraint.
        confidence: The level of the bound.
        method: The method that was calibrated.
        message: The choice in words, or why there is none.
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
    tune: bool = False,
    folds: int = 5,
    blocked: bool | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Calibration:
    """Chooses the smallest θ at which decisions are safe often enough on samples they never saw.

    The choice belongs to the method: a more cautious one needs a smaller θ.

    Args:
        problem: What to calibrate. Its own θ makes no difference to the choice.
        thetas: The radii to try, of shape (T,) or (T, J). By default, 0 and twelve that double,
            and then two between the last that fails and the first that passes.
        method: As for `solve`.
        tune: As for `solve`.
        folds: How many parts to split the samples into. Each is held out once.
        blocked: Whether each part is a run of consecutive samples, as time series need. By
            default, the parts are such runs if neighbouring samples are alike.
        confidence: The level of the upper bound on the violation, which must be at most ε.
        seed: For the shuffle, unless `blocked`.
    """
    check_method(method)
    validation = Validation(folds, blocked, confidence, seed)
    return run_calibration(problem, thetas, Recipe(method, tune), validation)


def run_calibration(
    problem: Problem, thetas: Any, recipe: Recipe, validation: Validation
) -> Calibration:
    """`calibrate`, for arguments that have been gathered into records."""
    problem = on_host(problem)
    refinements = REFINEMENTS if thetas is None else 0
    calibrator = Calibrator(problem, _grid(problem, thetas), recipe, validation, refinements)
    if Recipe("cvar").solve(problem).status == Status.unbounded:
        raise ValueError("problem is unbounded; expected bounds on x, from lower and upper.")
    calibrator.score_all()
    chosen, result = calibrator.choose(Effort.from_now(), recipe.solve) or (None, None)
    too_large, folds = calibrator.too_large() + calibrator.undecided, calibrator.folds
    if not too_large and not recipe.finds(problem):
        too_large.append(problem)
    largest = largest_theta(too_large[0], recipe.method) if too_large else None
    message = _choice_in_words(chosen, folds)
    if too_large and chosen is None:
        message += f" {too_large_note(recipe.name, largest)}"
    theta = None if chosen is None else scalar_if_one(thetas_of(chosen))
    cost, unsafe = map(np.array, zip(*calibrator.scores, strict=True))
    table = calibrator.radii, cost, unsafe / folds.sizes, folds.bound(unsafe), folds.epsilon
    options: tuple[float, Any] = validation.confidence, recipe.method
    return Calibration(theta, chosen, result, *table, *options, largest, message)


def _choice_in_words(chosen: Problem | None, folds: Folds) -> str:
    aim = f"at most epsilon with {100 * folds.validation.confidence:g}% confidence."
    if chosen is not None:
        theta = text.numbers(thetas_of(chosen))
        words = f"theta = {theta} is the smallest whose held-out violation is {aim}"
    else:
        words = f"No theta that was tried keeps the held-out violation {aim}"
        needed = folds.validation.least_samples(folds.epsilon)
        if (needed > folds.sizes).any():
            words += f" That takes at least {needed.max()} samples."
    if folds.serial and not folds.blocked:
        words += " Neighbouring rows are alike, as in a time series, so blocked folds are safer."
    return words + unchecked_note(folds.calibrated)


def _grid(problem: Problem, thetas: Any) -> Float[np.ndarray, "T J"]:
    """The radii to try, checked and sorted, with a column for each chance constraint."""
    if thetas is None:
        return doubling_radii(problem, _DOUBLINGS)
    given, count = np.asarray(as_floats("thetas", thetas), float), len(problem.chance)
    if given.size == 0 or given.ndim == 0 or given.shape[1:] not in ((), (count,)):
        raise ValueError(f"thetas has shape {given.shape}; expected (T,) or (T, {count}).")
    check_entries("thetas", given, (given >= 0) & (given < np.inf), "a finite radius ≥ 0")
    return np.unique(np.broadcast_to(given.reshape(len(given), -1), (len(given), count)), axis=0)
