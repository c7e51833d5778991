"""The exact optimum: branch on which samples are unsafe, then certify the best choice."""

import contextlib
import math
import time

import equinox as eqx
import numpy as np

from jaxcc.certificate.enclosure import Enclosure
from jaxcc.engine.formulation.program import most_unsafe, with_clearance
from jaxcc.engine.integer.big_m import MixedInteger, NoConstants, OutOfTime
from jaxcc.engine.integer.external import Branched
from jaxcc.engine.integer.tree import branch_and_bound
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate, replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, cheapest, decide
from jaxcc.search.bounds import Bound, standing
from jaxcc.search.effort import Effort, progress
from jaxcc.support.arithmetic import uncertain_conditions

from . import auto
from .disjunction import branch_on_samples

_CLEARANCE = 1e-6


def obstacle(problem: Problem) -> str | None:
    """Why the problem has no exact form, if it has none."""
    for index, chance in enumerate(_without_zero_A(problem).chance):
        count = uncertain_conditions(chance.b, chance.A).sum()
        if chance.A is not None and count > 1:
            return (
                f"No exact form is known for M > 1 conditions with A, and chance[{index}] has "
                f"{count}. Method 'exact' expects A=None or one condition; use 'auto'."
            )
    return None


def exact_layer(problem: Problem) -> tuple[CVaRLayer, Problem]:
    """The layer and problem whose program the exact one extends."""
    plain = _without_zero_A(problem)
    return CVaRLayer(slopes=np.ones(sum(len(c.samples) for c in plain.chance))).init(plain), plain


def search(problem: Problem, bound: Bound, effort: Effort) -> tuple[Decision | None, float]:
    """`solve_exactly`, started from the best heuristic decision."""
    deadline = effort.deadline
    # Most of a short time limit goes to the bound, which only branching can raise.
    effort.deadline = min(deadline, time.monotonic() + effort.seconds_left / 2)
    start, lower = auto.search(problem, bound, effort, tune=False)
    effort.deadline, effort.timed_out = deadline, False
    effort.allow(math.inf)
    if _closed(start, lower, 1e-7) or effort.spent:
        return start, lower
    best, branched = solve_exactly(problem, start, effort)
    effort.timed_out |= effort.seconds_left <= 0
    return best, max(lower, branched)


def solve_exactly(
    problem: Problem, start: Decision | None, effort: Effort
) -> tuple[Decision | None, float]:
    """The best decision, and a lower bound."""
    layer, plain = exact_layer(problem)
    program, limits = formulate(np, layer, plain), [most_unsafe(c) for c in problem.chance]
    try:
        ceiling = start.value if start else math.inf
        mip = MixedInteger(program, limits, ceiling, lambda: effort.spent, effort.meter)
    except OutOfTime:
        return start, -math.inf
    except NoConstants:
        return branch_on_samples(problem, layer, program, limits, start, effort)
    found = _branch(problem, mip, start, effort)
    best = cheapest(start, _decision(problem, layer, mip, found, effort))
    bound = standing(found.bound, best.value) if best else found.bound
    if bound == math.inf or _closed(best, bound, 1e-5) or effort.spent:
        return best, bound
    # The solver has failed or cannot tell unbounded from infeasible, or its optimum has a margin
    # of exactly zero, which it counts as safe.
    if found.z is not None:
        with contextlib.suppress(OutOfTime, NoConstants):
            units = effort.solver().units(program).margins
            cleared = with_clearance(program, [_CLEARANCE * unit for unit in units])
            mip = MixedInteger(cleared, limits, ceiling, lambda: effort.spent, effort.meter)
            clear = _branch(problem, mip, best, effort)
            best = cheapest(best, _decision(problem, layer, mip, clear, effort))
        return best, bound
    best, other = branch_on_samples(problem, layer, program, limits, best, effort)
    return best, max(bound, other)


def _closed(best: Decision | None, bound: float, gap: float) -> bool:
    return best is not None and best.value - standing(bound, best.value) <= gap * abs(best.value)


def _decision(
    problem: Problem, layer: CVaRLayer, mip: MixedInteger, found: Branched, effort: Effort
) -> Decision | None:
    """The certified decision of the slopes that the binaries chose."""
    if found.z is None:
        return None
    slopes = [np.ones(len(chance.samples)) for chance in problem.chance]
    for kappa, (samples, binaries) in zip(slopes, mip.marks, strict=True):
        kappa[samples] = found.z[binaries] < 0.5
    chosen = replaced(layer, slopes=np.concatenate(slopes))
    decision = decide(problem, chosen, effort.solver(), guess=found.z[mip.layout.x.part])
    effort.record("branching", decision.value if decision else math.inf, decision is not None)
    return decision


def _branch(
    problem: Problem, mip: MixedInteger, start: Decision | None, effort: Effort
) -> Branched:
    marked = None
    if start:
        pairs = zip(problem.chance, mip.marks, strict=True)
        marked = np.concatenate(
            [Enclosure(c, start.x).signed[samples] <= 0 for c, (samples, _) in pairs]
        )
    with progress("branch and bound", bar_format="{desc}: {elapsed}") as bar:
        return branch_and_bound(mip, marked, lambda: effort.seconds_left, lambda: bar.update(0))


def _without_zero_A(problem: Problem) -> Problem:
    constraints = tuple(
        chance if chance.A is None or chance.A.any() else eqx.tree_at(lambda c: c.A, chance, None)
        for chance in problem.chance
    )
    return eqx.tree_at(lambda p: p.chance, problem, constraints)
