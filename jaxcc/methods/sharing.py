"""Runs the shared-samples bound together with the slope search, until bound and cost meet.

The bound's minimisers suggest which samples to give up. The slope search turns those into cheaper
points, whose costs in turn prune the bound's tree.
"""

import itertools
import math

import numpy as np

from jaxcc.bounds.relaxation import Bound
from jaxcc.bounds.shares.boxes import hull
from jaxcc.bounds.shares.cuts import Cuts
from jaxcc.bounds.shares.tails import Tails, tails_of
from jaxcc.bounds.shares.tree import BoxTree, Margins
from jaxcc.engine import FEW_NODES, Ranges
from jaxcc.numerics.arithmetic import relative_gap
from jaxcc.search import Effort
from jaxcc.settings import COARSE, GAP, MEDIUM_WORK, SHORT_WORK, Search

from .slopes import SlopeSearch

_COARSE_FROM_ENTRIES: Search[int] = 2**16
"""If the tails have more entries than this in all, the bound merges samples with `Tails.coarse`."""
COARSE_ROUNDS: Search[int] = 3
"""With coarse tails, so many trees are grown, each on tails made anew at the best point so far."""
_ASCENT_PER_ENTRY: Search[int] = 10
"""On tails that are not coarse, the ascent gets at most this much counted work for each entry."""
_PROGRAM_SHARE: Search[float] = 0.3
"""The programs that give new points and cuts may take this share of the work of the ascent."""
_FIRST_GENERATIONS: Search[int] = 16
"""The tree grows for at least so many batches before it can count as stalled."""
_STALL: Search[float] = 0.9
"""The tree has stalled if doubling the number of batches leaves this share of the gap."""


class Sharing:
    """The shared-samples bound of a problem's constraints without `A`.

    The other constraints are relaxed as in `relaxed`, and any integers are taken as continuous.

    Args:
        slopes: The search that solves for the samples that the bound suggests giving up. It holds
            the best point so far.
        relaxed: The relaxation, which gives the first bound and the program for the cuts.
        ceiling: The cost to beat. By default it is the cost of the best point of `slopes`.
    """

    def __init__(self, slopes: SlopeSearch, relaxed: Bound, ceiling: float | None = None):
        self.slopes, self.relaxed, self._ceiling = slopes, relaxed, ceiling
        self.tails = self._tails()
        self._entries = sum(each.e.size for each in self.tails)
        self.coarse = self._entries > _COARSE_FROM_ENTRIES
        self.bound = relaxed.value
        self.tree: BoxTree | None = None
        self._cuts: Cuts | None = None
        # A later run goes on with the tree, and judges a stall by all of its batches.
        self._generations, self._earlier_gap = itertools.count(1), math.inf

    @property
    def cost(self) -> float:
        return self.slopes.cost if self._ceiling is None else self._ceiling

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @np.errstate(all="ignore")
    def run(self, gap: float, effort: Effort, undecided: int | None = None) -> None:
        """Raises `bound` until it is within the relative `gap` of `cost`, stalls or is out of work.

        If `undecided` is given, a tree also stops once at most so many samples may still be either
        safe or unsafe, since a mixed-integer program can then take over.
        """
        if not self.tails:
            return
        # Coarse tails are tight only near the point at which they were made, so they are remade.
        for _ in range(COARSE_ROUNDS if self.coarse else 1):
            if self.gap <= gap or effort.spent:
                break
            if self.coarse or not self.tree:
                self.tree = self._planted(effort)
                self._generations, self._earlier_gap = itertools.count(1), math.inf
            if self.tree:
                work = MEDIUM_WORK if self.coarse else _ASCENT_PER_ENTRY * self._entries
                self._grow(self.tree, gap, undecided, effort, work)

    def ranges(self) -> dict[int, Ranges]:
        """The ranges of t and y that cover the safe decisions that cost at most `cost`.

        The keys are the constraints' indices. A constraint is missing if the tree says nothing
        about it.
        """
        if not (self.tree and self.tree.open) or self.coarse:
            return {}
        nodes = [node for node in self.tree.open if node.bound <= self._padded_cost()]
        chances, found = self.slopes.problem.chance, {}
        for j, each in enumerate(self.tails if nodes else ()):
            # If the tails rounded a tiny θ to zero, their boxes have no valid range of t.
            if bool(each.theta_N) == bool(chances[each.place].theta):
                boxes = [node.boxes[j] for node in nodes]
                found[each.place] = hull(each, boxes, len(chances[each.place].b0))
        return found

    def undecided(self) -> float:
        """How many entries of the tails may be either safe or unsafe within `ranges()`.

        The count is infinite if a constraint has no ranges, or if the tree has many open nodes.
        """
        if not self.tree or len(self.tree.open) > FEW_NODES:
            return math.inf
        ranges, total = self.ranges(), 0
        for each in self.tails:
            if each.place not in ranges:
                return math.inf
            _, low, high, slack = ranges[each.place]
            low, high = (side[each.conditions, None] for side in (low + slack, high))
            total += int(np.count_nonzero((low < -each.e) & (-each.e < high)))
        return total

    def _tails(self) -> list[Tails]:
        return tails_of(self.slopes.problem, self.slopes.best and self.slopes.best.x)

    def _padded_cost(self) -> float:
        """The cost above which the tree prunes: slightly more than `cost`.

        The best point may use the solvers' tolerances, so its own box could otherwise be pruned.
        """
        return self.cost + GAP * abs(self.cost)

    def _planted(self, effort: Effort) -> BoxTree | None:
        """A new tree around the best point, after adding a cut there. None if there is no cut."""
        best = self.slopes.best
        y = [own.y(best.x) if best else np.full(len(own.e), own.t_range[0]) for own in self.tails]
        if self._cuts is None:
            self._cuts = Cuts(self.relaxed.program, self.tails, effort.meter)
        self._cuts.add(np.concatenate(y))
        if not len(self._cuts):
            return None
        t = [each.best_t(own) for each, own in zip(self.tails, y, strict=True)]
        pairs = zip(self.tails, y, strict=True)
        tails = [each.coarse(own) if self.coarse else each for each, own in pairs]
        return BoxTree(tails, self._cuts, y, t, self.bound)

    def _grow(
        self, tree: BoxTree, gap: float, undecided: int | None, effort: Effort, work: float
    ) -> None:
        """Grows `tree` batch by batch, until a stop that `run` describes or the ascent's `work`.

        After a batch, `_solve_at` looks for a better point and a new cut. It does so if its last
        call lowered the cost, if its calls are within their share of the work, or if the number of
        batches is a power of two. With coarse tails it does so only at the end.
        """
        meter, ascent, programs, paid, y = effort.meter, 0.0, 0.0, False, None
        for generation in self._generations:
            if doubled := generation.bit_count() == 1:
                stalled, self._earlier_gap = not self.gap < _STALL * self._earlier_gap, self.gap
                if stalled and generation > _FIRST_GENERATIONS:
                    break
            if not tree.open or self.gap <= gap or ascent >= work or effort.spent:
                break
            before, y = meter.work, tree.grow(self._padded_cost(), effort) or y
            ascent += meter.work - before
            self.bound = max(self.bound, min(tree.bound, self.cost))
            due = paid or doubled or programs <= _PROGRAM_SHARE * ascent
            if y and due and not self.coarse:
                before, cost = meter.work, self.cost
                self._solve_at(y, tree.cuts, effort)
                programs, paid = programs + meter.work - before, self.cost < cost
            effort.report(self.cost, self.bound)
            if undecided is not None and self.undecided() <= undecided:
                return
        if y and self.gap > gap and not effort.out_of_time:
            self._solve_at(y, tree.cuts, effort)

    def _solve_at(self, y: Margins, cuts: Cuts, effort: Effort) -> None:
        """Searches from giving up the samples that are unsafe at y, and adds a cut at y.

        y is the mean of the bound's soft minima in the lowest node.
        """
        if not np.isfinite(np.concatenate(y)).all():
            return
        self._search_at(y, effort.share(SHORT_WORK))
        left = self.cost - self.bound
        cuts.add(np.concatenate(y), 2 * COARSE * left if left < math.inf else 0)

    def _search_at(self, y: Margins, effort: Effort) -> None:
        pairs = zip(self.tails, y, strict=True)
        self.slopes.give_up({each.place: each.given_up(own) for each, own in pairs}, effort)
