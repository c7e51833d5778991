"""The stages that "auto" and "exact" share, from a first decision to the proof of its gap.

1. A local search finds a cheap decision. Without `A` and integers it also proves a tight bound.
2. The quick bounds: a cut from the conditions with fixed directions, and the root of the tree.
3. A small mixed-integer program goes to HiGHS. If a gap is left, the tree and the cores take turns.
   A plain call ends after a little of this.
4. A search that persists adds more local search to those turns, and any mixed-integer program.
   Under a time limit that program runs in a second thread, since HiGHS cannot be paused.
"""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable

from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.exact_form import exact_program, lacks_exact_form, largest_row_count
from jaxcc.bounds.points.constraint import MOST_PACKED
from jaxcc.bounds.points.cores import Cores
from jaxcc.bounds.points.outer import Prepared
from jaxcc.bounds.points.tree import DistanceTree
from jaxcc.bounds.relaxation import Bound, is_closed, relax
from jaxcc.engine import HASTY_NODES, Meter
from jaxcc.engine.integer.rows import MAX_ROWS
from jaxcc.model import Problem, most_unsafe, replaced
from jaxcc.model.chance import has_A
from jaxcc.program import has_free_integers
from jaxcc.runtime.threads import in_background
from jaxcc.search import Effort, Found, is_large
from jaxcc.settings import GAP, GROWTH, LONG_WORK, LONGEST_WORK, MEDIUM_WORK, ROUGH, TRIES, Search

from .branching import branch_roughly, branch_within
from .continuous import HANDOVER_BINARIES, ContinuousSearch
from .fixed_directions import cuts, narrowed
from .rota import Prover, Rota
from .sharing import Sharing
from .slopes import SlopeSearch
from .tabu import tabu_search
from .turns import search_in_turns

_FEW_UNSAFE: Search[int] = 3
"""Up to this k the tree is small enough to search in full. From this k on, cores are counted."""
_BRIEF_SHARE: Search[float] = 0.7
"""In a plain call the bounds get twice `MEDIUM_WORK`, and this share of the local search's work."""
_FEW_BINARIES: Search[int] = 120
"""With `A`, HiGHS usually closes a linear program with so many samples and integers in seconds."""
_BRIEF_NODES: Search[int] = 2 * HASTY_NODES
"""The most nodes that HiGHS gets in a plain call."""


class Closing:
    """A search for the cheapest decision, and for a bound within the relative `gap` of its cost.

    Args:
        relaxed: The relaxation, which gives the first lower bound.
    """

    def __init__(self, problem: Problem, relaxed: Bound, effort: Effort, gap: float):
        self._problem, self._relaxed, self._effort = problem, relaxed, effort
        self._bracket = Bracket(None, relaxed.value, gap, effort)
        self._rota = Rota(self._bracket)
        self._local: ContinuousSearch | None = None
        self._with_A, self._integers = any(map(has_A, problem.chance)), has_free_integers(problem)
        # These say whether the tree, and whether the cores, have joined the turns.
        self._planted = self._counting = False

    @property
    def is_over(self) -> bool:
        return self._bracket.closed or self._effort.is_over(self._bracket.best)

    def search(self, tune: bool | None, short: bool = False) -> None:
        """The local search. `tune` and `short` are those of `Auto`."""
        problem, bracket = self._problem, self._bracket
        if not (short or tune) and self._suits_the_tree():
            self._search_by_tree()
            if self.is_over or is_closed(bracket.best, bracket.bound, ROUGH):
                return
        effort = self._for_local_search()
        if self._integers:
            found = search_in_turns(problem, self._relaxed, effort, tune, short)
        else:
            self._local = ContinuousSearch(problem, self._relaxed, effort, short)
            found = self._local.run(tune)
        bracket.take(found)
        if self._integers and not short:
            self._rota.add(tabu_search(problem, bracket))
            self._rota.run(self._effort.share(min(effort.meter.work / 2, 3 * MEDIUM_WORK)))

    def search_before_branching(self, tune: bool) -> None:
        """Like `search`, but shorter where branching without a limit will soon do better."""
        if self._with_A or self._integers:
            self.search(tune)
        else:
            self._local = ContinuousSearch(self._problem, self._relaxed, self._effort)
            self._bracket.take(self._local.run_before_branching(tune))

    def close_briefly(self) -> None:
        """The bounds of a plain call, which take about as long as the local search did."""
        problem = self._problem
        work = min(2 * MEDIUM_WORK + _BRIEF_SHARE * self._effort.meter.work, 2 * LONG_WORK)
        effort = self._effort.share(work)
        self._bound_quickly()
        if not self.is_over and self._branches_quickly():
            patience = effort.branching._replace(nodes=_BRIEF_NODES, work_limit=effort.work_limit)
            branch = self._branching(self._local.sharing if self._local else None)
            self._bracket.take(branch(dataclasses.replace(self._effort, branching=patience)))
        elif self._planted and not (self._integers or self._suits_the_tree()):
            self._rota.add(branch_roughly(problem, self._prepared.implied, self._bracket))
        self._take_turns(effort)

    def persist(self) -> None:
        """Goes on until the gap is closed, the time is up, or nothing is left to try."""
        problem, effort, bracket = self._problem, self._effort, self._bracket
        self._bound_quickly()
        if self.is_over:
            return
        sharing = self._local.sharing if self._local else None
        if not (self._local and self._local.has_narrowed):
            sharing = narrowed(problem, self._relaxed, bracket, sharing)
        if self.is_over:
            return
        if self._local:
            self._rota.add(self._exploring(self._local.slopes))
        branch = self._branching(sharing)
        timed, exact = effort.deadline < math.inf, not any(map(lacks_exact_form, problem.chance))
        # Without an exact form the program is only a relaxation, whose strength is with integers.
        if largest_row_count(problem) <= MAX_ROWS and (exact or self._integers):
            if timed:
                self._branch_beside_turns(branch)
            else:
                bracket.take(branch(effort if exact else effort.hasty(problem)))
        self._take_turns(effort.share(math.inf if timed else LONGEST_WORK))

    def found(self) -> Found:
        """The result. A decision without a source gets the slopes and weights that fit it."""
        best, bound = self._bracket.found
        if best and not best.source:
            source = SlopeSearch(self._problem, self._effort.meter).approximation_at(best.x)
            best = best._replace(source=source)
        return Found(best, bound)

    @functools.cached_property
    def _prepared(self) -> Prepared:
        return Prepared(self._problem, self._effort.meter)

    def _for_local_search(self) -> Effort:
        """The limits of the local search. If bounds follow it, it leaves them time."""
        effort = self._effort.hasty(self._problem) if self._integers else self._effort
        if not (self._with_A or self._integers):
            return effort
        if effort.persistent:
            # With integers, branching on the whole program gains more than a longer search.
            kept = effort.seconds_left * (3 / 4 if self._integers else 1 / 2)
            effort = dataclasses.replace(effort, wind_up=effort.deadline - kept)
        if effort.gap and self._integers:
            # Each step branches only to the gap, and their errors add up, so they get a finer one.
            finer = max(effort.gap / GROWTH**2, min(effort.gap, effort.branching.gap))
            effort = dataclasses.replace(effort, gap=finer)
        return effort

    def _branches_quickly(self) -> bool:
        """Whether the mixed-integer program is likely to close within seconds."""
        problem = self._problem
        if any(map(lacks_exact_form, problem.chance)):
            return False
        if self._local and not self._with_A:
            return self._local.sharing.undecided() <= HANDOVER_BINARIES
        integers = 0 if problem.integer is None else int(problem.integer.sum())
        binaries = integers + sum(len(chance.samples) for chance in problem.chance)
        # With a cone or a quadratic cost, HiGHS runs again after each round of tangents.
        curved = problem.quadratic is not None or exact_program(problem).needs_cone
        most = _FEW_BINARIES / (2 if curved else 1)
        return binaries <= most and largest_row_count(problem) <= GROWTH**2 * most

    def _suits_the_tree(self) -> bool:
        """Whether the tree has few nodes, each far smaller than a program of the local search."""
        few = all(0 < most_unsafe(chance) <= _FEW_UNSAFE for chance in self._problem.chance)
        return self._with_A and few and not self._integers and is_large(self._problem)

    def _search_by_tree(self) -> None:
        """Runs the tree in place of the local search."""
        effort, gap = self._effort, self._bracket.gap
        # A local search gives its best decision whatever the gap, so the tree aims at a finer one.
        self._bracket.aim_at(gap / 2)
        self._plant()
        share = self._for_local_search() if effort.persistent else effort.share(2 * LONG_WORK)
        self._rota.run(share)
        self._bracket.aim_at(gap)

    def _plant(self) -> None:
        """Takes the tree's first step, and gives it a place in the turns."""
        self._planted, tree = True, DistanceTree(self._prepared, self._bracket).steps()
        next(tree, None)
        self._rota.add(tree)

    def _bound_quickly(self) -> None:
        problem, best = self._problem, self._bracket.best
        if self.is_over or self._planted or not (self._with_A or self._integers):
            return
        if best and not len(self._prepared.implied.sides):
            self._prepared.implied = cuts(problem, best.x, self._effort)
            if self._integers and (added := self._prepared.implied.appended_to(problem)):
                tighter, hasty = replaced(problem, **added), self._effort.hasty(problem)
                self._bracket.prove(relax(tighter, hasty).value)
        if self._with_A and not self.is_over:
            self._plant()
            if self._integers:
                rough = branch_roughly(problem, self._prepared.implied, self._bracket)
                self._rota.add(rough, leads=True)

    def _take_turns(self, effort: Effort) -> None:
        """Runs the provers within `effort`. The cores join them once there is a decision."""
        best, chances = self._bracket.best, self._problem.chance
        if best and self._planted and not (self._counting or self.is_over):
            self._counting = True
            for chance, own in zip(chances, self._prepared.constraints, strict=True):
                if has_A(chance) and _FEW_UNSAFE <= own.limit < MOST_PACKED:
                    cores = Cores(self._prepared, own, self._bracket, best.x)
                    # Cores relax integers, and see one constraint at a time.
                    self._rota.add(cores.steps(), leads=len(chances) == 1 and not self._integers)
        self._rota.run(effort)

    def _branching(self, sharing: Sharing | None) -> Callable[[Effort], Found]:
        """Branching on the mixed-integer program, with all that is known so far."""
        implied = self._prepared.implied if self._with_A or self._integers else None
        return functools.partial(branch_within, self._problem, self._bracket.best, sharing, implied)

    def _branch_beside_turns(self, branch: Callable[[Effort], Found]) -> None:
        """Runs `branch` in a second thread, until it ends or the turns here close the gap."""
        effort, called_off = self._effort, threading.Event()
        branching = effort.branching._replace(called_off=called_off.is_set)
        own = dataclasses.replace(effort, meter=Meter(effort.meter.deadline), branching=branching)
        future = in_background(functools.partial(branch, own))
        try:
            while self._rota and not (future.done() or self.is_over):
                self._take_turns(effort.share(1))
            if self._bracket.closed:
                called_off.set()
            self._bracket.take(future.result())
        finally:
            called_off.set()
        effort.meter.absorb(own.meter)

    def _exploring(self, slopes: SlopeSearch) -> Prover:
        """More local search, with a new seed at each step, until many in a row gain nothing."""
        bracket, idle = self._bracket, 0
        for seed in itertools.count(1):
            best, share = bracket.best, self._effort.share(MEDIUM_WORK)
            if best and best.value < slopes.cost:
                slopes.start_from(best.x, share)
            slopes.explore(bracket.bound, share, seed=seed)
            if slopes.cost + GAP * abs(slopes.cost) < bracket.cost:
                bracket.offer(slopes.decision())
            idle = idle + 1 if bracket.best is best else 0
            if idle == 2 * TRIES:
                return
            yield
