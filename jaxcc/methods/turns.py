"""Searches on problems with integers, which alternate between two steps.

One step searches with the integers held. The other branches once, with the slopes and weights just
found, to choose the integers anew. Branching takes far longer than a convex solve, so no search
branches at each of its own steps.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcc.bounds.exact_form import lacks_exact_form
from jaxcc.bounds.relaxation import Bound, is_closed, relax
from jaxcc.engine import any_x
from jaxcc.model import Problem
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.numerics import X
from jaxcc.program import has_free_integers, with_integers_held
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision, Effort, Found, OwnLayer, Source, Unbounded, accept, decide
from jaxcc.search.decision import cheapest, cost_of
from jaxcc.settings import MEDIUM_WORK, RESOLUTION, ROUGH, Search

from .bisection import INTEGER_TURNS, Bisection
from .continuous import ContinuousSearch, search_relaxed
from .gradient_descent import Tuning
from .slopes import SlopeSearch
from .tuning import tune_source

_INTEGER_WORK: Search[float] = 4000
"""After this much counted work, no further start is tried."""
_RELAXED_TIME: Search[float] = 1 / 8
"""The largest share of a time limit that goes to the continuous relaxation."""


def search_in_turns(
    problem: Problem, bound: Bound, effort: Effort, tune: bool | None, short: bool
) -> Found:
    """The default search for a problem with integers.

    A search on the continuous relaxation gives a bound and promising slopes. Each start branches
    with one choice of slopes, and its decision is then improved in turns.
    """
    best, gap = None, effort.gap_or(RESOLUTION)
    slopes, lower = _relaxed_search(problem, effort)
    lower, limit = max(lower, bound.value), effort.share(_INTEGER_WORK)

    def improve(held: Problem, _: Any, tune: bool | None = False) -> Decision | None:
        share = dataclasses.replace(effort.share(MEDIUM_WORK), display=None)
        return ContinuousSearch(held, relax(held, effort), share, short).run(tune).decision

    turns = _Turns(problem, effort, improve, lambda decision: slopes.approximation_at(decision.x))
    for source, least in _starts(slopes):
        if effort.is_over(best) or is_closed(best, lower, gap) or (best and limit.spent):
            break
        if not best or least < best.value:
            engine = (effort.until_wind_up() if best else effort).engine()
            start = decide(problem, source, engine, guess=best and best.x)
            effort.record_decision("integers", start)
            effort.report(cost_of(start), lower)
            best = cheapest(best, start and turns.run(start.x, start))
    if not best and (x := _least_violating(problem, Approximation(), effort)) is not None:
        best = turns.run(x, None)
    if not best and not effort.is_over(best):
        # If some samples fail at every x, they fill CVaR's tail, so no x lowers CVaR's shortfall.
        # ALSO-X minimises the mean violation over all samples, which still tells decisions apart.
        source, share = Approximation("also_x"), effort.share(MEDIUM_WORK)
        start = Bisection(problem, source, lower, share).run(ROUGH)
        best = start and turns.run(start.x, start)
    tunes = tune or (tune is None and any(map(lacks_exact_form, problem.chance)))
    if best and tunes and not is_closed(best, lower, gap):
        turns.improve = functools.partial(improve, tune=tune)
        best = cheapest(best, turns.improved(best.x, best))
    return Found(best, lower)


def tune_in_turns(
    problem: Problem, source: Source, lower_bound: float, effort: Effort, tuning: Tuning
) -> Decision | None:
    """`tune_source` for a problem that may have integers, which are held during each tuning."""
    if not has_free_integers(problem) or source.takes_budget or isinstance(source, OwnLayer):
        return tune_source(problem, source, lower_bound, effort, tuning)
    start = decide(problem, source, effort.engine())
    x = start.x if start else _least_violating(problem, source, effort)

    def improve(held: Problem, best: Decision | None) -> Decision | None:
        return tune_source(held, (best and best.source) or source, lower_bound, effort, tuning)

    turns = _Turns(problem, effort, improve, lambda decision: decision.source)
    if x is None or tuning.loss:
        # Branching minimises the cost and not the user's loss, so the integers are not revisited.
        return None if x is None else turns.improved(x, start)
    return turns.run(x, start)


@dataclasses.dataclass
class _Turns:
    """Alternates a search with the integers held and a solve that chooses the integers anew.

    Attributes:
        improve: Searches a problem whose integers are held, given the best decision so far.
        source_for: Gives, for a decision, the source whose program chooses the next integers.
        seen: The choices of integers that have been searched.
    """

    problem: Problem
    effort: Effort
    improve: Callable[[Problem, Decision | None], Decision | None]
    source_for: Callable[[Decision], Any]
    seen: set[bytes] = dataclasses.field(default_factory=set)

    def run(self, x: X, best: Decision | None) -> Decision | None:
        """Takes turns from the integers of x, until integers come up that were searched before."""
        for _ in range(INTEGER_TURNS):
            key = x[self.problem.integer].tobytes()
            if key in self.seen or self.effort.is_over(best):
                break
            self.seen.add(key)
            if not (best := cheapest(best, self.improved(x, best))) or self.effort.spent:
                break
            engine = self.effort.until_wind_up().engine()
            again = decide(self.problem, self.source_for(best), engine, guess=best.x)
            self.effort.record_decision("integers", again)
            best = cheapest(best, again) or best
            x = best.x
        return best

    def improved(self, x: X, best: Decision | None) -> Decision | None:
        """The decision of `improve` with the integers of x, certified for the original problem."""
        held = with_integers_held(self.problem, x)
        found = self.improve(without_forced_ties(held), best)
        return found and accept(self.problem, found.x, found.source)


def _relaxed_search(problem: Problem, effort: Effort) -> tuple[SlopeSearch, float]:
    """Searches with the integers relaxed, and returns that search and a lower bound.

    The slopes that are good for the relaxation are usually good for integer decisions too.
    """
    share = effort.quiet().share(2 * MEDIUM_WORK, _RELAXED_TIME * effort.seconds_left)
    slopes, bound = search_relaxed(problem, share)
    with contextlib.suppress(Unbounded):
        # The best integer decision often needs the slopes of a point that is not the relaxation's
        # best. So this collects more points, with no bound at which to stop.
        slopes.explore(-math.inf, share.share(MEDIUM_WORK))
    return slopes, bound


def _starts(slopes: SlopeSearch) -> list[tuple[Approximation, float]]:
    """The approximations to start from, in order, each with a lower bound on its decision's cost.

    They are the relaxation's best slopes, plain CVaR and Bonferroni, and then its other slopes.
    """
    relaxed = [(slopes.approximation_of(point.blocks), point.cost) for point in slopes.leaders]
    plain = [(Approximation("cvar"), -math.inf), (Approximation("bonferroni"), -math.inf)]
    return [*relaxed[:1], *plain, *relaxed[1:]]


def _least_violating(problem: Problem, source: Approximation, effort: Effort) -> np.ndarray | None:
    """An x at which the source's blocks need the least relaxation, or None if the solve fails."""
    program = source.at(elastic=True).program(np, problem)
    outcome = effort.engine().solve(program, good_enough=any_x)
    return outcome.x if outcome.ok else None
