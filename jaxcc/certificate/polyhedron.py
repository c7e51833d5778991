"""Whether a decision is in the polyhedron, to the one tolerance that the certificate has."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxcc.model import LIMITS, Problem
from jaxcc.numerics import Array, X
from jaxcc.settings import FEASIBLE

from .enclosure import ROUNDING

_SPARE_ROUNDINGS = 4
"""A row's allowance for rounding counts one rounding for each term, and this many more."""


class Location(NamedTuple):
    """Where a decision lies with respect to the polyhedron.

    Attributes:
        violation: The most by which the decision breaks a bound or a row.
        inside: Whether that violation is tolerated.
        neighbour: A point of the polyhedron next to the decision, if the violation is tolerated
            only because there is one. The caller must check that this point is safe too.
    """

    violation: float
    inside: bool
    neighbour: Float[np.ndarray, " L"] | None = None


@np.errstate(over="ignore", invalid="ignore")
def locate(problem: Problem, x: X) -> Location:
    """Whether x is in the polyhedron, or differs from a point in it only by a solver's noise.

    That point is x clipped to its bounds, if need be with its tiny entries set to zero first.
    """
    excess, allowance = _excess(problem, x)
    violation, within = float(excess.max(initial=0)) + 0.0, np.clip(x, problem.lower, problem.upper)
    if (x == within).all() and (excess <= allowance).all():
        return Location(violation, violation < np.inf)
    # A relative tolerance allows nothing at a limit of zero, where solvers leave tiny nonzero
    # entries. So such a limit may also be missed by `dust` times its row's smallest coefficient.
    dust = FEASIBLE * min(np.abs(x).max(), 1.0)
    limits = np.concatenate([problem.lower, problem.upper, problem.b_ub, problem.b_eq])
    in_rows = map(_least_entries, (problem.A_ub, problem.A_eq))
    least = np.concatenate([np.ones(2 * len(x)), *in_rows])
    if violation < np.inf and (excess <= allowance + dust * least * (limits == 0)).all():
        swept = np.clip(np.where(np.abs(x) <= dust, 0, x), problem.lower, problem.upper)
        for neighbour in (within, swept):
            if np.less_equal(*_excess(problem, neighbour)).all():
                return Location(violation, True, neighbour)
    return Location(violation, False)


def fractions(problem: Problem, x: X) -> X:
    """How far each integer entry of x is from a whole number, and zero for the other entries."""
    return np.abs(x - np.round(x)) * (0 if problem.integer is None else problem.integer)


@np.errstate(over="ignore", invalid="ignore")
def most_broken(problem: Problem, x: X) -> tuple[str, int]:
    """The field and the entry of the limit that x misses by most, beyond what is tolerated."""
    (excess, allowance), broken = _excess(problem, x), fractions(problem, x)
    place = int(np.append(excess - allowance, np.where(broken, broken, -np.inf)).argmax())
    starts = np.cumsum([0, *(len(getattr(problem, field)) for field in LIMITS[:-1])])
    kind = int(np.searchsorted(starts, place, side="right")) - 1
    return LIMITS[kind], place - int(starts[kind])


def _excess(problem: Problem, x: X) -> tuple[np.ndarray, np.ndarray]:
    """By how much x breaks each bound and row, and by how much it is allowed to.

    The order is `lower`, `upper`, `A_ub`, `A_eq`. The allowance is `FEASIBLE` times the size of the
    terms in x, and for a row also a bound on its rounding error.
    """
    size = np.abs(x)
    excess = [problem.lower - x, x - problem.upper, problem.A_ub @ x - problem.b_ub]
    excess.append(np.abs(problem.A_eq @ x - problem.b_eq))
    allowance = [FEASIBLE * size] * 2
    # An entry at its bound has no solver's error, so it adds nothing to `FEASIBLE`'s share.
    # Otherwise a binary times a big-M would let the rest of its row be broken by a large amount.
    free = size * ((x > problem.lower) & (x < problem.upper))
    for matrix in (problem.A_ub, problem.A_eq):
        if matrix.shape[0]:
            entries = abs(matrix)
            roundings = (entries != 0) @ (size > 0).astype(float) + _SPARE_ROUNDINGS
            rounding = roundings * ROUNDING / 2 * (entries @ size)
            allowance.append(FEASIBLE * (entries @ free) + rounding)
    return np.concatenate(excess), np.nan_to_num(np.concatenate(allowance), posinf=0)


def _least_entries(matrix: Array) -> Float[np.ndarray, " rows"]:
    """The size of each row's smallest nonzero entry."""
    entries, least = scipy.sparse.coo_array(matrix), np.full(matrix.shape[0], np.inf)
    np.minimum.at(least, entries.coords[0], np.abs(entries.data))
    return np.where(least < np.inf, least, 0)
