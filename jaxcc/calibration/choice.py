"""Solves a problem whose θ is left to calibration. It does no more than that choice needs."""

import contextlib
import dataclasses
import math
import time
from typing import NamedTuple

from jaxcc import text
from jaxcc.model import Problem, on_host
from jaxcc.numerics import X
from jaxcc.search import Effort, Unbounded, accept
from jaxcc.solving.conflicts import with_conflicts
from jaxcc.solving.recipe import Recipe
from jaxcc.solving.result import Result, Status, nothing_found, with_decision

from .calibrator import Calibrator
from .folds import Validation
from .largest import diagnosed, too_large_note
from .radii import doubling_radii, epsilons_of, thetas_of, with_theta

_DOUBLINGS = 16
"""The radii of `calibrate`, and four more, which cost nothing unless they are needed."""
_SHARE_OF_TIME = 0.8
_CAUTIOUS_PLACES = 8, 4, 0
"""Among the radii, tried in turn. At the first, θ/ε is a quarter of the samples' spread."""
_ANY_GAP = 1.0
_OR_GIVE_THETA = "or give theta a value, which then goes unchecked."


def solve_calibrated(
    problem: Problem, recipe: Recipe, seconds: float = math.inf, *, validation: Validation
) -> Result:
    """The decision at the smallest θ that passes cross-validation. Without one, there is none.

    If the time runs out first, it is the decision at a cautious θ, and has no `held_out`.
    """
    effort = Effort.from_now(seconds)
    result = _search(on_host(problem), recipe, validation, effort)
    return dataclasses.replace(result, tuned=recipe.tune, seconds=time.monotonic() - effort.start)


def _search(problem: Problem, recipe: Recipe, validation: Validation, effort: Effort) -> Result:
    least = with_theta(problem, validation.fixed * thetas_of(problem))
    sizes = [len(chance.samples) for chance in problem.chance]
    for size, needed in zip(sizes, validation.least_samples(epsilons_of(problem)), strict=True):
        if size < needed:
            cause = f"Calibrating theta at this epsilon takes at least {needed:,} rows, and there "
            cause += f"are {size:,}. Add rows, raise epsilon, {_OR_GIVE_THETA}"
            return _without_a_radius(least, recipe, effort, cause)
    calibrator = Calibrator(problem, doubling_radii(problem, _DOUBLINGS), recipe, validation)
    problems = calibrator.problems
    share = effort.share(seconds=_SHARE_OF_TIME * effort.seconds_left)
    in_hand = _cautious_decision(problems, recipe, effort) if effort.deadline < math.inf else None
    if chosen := calibrator.choose(share, lambda each: _solved(each, in_hand, recipe, effort)):
        return chosen[1]
    if (place := len(calibrator.scores)) < len(problems):
        return _uncalibrated(problems, place, in_hand, recipe, effort)
    undecidable = (
        own for own in calibrator.too_large() if not recipe.finds(own, share.seconds_left)
    )
    too_large = next(undecidable, None)
    rows = "runs of consecutive rows" if calibrator.folds.blocked else "rows"
    cause = f"At no theta were this method's decisions safe often enough on held-out {rows}. "
    if too_large is None:
        cause += f"Add rows, raise epsilon, {_OR_GIVE_THETA}"
    else:
        cause += f"At theta = {text.numbers(thetas_of(too_large))} it finds none any more. "
        cause += f"Loosen the limits, add rows, raise epsilon, {_OR_GIVE_THETA}"
    return _without_a_radius(least, recipe, effort, cause, too_large)


class _InHand(NamedTuple):
    """A decision at one of the radii, which is safe at all the smaller ones too."""

    place: int
    x: X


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
    return with_decision(result, found)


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
