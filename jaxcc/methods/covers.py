"""Chooses which conditions cover their support, where each is on one coordinate of ξ.

The shared-samples bound has covering as one more candidate for each condition, and mostly settles
the choice. What it leaves open goes to a tree, each of whose nodes is a search without a support.
"""

import contextlib
import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.edges import Choices, Mask
from jaxcc.bounds.relaxation import Bound, is_closed
from jaxcc.bounds.shares.ramps import COVERS, USUAL
from jaxcc.bounds.shares.tails import Tails, tails_of
from jaxcc.bounds.shares.tree import Margins
from jaxcc.model import Problem
from jaxcc.program import has_free_integers, without_integers
from jaxcc.search import Decision, Effort, Found, Unbounded
from jaxcc.search.decision import taken_back
from jaxcc.settings import LONG_WORK, PROVED_GAP, ROUGH, SHORT_WORK

from .continuous import descend_from_cvar
from .sharing import Sharing
from .slopes import SlopeSearch

Searcher = Callable[[Problem, Effort], Found]
"""Runs a method on a problem without supports."""


class _CoverSharing(Sharing):
    """The shared-samples bound with covers. It keeps a slope search for each choice that it tries.

    Attributes:
        covered: The choice of `slopes`, which is the search with the best point.
    """

    def __init__(self, choices: Choices, relaxed: Bound, effort: Effort):
        self._choices, self._searches = choices, dict[bytes, SlopeSearch]()
        self.covered = choices.forced
        descend_from_cvar(slopes := self._search_for(self.covered, effort), effort)
        super().__init__(slopes, relaxed)

    def left_open(self) -> tuple[Mask, Mask]:
        """The conditions that cover in every box of the tree, and those that it has not settled."""
        covered, undecided = self._choices.forced.copy(), self._choices.open.copy()
        nodes = self.tree.open if self.tree else []
        for index, each in enumerate(self.tails if nodes else ()):
            if each.covers is not None:
                found = np.array([node.boxes[index].choices for node in nodes])
                places = self._choices.parts[each.place].start + each.conditions
                covered[places] = (found == COVERS).all(0)
                undecided[places] &= ~(covered[places] | (found == USUAL).all(0))
        return covered, undecided

    def _tails(self) -> list[Tails]:
        found, edges = tails_of(self.slopes.problem, None), self._choices.edges
        return [
            each._replace(covers=edges[each.place].covering_y()[each.conditions])
            if each.place in edges and each.theta_N
            else each
            for each in found
        ]

    def _search_at(self, y: Margins, effort: Effort) -> None:
        covered = self._choices.forced.copy()
        for each, own in zip(self.tails, y, strict=True):
            if each.covers is not None:
                covered[self._choices.parts[each.place].start + each.conditions] = each.covered(own)
        before, self.slopes = self.slopes, self._search_for(covered, effort)
        super()._search_at(y, effort)
        if self.slopes.cost < before.cost:
            self.covered = covered
        else:
            self.slopes = before

    def _search_for(self, covered: Mask, effort: Effort) -> SlopeSearch:
        if (key := covered.tobytes()) not in self._searches:
            problem = without_integers(self._choices.stated(covered))
            self._searches[key] = SlopeSearch(problem, effort.meter)
        return self._searches[key]


class _Node(NamedTuple):
    """An open node, with its parent's bound. `order` falls, so that the newest wins a tie."""

    bound: float
    order: int
    covered: Mask
    undecided: Mask


class Covers:
    """The search for a problem all of whose supports are simple. It improves `bracket`."""

    def __init__(self, problem: Problem, search: Searcher, bracket: Bracket):
        self._choices, self._search, self._bracket = Choices(problem), search, bracket
        self._order, self._solved = itertools.count(0, -1), dict[bytes, Found]()
        self._queue = [_Node(bracket.bound, 1, self._choices.forced, self._choices.open)]
        self._floor = math.inf

    def run(self, relaxed: Bound, short: bool, endless: bool) -> None:
        """Searches with the work of a `short` or a plain call, or else until the gap is closed."""
        bracket, effort = self._bracket, self._bracket.effort
        if self._choices.open.any():
            # An unbounded relaxation of the integers proves nothing, and the tree will tell.
            with contextlib.suppress(Unbounded):
                self._share(relaxed, effort.quiet().share(2 * SHORT_WORK if short else LONG_WORK))
            near_enough = is_closed(bracket.best, bracket.bound, ROUGH / 2)
            if not endless and (near_enough or (short and bracket.best)):
                return
        share = effort.share(math.inf if endless else LONG_WORK)
        while self._queue and not (bracket.closed or effort.is_over(bracket.best)):
            self._visit(heapq.heappop(self._queue))
            if bracket.best and (short or share.spent):
                break

    def _share(self, relaxed: Bound, effort: Effort) -> None:
        """Runs the shared-samples bound, takes its decision, and narrows the root of the tree."""
        bracket, problem = self._bracket, self._choices.problem
        sharing = _CoverSharing(self._choices, relaxed, effort)
        sharing.run(max(bracket.gap, PROVED_GAP), effort)
        whole = has_free_integers(problem)
        if not whole:
            self._offer(sharing.slopes.decision())
        bracket.prove(sharing.bound)
        if bracket.best and not whole:
            # The boxes hold only the decisions that cost at most the best point.
            self._floor = sharing.cost
            self._queue = [_Node(bracket.bound, 1, *sharing.left_open())]
        if not is_closed(bracket.best, bracket.bound, max(bracket.gap, ROUGH / 2)):
            self._solve(sharing.covered, np.zeros_like(sharing.covered))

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
            gains *= np.concatenate([own.gains(best.x) for own in self._choices.edges.values()])
        if gains.any() and bound < math.inf and not bracket.best:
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
        """Searches the problem of these choices, and offers its decision."""
        if (key := covered.tobytes() + undecided.tobytes()) not in self._solved:
            effort = dataclasses.replace(self._bracket.effort.quiet(), notes=[])
            self._solved[key] = self._search(self._choices.stated(covered, undecided), effort)
            found = self._solved[key].decision
            if found and not (self._offer(found) or undecided.any()):
                # The decision has used the rounding of a covered condition's constant.
                self._offer(self._search(self._choices.stated(covered, way=-1), effort).decision)
        return self._solved[key]

    def _offer(self, found: Decision | None) -> bool:
        """Offers a decision of one choice to the bracket, and says whether it is truly safe."""
        decision = taken_back(self._choices.problem, found)
        self._bracket.effort.record_decision("covers", decision)
        self._bracket.offer(decision)
        return decision is not None
