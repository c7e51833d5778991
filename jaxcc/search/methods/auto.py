"""The default method: every approximation gives a start, and slope search takes it from there.

The allowances are in the engine's units of work, so effort stays bounded as N grows.
"""

import math
from collections.abc import Iterator

from jaxcc.engine.formulation.program import most_unsafe
from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, back_off, cheapest, decide
from jaxcc.search.bounds import Bound, probe
from jaxcc.search.effort import Effort
from jaxcc.support.fork import jax_is_usable

from .bisection import Bisection
from .slopes import SlopeSearch
from .tuning import has_weights, tune_weights

_DESCENT_WORK = 300
_START_WORK = 150
_EXPLORING_WORK = 2500
_SHORT_WORK = 40
_SETTLED = 1e-10


def search(
    problem: Problem, bound: Bound, effort: Effort, tune: bool, short: bool = False
) -> tuple[Decision | None, float]:
    """The best decision, and a lower bound. A `short` search explores only a little."""
    best, slopes = None, SlopeSearch(problem, effort)

    def settled() -> bool:
        return best is not None and abs(best.value - bound.value) <= _SETTLED * abs(best.value)

    for number, decision in enumerate(_starts(problem, bound, effort, tune)):
        best = cheapest(best, decision)
        if settled():
            return best, bound.value
        effort.allow(_DESCENT_WORK + 10 * effort.meter.work * (number == 0))
        if not effort.spent and (decision or number == 0):
            slopes.start_from(decision.x if decision else None)
        if effort.timed_out:
            break
    effort.allow(_SHORT_WORK if short else _EXPLORING_WORK)
    slopes.explore(bound.value)
    best = cheapest(best, slopes.decision())
    effort.allow(_DESCENT_WORK)
    if best and not settled() and not short:
        bound = probe(problem, bound, best.x, effort)
    effort.allow(math.inf)
    return best, bound.value


def _starts(
    problem: Problem, bound: Bound, effort: Effort, tune: bool
) -> Iterator[Decision | None]:
    def noted(name: str, decision: Decision | None) -> Decision | None:
        effort.record(name, decision.value if decision else math.inf, decision is not None)
        return decision

    cvar, bonferroni = CVaRLayer().init(problem), BonferroniLayer().init(problem)
    yield noted("cvar", decide(problem, cvar, effort.solver()))
    one_solve = effort.meter.work
    yield noted("bonferroni", decide(problem, bonferroni, effort.solver()))
    if not any(map(most_unsafe, problem.chance)):
        yield noted("relaxation", back_off(problem, bound.program, effort.solver()))
    # Where one solve is already long, these loops would not get far within their allowance.
    if one_solve > _START_WORK:
        return
    for name, sharp in (("also_x_sharp", True), ("also_x", False)):
        effort.allow(_START_WORK)
        layer = AlsoXLayer(sharp=sharp).init(problem)
        yield noted(name, Bisection(problem, layer, bound.value, effort, tolerance=1e-3).run())
    if tune and has_weights(problem) and not jax_is_usable():
        effort.notes.append("Tuning was left out, since JAX cannot run in this forked process.")
    elif tune:
        for name, start in (("cvar", cvar), ("bonferroni", bonferroni)):
            effort.allow(_START_WORK)
            yield noted(name, tune_weights(problem, start, bound.value, effort, None, 60, None))
