"""Branch and bound: a tree of our own whose nodes are all checked, and then HiGHS or SCIP.

Those branch far better, but give no evidence. So the tree settles the small programs, tries out
the units of the large ones, and proves infeasibility. Their bound is only checked for consistency.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.program import Code
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.rescaling import for_branching
from jaxcc.support import HEURISTICS, TOLERANCES

from .big_m import MixedInteger
from .external import Branched, branch, check_solver_is_installed


@np.errstate(all="ignore")
def branch_and_bound(mip: MixedInteger, start: np.ndarray | None, tick: Callable) -> Branched:
    """Solves `mip`. `start` has values for its binaries, and `tick` is called while it runs."""
    check_solver_is_installed(mip)
    tree, solver, meter = Tree(mip, tick), mip.solver, mip.solver.meter
    for _ in range(HEURISTICS.trials):
        retries = meter.retries.total()
        tree.grow(TOLERANCES.trusted_nodes)
        if tree.finished or (trusted := meter.retries.total() == retries):
            break
    if tree.finished or mip.seconds_left <= 0:
        return tree.result()
    solver.rescale(for_branching(solver.statement(), tree.root, solver.scales, mip.binaries))
    found = branch(mip, start, tick)
    if found.z is not None:
        tree.try_binaries(np.round(found.z[mip.binaries]))
    # The solver's bound stands only if the checked optimum of its own binaries bears it out.
    slack = TOLERANCES.optimal * abs(tree.ceiling) if tree.ceiling < math.inf else 0
    if trusted and -math.inf < found.bound < tree.ceiling + slack:
        return Branched(tree.z, max(found.bound, tree.result().bound))
    if mip.seconds_left > 0:
        meter.retry("by checked branching", "the mixed-integer solver's claim needs evidence")
        tree.grow(HEURISTICS.most_nodes)
    return tree.result()


class _Node(NamedTuple):
    bound: float
    order: int
    fixed: dict[int, float]


class Tree:
    """Takes the node with the lowest bound first, and the deepest among equals."""

    def __init__(self, mip: MixedInteger, tick: Callable[[], Any]):
        self.mip, self.tick = mip, tick
        self.z: Float[np.ndarray, " columns"] | None = None
        self.root = np.zeros(len(mip.solver.cost))
        self.best, self.floor = math.inf, math.inf
        """The cost of z, and the least bound of a leaf."""
        self._order = itertools.count(0, -1)
        self._queue: list[_Node] = [_Node(-math.inf, 0, {})]

    @property
    def ceiling(self) -> float:
        return min(self.best, self.mip.ceiling)

    @property
    def finished(self) -> bool:
        return not self._queue or self._beaten(self._queue[0].bound) or self.floor == -math.inf

    def result(self) -> Branched:
        return Branched(self.z, min([self.floor, *(node.bound for node in self._queue[:1])]))

    def grow(self, nodes: int) -> None:
        for _ in range(nodes):
            if self.finished or self.mip.seconds_left <= 0:
                return
            self._visit(heapq.heappop(self._queue))
            self.tick()

    def try_binaries(self, values: Float[np.ndarray, " binaries"]) -> None:
        self._keep(self._solve(dict(enumerate(values.tolist())))[0])

    def _beaten(self, bound: float) -> bool:
        ceiling = self.ceiling
        return ceiling < math.inf and bound >= ceiling - TOLERANCES.branching_gap * abs(ceiling)

    def _visit(self, node: _Node) -> None:
        bound, _, fixed = node
        answer, own = self._solve(fixed)
        if answer.code == Code.INFEASIBLE:
            return
        bound = max(bound, own)
        if answer.code == Code.SUCCESSFUL and not fixed:
            self.root = answer.z
        if answer.code != Code.SUCCESSFUL or self._beaten(bound) or self._keep(answer):
            self.floor = min(self.floor, bound)
            return
        place = int(self._fractions(answer).argmax())
        for value in (1.0, 0.0):
            heapq.heappush(self._queue, _Node(bound, next(self._order), fixed | {place: value}))

    def _keep(self, answer: Answer) -> bool:
        """Notes an optimum if it is whole. Says whether it was."""
        if not self._is_whole(answer):
            return False
        if (cost := float(self.mip.solver.cost @ answer.z)) < self.best:
            self.z, self.best = answer.z, cost
        return True

    def _is_whole(self, answer: Answer) -> bool:
        solved = answer.code == Code.SUCCESSFUL
        return solved and bool((self._fractions(answer) <= TOLERANCES.whole).all())

    def _fractions(self, answer: Answer) -> Float[np.ndarray, " binaries"]:
        values = answer.z[self.mip.binaries]
        return np.minimum(values, 1 - values)

    def _solve(self, fixed: dict[int, float]) -> tuple[Answer, float]:
        """A node's checked answer, and its dual value."""
        solver, binaries = self.mip.solver, self.mip.binaries
        free = np.repeat([[0.0], [1.0]], len(binaries), axis=1)
        bounds = free.copy()
        bounds[:, list(fixed)] = list(fixed.values())
        solver.set_bounds(bounds, binaries)
        answer = solver.solve()
        for _ in range(HEURISTICS.cutting_rounds):
            if answer.code not in (Code.SUCCESSFUL, Code.UNBOUNDED):
                break
            if not solver.cut(answer.z, None if self._is_whole(answer) else HEURISTICS.rough_cut):
                break
            answer = solver.solve()
        bound = solver.lower_bound(answer)
        solver.set_bounds(free, binaries)
        return answer, bound
