"""The method "exact", which finds the cheapest safe decision and proves that it is the cheapest.

The default search first finds a good decision, and its bound narrows the ranges of the margins. A
mixed-integer program then decides which of the remaining samples to give up.
"""

import contextlib
import dataclasses
import math

import numpy as np

from jaxcc.bounds.relaxation import Bound, is_closed, standing
from jaxcc.bounds.with_A import bound_with_A, exact_program, lacks_exact_form
from jaxcc.engine import NoConstants, Ranges, branch_and_bound
from jaxcc.engine.integer.exact import Incumbent, MixedInteger, OutOfTime, row_count
from jaxcc.engine.integer.external import Branched
from jaxcc.engine.integer.rows import check_row_count
from jaxcc.model import Problem, most_unsafe, uncertain_conditions
from jaxcc.model.chance import has_A
from jaxcc.program import Program, has_free_integers, with_integers_held, without_integers
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision, Effort, Found, Unbounded, back_off, displayed
from jaxcc.search.decision import cheapest, cost_of
from jaxcc.settings import GAP, LONG_WORK, MEDIUM_WORK, OPTIMAL, PROVED_GAP, Search

from .auto import Auto
from .continuous import ContinuousSearch
from .disjunction import branch_on_samples
from .interface import Method
from .sharing import Sharing
from .slopes import SlopeSearch

_HANDOVER_WORK: Search[float] = 20_000
"""At θ > 0, the counted work for the shared-samples bound before branching takes over. At θ = 0 the
mixed-integer program is as tight as that bound, and takes over sooner."""


_UNPROVED = (
    "Branching ended without a proof, most often because the data's magnitudes differ too much, "
    "or because only a margin of exactly zero would be cheaper."
)


def obstacle(problem: Problem) -> str | None:
    """The error message if the problem has no exact mixed-integer form, and otherwise None."""
    for index, chance in enumerate(problem.chance):
        if lacks_exact_form(chance):
            return (
                f"No exact form is known for M > 1 conditions with A and theta > 0, and "
                f"chance[{index}] has {uncertain_conditions(chance).sum()}. Method 'exact' expects "
                "A=None, one condition or theta = 0; use 'auto'."
            )
    return None


@dataclasses.dataclass
class Exact(Method):
    """The search of "slopes", and then branching within the ranges that its bound leaves."""

    tune: bool = False
    name = "exact"

    def check(self, problem: Problem, effort: Effort) -> None:
        if reason := obstacle(problem):
            raise ValueError(reason)
        # If the user gave a gap, the search alone may reach it. The mixed-integer program may then
        # never be built, so its size is not checked here.
        blocks = () if effort.gap else exact_program(problem).blocks
        for block, chance in zip(blocks, problem.chance, strict=False):
            if block.uncertain.sum() > 1 and (limit := most_unsafe(chance)):
                check_row_count(row_count(block, limit))

    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        with displayed(effort, self.name) as effort:
            return _search(problem, bound, effort, self.tune)


def _search(problem: Problem, bound: Bound, effort: Effort, tune: bool) -> Found:
    """Runs the heuristic search and then, if a gap is left, `solve_exactly` from its decision."""
    # Half of a time limit is kept for the mixed-integer program.
    start, sharing = _narrowed(problem, bound, effort.share(seconds=effort.seconds_left / 2), tune)
    if is_closed(*start, effort.gap_or(GAP)) or effort.spent:
        return start
    # The ranges cover only the decisions that cost at most `sharing.cost`. So they are used only if
    # a certified decision has that cost.
    holds = sharing and start.decision and is_closed(start.decision, sharing.cost, OPTIMAL)
    ranges = sharing.ranges() if sharing and holds else {}
    effort.report(cost_of(start.decision), start.bound)
    best, branched = solve_exactly(problem, start.decision, effort, ranges)
    if sharing and ranges:
        # A decision outside the ranges is only known to cost at least `sharing.cost`.
        branched = min(branched, sharing.cost)
    bound_found = max(start.bound, branched)
    unproved = best and not is_closed(best, bound_found, effort.gap_or(OPTIMAL))
    if unproved and not effort.out_of_time:
        effort.notes.append(_UNPROVED)
    return Found(best, bound_found)


def _narrowed(
    problem: Problem, bound: Bound, effort: Effort, tune: bool
) -> tuple[Found, Sharing | None]:
    """The heuristic search's result, and the `Sharing`, if any, whose ranges narrow branching."""
    ramps = any(chance.theta > 0 for chance in problem.chance)
    plain = not any(map(has_A, problem.chance)) and not has_free_integers(problem)
    work = _HANDOVER_WORK if ramps else 3 * MEDIUM_WORK
    # The shared-samples bound also relaxes integers and constraints with `A`. With those it is
    # unlikely to close the gap, so it gets less work.
    work = work if plain else min(work, MEDIUM_WORK)
    if not has_free_integers(problem):
        heuristic = ContinuousSearch(problem, bound, effort)
        best, lower = heuristic.run_before_branching(work, tune)
        # Branching would reach the bound of `bound_with_A` too, but perhaps not within a time
        # limit.
        if best and not plain and effort.deadline < math.inf:
            lower = bound_with_A(problem, bound._replace(value=lower), best, effort)
        return Found(best, lower), heuristic.sharing
    start = Auto("slopes", tune).search_within(problem, bound, effort)
    if start.decision is None:
        return start, None
    quiet = effort.quiet()
    slopes = SlopeSearch(without_integers(problem), effort.meter)
    with contextlib.suppress(Unbounded):
        slopes.start_from(start.decision.x, quiet.share(0))
        sharing = Sharing(slopes, bound, ceiling=start.decision.value)
        sharing.run(PROVED_GAP, quiet.share(work))
        return start, sharing
    return start, None


def solve_exactly(
    problem: Problem,
    start: Decision | None,
    effort: Effort,
    ranges: dict[int, Ranges] | None = None,
) -> Found:
    """Solves the mixed-integer program, with `start` as its incumbent, and certifies the result.

    The bound holds only for the decisions within `ranges`. If there are no big-M constants, or a
    gap is left, `branch_on_samples` takes over.
    """
    program, limits = exact_program(problem), [most_unsafe(c) for c in problem.chance]
    known = Incumbent(start.value, start.x) if start else Incumbent()

    def extended(program: Program, known: Incumbent) -> MixedInteger:
        return MixedInteger(program, limits, known, effort.meter, effort.patience(True))

    try:
        mip = extended(program, known._replace(ranges=ranges or {}))
    except OutOfTime:
        return Found(start, -math.inf)
    except NoConstants:
        return branch_on_samples(problem, start, effort)
    found = _branch(mip, start, effort)
    proved = is_closed(start, found.bound, GAP)
    best = start if proved else cheapest(start, _decision(problem, mip, found, effort))
    bound = standing(found.bound, best) if best else found.bound
    closed = is_closed(best, bound, effort.gap_or(OPTIMAL))
    if bound == math.inf or closed or effort.spent:
        return Found(best, bound)
    # A gap is left, for one of three reasons. The solver has failed, or it cannot tell unbounded
    # from infeasible, or its optimum has a margin of exactly zero, which it counts as safe. For the
    # last case, the program is solved again with a clearance.
    if found.z is not None:
        with contextlib.suppress(OutOfTime, NoConstants):
            units = effort.engine().units(program).margins
            cleared = program.with_clearance([OPTIMAL * u for u in units])
            mip = extended(cleared, known)
            clear = _branch(mip, best, dataclasses.replace(effort, display=None))
            best = cheapest(best, _decision(problem, mip, clear, effort))
        if is_closed(best, bound, effort.gap_or(OPTIMAL)):
            return Found(best, bound)
        # A far outlier makes a big-M constant huge, and the solver inaccurate. `branch_on_samples`
        # needs no constants, so with limited work it may still close a small problem.
        effort = effort.share(LONG_WORK)
    best, other = branch_on_samples(problem, best, effort)
    return Found(best, max(bound, other))


def _decision(
    problem: Problem, mip: MixedInteger, found: Branched, effort: Effort
) -> Decision | None:
    """The certified decision of the slopes that the binaries chose."""
    if found.z is None:
        return None
    pairs = zip(mip.program.blocks, mip.marks, strict=True)
    slopes: list = [block.giving_up(marks.given_up(found.z)).slopes for block, marks in pairs]
    chosen, x = Approximation(slopes=np.concatenate(slopes)), found.z[mip.layout.x.part]
    program = with_integers_held(chosen.program(np, problem), x)
    decision = back_off(problem, program, effort.engine(), chosen, x)
    effort.record_decision("branching", decision)
    return decision


def _branch(mip: MixedInteger, start: Decision | None, effort: Effort) -> Branched:
    marked = mip.integers_at(start.x) if start else None
    return branch_and_bound(mip, marked, lambda bound: effort.report(mip.ceiling, bound))
