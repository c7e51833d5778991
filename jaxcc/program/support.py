"""What a support changes in a condition's distances, and in the least offset at which it holds."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.model import ChanceConstraint, fails
from jaxcc.model.arrays import is_traced
from jaxcc.numerics import Array, Library, issparse, norms, sparse, values_at_risk
from jaxcc.numerics.arithmetic import products, tail_weights
from jaxcc.numerics.box import shortest_steps, worst_corner

from .conditions import conditions_of

_HALVINGS = 56


def direction_places(
    chance: ChanceConstraint,
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The condition and the coordinate of each entry of the directions that may not be zero.

    Unlike `Conditions.live_entries`, it takes traced arrays.
    """
    live = places_in(chance.b)
    if chance.A is not None:
        live = np.union1d(live, places_in(chance.A))
    return np.divmod(live, chance.b.shape[1])


def places_in(array: Array) -> Int[np.ndarray, " n"]:
    """The keys m·K + k at which `b` or `A` may not be zero. In a traced array that is anywhere."""
    if issparse(array):
        coords = array.tocoo().coords
        return np.unique(coords[0].astype(np.int64) * array.shape[-1] + coords[-1])
    nonzero = np.ones(array.shape, bool) if is_traced(array) else np.asarray(array) != 0
    return np.flatnonzero(nonzero if nonzero.ndim == 2 else nonzero.any(1))


def on_one_coordinate(chance: ChanceConstraint) -> bool:
    """Whether each condition is known to involve at most one coordinate of ξ."""
    return bool(np.diff(direction_places(chance)[0]).all())


class InBox:
    """A constraint's conditions within its support, at these `directions` on b's pattern.

    Attributes:
        least: For each condition, the least of direction·ξ over the support. It may be −∞.
    """

    def __init__(self, xp: Library, chance: ChanceConstraint, b: Array, directions: Array):
        self._xp, self._chance, self._simple = xp, chance, on_one_coordinate(chance)
        count, width = b.shape
        entries, used = sparse.window(
            np, b, np.arange(count)[None], np.ones((1, width)), np.zeros(1, int)
        )
        self._columns = sparse.columns_of(b)[entries[0]]
        self._directions = xp.asarray(directions)[entries[0]] * used[0]
        box = xp.asarray(chance.support)[:, self._columns]
        self._corners = worst_corner(xp, self._directions, box)
        finite = xp.isfinite(self._corners)
        terms = self._directions * xp.where(finite, self._corners, 0)
        self.least = xp.where(finite.all(1), terms.sum(1), -xp.inf)

    def covers(self, offsets: Float[Array, " M"]) -> Bool[Array, " M"]:
        """Which conditions hold on the whole support."""
        return ~fails(self._chance, offsets + self.least)

    def distances(self, margins: Float[Array, "M N"], plain: Array) -> Float[Array, "M N"]:
        """The distances within the support, given the `plain` signed ones that ignore it."""
        if self._simple:
            return plain
        xp, (count, width) = self._xp, self._columns.shape
        samples = xp.asarray(self._chance.samples)[:, self._columns].transpose(1, 0, 2)
        rooms = xp.abs(self._corners[:, None] - samples)
        slopes = xp.broadcast_to(xp.abs(self._directions)[:, None], rooms.shape)
        flat = slopes.reshape(-1, width), rooms.reshape(-1, width), margins.ravel()
        lengths = norms(xp, shortest_steps(xp, *flat, self._chance.norm), self._chance.norm)
        return xp.where(margins > 0, lengths.reshape(count, -1), plain)


def values_at_risk_of(
    xp: Library, chance: ChanceConstraint, counts: Float[Array, " M"]
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The least offset η at which each condition alone holds: without the support, and with it.

    The directions must be fixed. `counts` has each condition's ε_m N.
    """
    conditions = conditions_of(chance)
    b, size = conditions.b, len(chance.samples)
    values = products(xp, b, sparse.stored(b), chance.samples)
    lengths = norms(xp, b, conditions.order)
    plain = values_at_risk(xp, values, counts, chance.theta * size * lengths)
    if chance.support is None:
        return plain, plain
    box = InBox(xp, chance, b, sparse.stored(b))
    high = xp.minimum(plain, -box.least)
    if on_one_coordinate(chance):
        return plain, high
    weights = tail_weights(xp, size, counts[:, None])

    def excess(etas: Float[Array, " M"]) -> Float[Array, " M"]:
        distances = box.distances(values + etas[:, None], 0 * values)
        return (weights * xp.sort(distances, axis=1)).sum(1) - chance.theta * size

    inside = (chance.theta > 0) & (excess(high) > 0)
    return plain, xp.where(inside, _root(xp, excess, -values.max(1), high), high)


def _root(xp: Library, excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each entry of a rising function crosses zero, by bisection. It has derivatives."""

    def halve(
        _: int, ends: tuple[Array, Array], function: Callable = excess
    ) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = function(middle) > 0
        return xp.where(above, ends[0], middle), xp.where(above, middle, ends[1])

    if xp is np:
        for step in range(_HALVINGS):
            low, high = halve(step, (low, high))
        return low

    def solve(function: Callable, _: Array) -> Array:
        ends = jax.lax.stop_gradient((low, high))
        return jax.lax.fori_loop(0, _HALVINGS, lambda i, own: halve(i, own, function), ends)[0]

    def divide(slope: Callable, side: Array) -> Array:
        rates = slope(xp.ones_like(side))
        return side / xp.where(rates > 0, rates, xp.inf)

    return jax.lax.custom_root(excess, high, solve, divide)
