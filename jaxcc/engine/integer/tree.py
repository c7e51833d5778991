"""Branch and bound: first in a tree of our own, and then on HiGHS or SCIP.

HiGHS and SCIP branch far better, but give no evidence for their claims, whereas every node of our
tree is checked. So our tree solves the small programs, tests whether the units of the large ones
are sound, and proves infeasibility. A bound from HiGHS or SCIP is only checked for consistency.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import WORK_OF_A_PROOF
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.rescaling import for_branching
from jaxcc.engine.solvers.tangents import CUTTING_ROUNDS
from jaxcc.program import Code
from jaxcc.settings import OPTIMAL, RESOLUTION, SHORT_WORK, TRIES, Search, Tolerance

from .external import Branched, branch, require_scip
from .relaxation import Relaxation

_MOST_NODES: Search[int] = 50_000
"""The most nodes, about a minute's worth, for proving what HiGHS or SCIP only claim."""
FEW_NODES: Tolerance[int] = 100
"""The number of nodes that our tree takes at a time before HiGHS or SCIP get the program. If that
many need no retry, the program's units count as sound, and those solvers' bound is trusted."""


@np.errstate(all="ignore")
def branch_and_bound(
    mip: Relaxation, start: np.ndarray | None, tick: Callable[[float], Any] = lambda _: None
) -> Branched:
    """Solves `mip`. `start` has values for its integers, and `tick` gets the bound as it rises."""
    if mip.cones:
        require_scip()
    tree, solver, meter = Tree(mip, tick), mip.solver, mip.solver.meter
    if proving := mip.patience.proving:
        trusted = any(tree.grows_cleanly() for _ in range(TRIES))
    else:
        tree.grow(FEW_NODES, meter.work + SHORT_WORK / 2)
    if tree.finished or mip.must_stop:
        return tree.result()
    solver.rescale(for_branching(solver.program(), tree.root, solver.scales, mip.integers))
    bound = _hand_over(tree, start)
    # The bound of HiGHS or SCIP is rejected if it exceeds the cost of a checked solution. An
    # infinite bound, which claims infeasibility, is always rejected.
    slack = OPTIMAL * abs(mip.ceiling) + mip.noise if mip.ceiling < math.inf else 0
    if (not proving or trusted) and -math.inf < bound < mip.ceiling + slack:
        return Branched(mip.z, max(bound, tree.result().bound))
    if proving and not mip.must_stop:
        meter.retry("by checked branching", "the mixed-integer solver's claim needs evidence")
        tree.grow(int(min(_MOST_NODES, mip.patience.nodes)))
    return tree.result()


def _hand_over(tree: "Tree", start: np.ndarray | None) -> float:
    """Runs HiGHS or SCIP, and returns their best bound, which is unchecked.

    The integers of each solution are fixed and solved again with checks, which may improve the best
    known solution. A lazy relaxation may gain rows from that. The solver then runs again, until the
    gap closes, a choice of integers repeats, or a limit is reached.
    """
    mip, bound, seen = tree.mip, -math.inf, set[bytes]()
    while True:
        if mip.z is not None:
            start = np.round(mip.z[mip.integers])
        found = branch(mip, start, tree.tick)
        bound = max(bound, found.bound)
        if found.z is None:
            return bound
        values = np.round(found.z[mip.integers]) + 0.0
        if mip.lazy:
            mip.tighten(Answer(Code.SUCCESSFUL, found.z), rough=True)
        tree.solve({place: (value, value) for place, value in enumerate(values.tolist())})
        settled = mip.beats(bound, OPTIMAL / 2) or values.tobytes() in seen or not mip.lazy
        seen.add(values.tobytes())
        if settled or mip.must_stop or (not found.finished and mip.ceiling < math.inf):
            return bound


class _Node(NamedTuple):
    """An open node of the tree. Nodes sort by `bound` and then by `order`.

    Attributes:
        bound: A lower bound on the node's cost, from its parent.
        order: A number that falls with each new node, so that the newest wins a tie.
        ranges: The bounds of the integers that have been branched on, by their index in
            `mip.integers`.
    """

    bound: float
    order: int
    ranges: dict[int, tuple[float, float]]


class Tree:
    """A branch-and-bound tree in which the answer at every node is checked.

    It takes the node with the lowest bound first, and the newest among equals.
    """

    def __init__(self, mip: Relaxation, tick: Callable[[float], Any]):
        self.mip, self.tick = mip, tick
        self._root, self._free = np.zeros(0), mip.solver.bounds[:, mip.integers]
        self.floor = math.inf
        """The least bound of a leaf."""
        self._order = itertools.count(0, -1)
        self._queue: list[_Node] = [_Node(-math.inf, 0, {})]

    @property
    def root(self) -> Float[np.ndarray, " columns"]:
        """The optimum of the relaxation, with zeros for the columns that came later."""
        return np.append(self._root, np.zeros(len(self.mip.solver.cost) - len(self._root)))

    @property
    def finished(self) -> bool:
        """Whether to stop: no node is open, the gap is closed, or a leaf has no bound."""
        return not self._queue or self.mip.beats(self._queue[0].bound) or self.floor == -math.inf

    def result(self) -> Branched:
        """The best point, and the least bound of any leaf or open node."""
        return Branched(self.mip.z, min([self.floor, *(node.bound for node in self._queue[:1])]))

    def grow(self, nodes: int, until_work: float = math.inf) -> None:
        """Visits up to `nodes` nodes, and stops early once the meter's work passes `until_work`."""
        for _ in range(nodes):
            if self.finished or self.mip.must_stop or self.mip.solver.meter.work > until_work:
                return
            self._visit(heapq.heappop(self._queue))
            self.tick(self.result().bound)

    def grows_cleanly(self) -> bool:
        """Visits up to `FEW_NODES` nodes. Says whether the tree finished or needed no retry."""
        retries = self.mip.solver.meter.retries
        before = retries.total()
        self.grow(FEW_NODES)
        return self.finished or retries.total() == before

    def _visit(self, node: _Node) -> None:
        """Solves a node. Unless it is a leaf, branches on its most fractional integer."""
        bound, _, ranges = node
        answer, own = self.solve(ranges)
        if answer.code == Code.INFEASIBLE:
            return
        bound, solved = max(bound, own), answer.code == Code.SUCCESSFUL
        if solved and not ranges:
            self._root = answer.z
        # Only exactly whole values end the branching. A tiny fraction times a big-M can be what
        # keeps the bound low.
        if not solved or self.mip.beats(bound) or not self._fractions(answer).any():
            self.floor = min(self.floor, bound)
            return
        place = int(self._fractions(answer).argmax())
        below = float(np.floor(answer.z[self.mip.integers[place]]))
        low, high = ranges.get(place) or self._free[:, place]
        for part in ((below + 1, high), (low, below)):
            heapq.heappush(self._queue, _Node(bound, next(self._order), ranges | {place: part}))

    def _is_whole(self, answer: Answer) -> bool:
        solved = answer.code == Code.SUCCESSFUL
        return solved and bool((self._fractions(answer) <= RESOLUTION).all())

    def _fractions(self, answer: Answer) -> Float[np.ndarray, " integers"]:
        values = answer.z[self.mip.integers]
        return np.abs(values - np.round(values))

    def solve(self, ranges: dict[int, tuple[float, float]]) -> tuple[Answer, float]:
        """Solves the node with the bounds `ranges`, adding rows for as long as they cut it off.

        Returns the checked answer and the lower bound that it proves. An optimum with whole
        integers is offered to `mip` as a solution.
        """
        mip, solver, bounds = self.mip, self.mip.solver, self._free.copy()
        bounds.T[list(ranges)] = np.reshape(list(ranges.values()), (-1, 2))
        solver.set_bounds(bounds, mip.integers)
        solver.meter.work += WORK_OF_A_PROOF
        answer = solver.solve()
        bound = solver.lower_bound(answer)
        for _ in range(CUTTING_ROUNDS):
            if answer.code not in (Code.SUCCESSFUL, Code.UNBOUNDED) or mip.beats(bound):
                break
            whole = self._is_whole(answer)
            touched = whole and mip.offer(answer.z, settled=False)
            if mip.beats(bound) or not (mip.tighten(answer, rough=not whole) or touched):
                break
            answer = solver.solve()
            bound = solver.lower_bound(answer)
        if self._is_whole(answer):
            mip.offer(answer.z, settled=True)
        solver.set_bounds(self._free, mip.integers)
        return answer, bound
