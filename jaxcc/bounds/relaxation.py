"""The lower bound that every method starts from, and comparisons of a bound with a decision."""

import math
from typing import NamedTuple

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.engine import HASTY_NODES, LOGGER, WORK_OF_BRANCHING, Engine
from jaxcc.model import ChanceConstraint, Problem, most_unsafe, replaced
from jaxcc.numerics import convexified, cost_at, cost_sizes
from jaxcc.numerics.quadratic import symmetric
from jaxcc.program import Block, Program, has_free_integers, without_integers
from jaxcc.program.approximations import bonferroni_block, in_support, linear_block, program_of
from jaxcc.search import Decision, Effort, plain_program
from jaxcc.settings import FEASIBLE, RESOLUTION


class Bound(NamedTuple):
    """A lower bound on the cost of every safe decision, and the relaxed program that gave it.

    The value is inf if no decision is safe, and −inf if nothing is known.
    """

    value: float
    program: Program


def relax(problem: Problem, effort: Effort) -> Bound:
    """The bound of the relaxation in which each condition alone may fail with probability ε.

    Conditions whose direction depends on x are dropped, since they are not convex. The exception is
    a constraint that allows no unsafe sample, as with ε ≤ 1/N. Its relaxation is convex even with
    `A`, and is exact (the paper's Corollaries 1 and 2). With integers, a short branch and bound
    raises the bound if the continuous program was quick to solve.
    """
    program = program_of(problem, map(_relaxed, problem.chance))
    before, value = effort.meter.work, least_cost(program, effort)
    quick = effort.meter.work - before < WORK_OF_BRANCHING
    if has_free_integers(program) and value < math.inf and quick:
        patience = effort.share(seconds=effort.seconds_left / 4).patience(proving=True)
        engine = Engine(effort.meter, patience._replace(nodes=HASTY_NODES))
        value = max(value, engine.solve(program, with_bound=True).bound)
    return Bound(value, program)


def standing(bound: float, best: Decision) -> float:
    """`bound`, capped at the cost of `best`, or −inf if that certified decision contradicts it.

    A decision may be slightly below a true bound, for two reasons. It may break the polyhedron's
    rows within their tolerance. And if rounding has left a quadratic cost indefinite, the bound is
    that of its `convexified` form, which can be higher.
    """
    value, problem = best.value, problem_of(best.certificate)
    ceiling = value + FEASIBLE * abs(value)
    if bound > ceiling and problem.quadratic is not None:
        convex = cost_at(replaced(problem, quadratic=convexified(problem.quadratic)), best.x)
        ceiling += max(convex - value, 0)
    if bound <= ceiling or _are_both_zero(best, bound):
        return min(bound, value)
    LOGGER.warning("A certified cost of %r contradicts the bound %r: it is dropped.", value, bound)
    return -math.inf


def is_closed(best: Decision | None, bound: float, gap: float) -> bool:
    """Whether there is a decision `best`, and its cost is within the relative `gap` of `bound`."""
    if best is None:
        return False
    return abs(best.value - bound) <= gap * abs(best.value) or _are_both_zero(best, bound)


def _are_both_zero(best: Decision, bound: float) -> bool:
    """Whether the cost of `best` and the bound are both zero, up to rounding.

    A relative gap means nothing at a cost of zero. So both numbers are compared with the least
    nonzero cost that one unit of a variable has, among the variables that are not fixed.
    """
    problem, size = problem_of(best.certificate), max(abs(best.value), abs(bound))
    cancelled = size <= RESOLUTION * (np.abs(problem.cost) @ np.abs(best.x))
    if size == math.inf or not (cancelled or best.value * bound <= 0):
        return False
    units = Engine().units(plain_program(problem)).x
    bends = 0 * units if problem.quadratic is None else symmetric(problem.quadratic).diagonal()
    sizes = cost_sizes(problem.cost, bends, units)[problem.lower < problem.upper]
    return bool(sizes.any() and size <= RESOLUTION * sizes[sizes > 0].min())


def as_if_certain(chance: ChanceConstraint) -> ChanceConstraint:
    """A relaxation of a constraint with a support: as many samples may fail, but θ is zero."""
    if chance.support is None:
        return chance
    epsilon = np.array((most_unsafe(chance) + 0.5) / len(chance.samples))
    return replaced(chance, epsilon=epsilon, theta=np.zeros(()), support=None)


def _relaxed(chance: ChanceConstraint) -> Block:
    if chance.support is not None and chance.A is None:
        return in_support(np, bonferroni_block(np, chance), chance)
    chance = as_if_certain(chance)
    convex = most_unsafe(chance) == 0
    return bonferroni_block(np, chance) if convex else linear_block(np, chance)


def least_cost(program: Program, effort: Effort) -> float:
    """A proved lower bound on the cost of `program`, with any integers relaxed."""
    return effort.engine().solve(without_integers(program), with_bound=True).bound
