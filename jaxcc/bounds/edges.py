"""Supports in which each condition is on one coordinate of ξ, and has no `A`.

Such a condition either *covers* its support, and is then a plain row, or has its usual distances.
So each choice of covers is a problem without a support and without `A`. A condition may also stay
undecided. Its samples are then moved inwards, to a distance of T = θN/(εN − k) from the edge.
Theorem 1 never needs a larger distance, so that is a relaxation.
"""

import math
from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.model import ChanceConstraint, Problem, most_unsafe, replaced, uncertain_conditions
from jaxcc.numerics import X, dense, sparse_constant, tail_count
from jaxcc.numerics.arithmetic import largest_t
from jaxcc.program import conditions_of
from jaxcc.program.support import direction_places, on_one_coordinate, values_at_risk_of
from jaxcc.settings import ROUGH

Mask = Bool[np.ndarray, " conditions"]


def has_simple_support(chance: ChanceConstraint) -> bool:
    return chance.support is not None and chance.A is None and on_one_coordinate(chance)


class Choices:
    """A problem whose supports are all simple, at θ > 0.

    Its masks have the conditions of each constraint with a support, one after another.

    Attributes:
        edges, parts: For each such constraint's index, its `Edges` and its part of a mask.
    """

    def __init__(self, problem: Problem):
        self.problem, pairs = problem, enumerate(problem.chance)
        self.edges = {j: Edges(chance) for j, chance in pairs if chance.support is not None}
        ends = np.cumsum([0, *(len(own.near) for own in self.edges.values())])
        self.parts = dict(zip(self.edges, map(slice, ends[:-1], ends[1:]), strict=True))
        self.forced = np.concatenate([own.forced for own in self.edges.values()])
        self.open = np.concatenate([own.near for own in self.edges.values()]) & ~self.forced

    def stated(self, covered: Mask, undecided: Mask | None = None, way: int = 1) -> Problem:
        """The problem without supports, for these choices.

        A covered condition's constant has to be rounded. With `way` 1 that loosens the condition,
        so that bounds stay valid, and with −1 it tightens it.
        """
        constraints = list(self.problem.chance)
        undecided = np.zeros_like(covered) if undecided is None else undecided
        for j, own in self.edges.items():
            constraints[j] = own.stated(covered[self.parts[j]], undecided[self.parts[j]], way)
        return replaced(self.problem, chance=tuple(constraints))


class Edges:
    """One constraint with a simple support, in which each condition has its own column of ξ.

    Attributes:
        forced: The conditions that no safe decision meets without covering.
        near: The conditions that have a sample within T of their edge. Covering helps no others.
    """

    def __init__(self, chance: ChanceConstraint):
        (size, _), count = chance.samples.shape, len(chance.b0)
        rows, live = direction_places(chance)
        columns, self._slopes = np.zeros(count, int), np.zeros(count)
        columns[rows], self._slopes[rows] = live, chance.b[rows, live] if len(rows) else 0
        self._chance, self._signs = chance, np.where(self._slopes < 0, -1.0, 1.0)
        # Each column is signed so that its low values are the unsafe ones.
        self._samples = chance.samples[:, columns] * self._signs
        self._edges = np.asarray(chance.support)[(self._signs < 0) * 1, columns] * self._signs
        tail = float(tail_count(np, chance.epsilon, size))
        self._reach = (1 + ROUGH) * largest_t(float(chance.theta) * size, tail, most_unsafe(chance))
        self._inner = np.nextafter(self._edges + self._reach, np.inf)
        self.near = uncertain_conditions(chance) & (self._samples.min(0) < self._inner)
        plain, least = values_at_risk_of(np, chance, np.full(count, tail))
        self.forced = self.near & (least < plain)

    def stated(self, covered: Mask, undecided: Mask, way: int) -> ChanceConstraint:
        """The constraint without a support, for these choices."""
        samples = np.maximum(self._samples, np.where(undecided, self._inner, -np.inf))
        sizes, b0 = np.abs(self._slopes), self._chance.b0.copy()
        for m in np.flatnonzero(covered):
            b0[m] = _rounded(Fraction(b0[m]) + Fraction(sizes[m]) * Fraction(self._edges[m]), way)
        b = sparse_constant(sizes * ~covered, (np.arange(len(b0)),) * 2, (len(b0),) * 2)
        b = dense(b) if len(b0) <= len(samples) else b
        return replaced(self._chance, samples=samples, b=b, b0=b0, support=None)

    def covering_y(self) -> Float[np.ndarray, " M"]:
        """The distance of each condition's (k + 1)-th worst sample, once it just covers."""
        limit = most_unsafe(self._chance)
        distances = np.partition(self._samples, limit, axis=0)[limit] - self._edges
        return np.where(self.near, np.nextafter(distances, -np.inf), np.inf)

    def gains(self, x: X) -> np.ndarray:
        """By how much moving each condition's samples inwards raises their distances at x."""
        lengths = np.where(self.near, abs(self._slopes), 1)
        offsets = conditions_of(self._chance).offsets(np, x) / lengths
        moved, plain = np.maximum(self._samples, self._inner), self._samples
        capped = (np.clip(own + offsets, 0, self._reach) for own in (moved, plain))
        return np.subtract(*capped).sum(0) * self.near


def _rounded(exact: Fraction, way: int) -> float:
    """The nearest float at or above `exact` if `way` is 1, and at or below it if −1."""
    nearest = float(exact)
    fits = way * (Fraction(nearest) - exact) >= 0
    return nearest if fits else math.nextafter(nearest, way * math.inf)
