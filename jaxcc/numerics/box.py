"""The shortest step that lowers a linear function by a given amount, without leaving a box."""

import math

from jaxtyping import Float

from .arithmetic import dual_order
from .types import Array, Library

_AMPLE = 1e30
"""This stands in for an infinite room, which would make derivatives NaN."""


def worst_corner(xp: Library, directions: Array, box: Float[Array, "2 ..."]) -> Array:
    """The point of the box at which each direction's product is least. It may be infinite.

    A coordinate that a direction does not involve is zero.
    """
    return xp.where(directions > 0, box[0], xp.where(directions < 0, box[1], 0))


def shortest_steps(
    xp: Library,
    slopes: Float[Array, "n K"],
    rooms: Float[Array, "n K"],
    amounts: Float[Array, " n"],
    p: float,
) -> Float[Array, "n K"]:
    """For each row, the 0 ≤ step ≤ rooms of least p-norm with slopes·step = amount.

    No slope may be negative. If the amount is out of reach, the step goes as far as it can.
    """
    used, rooms = slopes > 0, xp.minimum(rooms, _AMPLE)
    slopes = xp.where(used, slopes, 1)
    if p == 1:
        # A continuous knapsack: the steepest coordinates go first, each to the end of its room.
        order = xp.argsort(-slopes * used, axis=1)
        before = _sums_before(xp, xp.take_along_axis(used * slopes * rooms, order, 1))
        left = amounts[:, None] - xp.take_along_axis(before, xp.argsort(order, axis=1), 1)
        return used * xp.clip(left / slopes, 0, rooms)
    # The step is min(rooms, λ·speeds). Its product with the slopes is concave in λ, with one linear
    # piece for each number of coordinates at their ends. So λ is the largest of the pieces' roots.
    steepest = (used * slopes).max(1, keepdims=True)
    ratios = xp.where(used, slopes / xp.where(steepest > 0, steepest, 1), 1)
    speeds = used * (1.0 if p == math.inf else ratios ** (dual_order(p) - 1))
    ends = xp.where(speeds > 0, rooms / xp.where(speeds > 0, speeds, 1), xp.inf)
    order = xp.argsort(ends, axis=1)
    before = _sums_before(xp, xp.take_along_axis(used * slopes * rooms, order, 1))
    rates = xp.cumsum(xp.take_along_axis(slopes * speeds, order, 1)[:, ::-1], 1)[:, ::-1]
    roots = xp.where(rates > 0, (amounts[:, None] - before) / xp.where(rates > 0, rates, 1), 0)
    return xp.minimum(rooms, xp.maximum(roots.max(1, keepdims=True), 0) * speeds)


def _sums_before(xp: Library, terms: Float[Array, "n K"]) -> Float[Array, "n K"]:
    """For each entry, the sum of the entries before it in its row."""
    return xp.concatenate([0 * terms[:, :1], xp.cumsum(terms[:, :-1], 1)], 1)
