"""Exact arithmetic on float data, for the cases that floating point cannot settle."""

import decimal
import math
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.model import ChanceConstraint
from jaxcc.numerics import Array, X, issparse, sparse, whole_tolerance

_DIGITS = 80
"""The number of decimal digits to which an irrational norm is bounded from above."""


def tail_count(chance: ChanceConstraint) -> Fraction:
    """εN as a fraction, or the nearest whole number if that is within `whole_tolerance`."""
    count = Fraction(float(chance.epsilon)) * len(chance.samples)
    whole = Fraction(round(count))
    near = abs(count - whole) <= Fraction(whole_tolerance(chance.epsilon)) * count
    return whole if near else count


def integers(values: Float[np.ndarray, "*shape"]) -> tuple[np.ndarray, Fraction]:
    """Python integers and one unit, whose products are exactly `values`."""
    mantissas, exponents = np.frexp(values)
    least = int(exponents[mantissas != 0].min(initial=0))
    shifts = np.where(mantissas != 0, exponents - least, 0).astype(object)
    whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    return whole << shifts, Fraction(2) ** (least - 53)


def dot(left: Float[np.ndarray, " n"], right: Float[np.ndarray, " n"]) -> Fraction:
    if not len(left) or not (used := (left != 0) & (right != 0)).any():
        return Fraction(0)
    (first, first_unit), (second, second_unit) = integers(left[used]), integers(right[used])
    return int(first @ second) * first_unit * second_unit


def _row_times(matrix: Any, row: int, x: X) -> Fraction:
    if not issparse(matrix):
        return dot(matrix[row], x)
    part = slice(*matrix.indptr[row : row + 2])
    return dot(matrix.data[part], x[matrix.indices[part]])


class Condition:
    """One condition at one decision: its margin is `direction`·ξ[`columns`] + `offset`.

    `b` and `A` are the constraint's, from `sparse.by_direction`.
    """

    def __init__(self, chance: ChanceConstraint, b: Array, A: Array, index: int, x: X):
        entries = range(*sparse.row_starts(b)[index : index + 2])
        self.columns = b.indices[entries] if issparse(b) else np.arange(len(entries))
        self.offset = Fraction(chance.b0[index]) - _row_times(chance.a, index, x)
        constants, moving = sparse.stored(b), x[: A.shape[1]]
        self.direction = [Fraction(constants[k]) - _row_times(A, k, moving) for k in entries]
        self.length = _dual_norm_above(self.direction, chance.norm)

    def distances(self, samples: Float[np.ndarray, "n K"]) -> tuple[np.ndarray, Fraction]:
        """The samples' signed distances to this condition, as integers and one unit to multiply.

        The signs are exact. The sizes are never too large, since `length` is at least the true
        norm.
        """
        used = [k for k, entry in enumerate(self.direction) if entry]
        whole, unit = integers(samples[:, self.columns[used]])
        terms = [self.direction[k] * unit for k in used] + [self.offset]
        common = math.lcm(*(term.denominator for term in terms))
        *slopes, offset = (int(term * common) for term in terms)
        return whole @ np.array(slopes, dtype=object) + offset, 1 / (common * self.length)


def _dual_norm_above(direction: list[Fraction], p: float) -> Fraction:
    """The dual of the p-norm of `direction`, or an upper bound good to `_DIGITS` digits.

    It is exact for p = 1, for p = ∞, and for a direction with at most one nonzero entry.
    """
    sizes = [abs(entry) for entry in direction if entry]
    if p == math.inf or len(sizes) <= 1:
        return sum(sizes, Fraction(0))
    largest = max(sizes)
    if p == 1:
        return largest
    if p == 2:
        square = sum((size * size for size in sizes), Fraction(0))
        # √(n/d) = √(n·d·padding²) / (d·padding), and the integer root is rounded up.
        padding = 10**_DIGITS
        scaled = square.numerator * square.denominator * padding**2
        root = math.isqrt(scaled)
        return Fraction(root + (root * root < scaled), square.denominator * padding)
    with decimal.localcontext(decimal.Context(prec=_DIGITS + 40)):
        order = decimal.Decimal(p) / (decimal.Decimal(p) - 1)
        ratios = (size / largest for size in sizes)
        total = sum((decimal.Decimal(r.numerator) / r.denominator) ** order for r in ratios)
        # The last factor covers every rounding above, since the 40 guard digits keep those errors
        # far smaller, even after a power as high as 2**52.
        return largest * Fraction(total ** (1 / order)) * (1 + Fraction(1, 10**_DIGITS))


def sum_smallest(ordered: list[int], count: Fraction) -> Fraction:
    """The sum of the first `count` sorted values, of which the last may count by a fraction."""
    whole = math.floor(count)
    return sum(ordered[:whole]) + (count - whole) * (ordered[whole] if count > whole else 0)
