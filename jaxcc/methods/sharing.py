"""Raises the shared-samples bound, and takes decisions from it, until the two meet."""

import itertools
import math

import numpy as np

from jaxcc.bounds.relaxation import Bound
from jaxcc.bounds.shares.boxes import hull
from jaxcc.bounds.shares.cuts import Cuts
from jaxcc.bounds.shares.tails import tails_of
from jaxcc.bounds.shares.tree import BoxTree, Margins
from jaxcc.engine import FEW_NODES, Ranges
from jaxcc.numerics.arithmetic import relative_gap
from jaxcc.search import Effort
from jaxcc.settings import COARSE, GAP, MEDIUM_WORK, SHORT_WORK, Search

from .slopes import SlopeSearch

_COARSE_FROM_ENTRIES: Search[int] = 2**16
"""Tails with more entries than this are made coarse."""
COARSE_ROUNDS: Search[int] = 3
"""Coarse tails are made so many times, each time at the best point so far."""
_ASCENT_PER_ENTRY: Search[int] = 10
"""On whole tails, the ascent gets at most this much counted work for each entry."""
_PROGRAM_SHARE: Search[float] = 0.3
"""Solving for decisions and cuts gets this share of the ascent's work."""
_FIRST_GENERATIONS: Search[int] = 16
"""The tree grows for at least so many batches before it can count as stalled."""
_STALL: Search[float] = 0.9
"""The tree has stalled if doubling the number of batches leaves this share of the gap."""


class Sharing:
    """For the constraints without `A`. The others, and any integers, are relaxed.

    Args:
        slopes: Solves for the samples that the bound gives up, and has the best point so far.
        ceiling: The cost to beat, if that is not the best point's.
    """

    def __init__(self, slopes: SlopeSearch, relaxed: Bound, ceiling: float | None = None):
        self.slopes, self.relaxed, self._ceiling = slopes, relaxed, ceiling
        self.tails = tails_of(slopes.problem, slopes.best and slopes.best.x)
        self._entries = sum(each.e.size for each in self.tails)
        self.coarse = self._entries > _COARSE_FROM_ENTRIES
        self.bound = relaxed.value
        self.tree: BoxTree | None = None
        self._cuts: Cuts | None = None

    @property
    def cost(self) -> float:
        return self.slopes.cost if self._ceiling is None else self._ceiling

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @np.errstate(all="ignore")
    def run(self, gap: float, effort: Effort, undecided: int | None = None) -> None:
        """Goes on until the bound is within `gap`, or only so many binaries are `undecided`."""
        if not self.tails:
            return
        # Coarse tails are exact only near the point at which they were made.
        for _ in range(COARSE_ROUNDS if self.coarse else 1):
            if self.gap <= gap or effort.spent:
                break
            self.tree = self._planted(effort)
            if self.tree:
                small = _ASCENT_PER_ENTRY * self._entries
                work = MEDIUM_WORK if self.coarse else small
                self._grow(self.tree, gap, undecided, effort, work)

    def ranges(self) -> dict[int, Ranges]:
        """Where every safe decision lies that costs no more than `cost`."""
        if not (self.tree and self.tree.open) or self.coarse:
            return {}
        nodes = [node for node in self.tree.open if node.bound <= self._padded_cost()]
        chances, found = self.slopes.problem.chance, {}
        for j, each in enumerate(self.tails if nodes else ()):
            # A ramp that was taken for a step says nothing of t.
            if bool(each.theta_N) == bool(chances[each.place].theta):
                boxes = [node.boxes[j] for node in nodes]
                found[each.place] = hull(each, boxes, len(chances[each.place].b0))
        return found

    def _undecided(self) -> float:
        """How many of the worst samples may be safe or unsafe within the ranges."""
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

    def _padded_cost(self) -> float:
        """So that the best point stays in the tree, though it may use the solvers' tolerances."""
        return self.cost + GAP * abs(self.cost)

    def _planted(self, effort: Effort) -> BoxTree | None:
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
        """Programs are solved while they pay or are cheap, and otherwise ever more rarely."""
        meter, ascent, programs, paid, y = effort.meter, 0.0, 0.0, False, None
        earlier = math.inf
        for generation in itertools.count(1):
            if doubled := generation.bit_count() == 1:
                stalled, earlier = not self.gap < _STALL * earlier, self.gap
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
            if undecided is not None and self._undecided() <= undecided:
                return
        if y and self.gap > gap and not effort.out_of_time:
            self._solve_at(y, tree.cuts, effort)

    def _solve_at(self, y: Margins, cuts: Cuts, effort: Effort) -> None:
        """A decision and a cut at the mean of the soft minima."""
        if not np.isfinite(np.concatenate(y)).all():
            return
        pairs = zip(self.tails, y, strict=True)
        given_up = {each.place: each.given_up(own) for each, own in pairs}
        self.slopes.give_up(given_up, effort.share(SHORT_WORK))
        left = self.cost - self.bound
        cuts.add(np.concatenate(y), 2 * COARSE * left if left < math.inf else 0)
