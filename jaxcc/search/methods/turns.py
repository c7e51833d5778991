"""Searches on problems with integers: search with the integers held, and revisit them in turn.

Branching takes far longer than a convex solve, so no search branches at each of its steps.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.preparation import whole_bounds
from jaxcc.engine.formulation.program import has_free_integers, held_bounds
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.forced_ties import without_forced_ties
from jaxcc.layers.formulation import formulate
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, Found, Unbounded, accept, cheapest, decide
from jaxcc.search.bounds import Bound, is_closed, relax
from jaxcc.search.bounds_with_A import bound_with_A
from jaxcc.search.effort import Effort
from jaxcc.search.layers.also_x import AlsoXLayer
from jaxcc.support import HEURISTICS

from . import auto
from .bisection import Bisection
from .gradient_descent import Tuning
from .sharing import Sharing
from .slopes import SlopeSearch
from .tuning import tune_weights


def search(
    problem: Problem, bound: Bound, effort: Effort, tune: bool | None, short: bool = False
) -> Found:
    """The best decision that `auto.Search` gives, for any problem, and the best bound."""
    if has_free_integers(problem):
        best, lower = _search_in_turns(problem, bound, effort.hasty(problem), tune, short)
    else:
        best, lower = auto.Search(problem, bound, effort, short).run(tune)
    if best and not short and not is_closed(best, lower, effort.gap_or(HEURISTICS.proved_gap)):
        lower = bound_with_A(problem, bound._replace(value=lower), best, effort)
    return Found(best, lower)


def _search_in_turns(
    problem: Problem, bound: Bound, effort: Effort, tune: bool | None, short: bool
) -> Found:
    best, gap = None, effort.gap_or(HEURISTICS.gain)
    slopes, lower = _relaxed_search(problem, effort)
    lower, limit = max(lower, bound.value), effort.share(HEURISTICS.integer_work)

    def improve(held: Problem, _: Any, tune: bool | None = False) -> Decision | None:
        share = dataclasses.replace(effort.share(HEURISTICS.turn_work), display=None)
        return auto.Search(held, relax(held, effort), share, short).run(tune).decision

    turns = _Turns(problem, effort, improve, lambda decision: slopes.layer_at(decision.x))
    for layer, least in _starts(problem, slopes):
        if effort.is_over(best) or is_closed(best, lower, gap) or (best and limit.spent):
            break
        if not best or least < best.value:
            start = decide(problem, layer, effort.engine(), guess=best and best.x)
            effort.record("integers", start.value if start else math.inf, start is not None)
            effort.report(start.value if start else math.inf, lower)
            best = cheapest(best, start and turns.run(start.x, start))
    if not best and (x := _least_violating(problem, CVaRLayer(), effort)) is not None:
        best = turns.run(x, None)
    if not best and not effort.is_over(best):
        # If some samples fail at every x, they fill CVaR's tail, and no x lowers its shortfall.
        # ALSO-X minimises the mean violation over all samples, which still tells decisions apart.
        layer, share = AlsoXLayer().init(problem), effort.share(HEURISTICS.turn_work)
        start = Bisection(problem, layer, lower, share).run(HEURISTICS.start_bisection)
        best = start and turns.run(start.x, start)
    if (
        best
        and (tune or (tune is None and auto.weights_matter(problem)))
        and not is_closed(best, lower, gap)
    ):
        turns.improve = functools.partial(improve, tune=tune)
        best = cheapest(best, turns.improved(best.x, best))
    return Found(best, lower)


def tune(
    problem: Problem, layer: Any, lower_bound: float, effort: Effort, tuning: Tuning
) -> Decision | None:
    """`tune_weights`, for any problem."""
    if not has_free_integers(problem) or isinstance(layer, AlsoXLayer):
        return tune_weights(problem, layer, lower_bound, effort, tuning)
    start = decide(problem, layer, effort.engine())
    x = start.x if start else _least_violating(problem, layer, effort)

    def improve(held: Problem, best: Decision | None) -> Decision | None:
        return tune_weights(held, best.layer if best else layer, lower_bound, effort, tuning)

    turns = _Turns(problem, effort, improve, lambda decision: decision.layer)
    if x is None or tuning.loss:
        # Branching would follow the cost, and not the user's loss.
        return None if x is None else turns.improved(x, start)
    return turns.run(x, start)


class _Turns:
    """Takes turns until the integers are some that have had theirs.

    Args:
        improve: A search on the problem with its integers held, given the best decision so far.
        layer_for: The layer with which the integers are revisited at a decision.
    """

    def __init__(
        self,
        problem: Problem,
        effort: Effort,
        improve: Callable[[Problem, Decision | None], Decision | None],
        layer_for: Callable[[Decision], Any],
    ):
        self.problem, self.effort = problem, effort
        self.improve, self.layer_for = improve, layer_for
        self._seen: set[bytes] = set()

    def run(self, x: Float[np.ndarray, " L"], best: Decision | None) -> Decision | None:
        for _ in range(HEURISTICS.integer_turns):
            key = x[self.problem.integer].tobytes()
            if key in self._seen or self.effort.is_over(best):
                break
            self._seen.add(key)
            if not (best := cheapest(best, self.improved(x, best))) or self.effort.out_of_time:
                break
            again = decide(self.problem, self.layer_for(best), self.effort.engine(), guess=best.x)
            self.effort.record("integers", again.value if again else math.inf, again is not None)
            best = cheapest(best, again) or best
            x = best.x
        return best

    def improved(self, x: Float[np.ndarray, " L"], best: Decision | None) -> Decision | None:
        held = replaced(self.problem, **held_bounds(self.problem, x))
        found = self.improve(without_forced_ties(held), best)
        return found and accept(self.problem, found.x, found.layer)


def relaxed(problem: Problem) -> Problem:
    """Without its integers."""
    assert problem.integer is not None
    lower, upper = whole_bounds(problem.lower, problem.upper, problem.integer)
    return replaced(problem, lower=lower, upper=upper, integer=None)


def _relaxed_search(problem: Problem, effort: Effort) -> tuple[SlopeSearch, float]:
    """Slopes that mostly suit the whole decisions too, and a bound, from the relaxation."""
    problem, bound = relaxed(problem), -math.inf
    slopes = SlopeSearch(problem, effort.meter)
    # Its costs are no decision's, so they stay out of the history.
    quiet = dataclasses.replace(effort, history=[], display=None)
    share = quiet.share(2 * HEURISTICS.turn_work, HEURISTICS.relaxed_time * effort.seconds_left)
    # That the relaxation is unbounded says nothing of the problem.
    with contextlib.suppress(Unbounded):
        auto.descend_from_cvar(slopes, share)
        sharing = Sharing(slopes, relax(problem, share))
        sharing.run(HEURISTICS.proved_gap, share)
        bound = sharing.bound
        # Whole decisions often need the slopes of a point that is not the best.
        slopes.explore(-math.inf, share.share(HEURISTICS.turn_work))
    return slopes, bound


def _starts(problem: Problem, slopes: SlopeSearch) -> Iterator[tuple[Any, float]]:
    """Layers, each with a cost that its decision cannot beat."""
    relaxed = [(slopes.layer_of(point.blocks), point.cost) for point in slopes.leaders]
    plain = [(kind().init(problem), -math.inf) for kind in (CVaRLayer, BonferroniLayer)]
    yield from (*relaxed[:1], *plain, *relaxed[1:])


def _least_violating(problem: Problem, layer: Any, effort: Effort) -> np.ndarray | None:
    program = formulate(np, layer, problem)._replace(elastic=True)
    outcome = effort.engine().solve(program, good_enough=lambda x: True)
    return outcome.x if outcome.ok else None
