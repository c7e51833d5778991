"""Ties: conditions whose two sides can only be equal, and so have no room for a clearance.

`tied_conditions` finds them. `onto_ties` proposes an x that meets them exactly, where a solver has
left them off by its rounding. Whether that x is safe is for the certificate to say.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse import eye_array

from jaxcc.certificate.rational import dot
from jaxcc.engine import Engine, Meter
from jaxcc.model import ChanceConstraint, Problem, condition_name
from jaxcc.numerics import Array, X, sparse
from jaxcc.program import Program, conditions_of
from jaxcc.settings import DUST, LEEWAY, NOISE, Tolerance

Masks = list[Bool[np.ndarray, " M"]]
"""One for each chance constraint."""


def tied_conditions(
    program: Program, units: list[Float[np.ndarray, " M"]], meter: Meter
) -> Masks | None:
    """Gives each condition a clearance as a variable, and maximises their sum.

    The program is convex, so all the conditions that have some room have it at once. The answer is
    None if the program has no solution at all. `units` are those of the margins.
    """
    sizes, length = np.concatenate(units), len(program.cost)
    count, starts = len(sizes), np.cumsum([0, *map(len, units)])
    blocks = []
    for block, start in zip(program.blocks, starts, strict=False):
        a = _widened(block.conditions.a, eye_array(len(block.w), count, k=int(start)))
        blocks.append(block.with_conditions(a=a, A=_padded(block.conditions.A, count)))
    cost = np.append(np.zeros(length), -1 / sizes)
    bounds = np.append(program.lower, np.zeros(count)), np.append(program.upper, NOISE * sizes)
    rows = _padded(program.A_ub, count), program.b_ub, _padded(program.A_eq, count), program.b_eq
    widened = Program(cost, *bounds, *rows, tuple(blocks))
    outcome = Engine(meter).solve(widened)
    if not outcome.ok:
        return None
    return np.split(outcome.x[length:] < NOISE / LEEWAY * sizes, starts[1:-1])


def names_of(problem: Problem, tied: Masks) -> list[str]:
    pairs = zip(problem.chance, tied, strict=False)
    return [condition_name(chance, m) for chance, own in pairs for m in own.nonzero()[0].tolist()]


def _widened(matrix: Array, columns: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.hstack([scipy.sparse.csr_array(matrix), columns], format="csr")


def _padded(matrix: Array, count: int) -> scipy.sparse.csr_array:
    return _widened(matrix, scipy.sparse.csr_array((matrix.shape[0], count)))


_TIE_BITS: Tolerance[int] = 40
"""The terms of a tie keep so many bits, so that their sum is exact."""
_TIE_STEPS: Tolerance[int] = 64
"""A tie can be met exactly if a whole coefficient is no larger than this."""


class _Tie(NamedTuple):
    """`row @ x` has to equal `side`, or else stay below it."""

    row: Float[np.ndarray, " L"]
    side: float


def onto_ties(problem: Problem, x: X, units: X, tied: Masks | None = None) -> X:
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
        near = used & (np.abs(x - bound) <= DUST * sizes)
        x[near], settled[near] = bound[near], True
    # A tie of few terms has few ways to be met, so it chooses first.
    for tie in sorted(ties, key=lambda tie: np.count_nonzero(tie.row[~settled])):
        if len(free := np.flatnonzero((tie.row != 0) & ~settled)):
            _meet(tie, x, free)
            settled[free] = True
    return x


def _ties_of(
    chance: ChanceConstraint, x: X, sizes: np.ndarray, chosen: Bool[np.ndarray, " M"]
) -> Iterator[_Tie]:
    """The equations under which the `chosen` conditions' near ties at x are exact.

    A condition ties on some samples or, if its direction vanishes, on all at once. `sizes` are
    those of the entries of x, and set how far a solver may have blurred a tie.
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
        # No more ties than x has entries can be independent, and the worst samples matter most.
        for sample in samples[near][np.argsort(margins[near])[: len(x)]]:
            row = sparse.dense(own.a[m : m + 1])[0] + sample[: moving.shape[0]] @ moving
            yield _Tie(row, own.b0[m] + constants[part] @ sample)


def _meet(tie: _Tie, x: X, free: np.ndarray) -> None:
    """Rounds the `free` entries of x to a grid of powers of two, and solves for one of them."""
    grid = np.ldexp(1.0, np.frexp(np.abs(x[free]).max())[1] - _TIE_BITS)
    x[free] = np.round(x[free] / grid) * grid
    # Dividing by a power of two is exact, and a large term has to change least.
    factors = np.abs(tie.row[free])
    pivot = free[np.lexsort((factors * np.abs(x[free]), np.frexp(factors)[0] == 0.5))[-1]]
    # For a whole coefficient p, the division is exact at one in p grid values of another entry.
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
