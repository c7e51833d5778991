"""The exact optimum: branch on which samples are unsafe, then certify the best choice."""

import contextlib
import math

import numpy as np

from jaxcc.certificate.enclosure import Enclosure
from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.engine.formulation.program import Program, held_bounds, with_clearance
from jaxcc.engine.integer.big_m import MixedInteger, NoConstants, OutOfTime
from jaxcc.engine.integer.external import Branched
from jaxcc.engine.integer.tree import branch_and_bound
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, Found, back_off, cheapest
from jaxcc.search.bounds import Bound, is_closed, standing
from jaxcc.search.effort import Effort, progress
from jaxcc.support import TOLERANCES
from jaxcc.support.arithmetic import moving_conditions, uncertain_conditions

from . import turns
from .disjunction import branch_on_samples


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


def search(problem: Problem, bound: Bound, effort: Effort) -> Found:
    """`solve_exactly`, started from the best heuristic decision."""
    # Most of a short time limit goes to the bound, which only branching can raise.
    start = turns.search(problem, bound, effort.share(seconds=effort.seconds_left / 2), tune=False)
    if is_closed(*start, effort.gap_or(TOLERANCES.branching_gap)) or effort.spent:
        return start
    best, branched = solve_exactly(problem, start.decision, effort)
    return Found(best, max(start.bound, branched))


def solve_exactly(problem: Problem, start: Decision | None, effort: Effort) -> Found:
    layer, plain = exact_layer(problem)
    program, limits = formulate(np, layer, plain), [most_unsafe(c) for c in problem.chance]

    def state(program: Program) -> MixedInteger:
        ceiling, guess = (start.value, start.x) if start else (math.inf, None)
        return MixedInteger(program, limits, ceiling, effort.meter, effort.patience(True), guess)

    try:
        mip = state(program)
    except OutOfTime:
        return Found(start, -math.inf)
    except NoConstants:
        return branch_on_samples(problem, layer, program, limits, start, effort)
    found = _branch(problem, mip, start, effort)
    best = cheapest(start, _decision(problem, layer, mip, found, effort))
    bound = standing(found.bound, best.value) if best else found.bound
    if (
        bound == math.inf
        or is_closed(best, bound, effort.gap_or(TOLERANCES.optimal))
        or effort.spent
    ):
        return Found(best, bound)
    # The solver has failed or cannot tell unbounded from infeasible, or its optimum has a margin
    # of exactly zero, which it counts as safe.
    if found.z is not None:
        with contextlib.suppress(OutOfTime, NoConstants):
            units = effort.engine().units(program).margins
            cleared = with_clearance(program, [TOLERANCES.strict_clearance * u for u in units])
            mip = state(cleared)
            clear = _branch(problem, mip, best, effort)
            best = cheapest(best, _decision(problem, layer, mip, clear, effort))
        return Found(best, bound)
    best, other = branch_on_samples(problem, layer, program, limits, best, effort)
    return Found(best, max(bound, other))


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
    x, program = found.z[mip.layout.x.part], formulate(np, chosen, problem)
    if program.integer is not None:
        program = program._replace(**held_bounds(program, x))
    decision = back_off(problem, program, effort.engine(), chosen, x)
    effort.record("branching", decision.value if decision else math.inf, decision is not None)
    return decision


def _branch(
    problem: Problem, mip: MixedInteger, start: Decision | None, effort: Effort
) -> Branched:
    marked = None
    if start:
        pairs = zip(problem.chance, mip.marks, strict=True)
        unsafe = [Enclosure(c, start.x).signed[marks.samples] <= 0 for c, marks in pairs]
        marked = np.concatenate([start.x[mip.decisions], *unsafe])
    with progress("branch and bound", bar_format="{desc}: {elapsed}") as bar:
        return branch_and_bound(mip, marked, lambda: bar.update(0))


def _without_zero_A(problem: Problem) -> Problem:
    plain = (
        c if c.A is None or moving_conditions(c.A).any() else replaced(c, A=None)
        for c in problem.chance
    )
    return replaced(problem, chance=tuple(plain))
