"""Branches on which conditions hold on their whole support, if each is on one coordinate of ξ.

Such a condition either *covers* its support, and is then a plain row, or has its usual distances.
Each choice is a problem without a support and without `A`, for which the searches are quick and
their bounds tight. While a condition is undecided, its samples are moved inwards, to a distance of
T = θN/(εN − k) from the edge. Theorem 1 never needs a larger distance, so that is a relaxation.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcc.bounds.bracket import Bracket
from jaxcc.model import ChanceConstraint, Problem, most_unsafe, replaced, uncertain_conditions
from jaxcc.numerics import X, dense, sparse_constant, tail_count
from jaxcc.program import conditions_of
from jaxcc.program.support import live_entries, on_one_coordinate, values_at_risk_of
from jaxcc.search import Effort, Found, Unbounded, accept
from jaxcc.settings import ROUGH

Searcher = Callable[[Problem, Effort], Found]
"""Runs a method on a problem without supports."""
Mask = Bool[np.ndarray, " conditions"]
"""An entry for each condition of each constraint that has a support, one after another."""


def has_simple_support(chance: ChanceConstraint) -> bool:
    return chance.support is not None and chance.A is None and on_one_coordinate(chance)


class _Edges:
    """One constraint with a simple support, in which each condition has its own column of ξ.

    Attributes:
        forced: The conditions that no safe decision meets without covering.
        near: The conditions that have a sample within T of their edge. Covering helps no others.
    """

    def __init__(self, chance: ChanceConstraint):
        (size, _), count = chance.samples.shape, len(chance.b0)
        rows, live = live_entries(chance)
        columns, self._slopes = np.zeros(count, int), np.zeros(count)
        columns[rows], self._slopes[rows] = live, chance.b[rows, live] if len(rows) else 0
        self._chance, self._signs = chance, np.where(self._slopes < 0, -1.0, 1.0)
        # Each column is signed so that its low values are the unsafe ones.
        self._samples = chance.samples[:, columns] * self._signs
        self._edges = np.asarray(chance.support)[(self._signs < 0) * 1, columns] * self._signs
        tail = float(tail_count(np, chance.epsilon, size))
        self._reach = (1 + ROUGH) * float(chance.theta) * size / (tail - most_unsafe(chance))
        self._inner = np.nextafter(self._edges + self._reach, np.inf)
        self.near = uncertain_conditions(chance) & (self._samples.min(0) < self._inner)
        plain, least = values_at_risk_of(np, chance, np.full(count, tail))
        self.forced = self.near & (least < plain)

    def stated(self, covered: Mask, undecided: Mask) -> ChanceConstraint:
        """The constraint without a support, for these choices."""
        samples = np.maximum(self._samples, np.where(undecided, self._inner, -np.inf))
        sizes, b0 = np.abs(self._slopes), self._chance.b0.copy()
        for m in np.flatnonzero(covered):
            b0[m] = _rounded_down(Fraction(b0[m]) + Fraction(sizes[m]) * Fraction(self._edges[m]))
        b = sparse_constant(sizes * ~covered, (np.arange(len(b0)),) * 2, (len(b0),) * 2)
        b = dense(b) if len(b0) <= len(samples) else b
        return replaced(self._chance, samples=samples, b=b, b0=b0, support=None)

    def gains(self, x: X) -> np.ndarray:
        """By how much moving each condition's samples inwards raises their distances at x."""
        offsets = conditions_of(self._chance).offsets(np, x) / np.where(
            self.near, abs(self._slopes), 1
        )
        moved, plain = np.maximum(self._samples, self._inner), self._samples
        capped = (np.clip(own + offsets, 0, self._reach) for own in (moved, plain))
        return np.subtract(*capped).sum(0) * self.near


def _rounded_down(exact: Fraction) -> float:
    nearest = float(exact)
    return nearest if nearest <= exact else math.nextafter(nearest, -math.inf)


class _Node(NamedTuple):
    """An open node, with its parent's bound. `order` falls, so that the newest wins a tie."""

    bound: float
    order: int
    covered: Mask
    undecided: Mask


class Covers:
    """The tree of choices for a problem all of whose supports are simple, at θ > 0."""

    def __init__(self, problem: Problem, search: Searcher, bracket: Bracket):
        self._problem, self._search, self._bracket = problem, search, bracket
        supported = (j for j, chance in enumerate(problem.chance) if chance.support is not None)
        self._edges = {j: _Edges(problem.chance[j]) for j in supported}
        self._order, self._floor, self._solved = (
            itertools.count(0, -1),
            math.inf,
            dict[bytes, Found](),
        )
        forced = np.concatenate([own.forced for own in self._edges.values()])
        near = np.concatenate([own.near for own in self._edges.values()])
        self._queue = [_Node(bracket.bound, 1, forced, near & ~forced)]

    def run(self, more_work: Callable[[float], float]) -> None:
        """Visits nodes until the gap is closed, or the work is spent.

        `more_work` gives the counted work for the other nodes, from that which the root took.
        """
        bracket, meter = self._bracket, self._bracket.effort.meter
        before = meter.work
        self._visit(heapq.heappop(self._queue))
        effort = bracket.effort.share(more_work(meter.work - before))
        while self._queue and not (bracket.closed or (effort.spent and bracket.best)):
            if effort.is_over(bracket.best):
                break
            self._visit(heapq.heappop(self._queue))

    def _visit(self, node: _Node) -> None:
        bracket = self._bracket
        try:
            best, bound = self._solve(node.covered, node.undecided)
        except Unbounded:
            if not node.undecided.any():
                raise
            best, bound = None, -math.inf
        bound, gains = max(bound, node.bound), 1.0 * node.undecided
        if best:
            gains *= np.concatenate([own.gains(best.x) for own in self._edges.values()])
        if gains.any() and bound < bracket.enough and (node.order > 0 or not bracket.best):
            # A first decision comes from covering the conditions that are nearly covered.
            self._solve(node.covered | (gains > 0), np.zeros_like(node.undecided))
        if not gains.any() or bound >= bracket.enough:
            self._floor = min(self._floor, bound)
        else:
            chosen = np.arange(len(gains)) == gains.argmax()
            for covered in (node.covered, node.covered | chosen):
                child = _Node(bound, next(self._order), covered, node.undecided & ~chosen)
                heapq.heappush(self._queue, child)
        bracket.prove(min([self._floor, bracket.cost, *(own.bound for own in self._queue[:1])]))

    def _solve(self, covered: Mask, undecided: Mask) -> Found:
        """Searches the problem of these choices, and offers its decision if that is truly safe."""
        if (key := covered.tobytes() + undecided.tobytes()) in self._solved:
            return self._solved[key]
        constraints, start = list(self._problem.chance), 0
        for j, own in self._edges.items():
            part = slice(start, start := start + len(own.near))
            constraints[j] = own.stated(covered[part], undecided[part])
        effort = dataclasses.replace(self._bracket.effort.quiet(), notes=[])
        found = self._search(replaced(self._problem, chance=tuple(constraints)), effort)
        decision = found.decision and accept(self._problem, found.decision.x)
        self._bracket.effort.record_decision("covers", decision)
        self._bracket.offer(decision)
        self._solved[key] = found
        return found
