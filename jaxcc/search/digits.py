"""A certified decision that survives a spreadsheet, which keeps only 15 digits of a number."""

import dataclasses

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.support.quadratic import symmetric

from .backoff import accept
from .result import Result
from .solve import status_and_bound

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
            status, bound = status_and_bound(found, result.lower_bound, result.status)
            return dataclasses.replace(
                result,
                x=found.x,
                value=found.value,
                certificate=found.certificate,
                status=status,
                lower_bound=bound,
            )
    return result
