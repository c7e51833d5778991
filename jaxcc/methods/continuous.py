"""The search of the default method, for problems without free integers.

It descends from CVaR's solution by choosing which samples to give up, and then raises the
shared-samples bound, which suggests better choices. If a gap is left, it tries more starts and
random perturbations. Tuning comes last, so that it can only improve the result. Each part gets its
own share of work, so that the effort stays bounded as N grows.
"""

import math
from collections.abc import Iterator

from jaxcc.bounds.exact_form import lacks_exact_form
from jaxcc.bounds.relaxation import Bound, is_closed, relax
from jaxcc.model import Problem, most_unsafe
from jaxcc.model.chance import has_A
from jaxcc.numerics.quadratic import is_diagonal, symmetric
from jaxcc.program import has_free_integers, without_integers
from jaxcc.program.approximations import Approximation
from jaxcc.runtime.fork import jax_is_usable
from jaxcc.search import Decision, Effort, Found, Unbounded, back_off, decide
from jaxcc.search.decision import cheapest
from jaxcc.settings import (
    COARSE,
    GAP,
    GROWTH,
    LONG_WORK,
    LONGEST_WORK,
    MEDIUM_WORK,
    PROVED_GAP,
    RESOLUTION,
    ROUGH,
    SHORT_WORK,
    START_WORK,
    Search,
)

from .bisection import Bisection
from .gradient_descent import DEFAULT_STEPS, Tuning
from .sharing import COARSE_ROUNDS, Sharing
from .slopes import SlopeSearch
from .tuning import has_weights, tune_source

_SHARING_WORK: Search[float] = 2000
"""The counted work for the shared-samples bound."""
_FIRST_DESCENT_SOLVES: Search[int] = 10
"""With `A`, the descent from CVaR's solution gets extra work: this many times that of CVaR's
solve."""
HANDOVER_BINARIES: Search[int] = 16
"""The method "exact" starts branching once no more binaries than this are undecided."""

Starts = Iterator[tuple[str, Decision | None]]
"""Decisions to start the slope search from, each with its name in the history. None is a
failure."""


class ContinuousSearch:
    """The default search, on a problem whose integers, if it has any, are held.

    The constructor already solves CVaR's program and descends from its solution.

    Args:
        relaxed: The relaxation, which gives the first lower bound.
        short: Whether to spend only a little work on the bound and on perturbations.
    """

    def __init__(self, problem: Problem, relaxed: Bound, effort: Effort, short: bool = False):
        self.problem, self.effort, self.short = problem, effort, short
        self.slopes = SlopeSearch(problem, effort.meter)
        self.best: Decision | None = None
        self.has_narrowed = False
        """Whether the shared-samples bound has had all the work that it gets before branching."""
        if effort.deadline < math.inf:
            self.slopes.keep_in_hand()
        self._first_work = descend_from_cvar(self.slopes, effort)
        self.sharing = Sharing(self.slopes, relaxed)

    def run(self, tune: bool | None) -> Found:
        """The whole search. If `tune` is None, it tunes the weights only where that may help."""
        work = SHORT_WORK if self.short else _SHARING_WORK
        gap = PROVED_GAP if self.effort.gap is None else GAP
        self._raise_bound(work, gap)
        cut_short = self._explore()
        # The slope search sets the weights too. So tuning helps only if there is no decision, or if
        # the best weights depend on x and the search was cut short.
        pays = not self.best or (cut_short and any(map(lacks_exact_form, self.problem.chance)))
        if tune or (tune is None and pays):
            self._tune()
        return self._found()

    def run_before_branching(self, tune: bool | None) -> Found:
        """The search that "exact" runs first if there is no `A`, and branching has no limit.

        It hands over once at most `HANDOVER_BINARIES` binaries are undecided. Branching then beats
        a local search, which runs only if it is needed to find a first decision.
        """
        self._raise_bound(handover_work(self.problem), PROVED_GAP, HANDOVER_BINARIES)
        self.has_narrowed = True
        if not self.best:
            self._explore()
        if tune:
            self._tune()
        return self._found()

    def _found(self) -> Found:
        """The result. If the time ran out, the slope search's best point is first certified."""
        if self.effort.out_of_time:
            self.best = cheapest(self.best, self.slopes.in_hand)
            self._decide()
        self.effort.meter.certifies_at_once = False
        return Found(self.best, self.sharing.bound)

    def _tune(self) -> None:
        if not self._is_over():
            self._start_from(self._tuned())
            self._decide()

    def _raise_bound(self, work: float, gap: float, undecided: int | None = None) -> None:
        effort, sharing = self.effort, self.sharing
        if sharing.coarse:
            work += COARSE_ROUNDS * self._first_work
        sharing.run(effort.gap_or(gap), effort.share(work), undecided)
        # Certifying takes a solve. If solves are long and there is no shared-samples bound that
        # could close the gap, it is left until after the exploration.
        if sharing.tails or not self._is_hurried():
            self._decide()

    def _explore(self) -> bool:
        """Tries more starts and random perturbations, if a gap is left.

        The result says whether the perturbations were stopped by the limit on work or time.
        """
        sharing = self.sharing
        loose = ROUGH / 2 if sharing.tails else RESOLUTION
        if self._is_over(COARSE if sharing.coarse else loose):
            return False
        # Where the shared-samples bound has led the search, other starts seldom do better.
        guided = self.short and bool(sharing.tails) and self.best is not None
        if not (guided or self._is_hurried()):
            self._start_from(self._approximations())
        share = self.effort.share(self._exploring_work())
        self.slopes.explore(sharing.bound, share)
        cut_short = share.spent
        self._decide()
        return cut_short

    def _is_hurried(self) -> bool:
        """Whether one solve takes long and a feasible point is known, so extras are skipped."""
        return self._first_work > MEDIUM_WORK and bool(self.slopes.leaders)

    def _exploring_work(self) -> float:
        """The work for perturbations. It is more for a quadratic cost that is not diagonal."""
        if self.short:
            return SHORT_WORK
        matrix = self.problem.quadratic
        coupled = matrix is not None and not is_diagonal(symmetric(matrix))
        return LONG_WORK * (GROWTH if coupled else 1)

    def _is_over(self, gap: float = RESOLUTION) -> bool:
        closed = is_closed(self.best, self.sharing.bound, self.effort.gap_or(gap))
        return closed or self.effort.is_over(self.best or self.slopes.leaders)

    def _decide(self) -> None:
        """Certifies the slope search's best point, if that is cheaper than the best decision."""
        cost = self.slopes.cost
        if not self.best or cost < self.best.value - RESOLUTION * abs(cost):
            self.best = cheapest(self.best, self.slopes.decision())

    def _start_from(self, starts: Starts) -> None:
        for name, decision in starts:
            self.effort.record_decision(name, decision)
            self.best = cheapest(self.best, decision)
            if self._is_over():
                break
            if decision:
                self.slopes.start_from(decision.x, self.effort.share(2 * START_WORK))

    def _approximations(self) -> Starts:
        """The decisions of other approximations, each computed only when it is asked for."""
        problem, effort = self.problem, self.effort
        yield "bonferroni", decide(problem, Approximation("bonferroni"), effort.engine())
        if not any(map(most_unsafe, problem.chance)):
            yield "relaxation", back_off(problem, self.sharing.relaxed.program, effort.engine())
        # A bisection needs many solves, so it is skipped if CVaR's one solve took more than its
        # share.
        if self._first_work > START_WORK:
            return
        for start in (Approximation("also_x_sharp"), Approximation("also_x")):
            share = effort.share(START_WORK)
            bisection = Bisection(problem, start, self.sharing.bound, share)
            yield start.name, bisection.run(ROUGH, self.best.value if self.best else None)

    def _tuned(self) -> Starts:
        """The decisions of CVaR and Bonferroni with tuned weights, unless solves take too long."""
        problem, effort = self.problem, self.effort
        if self._first_work > START_WORK or not has_weights(problem):
            return
        if not jax_is_usable():
            effort.notes.append("Tuning was left out, since JAX cannot run in this forked process.")
            return
        tuning = Tuning(steps=DEFAULT_STEPS // 3)
        for start in (Approximation("cvar"), Approximation("bonferroni")):
            share = effort.share(START_WORK)
            yield start.name, tune_source(problem, start, self.sharing.bound, share, tuning)


def search_relaxed(problem: Problem, effort: Effort) -> tuple[SlopeSearch, float]:
    """A descent and the shared-samples bound, with any integers relaxed.

    The bound is −∞ if the relaxation is unbounded, which proves nothing about the integers.
    """
    problem = without_integers(problem)
    slopes = SlopeSearch(problem, effort.meter)
    try:
        descend_from_cvar(slopes, effort)
        sharing = Sharing(slopes, relax(problem, effort))
        sharing.run(PROVED_GAP, effort)
    except Unbounded:
        return slopes, -math.inf
    return slopes, sharing.bound


def handover_work(problem: Problem) -> float:
    """The counted work that the shared-samples bound gets before branching."""
    # The bound relaxes integers and constraints with `A`, and is then unlikely to close the gap.
    if has_free_integers(problem) or any(map(has_A, problem.chance)):
        return MEDIUM_WORK
    # At θ = 0 the mixed-integer program is as tight as that bound, and takes over sooner.
    return LONGEST_WORK if any(chance.theta > 0 for chance in problem.chance) else 3 * MEDIUM_WORK


def descend_from_cvar(slopes: SlopeSearch, effort: Effort) -> float:
    """Solves CVaR's program, in which no sample is given up, and descends from its solution.

    The result is the work of that first solve, by which callers judge how long solves take.
    """
    before = effort.meter.work
    slopes.start_from(None, effort.share(0))
    work = effort.meter.work - before
    if slopes.best and not effort.out_of_time:
        with_A = any(moving.any() for moving in slopes.moving)
        more = 2 * START_WORK + _FIRST_DESCENT_SOLVES * work
        slopes.start_from(slopes.best.x, effort.share(more if with_A else SHORT_WORK))
    return work
