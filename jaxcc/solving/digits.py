"""A certified decision that survives a spreadsheet, which keeps only 15 digits of a number."""

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.numerics.quadratic import symmetric
from jaxcc.search import accept

from .result import Result, with_decision

_DIGITS = 15
_NUDGES = (0, 1e-14, 1e-13, 1e-12)


def with_few_digits(result: Result) -> Result:
    """The result at a certified neighbour with few digits. If there is none, it is unchanged."""
    if result.x is None or result.certificate is None:
        return result
    problem, x = problem_of(result.certificate), result.x
    slope = problem.cost + (0 if problem.quadratic is None else symmetric(problem.quadratic) @ x)
    free = (problem.lower < x) & (x < problem.upper)
    free &= True if problem.integer is None else ~problem.integer
    # At an optimum, the way to more safety is the way to a higher cost.
    for nudge in _NUDGES:
        moved = x + nudge * free * np.abs(x) * np.sign(slope)
        short = np.array([float(f"{value:.{_DIGITS}g}") for value in moved])
        if found := accept(problem, np.clip(short, problem.lower, problem.upper)):
            return with_decision(result, found)
    return result
