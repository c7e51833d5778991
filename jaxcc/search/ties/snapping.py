"""Makes ties exact, where a solver has left them off by its rounding.

It only proposes an x. Whether that is safe is for the certificate to say.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.certificate.rational import dot
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.support import TOLERANCES, sparse

from .room import Masks


class _Tie(NamedTuple):
    """`row @ x` has to equal `side`, or else stay below it."""

    row: Float[np.ndarray, " L"]
    side: float


def onto_ties(
    problem: Problem,
    x: Float[np.ndarray, " L"],
    units: Float[np.ndarray, " L"],
    tied: Masks | None = None,
) -> Float[np.ndarray, " L"]:
    """A neighbour of x. It looks at the `tied` conditions, or else at all that may tie."""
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
        near = used & (np.abs(x - bound) <= TOLERANCES.tie * sizes)
        x[near], settled[near] = bound[near], True
    # A tie of few terms has few ways to be met, so it chooses first.
    for tie in sorted(ties, key=lambda tie: np.count_nonzero(tie.row[~settled])):
        if len(free := np.flatnonzero((tie.row != 0) & ~settled)):
            _meet(tie, x, free)
            settled[free] = True
    return x


def _ties_of(
    chance: ChanceConstraint,
    x: Float[np.ndarray, " L"],
    sizes: Float[np.ndarray, " L"],
    conditions: Bool[np.ndarray, " M"],
) -> Iterator[_Tie]:
    """A condition ties on some samples or, if its direction vanishes, on all at once."""
    assert chance.a is not None
    b, A = sparse.by_direction(chance.b, chance.A)
    constants, starts, offsets = sparse.stored(b), sparse.row_starts(b), chance.b0 - chance.a @ x
    directions = constants - (0 if A is None else A @ x)
    blur = TOLERANCES.tie * (np.abs(constants) + (0 if A is None else abs(A) @ sizes))
    offset_blur = TOLERANCES.tie * (np.abs(chance.b0) + abs(chance.a) @ sizes)
    columns = sparse.along_columns(b, np.arange(b.shape[1]))
    for m in np.flatnonzero(conditions):
        part = slice(starts[m], starts[m + 1])
        if (np.abs(directions[part]) <= blur[part]).all():
            if A is not None:
                yield from map(_Tie, sparse.dense(A[part]), constants[part])
            samples = np.zeros((1, len(blur[part])))
        else:
            samples = chance.samples[:, columns[part]]
        margins = samples @ directions[part] + offsets[m]
        near = np.abs(margins) <= np.abs(samples) @ blur[part] + offset_blur[m]
        # No more ties than x has entries can be independent, and the worst samples matter most.
        for sample in samples[near][np.argsort(margins[near])[: len(x)]]:
            row = sparse.dense(chance.a[m : m + 1])[0] + (0 if A is None else sample @ A[part])
            yield _Tie(row, chance.b0[m] + constants[part] @ sample)


def _meet(tie: _Tie, x: Float[np.ndarray, " L"], free: np.ndarray) -> None:
    """Rounds the `free` entries of x to a grid of powers of two, and solves for one of them."""
    grid = np.ldexp(1.0, np.frexp(np.abs(x[free]).max())[1] - TOLERANCES.tie_bits)
    x[free] = np.round(x[free] / grid) * grid
    # Dividing by a power of two is exact, and a large term has to change least.
    factors = np.abs(tie.row[free])
    pivot = free[np.lexsort((factors * np.abs(x[free]), np.frexp(factors)[0] == 0.5))[-1]]
    # For a whole coefficient p, the division is exact at one in p grid values of another entry.
    other = free[free != pivot][:1]
    for _ in range(TOLERANCES.tie_steps if len(other) and tie.row[pivot] % 1 == 0 else 1):
        x[pivot] = 0
        x[pivot] = float((Fraction(tie.side) - dot(tie.row, x)) / Fraction(tie.row[pivot]))
        if dot(tie.row, x) == tie.side:
            return
        x[other] += grid
    x[other] -= grid
    if dot(tie.row, x) > tie.side:
        x[pivot] = np.nextafter(x[pivot], -np.inf * tie.row[pivot])
