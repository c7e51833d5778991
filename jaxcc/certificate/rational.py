"""Exact arithmetic on float data, for the cases that floating point cannot settle."""

import decimal
import math
from collections.abc import Sequence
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


def least_margin(condition: Condition, box: Float[np.ndarray, "2 K"]) -> Fraction | float:
    """The condition's least margin over a box. It may be −∞."""
    least = condition.offset
    for entry, column in zip(condition.direction, condition.columns, strict=True):
        edge = box[int(entry < 0), column] if entry else 0.0
        if not math.isfinite(edge):
            return -math.inf
        least += entry * Fraction(edge)
    return least


def distance_in_box(
    condition: Condition,
    sample: Float[np.ndarray, " K"],
    box: Float[np.ndarray, "2 K"],
    shares: Float[np.ndarray, " K"],
    p: float,
) -> Fraction:
    """The lower bound of `boxed.py` on a safe sample's distance from a condition.

    `shares` has each coordinate's computed price over its slope. For p = 1 and p = 2 the prices
    below their slopes are computed again exactly, so that the bound is the distance itself.
    """
    margin, free, ended = condition.offset, [], []
    for entry, k in zip(condition.direction, condition.columns, strict=True):
        margin += entry * Fraction(sample[k])
        if entry and shares[k] < 1 and math.isfinite(edge := box[int(entry < 0), k]):
            ended.append((abs(entry), abs(Fraction(edge) - Fraction(sample[k])), shares[k]))
        elif entry:
            free.append(abs(entry))
    left, prices = margin - sum(slope * room for slope, room, _ in ended), []
    if not free:
        return Fraction(0)
    for slope, room, share in ended:
        price = max(free) if p == 1 else slope * Fraction(share)
        if p == 2 and left > 0:
            price = room * sum(own * own for own in free) / left
        prices.append(min(slope, price))
    regained = sum(price * room for price, (_, room, _) in zip(prices, ended, strict=True))
    return (left + regained) / _dual_norm_above(free + prices, p)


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


def sum_smallest(ordered: Sequence[int | Fraction], count: Fraction) -> Fraction:
    """The sum of the first `count` sorted values, of which the last may count by a fraction."""
    whole = math.floor(count)
    return sum(ordered[:whole]) + (count - whole) * (ordered[whole] if count > whole else 0)
