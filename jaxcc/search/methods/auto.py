"""The default method: every approximation gives a start, and slope search takes it from there.

Each part gets its own share of work, so that effort stays bounded as N grows.
"""

import math
from collections.abc import Iterator

from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, Found, back_off, cheapest, decide
from jaxcc.search.bounds import Bound, is_closed, probe
from jaxcc.search.effort import Effort
from jaxcc.support import HEURISTICS
from jaxcc.support.fork import jax_is_usable

from .bisection import Bisection
from .gradient_descent import Tuning
from .slopes import SlopeSearch
from .tuning import has_weights, tune_weights


def search(
    problem: Problem, bound: Bound, effort: Effort, tune: bool, short: bool = False
) -> Found:
    """A `short` search explores only a little."""
    best, slopes = None, SlopeSearch(problem, effort.meter)
    for number, (name, decision) in enumerate(_starts(problem, bound, effort, tune)):
        effort.record(name, decision.value if decision else math.inf, decision is not None)
        best = cheapest(best, decision)
        if is_closed(best, bound.value, effort.gap_or(HEURISTICS.gain)):
            return Found(best, bound.value)
        more = HEURISTICS.first_descent_solves * effort.meter.work if number == 0 else 0
        if not effort.out_of_time and (decision or number == 0):
            slopes.start_from(decision and decision.x, effort.share(HEURISTICS.descent_work + more))
        if effort.out_of_time:
            break
    work = HEURISTICS.short_work if short else HEURISTICS.exploring_work
    slopes.explore(bound.value, effort.share(work))
    best = cheapest(best, slopes.decision())
    if best and not is_closed(best, bound.value, effort.gap_or(HEURISTICS.gain)) and not short:
        bound = probe(problem, bound, best.x, effort.share(HEURISTICS.descent_work))
    return Found(best, bound.value)


def _starts(
    problem: Problem, bound: Bound, effort: Effort, tune: bool
) -> Iterator[tuple[str, Decision | None]]:
    cvar, bonferroni = CVaRLayer().init(problem), BonferroniLayer().init(problem)
    yield "cvar", decide(problem, cvar, effort.engine())
    work_so_far, work = effort.meter.work, HEURISTICS.start_work
    yield "bonferroni", decide(problem, bonferroni, effort.engine())
    if not any(map(most_unsafe, problem.chance)):
        yield "relaxation", back_off(problem, bound.program, effort.engine())
    # Where the first descent was already long, these searches would not get far in their share.
    if work_so_far > work:
        return
    for layer in (AlsoXLayer(sharp=sharp).init(problem) for sharp in (True, False)):
        bisection = Bisection(problem, layer, bound.value, effort.share(work))
        yield layer.method_name, bisection.run(HEURISTICS.start_bisection)
    if tune and has_weights(problem) and not jax_is_usable():
        effort.notes.append("Tuning was left out, since JAX cannot run in this forked process.")
    elif tune:
        tuning = Tuning(steps=HEURISTICS.start_tuning_steps)
        for start in (cvar, bonferroni):
            tuned = tune_weights(problem, start, bound.value, effort.share(work), tuning)
            yield start.method_name, tuned
