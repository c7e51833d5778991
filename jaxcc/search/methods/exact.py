"""The exact optimum: branch on the margins, and then on the samples that are still undecided."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.engine.formulation.program import Program, has_free_integers, held_bounds, with_clearance
from jaxcc.engine.integer.big_m import NoConstants
from jaxcc.engine.integer.chains import Ranges
from jaxcc.engine.integer.exact import Known, MixedInteger, OutOfTime
from jaxcc.engine.integer.external import Branched
from jaxcc.engine.integer.statement import check_size
from jaxcc.engine.integer.tree import branch_and_bound
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.model.thinning import without_zero_A
from jaxcc.search.backoff import Decision, Found, Unbounded, back_off, cheapest
from jaxcc.search.bounds import Bound, is_closed, standing
from jaxcc.search.bounds_with_A import bound_with_A, exact_layer
from jaxcc.search.effort import Effort
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import uncertain_conditions

from . import auto, turns
from .disjunction import branch_on_samples
from .sharing import Sharing
from .slopes import SlopeSearch

_UNPROVED = (
    "Branching ended without a proof, most often because the data's magnitudes differ too much, "
    "or because only a margin of exactly zero would be cheaper."
)


def obstacle(problem: Problem) -> str | None:
    """Why the problem has no exact form, if it has none."""
    for index, chance in enumerate(without_zero_A(problem).chance):
        count = uncertain_conditions(chance.b, chance.A).sum()
        if chance.A is not None and count > 1 and chance.theta > 0:
            return (
                f"No exact form is known for M > 1 conditions with A and theta > 0, and "
                f"chance[{index}] has {count}. Method 'exact' expects A=None, one condition or "
                "theta = 0; use 'auto'."
            )
    return None


def check_rows(problem: Problem, effort: Effort) -> None:
    """Refuses a program that is too large, unless the search before it may make it needless."""
    for chance in problem.chance:
        count = int(uncertain_conditions(chance.b, chance.A).sum())
        if not effort.gap and count > 1 and most_unsafe(chance):
            check_size(count * (most_unsafe(chance) if chance.A is None else len(chance.samples)))


def search(problem: Problem, bound: Bound, effort: Effort, tune: bool) -> Found:
    """`solve_exactly`, from the best heuristic decision and within what the bound leaves."""
    # Half of a time limit is kept for the binaries.
    start, sharing = _narrowed(problem, bound, effort.share(seconds=effort.seconds_left / 2), tune)
    if is_closed(*start, effort.gap_or(TOLERANCES.branching_gap)) or effort.spent:
        return start
    # The ranges hold only the decisions that are as cheap as the bound's best point.
    holds = (
        sharing and start.decision and is_closed(start.decision, sharing.cost, TOLERANCES.optimal)
    )
    ranges = sharing.ranges() if sharing and holds else {}
    effort.report(start.decision.value if start.decision else math.inf, start.bound)
    best, branched = solve_exactly(problem, start.decision, effort, ranges)
    if sharing and ranges:
        branched = min(branched, sharing.cost)
    bound_found = max(start.bound, branched)
    unproved = best and not is_closed(best, bound_found, effort.gap_or(TOLERANCES.optimal))
    if unproved and not effort.out_of_time:
        effort.notes.append(_UNPROVED)
    return Found(best, bound_found)


def _narrowed(
    problem: Problem, bound: Bound, effort: Effort, tune: bool
) -> tuple[Found, Sharing | None]:
    ramps = any(chance.theta > 0 for chance in problem.chance)
    plain = all(chance.A is None for chance in problem.chance) and not has_free_integers(problem)
    work = HEURISTICS.handover_work if ramps else HEURISTICS.handover_steps_work
    # The bound cannot close where it relaxes more than the samples.
    work = work if plain else min(work, HEURISTICS.turn_work)
    if not has_free_integers(problem):
        heuristic = auto.Search(problem, bound, effort)
        best, lower = heuristic.run_before_branching(work, tune)
        # Branching would find this bound too, but may not get that far in the time.
        if best and not plain and effort.deadline < math.inf:
            lower = bound_with_A(problem, bound._replace(value=lower), best, effort)
        return Found(best, lower), heuristic.sharing
    start = turns.search(problem, bound, effort, tune)
    if start.decision is None:
        return start, None
    quiet = dataclasses.replace(effort, history=[])
    slopes = SlopeSearch(turns.relaxed(problem), effort.meter)
    with contextlib.suppress(Unbounded):
        slopes.start_from(start.decision.x, quiet.share(0))
        sharing = Sharing(slopes, bound, ceiling=start.decision.value)
        sharing.run(HEURISTICS.proved_gap, quiet.share(work))
        return start, sharing
    return start, None


def solve_exactly(
    problem: Problem,
    start: Decision | None,
    effort: Effort,
    ranges: dict[int, Ranges] | None = None,
) -> Found:
    """The bound is that of the decisions within `ranges`."""
    layer, plain = exact_layer(problem)
    program, limits = formulate(np, layer, plain), [most_unsafe(c) for c in problem.chance]
    known = Known(start.value, start.x) if start else Known()

    def state(program: Program, known: Known) -> MixedInteger:
        return MixedInteger(program, limits, known, effort.meter, effort.patience(True))

    try:
        mip = state(program, known._replace(ranges=ranges or {}))
    except OutOfTime:
        return Found(start, -math.inf)
    except NoConstants:
        return branch_on_samples(problem, layer, program, limits, start, effort)
    found = _branch(mip, start, effort)
    proved = is_closed(start, found.bound, TOLERANCES.branching_gap)
    best = start if proved else cheapest(start, _decision(problem, layer, mip, found, effort))
    bound = standing(found.bound, best) if best else found.bound
    closed = is_closed(best, bound, effort.gap_or(TOLERANCES.optimal))
    if bound == math.inf or closed or effort.spent:
        return Found(best, bound)
    # The solver has failed or cannot tell unbounded from infeasible, or its optimum has a margin
    # of exactly zero, which it counts as safe.
    if found.z is not None:
        with contextlib.suppress(OutOfTime, NoConstants):
            units = effort.engine().units(program).margins
            cleared = with_clearance(program, [TOLERANCES.strict_clearance * u for u in units])
            mip = state(cleared, known)
            clear = _branch(mip, best, dataclasses.replace(effort, display=None))
            best = cheapest(best, _decision(problem, layer, mip, clear, effort))
        if is_closed(best, bound, effort.gap_or(TOLERANCES.optimal)):
            return Found(best, bound)
        # A far outlier acts as a big-M. Programs without one may still close a small problem.
        effort = effort.share(HEURISTICS.exploring_work)
    best, other = branch_on_samples(problem, layer, program, limits, best, effort)
    return Found(best, max(bound, other))


def _decision(
    problem: Problem, layer: CVaRLayer, mip: MixedInteger, found: Branched, effort: Effort
) -> Decision | None:
    """The certified decision of the slopes that the binaries chose."""
    if found.z is None:
        return None
    slopes = [np.ones(len(chance.samples)) for chance in problem.chance]
    for kappa, marks in zip(slopes, mip.marks, strict=True):
        kappa[marks.given_up(found.z)] = 0
    chosen = replaced(layer, slopes=np.concatenate(slopes))
    x, program = found.z[mip.layout.x.part], formulate(np, chosen, problem)
    if program.integer is not None:
        program = program._replace(**held_bounds(program, x))
    decision = back_off(problem, program, effort.engine(), chosen, x)
    effort.record("branching", decision.value if decision else math.inf, decision is not None)
    return decision


def _branch(mip: MixedInteger, start: Decision | None, effort: Effort) -> Branched:
    marked = mip.integers_at(start.x) if start else None
    return branch_and_bound(mip, marked, lambda bound: effort.report(mip.ceiling, bound))
