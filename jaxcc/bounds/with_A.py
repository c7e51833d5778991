"""Two lower bounds for constraints with `A`, in which the uncertainty multiplies x.

At most k samples may be unsafe, so one of any k + 1 samples is safe. `_by_samples` tries each of k
+ 1 samples as the safe one. `_by_constants` branches on big-M constants that this fact tightens.
"""

import math

import numpy as np

from jaxcc.certificate.enclosure import Enclosure
from jaxcc.engine import HASTY_NODES, NoConstants, Tree
from jaxcc.engine.integer.exact import Incumbent, MixedInteger, OutOfTime
from jaxcc.model import ChanceConstraint, Problem, most_unsafe, uncertain_conditions, without_zero_A
from jaxcc.model.chance import has_A
from jaxcc.numerics import X
from jaxcc.program import Program
from jaxcc.program.approximations import Approximation, bonferroni_block
from jaxcc.search import Decision, Effort
from jaxcc.settings import LONG_WORK, MEMORY_CHUNK, RESOLUTION, START_WORK, Search

from .relaxation import Bound, is_closed, least_cost

_BOUND_PROBES: Search[int] = 25
"""`_by_samples` is tried for a constraint if k + 1 times its number of conditions is at most
this."""


def exact_program(problem: Problem) -> Program:
    """The convex program to which the exact method adds its binaries.

    It is CVaR's program at the default weights w*, with a slope of 1 for each sample.
    """
    slopes = np.ones(sum(len(chance.samples) for chance in problem.chance))
    return Approximation(slopes=slopes).program(np, without_zero_A(problem))


def lacks_exact_form(chance: ChanceConstraint) -> bool:
    """Whether the constraint has `A`, θ > 0 and several uncertain conditions.

    A sample's distance is then the least of several margins, each divided by its own norm that
    depends on x. No mixed-integer program is known for that, and the best weights depend on x.
    """
    several = uncertain_conditions(chance).sum() > 1
    return bool(several and chance.theta > 0 and has_A(chance))


def bound_with_A(problem: Problem, bound: Bound, best: Decision, effort: Effort) -> float:
    """The value of `bound`, raised if possible by the constraints that have `A` and k ≥ 1."""
    limits = {j: most_unsafe(c) for j, c in enumerate(problem.chance) if has_A(c)}
    if not (limits := {index: limit for index, limit in limits.items() if limit}):
        return bound.value
    value = _by_samples(problem, limits, bound, best.x, effort.share(2 * START_WORK))
    if is_closed(best, value, effort.gap_or(RESOLUTION)) or effort.spent:
        return value
    return max(value, _by_constants(problem, list(limits), best, effort))


@np.errstate(all="ignore")
def _by_constants(problem: Problem, indices: list[int], best: Decision, effort: Effort) -> float:
    """The bound from the first nodes of a branch and bound on the exact mixed-integer program.

    That program keeps only the rows that are nearest to failing at `best`. The constraints at
    `indices` are those that need big-M constants. The result is −inf if the constants do not exist
    or would take too long to find.
    """
    program, limits = exact_program(problem), list(map(most_unsafe, problem.chance))
    # The big-M constants need a box around x, at two linear programs for each column, and about k²
    # sorts. The bound is skipped if either is too much work.
    columns, work = sum(program.blocks[j].conditions.lifted for j in indices), LONG_WORK
    if min(columns, len(program.cost)) > work or sum(k * k for k in limits) > MEMORY_CHUNK:
        return -math.inf
    # A constraint that has no exact form is relaxed to θ = 0, where it has one.
    pairs, until = zip(program.blocks, problem.chance, strict=True), effort.meter.work + work
    blocks = (b._replace(premium=0 * b.premium) if lacks_exact_form(c) else b for b, c in pairs)
    program = program.with_blocks(blocks)
    try:
        incumbent = Incumbent(best.value, best.x)
        mip = MixedInteger(program, limits, incumbent, effort.meter, effort.patience(True), work)
    except (NoConstants, OutOfTime):
        return -math.inf
    tree = Tree(mip, lambda bound: effort.report(best.value, bound))
    tree.grow(1)
    tree.grow(HASTY_NODES, min(until, effort.meter.work + 2 * START_WORK))
    return min(tree.result().bound, best.value)


def _by_samples(
    problem: Problem, limits: dict[int, int], bound: Bound, x: X, effort: Effort
) -> float:
    """A bound from k + 1 convex programs for each constraint whose k, in `limits`, is small.

    At a safe decision, one of any k + 1 samples is at least θ/ε from being unsafe. Each program
    asks that of one of the k + 1 worst samples at x, so the least of their costs is a lower bound.
    """
    value = bound.value
    for index, limit in limits.items():
        chance, count = problem.chance[index], limit + 1
        if count * len(chance.b0) > _BOUND_PROBES:
            continue
        blocks, least = list(bound.program.blocks), math.inf
        whole = bonferroni_block(np, chance)._replace(counts=np.ones(len(chance.b0)))
        for sample in np.argsort(Enclosure(chance, x).signed)[:count][::-1]:
            blocks[index] = whole._replace(samples=chance.samples[[sample]])
            program = bound.program.with_blocks(blocks)
            least = -math.inf if effort.spent else min(least, least_cost(program, effort))
            if least <= value:
                break
        value = max(value, least)
    return value
