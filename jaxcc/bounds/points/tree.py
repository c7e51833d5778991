"""Branch and bound on which samples are near the unsafe set, and on how near they are.

It needs no big-M constants and no weights, so it takes any constraints: with several conditions,
with `A`, and at any θ. `splits.py` says what a node assumes, and `outer.py` bounds it.
"""

import heapq
import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.bounds.bracket import Bracket
from jaxcc.engine.solvers.base import Answer
from jaxcc.numerics import X
from jaxcc.program import Code
from jaxcc.settings import COARSE, MEMORY_CHUNK, OPTIMAL, TRIES

from .constraint import MOST_PACKED, Rows
from .decisions import Decisions
from .outer import Outer, Prepared
from .splits import Split, broken_rows

_NUMBERS_IN_A_NODE = 300
"""The memory of a node's Python objects, counted in floats."""


class _Node(NamedTuple):
    """An open node. It has its parent's bound, binding rows and solution.

    Attributes:
        order: A number that falls with each new node, so that the newest wins a tie.
        box: The bounds on x, which branching on integers narrows.
    """

    bound: float
    order: int
    splits: tuple[Split, ...]
    box: Float[np.ndarray, "2 L"]
    rows: Rows
    x: X


class DistanceTree:
    """A tree that raises the bound of `bracket`, and offers it the decisions that it finds."""

    def __init__(self, prepared: Prepared, bracket: Bracket):
        self._prepared, self._bracket, self._meter = prepared, bracket, prepared.meter
        self._order, self._decisions = itertools.count(0, -1), Decisions(prepared, bracket)
        x = bracket.best.x if bracket.best else np.clip(0, *prepared.box)
        splits = tuple(map(Split.whole, prepared.constraints))
        self._queue = [_Node(-math.inf, 1, splits, prepared.box, prepared.implied, x)]
        # `_floor` is the least bound of a leaf. `_credit` is the work that may go to decisions.
        self._floor, self._credit = math.inf, 0.0

    def steps(self) -> Iterator[None]:
        """Visits the nodes, until none is left or the open ones fill too much memory."""
        while self._queue and self._queue[0].bound < self._bracket.enough:
            node = heapq.heappop(self._queue)
            if tightened := (yield from self._bounded(node)):
                self._branch(tightened)
            self._prove(math.inf)
            size = _NUMBERS_IN_A_NODE + node.rows.matrix.nnz + len(node.x)
            if len(self._queue) * size > 4 * MEMORY_CHUNK:
                return
            yield

    def _prove(self, visited: float) -> None:
        """Raises the bracket's bound, given that of the node which is being `visited`."""
        waiting = [each.bound for each in self._queue[:1]]
        self._bracket.prove(min([visited, self._floor, *waiting]))

    def _bounded(self, node: _Node) -> Generator[None, None, _Node | None]:
        """Tightens the node until its bound stalls, and returns it. None if it became a leaf."""
        best, bounds, is_root = self._bracket.best, [node.bound], node.order > 0
        outer = Outer(self._prepared, node.rows, [best.x, node.x] if best else [node.x], node.box)
        # A node branches once so many searches for deep points have hardly raised its bound. Every
        # other bound starts from the root's rows, so the root gets more.
        patience = 2 * TRIES if is_root else TRIES - 1
        while True:
            before = self._meter.work
            answer = self._tighten(outer, node.splits)
            bounds.append(max(bounds[-1], outer.solver.lower_bound(answer)))
            is_open = answer.code == Code.SUCCESSFUL and bounds[-1] < self._bracket.enough
            if not is_open:
                self._floor = min(self._floor, bounds[-1])
                return None
            node = node._replace(bound=bounds[-1], rows=outer.binding(), x=answer.z[: len(node.x)])
            if is_root:
                self._prepared.implied = node.rows
            if self._has_stalled(bounds, patience):
                break
            if is_root:
                self._prove(node.bound)
                yield
            rows = broken_rows(node.splits, node.x, OPTIMAL, True)
            if not (len(rows.sides) or is_root):
                break
            outer.add(rows)
            self._credit += (self._meter.work - before) / 2
        self._credit += (self._meter.work - before) / 2
        return node

    def _branch(self, node: _Node) -> None:
        """Seeks a decision near the node's solution, and queues its children if it has any."""
        if max(own.limit for own in self._prepared.constraints) >= MOST_PACKED:
            # One sample more or less changes nothing in so long a tail, so the root is a leaf.
            self._floor = node.bound
            return
        children = self._children(node)
        if children is None or self._credit > 0:
            before = self._meter.work
            self._decisions.seek(node.splits, node.rows, node.x)
            self._credit -= self._meter.work - before
        if children is None:
            self._floor = min(self._floor, node.bound)
        for child in children or ():
            heapq.heappush(self._queue, child._replace(order=next(self._order)))

    def _tighten(self, outer: Outer, splits: tuple[Split, ...]) -> Answer:
        """Adds the rows that are quick to find, for as long as they raise the cost."""
        costs = list[float]()

        def separate(x: X, cost: float) -> Rows | None:
            costs.append(cost)
            over = cost >= self._bracket.enough or self._has_stalled(costs, 2 * TRIES)
            return None if over else broken_rows(splits, x, OPTIMAL, False)

        return outer.solve(separate)

    def _has_stalled(self, costs: list[float], rounds: int) -> bool:
        """Whether the last so many `rounds` have closed hardly any of the gap, or time is up."""
        gain = costs[-1] - costs[-1 - rounds] if len(costs) > rounds else math.inf
        left = min(self._bracket.enough - costs[-1], abs(costs[-1]))
        return gain <= COARSE * left < math.inf or self._bracket.effort.spent

    def _children(self, node: _Node) -> list[_Node] | None:
        """Nodes that cover this one and leave out its solution. None if that solution is safe."""
        if (integer := self._prepared.program.integer) is not None:
            fractions = np.abs(node.x - np.round(node.x)) * integer
            if fractions[place := fractions.argmax()] > OPTIMAL:
                down, up = node.box.copy(), node.box.copy()
                down[1, place], up[0, place] = np.floor(node.x[place]), np.ceil(node.x[place])
                return [node._replace(box=down), node._replace(box=up)]
        choices = [split.parts(node.x) for split in node.splits]
        index = int(np.argmax([missing for missing, _ in choices]))
        missing, parts = choices[index]
        before, after = node.splits[:index], node.splits[index + 1 :]
        return [node._replace(splits=(*before, own, *after)) for own in parts] if missing else None
