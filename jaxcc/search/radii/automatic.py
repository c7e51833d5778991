"""Solves a problem whose θ is left to calibration. It does no more than that choice needs."""

import dataclasses
import math
import time

import numpy as np

from jaxcc.model.problem import Problem, on_host
from jaxcc.search.conflicts import with_conflicts
from jaxcc.search.effort import Effort, progress
from jaxcc.search.recipe import Recipe
from jaxcc.search.result import Result, Status, nothing_found
from jaxcc.support import text

from .folds import Folds, Plan
from .largest import diagnosed, too_large_note
from .scale import doubling_radii, epsilons_of, thetas_of, with_theta

_DOUBLINGS = 16
"""The radii of `calibrate`, and four more, which cost nothing unless they are needed."""
_SHARE_OF_TIME = 0.8
_OR_GIVE_THETA = "or give theta a value, which then goes unchecked."


def solve_calibrated(
    problem: Problem, recipe: Recipe, plan: Plan, seconds: float = math.inf
) -> Result:
    """The decision at the smallest θ that passes cross-validation. Without one, there is none."""
    effort, problem = Effort.from_now(seconds), on_host(problem)
    grid = np.where(plan.fixed, thetas_of(problem), doubling_radii(problem, _DOUBLINGS))
    result = _search([with_theta(problem, theta) for theta in grid], recipe, plan, effort)
    return dataclasses.replace(result, tuned=recipe.tune, seconds=time.monotonic() - effort.start)


def _search(problems: list[Problem], recipe: Recipe, plan: Plan, effort: Effort) -> Result:
    sizes = [len(chance.samples) for chance in problems[0].chance]
    for size, needed in zip(sizes, plan.least_samples(epsilons_of(problems[0])), strict=True):
        if size < needed:
            cause = f"Calibrating theta at this epsilon takes at least {needed:,} rows, and there "
            cause += f"are {size:,}. Add rows, raise epsilon, {_OR_GIVE_THETA}"
            return _without_a_radius(problems[0], recipe, effort, cause)
    folds, share = (
        Folds(problems[0], plan),
        effort.share(seconds=_SHARE_OF_TIME * effort.seconds_left),
    )
    too_large = None
    for problem in progress("calibrating theta", iterable=problems, delay=1):
        cost, unsafe = folds.score(problem, recipe, share, hasty=True)
        if share.out_of_time:
            cause = (
                f"The time limit ended the calibration of theta. Allow more time, {_OR_GIVE_THETA}"
            )
            return nothing_found(recipe.name, cause)
        if folds.passes(unsafe):
            result = recipe.solve(problem, effort.seconds_left)
            if result.x is not None:
                return dataclasses.replace(result, held_out=folds.held_out(problem, unsafe))
        if too_large is None and math.isnan(cost) and not recipe.finds(problem, share.seconds_left):
            too_large = problem
    rows = "runs of consecutive rows" if folds.blocked else "rows"
    cause = f"At no theta were this method's decisions safe often enough on held-out {rows}. "
    if too_large is None:
        cause += f"Add rows, raise epsilon, {_OR_GIVE_THETA}"
    else:
        cause += f"At theta = {text.numbers(thetas_of(too_large))} it finds none any more. "
        cause += f"Loosen the limits, add rows, raise epsilon, {_OR_GIVE_THETA}"
    return _without_a_radius(problems[0], recipe, effort, cause, too_large)


def _without_a_radius(
    least: Problem, recipe: Recipe, effort: Effort, cause: str, too_large: Problem | None = None
) -> Result:
    """If even the `least` radius gives no decision, that is the deeper cause."""
    plain = recipe.solve(least, effort.seconds_left)
    if plain.x is None:
        found = diagnosed(plain, least, recipe, effort.seconds_left)[0]
        if found.status == Status.unbounded or found.message:
            return found
        return dataclasses.replace(found, message=too_large_note(recipe.name, None))
    result = nothing_found(recipe.name, cause)
    if too_large is None:
        return result
    return with_conflicts(result, too_large, effort.seconds_left, recipe.finds)
