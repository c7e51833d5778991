"""Distances to the part of the unsafe set that lies in the support, with rigorous lower bounds.

Let a sample have the margin h, the slopes n = |direction|, and the rooms r to the edges of the box
towards which its margin falls. For any prices 0 ≤ c ≤ n, a step Δ within the box lowers the margin
by at most (n − c)·r + ‖c‖*‖Δ‖. So the distance is at least

    (h − (n − c)·r) / ‖c‖*

At the right prices that is the distance itself. They come from a computed step, which need not be
trusted.
"""

from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.model import ChanceConstraint
from jaxcc.numerics import Indices, X, dense, norms
from jaxcc.numerics.arithmetic import dual_order
from jaxcc.numerics.box import shortest_steps, worst_corner

from . import rational
from .enclosure import ROUNDING, Enclosure


def enclose(chance: ChanceConstraint, x: X) -> Enclosure:
    return Enclosure(chance, x) if chance.support is None else BoxedEnclosure(chance, x)


class BoxedEnclosure(Enclosure):
    """An `Enclosure` whose `signed` has the safe samples' distances within the support.

    A condition on one coordinate has its usual distances, unless it holds on the whole box. The
    base class has already dropped those that do.
    """

    @np.errstate(all="ignore")
    def __init__(self, chance: ChanceConstraint, x: X):
        super().__init__(chance, x)
        size, self._box = len(chance.samples), np.array(chance.support, float)
        self._nearest = np.zeros(size, int)
        if self.hopeless or not len(self.conditions):
            return
        for part in self._chunks(size):
            samples = chance.samples[part]
            found = self.by_condition(samples)
            for place, own in enumerate(found):
                safe = np.flatnonzero(own > 0)
                own[safe], floors = self._bracket(place, samples[safe], own[safe])
                doubt = np.nan_to_num(own[safe] - floors, nan=np.inf, posinf=np.inf)
                self.error = max(self.error, float(doubt.max(initial=0)))
            self.signed[part], self._nearest[part] = found.min(0), found.argmin(0)

    def nearest(self, indices: Indices) -> Indices:
        return self._nearest[indices]

    def unsafe_points(self, indices: Indices) -> Float[np.ndarray, "n K"]:
        samples, places = self.chance.samples[indices], self.nearest(indices)
        normals = dense(self.normals[places])
        margins = np.maximum((normals * samples).sum(1) + self.offsets[places], 0)
        margins += self.errors_at(places, np.abs(samples) + np.abs(self.signed[indices, None]))
        corners = worst_corner(np, normals, self._box)
        rooms = np.abs(corners - samples)
        steps = shortest_steps(np, np.abs(normals), rooms, margins, self.chance.norm)
        moved = np.clip(samples - np.sign(normals) * steps, *self._box)
        # A step to the edge ends exactly on it, where a condition may only just fail.
        return np.where((steps >= rooms) & (normals != 0), corners, moved)

    @np.errstate(all="ignore")
    def settle(self, indices: Indices) -> tuple[np.ndarray, Fraction]:
        plain, unit = super().settle(indices)
        found = plain * unit
        for slot in np.flatnonzero(plain > 0):
            sample, places = self.chance.samples[indices[slot]], range(len(self.conditions))
            boxed = min(self._exact_floor(place, sample) for place in places)
            # A value is capped at what `error` allows, so that the computed order stays valid.
            cap = self.signed[indices[slot]] + self.error
            found[slot] = max(found[slot], min(boxed, Fraction(cap)) if cap < np.inf else boxed)
        return found, Fraction(1)

    def _bracket(
        self, place: int, samples: Float[np.ndarray, "n K"], margins: Float[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The computed distances of safe samples from one condition, and lower bounds on them."""
        columns, slopes, rooms = self._terms(place, samples)
        if len(columns) < 2 or not len(samples):
            return margins, margins
        p, index = self.chance.norm, self.conditions[place]
        steps = shortest_steps(np, slopes, rooms, margins, p)
        prices, free = _prices(slopes, rooms, steps, p)
        spent = np.where(free, 0, (slopes - prices) * rooms).sum(1)
        # The computed margin errs once at the sample, and once at the unsafe point. There it errs
        # by up to `drift` more for each unit of the step's length.
        rounding = (4 * len(columns) + 64) * ROUNDING
        drift = self._error_slopes[[index]].sum()
        left = margins - spent - rounding * (margins + spent) - 2 * self.errors[place]
        floors = left / (norms(np, prices, dual_order(p)) + drift) * (1 - rounding)
        return np.maximum(norms(np, steps, p), margins), floors

    def _terms(
        self, place: int, samples: Float[np.ndarray, "n K"]
    ) -> tuple[Indices, Float[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
        """The coordinates that a condition involves, and the samples' slopes and rooms in them."""
        normal = dense(self.normals[[place]])[0]
        columns = np.flatnonzero(normal)
        rooms = np.abs(worst_corner(np, normal, self._box)[columns] - samples[:, columns])
        return columns, np.broadcast_to(np.abs(normal[columns]), rooms.shape), rooms

    def _exact_floor(self, place: int, sample: Float[np.ndarray, " K"]) -> Fraction:
        """The bound at the top of this module for a safe sample, in rational arithmetic."""
        columns, slopes, rooms = self._terms(place, sample[None])
        shares = np.ones(len(sample))
        if len(columns) > 1:
            margins = self.by_condition(sample[None])[place]
            steps = shortest_steps(np, slopes, rooms, margins, self.chance.norm)
            prices, free = _prices(slopes, rooms, steps, self.chance.norm)
            shares[columns] = np.where(free, 1, np.nan_to_num(prices / slopes))[0]
        exact = self.exact(int(self.conditions[place]))
        return rational.distance_in_box(exact, sample, self._box, shares, self.chance.norm)


def _prices(
    slopes: Float[np.ndarray, "n k"], rooms: np.ndarray, steps: np.ndarray, p: float
) -> tuple[Float[np.ndarray, "n k"], Bool[np.ndarray, "n k"]]:
    """The prices c that belong to the shortest steps, and which coordinates have c = n.

    c is the gradient of the norm at the step, scaled up until it meets the slopes.
    """
    gradients = (steps / steps.max(1, keepdims=True)) ** (p - 1)
    factors = np.where((steps > 0) & (gradients > 0), slopes / gradients, np.inf)
    least = factors.min(1, keepdims=True)
    prices = np.nan_to_num(least * gradients, nan=np.inf)
    free = (steps < rooms) | (factors == least) | (prices >= slopes)
    return np.where(free, slopes, prices), free
