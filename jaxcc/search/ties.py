"""Ties: conditions whose two sides can only be equal, and so have no room for a clearance.

`tied_conditions` finds them. `onto_ties` proposes an x that meets them exactly, where a solver has
left them off by its rounding. Whether that x is safe is for the certificate to say.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import eye_array

from jaxcc.certificate.rational import dot
from jaxcc.engine import Engine, Meter
from jaxcc.model import ChanceConstraint, Problem, condition_name
from jaxcc.numerics import X, sparse
from jaxcc.program import Program, conditions_of
from jaxcc.settings import DUST, LEEWAY, NOISE, Tolerance

Masks = list[Bool[np.ndarray, " M"]]
"""For each chance constraint, a mask over its conditions."""


def tied_conditions(
    program: Program, units: list[Float[np.ndarray, " M"]], meter: Meter
) -> Masks | None:
    """Marks the conditions that can take no clearance. None if the program is not solved.

    Each condition gets a small clearance as a variable, and their sum is maximised, measured in the
    margins' `units`. A condition is tied if its clearance stays near zero. One solve is enough: the
    program is convex, so if several conditions can each have a clearance, they can all have one at
    the same x.
    """
    sizes, length = np.concatenate(units), len(program.cost)
    count, starts = len(sizes), np.cumsum([0, *map(len, units)])
    blocks = []
    for block, start in zip(program.blocks, starts, strict=False):
        a, A = (sparse.padded(own, count) for own in (block.conditions.a, block.conditions.A))
        clearances = eye_array(*a.shape, k=length + int(start), format="csr")
        blocks.append(block.with_conditions(a=a + clearances, A=A))
    outcome = Engine(meter).solve(program.with_more_x(-1 / sizes, NOISE * sizes, blocks))
    if not outcome.ok:
        return None
    return np.split(outcome.x[length:] < NOISE / LEEWAY * sizes, starts[1:-1])


def names_of(problem: Problem, tied: Masks) -> list[str]:
    pairs = zip(problem.chance, tied, strict=False)
    return [condition_name(chance, m) for chance, own in pairs for m in own.nonzero()[0].tolist()]


_TIE_BITS: Tolerance[int] = 40
"""The entries of x in a tie are rounded to so many bits, so that sums of them are exact in
float64."""
_TIE_STEPS: Tolerance[int] = 64
"""The most grid steps that `_meet` tries. That is enough for integer coefficients up to this
size."""


class _Tie(NamedTuple):
    """The equation `row @ x == side`. If no floats meet it, `row @ x < side` is the safe side."""

    row: Float[np.ndarray, " L"]
    side: float


def onto_ties(problem: Problem, x: X, units: X, tied: Masks | None = None) -> X:
    """A point near x at which the margins that are almost zero are exactly zero, where possible.

    Only the `tied` conditions are considered or, without that mask, all conditions. Strict
    constraints are skipped, since a tie fails them. `units` are the typical sizes of x's entries.
    """
    ties, sizes = list[_Tie](), np.abs(x) + units
    for index, chance in enumerate(problem.chance):
        if not chance.strict:
            conditions = tied[index] if tied else np.ones(len(chance.b0), bool)
            ties += _ties_of(chance, x, sizes, conditions)
    if not ties:
        return x
    x, used = x.copy(), np.any([tie.row for tie in ties], axis=0)
    settled = np.zeros(len(x), bool) if problem.integer is None else np.array(problem.integer)
    for bound in (problem.lower, problem.upper):
        near = used & (np.abs(x - bound) <= DUST * sizes)
        x[near], settled[near] = bound[near], True
    # Meeting a tie fixes all its entries of x. Ties with few free entries have the fewest ways to
    # be met, so they go first.
    for tie in sorted(ties, key=lambda tie: np.count_nonzero(tie.row[~settled])):
        if len(free := np.flatnonzero((tie.row != 0) & ~settled)):
            _meet(tie, x, free)
            settled[free] = True
    return x


def _ties_of(
    chance: ChanceConstraint, x: X, sizes: np.ndarray, chosen: Bool[np.ndarray, " M"]
) -> Iterator[_Tie]:
    """The equations in x that would make the near ties of the `chosen` conditions exact.

    A condition ties on a sample if that sample's margin is zero. If its direction b − Aᵀx is zero,
    it can tie on all samples at once. A value counts as near zero if it is within a solver's noise
    on x, for which `sizes` are the sizes of the entries of x.
    """
    own = conditions_of(chance)
    directions, offsets, magnitudes = own.directions(np, x), own.offsets(np, x), own.magnitudes()
    blur, offset_blur = (DUST * f(np, sizes) for f in (magnitudes.directions, magnitudes.offsets))
    constants, starts = sparse.stored(own.b), sparse.row_starts(own.b)
    columns = sparse.columns_of(own.b)
    for m in np.flatnonzero(chosen):
        part = slice(starts[m], starts[m + 1])
        samples, moving = chance.samples[:, columns[part]], own.A[part]
        if (np.abs(directions[part]) <= blur[part]).all():
            yield from map(_Tie, sparse.dense(moving), constants[part])
            samples = 0 * samples[:1]
        margins = samples @ directions[part] + offsets[m]
        near = np.abs(margins) <= np.abs(samples) @ blur[part] + offset_blur[m]
        # At most len(x) equations can be independent, so only so many of the worst samples are
        # used.
        for sample in samples[near][np.argsort(margins[near])[: len(x)]]:
            row = sparse.dense(own.a[m : m + 1])[0] + sample[: moving.shape[0]] @ moving
            yield _Tie(row, own.b0[m] + constants[part] @ sample)


def _meet(tie: _Tie, x: X, free: np.ndarray) -> None:
    """Changes the `free` entries of x slightly, in place, so that the tie holds exactly.

    They are rounded to multiples of a power of two, and the equation is solved for one of them, the
    pivot. If no float solves it, the pivot is rounded to the safe side.
    """
    grid = np.ldexp(1.0, np.frexp(np.abs(x[free]).max())[1] - _TIE_BITS)
    x[free] = np.round(x[free] / grid) * grid
    # The best pivot has a power of two as its coefficient, since dividing by that is exact. Next
    # best is the largest term, which needs the smallest relative change.
    factors = np.abs(tie.row[free])
    pivot = free[np.lexsort((factors * np.abs(x[free]), np.frexp(factors)[0] == 0.5))[-1]]
    # If the pivot's coefficient is an integer p, the division is typically exact at one of any p
    # consecutive grid values of another entry. So that entry is stepped along the grid.
    other = free[free != pivot][:1]
    for _ in range(_TIE_STEPS if len(other) and tie.row[pivot] % 1 == 0 else 1):
        x[pivot] = 0
        x[pivot] = float((Fraction(tie.side) - dot(tie.row, x)) / Fraction(tie.row[pivot]))
        if dot(tie.row, x) == tie.side:
            return
        x[other] += grid
    x[other] -= grid
    if dot(tie.row, x) > tie.side:
        x[pivot] = np.nextafter(x[pivot], -np.inf * tie.row[pivot])
