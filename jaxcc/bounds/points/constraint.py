"""A chance constraint as linear rows in x, each for one condition at one point."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, vstack

from jaxcc.engine import Meter
from jaxcc.engine.generation.low_rank import direction_basis
from jaxcc.engine.meter import WORK_OF_A_MARGIN
from jaxcc.model import Problem
from jaxcc.numerics import Indices, X, scaled_rows, sparse
from jaxcc.numerics.arithmetic import norm_gradients, t_range
from jaxcc.program import Block, Program
from jaxcc.settings import OPTIMAL, Search

MOST_PACKED: Search[int] = 1000
"""The most rows of the program for a deep point, and the largest k for cores or for branching.
Beyond that, a single step would take seconds."""
_LEAST_LENGTH = np.finfo(float).tiny ** 0.5
"""This stands in for the norm of a direction of zero, so that a margin can be divided by it."""


class Rows(NamedTuple):
    """The rows matrix @ x ≤ sides, each with its unit."""

    matrix: csr_array
    sides: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.matrix[chosen], self.sides[chosen], self.units[chosen])

    def appended_to(self, stated: Problem | Program) -> dict[str, Any]:
        """`A_ub` and `b_ub` of a problem or a program, with these rows after its own."""
        if not len(self.sides):
            return {}
        matrix = vstack([csr_array(stated.A_ub), self.matrix], "csr")
        return {"A_ub": matrix, "b_ub": np.append(stated.b_ub, self.sides)}


def stacked(parts: list[Rows], length: int) -> Rows:
    """The rows of all the `parts`, for an x of this `length`. There may be no parts."""
    parts = [part for part in parts if len(part.sides)]
    if len(parts) < 2:
        return parts[0] if parts else Rows(csr_array((0, length)), np.zeros(0), np.zeros(0))
    matrices, *vectors = zip(*parts, strict=True)
    return Rows(vstack(matrices, "csr"), *map(np.concatenate, vectors))


class Points(NamedTuple):
    """The demands that each of some `conditions` holds at its point, with a distance to spare."""

    conditions: Indices
    points: Float[np.ndarray, "n K"]
    distances: Float[np.ndarray, " n"]


class Constraint:
    """One chance constraint, given by its joint block.

    Attributes:
        limit, count, radius: k, εN and θN.
        units: The unit of each condition's margin.
        t_range: The least and the greatest t that Theorem 1 can need.
        deep: The points found so far that are deep in all of ξ, and so serve every condition.
        misses: For each condition, how many searches for a deep point have failed in a row.
    """

    def __init__(self, block: Block, limit: int, units: Float[np.ndarray, " M"], meter: Meter):
        self.conditions, self.samples = block.conditions, block.samples
        self.limit, self.units, self.meter = limit, units, meter
        self.count, self.radius = float(block.counts[0]), float(block.counts[0] * block.premium[0])
        self.t_range = t_range(self.radius, self.count, limit)
        self._a, self._A = csr_array(self.conditions.a), csr_array(self.conditions.A)
        self.deep, self.misses = self.samples[:0], np.zeros(len(units), int)
        self.features = functools.cache(self._features)

    def margins(self, x: X) -> Float[np.ndarray, "M N"]:
        self.meter.work += WORK_OF_A_MARGIN * len(self.samples) * len(self.units)
        return self.conditions.margins(np, x, self.samples)

    def distances(self, x: X) -> Float[np.ndarray, " N"]:
        """Each sample's signed distance from the unsafe set. Margins get a solver's tolerance."""
        margins = self.margins(x) + OPTIMAL * self.units[:, None]
        return (margins / np.maximum(self.conditions.norms(np, x), _LEAST_LENGTH)[:, None]).min(0)

    def rows(self, demands: Points, x: X) -> Rows:
        """The demands h_m(v) ≥ δ‖g_m‖, with the tangent at x in place of the norm."""
        chosen, own, places = demands.conditions, self.conditions, np.arange(len(demands.points))
        if not len(chosen):
            return stacked([], len(x))
        window = sparse.window(np, own.b, chosen[:, None], demands.points, places)
        coords = places.repeat(window.entries.shape[2]), window.entries.ravel()
        factors = np.broadcast_to(window.factors, window.entries.shape).ravel()
        points = csr_array((factors, coords), (len(chosen), own.b.size))
        if demands.distances.any():
            points = points - scaled_rows(self._gradients(chosen, x), demands.distances)
        matrix, sides, units = self._products(points, chosen)
        return Rows(self._a[chosen] + matrix, own.b0[chosen] + sides, units)

    def tangents(self, chosen: Indices, x: X) -> Rows:
        """Rows whose slack is at most ‖g_m‖ for each chosen condition, and equals it at x."""
        return self._products(self._gradients(chosen, x), chosen)

    def _gradients(self, chosen: Indices, x: X) -> csr_array:
        """For each chosen condition, a u with u·g ≤ ‖g‖ for every g, and with equality at x."""
        own = self.conditions
        values = norm_gradients(own.b, own.directions(np, x), own.order)
        shape = len(self.units), len(values)
        return csr_array((values, np.arange(len(values)), sparse.row_starts(own.b)), shape)[chosen]

    def _products(self, factors: csr_array, chosen: Indices) -> Rows:
        """Rows whose slacks are `factors` times the flat vector of the directions."""
        own = self.conditions
        matrix = factors @ self._A if own.lifted else csr_array((len(chosen), own.a.shape[1]))
        return Rows(matrix, factors @ sparse.stored(own.b), self.units[chosen])

    def moves(self, m: int) -> bool:
        """Whether the direction of condition m depends on x."""
        return bool(self.conditions.lifted and self._A[self._entries(m)].data.any())

    def _entries(self, m: int) -> slice:
        return slice(*sparse.row_starts(self.conditions.b)[m : m + 2])

    def _features(self, m: int) -> Float[np.ndarray, "N d"]:
        """The samples in few coordinates, of which condition m's margin is an affine function.

        For a fixed direction the one coordinate is b_m·ξ.
        """
        own, part = self.conditions, self._entries(m)
        basis = direction_basis(own, part) if self.moves(m) else sparse.stored(own.b)[part, None]
        return self.samples[:, sparse.columns_of(own.b)[part]] @ basis
