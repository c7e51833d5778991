"""Rounds a decision to the 15 digits that a spreadsheet keeps, so that it stays certified."""

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.numerics.quadratic import symmetric
from jaxcc.search import accept

from .result import Result, with_decision

_DIGITS = 15
_NUDGES = (0, 1e-14, 1e-13, 1e-12)
"""The relative moves of x that are tried, in turn, before it is rounded."""


def with_few_digits(result: Result) -> Result:
    """The result with a nearby certified x of 15 digits, or unchanged if none is found."""
    if result.x is None or result.certificate is None:
        return result
    problem, x = problem_of(result.certificate), result.x
    slope = problem.cost + (0 if problem.quadratic is None else symmetric(problem.quadratic) @ x)
    free = (problem.lower < x) & (x < problem.upper)
    free &= True if problem.integer is None else ~problem.integer
    # Near an optimum, safer decisions cost more, so each free entry is nudged in the direction that
    # raises the cost.
    for nudge in _NUDGES:
        moved = x + nudge * free * np.abs(x) * np.sign(slope)
        short = np.array([float(f"{value:.{_DIGITS}g}") for value in moved])
        if found := accept(problem, np.clip(short, problem.lower, problem.upper)):
            return with_decision(result, found)
    return result
