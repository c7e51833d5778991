"""Solves a problem whose θ is left to calibration.

Unlike `calibrate`, it stops at the first radius that passes, and keeps no table.
"""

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
"""The number of positive radii: four more than `calibrate` has, since unused ones cost nothing."""
_SHARE_OF_TIME = 0.8
"""The share of a time limit by which cross-validation must end. The final solve gets the rest."""
_CAUTIOUS_PLACES = 8, 4, 0
"""The indices of the radii at which a fallback decision is sought, in turn.

At the first of them, θ/ε is a quarter of the samples' spread.
"""
_ANY_GAP = 1.0
"""A gap so wide that the search for a fallback decision stops early."""
_OR_GIVE_THETA = "or give theta a value, which then goes unchecked."


def solve_calibrated(
    problem: Problem, recipe: Recipe, seconds: float = math.inf, *, validation: Validation
) -> Result:
    """Solves at the smallest θ that passes cross-validation. If none passes, there is no decision.

    If the time runs out first, the result is for a cautious θ, and has no `held_out`.
    """
    effort = Effort.from_now(seconds)
    result = _search(on_host(problem), recipe, validation, effort)
    return dataclasses.replace(result, tuned=recipe.tune, seconds=time.monotonic() - effort.start)


def _search(problem: Problem, recipe: Recipe, validation: Validation, effort: Effort) -> Result:
    """Calibrates θ and solves, or else returns a result whose message says why that failed."""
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
    # No radius passed. The message names the first at which the method finds no decision even on
    # all the samples, if there is one.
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
    """A fallback decision x, safe at the radius of index `place`, and so at smaller radii."""

    place: int
    x: X


def _cautious_decision(problems: list[Problem], recipe: Recipe, effort: Effort) -> _InHand | None:
    """Quickly finds a decision at a large θ, to return if the time limit ends the calibration."""
    quick = recipe._replace(tune=False, gap=_ANY_GAP)
    for place in _CAUTIOUS_PLACES:
        if effort.out_of_time:
            break
        with contextlib.suppress(Unbounded):
            if (x := quick.decide(problems[place], effort.seconds_left)) is not None:
                return _InHand(place, x)
    return None


def _solved(problem: Problem, in_hand: _InHand | None, recipe: Recipe, effort: Effort) -> Result:
    """Solves the problem. If that finds nothing, takes the fallback decision if it is safe here."""
    result = recipe.solve(problem, effort.seconds_left)
    if result.x is not None or not (in_hand and (found := accept(problem, in_hand.x))):
        return result
    return with_decision(result, found)


def _uncalibrated(
    problems: list[Problem], place: int, in_hand: _InHand | None, recipe: Recipe, effort: Effort
) -> Result:
    """The result when the time limit has ended the calibration.

    The radii before index `place` have failed. This solves at index `place`, or at the radius of
    the fallback decision if that is larger.
    """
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
    """The result when calibration finds no θ, with `cause` as its message.

    `least` is the problem with every calibrated θ at zero. If even that has no decision, the result
    explains that failure instead. `too_large` is a problem in which to look for conflicts.
    """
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
