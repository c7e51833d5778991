"""Solves the exact mixed-integer program, which decides which samples to give up.

A known decision is its start, and caps the cost. The shared-samples bound narrows the ranges of the
margins beforehand, and so leaves fewer samples undecided.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.exact_form import exact_program, lacks_exact_form
from jaxcc.bounds.points.constraint import Rows
from jaxcc.bounds.relaxation import is_closed, standing
from jaxcc.engine import NoConstants, Ranges, Tree, branch_and_bound
from jaxcc.engine.integer.exact import Incumbent, MixedInteger, OutOfTime
from jaxcc.engine.integer.external import Branched
from jaxcc.model import Problem, most_unsafe
from jaxcc.program import Program, with_integers_held
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision, Effort, Found, back_off
from jaxcc.search.decision import cheapest
from jaxcc.settings import GAP, LONG_WORK, MEMORY_CHUNK, OPTIMAL

from .disjunction import branch_on_samples
from .sharing import Sharing


def branch_within(
    problem: Problem,
    start: Decision | None,
    sharing: Sharing | None,
    implied: Rows | None,
    effort: Effort,
) -> Found:
    """`solve_exactly` within the ranges of `sharing`, with a bound that covers all decisions."""
    # The ranges cover only the decisions that cost at most `sharing.cost`. So they are used only if
    # a certified decision has that cost.
    if not (sharing and is_closed(start, sharing.cost, OPTIMAL) and (ranges := sharing.ranges())):
        return solve_exactly(problem, start, effort, implied=implied)
    best, bound = solve_exactly(problem, start, effort, ranges, implied)
    return Found(best, min(bound, sharing.cost))


def solve_exactly(
    problem: Problem,
    start: Decision | None,
    effort: Effort,
    ranges: dict[int, Ranges] | None = None,
    implied: Rows | None = None,
) -> Found:
    """Solves the mixed-integer program, with `start` as its incumbent, and certifies the result.

    The bound holds only for the decisions within `ranges`. The `implied` rows strengthen the
    program. A constraint that has no exact form is relaxed to θ = 0, where it has one. Otherwise,
    if there are no big-M constants, or a gap is left, `branch_on_samples` takes over.
    """
    program, limits = _program(problem, implied), [most_unsafe(c) for c in problem.chance]
    known = Incumbent(start.value, start.x) if start else Incumbent()
    # With a limit on nodes, a gap is no sign of trouble.
    final = any(map(lacks_exact_form, problem.chance)) or effort.branching.nodes < math.inf

    def extended(program: Program, known: Incumbent) -> MixedInteger:
        mip = MixedInteger(program, limits, known, effort.meter, effort.patience(True))
        mip.solver.cover_cones()
        return mip

    try:
        mip = extended(program, known._replace(ranges=ranges or {}))
    except OutOfTime:
        return Found(start, -math.inf)
    except NoConstants:
        return Found(start, -math.inf) if final else branch_on_samples(problem, start, effort)
    found = _branch(mip, start, effort)
    proved = is_closed(start, found.bound, GAP)
    best = start if proved else cheapest(start, _decision(problem, mip, found, effort))
    bound = standing(found.bound, best) if best else found.bound
    closed = is_closed(best, bound, effort.gap_or(OPTIMAL))
    if bound == math.inf or closed or final or mip.is_partial or effort.spent:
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


def branch_roughly(problem: Problem, implied: Rows, bracket: Bracket) -> Iterator[None]:
    """Raises the bound node by node, on the rows that are nearest to failing at the best decision.

    That program is a relaxation, which is far quicker to build than the whole one.
    """
    effort, best, limits = bracket.effort, bracket.best, list(map(most_unsafe, problem.chance))
    # The big-M constants take about k² sorts.
    if not best or sum(limit**2 for limit in limits) > MEMORY_CHUNK:
        return
    known, patience = Incumbent(best.value, best.x), effort.patience(True)
    with contextlib.suppress(NoConstants, OutOfTime):
        program = _program(problem, implied)
        mip = MixedInteger(program, limits, known, effort.meter, patience, LONG_WORK)
        tree = Tree(mip, lambda bound: bracket.prove(min(bound, bracket.cost)))
        while not (tree.finished or mip.must_stop):
            tree.grow(1)
            yield


def _program(problem: Problem, implied: Rows | None) -> Program:
    """`exact_program` with the `implied` rows, and at θ = 0 where there is no exact form."""
    program = exact_program(problem)
    pairs = zip(program.blocks, map(lacks_exact_form, problem.chance), strict=True)
    blocks = (own._replace(premium=0 * own.premium) if lacks else own for own, lacks in pairs)
    return program.with_blocks(blocks)._replace(**implied.appended_to(program) if implied else {})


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
