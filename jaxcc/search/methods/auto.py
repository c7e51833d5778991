"""The default method: slope search, led by the bound wherever that is tight.

Each part gets its own share of work, so that effort stays bounded as N grows. Tuning comes last,
so that it can only improve on what the search without it gives.
"""

import math
from collections.abc import Iterator

from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, Found, back_off, cheapest, decide
from jaxcc.search.bounds import Bound, is_closed
from jaxcc.search.effort import Effort
from jaxcc.search.layers.also_x import AlsoXLayer
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import uncertain_conditions
from jaxcc.support.fork import jax_is_usable
from jaxcc.support.quadratic import is_diagonal, symmetric

from .bisection import Bisection
from .gradient_descent import Tuning
from .sharing import Sharing
from .slopes import SlopeSearch
from .tuning import has_weights, tune_weights

Starts = Iterator[tuple[str, Decision | None]]


class Search:
    """For a problem whose integers, if it has any, are held.

    Args:
        short: Whether to explore only a little.
    """

    def __init__(self, problem: Problem, relaxed: Bound, effort: Effort, short: bool = False):
        self.problem, self.effort, self.short = problem, effort, short
        self.slopes = SlopeSearch(problem, effort.meter)
        self.best: Decision | None = None
        if effort.deadline < math.inf:
            self.slopes.keep_in_hand()
        self._first_work = descend_from_cvar(self.slopes, effort)
        self.sharing = Sharing(self.slopes, relaxed)

    def run(self, tune: bool | None) -> Found:
        """A `tune` of None tunes where that pays."""
        work = HEURISTICS.short_work if self.short else HEURISTICS.sharing_work
        gap = HEURISTICS.proved_gap if self.effort.gap is None else TOLERANCES.branching_gap
        self._raise_bound(work, gap)
        cut_short = self._explore()
        # The search sets the weights too, and tuning beats it only where it has been cut short.
        pays = not self.best or (cut_short and weights_matter(self.problem))
        if tune or (tune is None and pays):
            self._tune()
        return self._found()

    def run_before_branching(self, work: float, tune: bool) -> Found:
        """For "exact", which takes over once few binaries are undecided."""
        self._raise_bound(work, HEURISTICS.proved_gap, HEURISTICS.handover_binaries)
        # Without `A`, the binaries will do better than a local search.
        if not self.best or len(self.sharing.tails) < len(self.problem.chance):
            self._explore()
        if tune:
            self._tune()
        return self._found()

    def _found(self) -> Found:
        """The result. If the time ran out, the search's best point may not be in it yet."""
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
            work += HEURISTICS.coarse_rounds * self._first_work
        sharing.run(effort.gap_or(gap), effort.share(work), undecided)
        # Where solves are long and there is no bound to meet, one decision at the end is enough.
        if sharing.tails or not self._is_hurried():
            self._decide()

    def _explore(self) -> bool:
        """More starts and perturbations, if a gap is left. Gives whether they were cut short."""
        sharing = self.sharing
        loose = HEURISTICS.loose_gap if sharing.tails else HEURISTICS.gain
        if self._is_over(HEURISTICS.loose_coarse_gap if sharing.coarse else loose):
            return False
        if not self._is_hurried():
            self._start_from(self._approximations())
        share = self.effort.share(self._exploring_work())
        self.slopes.explore(sharing.bound, share)
        cut_short = share.spent
        self._decide()
        return cut_short

    def _is_hurried(self) -> bool:
        return self._first_work > HEURISTICS.long_solve and bool(self.slopes.leaders)

    def _exploring_work(self) -> float:
        if self.short:
            return HEURISTICS.short_work
        matrix = self.problem.quadratic
        coupled = matrix is not None and not is_diagonal(symmetric(matrix))
        return HEURISTICS.exploring_work * (HEURISTICS.cold_exploring if coupled else 1)

    def _is_over(self, gap: float = HEURISTICS.gain) -> bool:
        closed = is_closed(self.best, self.sharing.bound, self.effort.gap_or(gap))
        return closed or self.effort.is_over(self.best or self.slopes.leaders)

    def _decide(self) -> None:
        cost = self.slopes.cost
        if not self.best or cost < self.best.value - HEURISTICS.gain * abs(cost):
            self.best = cheapest(self.best, self.slopes.decision())

    def _start_from(self, starts: Starts) -> None:
        for name, decision in starts:
            self.effort.record(name, decision.value if decision else math.inf, decision is not None)
            self.best = cheapest(self.best, decision)
            if self._is_over():
                break
            if decision:
                self.slopes.start_from(decision.x, self.effort.share(HEURISTICS.descent_work))

    def _approximations(self) -> Starts:
        problem, effort = self.problem, self.effort
        yield "bonferroni", decide(problem, BonferroniLayer().init(problem), effort.engine())
        if not any(map(most_unsafe, problem.chance)):
            yield "relaxation", back_off(problem, self.sharing.relaxed.program, effort.engine())
        # Where the first solve was already long, these searches would not get far in their share.
        if self._first_work > HEURISTICS.start_work:
            return
        for layer in (AlsoXLayer(sharp=sharp).init(problem) for sharp in (True, False)):
            share = effort.share(HEURISTICS.start_work)
            bisection = Bisection(problem, layer, self.sharing.bound, share)
            yield layer.method_name, bisection.run(HEURISTICS.start_bisection, self._ceiling())

    def _ceiling(self) -> float | None:
        return self.best.value if self.best else None

    def _tuned(self) -> Starts:
        problem, effort = self.problem, self.effort
        if self._first_work > HEURISTICS.start_work or not has_weights(problem):
            return
        if not jax_is_usable():
            effort.notes.append("Tuning was left out, since JAX cannot run in this forked process.")
            return
        tuning = Tuning(steps=HEURISTICS.start_tuning_steps)
        for start in (CVaRLayer().init(problem), BonferroniLayer().init(problem)):
            share = effort.share(HEURISTICS.start_work)
            yield start.method_name, tune_weights(problem, start, self.sharing.bound, share, tuning)


def weights_matter(problem: Problem) -> bool:
    """Whether the optimum needs weights that only its own x can tell."""
    return any(
        c.A is not None and c.theta > 0 and uncertain_conditions(c.b, c.A).sum() > 1
        for c in problem.chance
    )


def descend_from_cvar(slopes: SlopeSearch, effort: Effort) -> float:
    """With no sample given up, the program is CVaR's. Gives the work of that one solve."""
    before = effort.meter.work
    slopes.start_from(None, effort.share(0))
    work = effort.meter.work - before
    if slopes.best and not effort.out_of_time:
        with_A = any(chance.A is not None for chance in slopes.problem.chance)
        more = HEURISTICS.descent_work + HEURISTICS.first_descent_solves * work
        slopes.start_from(slopes.best.x, effort.share(more if with_A else HEURISTICS.short_work))
    return work
