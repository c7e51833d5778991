"""Solves a problem whose θ is left to calibration. It does no more than that choice needs."""

import contextlib
import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.model.problem import Problem, on_host
from jaxcc.search.backoff import Unbounded, accept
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
_CAUTIOUS_PLACES = 8, 4, 0
"""Among the radii, tried in turn. At the first, θ/ε is a quarter of the samples' spread."""
_ANY_GAP = 1.0
_OR_GIVE_THETA = "or give theta a value, which then goes unchecked."


def solve_calibrated(
    problem: Problem, recipe: Recipe, plan: Plan, seconds: float = math.inf
) -> Result:
    """The decision at the smallest θ that passes cross-validation. Without one, there is none.

    If the time runs out first, it is the decision at a cautious θ, and has no `held_out`.
    """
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
    folds, too_large = Folds(problems[0], plan), None
    share = effort.share(seconds=_SHARE_OF_TIME * effort.seconds_left)
    in_hand = _cautious_decision(problems, recipe, effort) if effort.deadline < math.inf else None
    for place, problem in enumerate(progress("calibrating theta", iterable=problems, delay=1)):
        cost, unsafe = folds.score(problem, recipe, share, hasty=True)
        if share.out_of_time:
            return _uncalibrated(problems, place, in_hand, recipe, effort)
        if folds.passes(unsafe):
            result = _solved(problem, in_hand, recipe, effort)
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


class _InHand(NamedTuple):
    """A decision at one of the radii, which is safe at all the smaller ones too."""

    place: int
    x: Float[np.ndarray, " L"]


def _cautious_decision(problems: list[Problem], recipe: Recipe, effort: Effort) -> _InHand | None:
    """One to fall back on, should the time end the calibration."""
    quick = recipe._replace(tune=False, gap=_ANY_GAP)
    for place in _CAUTIOUS_PLACES:
        if effort.out_of_time:
            break
        with contextlib.suppress(Unbounded):
            if (x := quick.decide(problems[place], effort.seconds_left)) is not None:
                return _InHand(place, x)
    return None


def _solved(problem: Problem, in_hand: _InHand | None, recipe: Recipe, effort: Effort) -> Result:
    result = recipe.solve(problem, effort.seconds_left)
    if result.x is not None or not (in_hand and (found := accept(problem, in_hand.x))):
        return result
    return dataclasses.replace(
        result, x=found.x, value=found.value, certificate=found.certificate, status=Status.certified
    )


def _uncalibrated(
    problems: list[Problem], place: int, in_hand: _InHand | None, recipe: Recipe, effort: Effort
) -> Result:
    """The radii before `place` have failed. This takes that one, or the cautious one if larger."""
    cause = "The time limit ended the calibration of theta. "
    if in_hand is None:
        return nothing_found(recipe.name, f"{cause}Allow more time, {_OR_GIVE_THETA}")
    result = _solved(problem := problems[max(place, in_hand.place)], in_hand, recipe, effort)
    if result.x is None:
        result = _solved(problem := problems[in_hand.place], in_hand, recipe, effort)
    cause += f"The decision is certified at theta = {text.numbers(thetas_of(problem))}, "
    cause += "which has not passed a test on held-out rows. Allow more time for that."
    return dataclasses.replace(result, message=cause)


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
