"""The integer entries of x: whether any is free, and the bounds that hold or relax them."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcc.model import Problem, replaced
from jaxcc.numerics import Array, Library
from jaxcc.settings import FEASIBLE

from .program import Program

Stated = TypeVar("Stated", Problem, Program)


def has_free_integers(given: Problem | Program) -> bool:
    """Whether some integer entry of x is not fixed by its bounds, so that branching is needed."""
    return given.integer is not None and bool((given.lower < given.upper)[given.integer].any())


def with_integers_held(given: Stated, x: Float[Array, " L"], xp: Library = np) -> Stated:
    """The problem or program with each integer entry fixed, by its bounds, at x's rounded value."""
    if given.integer is None:
        return given
    # Adding 0.0 turns −0.0 into 0.0.
    whole = xp.round(x) + 0.0
    lower, upper = (xp.where(given.integer, whole, own) for own in (given.lower, given.upper))
    return _changed(given, lower=lower, upper=upper)


def without_integers(given: Stated) -> Stated:
    """The continuous relaxation, with the integers' bounds rounded inward."""
    if given.integer is None:
        return given
    lower, upper = whole_bounds(given.lower, given.upper, given.integer)
    return _changed(given, lower=lower, upper=upper, integer=None)


def whole_bounds(lower: Array, upper: Array, integer: np.ndarray) -> tuple[Array, Array]:
    """The bounds, rounded inward where `integer`.

    A whole number that a bound misses by no more than the certificate tolerates stays inside.
    """

    def rounded_down(limits: np.ndarray) -> np.ndarray:
        nearest = np.round(limits)
        with np.errstate(invalid="ignore"):
            near = nearest - limits <= FEASIBLE * np.abs(nearest)
        return np.where(integer, np.where(near, nearest, np.floor(limits)), limits)

    return 0.0 - rounded_down(-lower), rounded_down(upper)


def _changed(given: Stated, **fields: Any) -> Stated:
    return given._replace(**fields) if isinstance(given, Program) else replaced(given, **fields)
