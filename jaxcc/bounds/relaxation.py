"""Lower bounds on the cost of every safe decision, from relaxations."""

import math
from typing import NamedTuple

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.engine import HASTY_NODES, LOGGER, WORK_OF_BRANCHING, Engine
from jaxcc.model import ChanceConstraint, Problem, most_unsafe, replaced
from jaxcc.numerics import convexified, cost_at, cost_sizes
from jaxcc.numerics.quadratic import symmetric
from jaxcc.program import Block, Program, has_free_integers, without_integers
from jaxcc.program.approximations import bonferroni_block, linear_block, program_of
from jaxcc.search import Decision, Effort, plain_program
from jaxcc.settings import FEASIBLE, RESOLUTION


class Bound(NamedTuple):
    """The optimum of a relaxation: inf if no decision is safe, and −inf if nothing is known."""

    value: float
    program: Program


def relax(problem: Problem, effort: Effort) -> Bound:
    """Each condition alone at the full ε, wherever that is convex.

    With ε ≤ 1/N it is convex even with `A`, and it is the exact problem (Corollaries 1 and 2).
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
    """`bound`, unless a certified decision contradicts it.

    A decision may use the polyhedron's allowance, and so be below a true bound by that much. The
    bounds of a cost that rounding has left indefinite are those of its `convexified` form.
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
    """Whether the bound shows that no decision saves more than the share `gap`."""
    if best is None:
        return False
    return abs(best.value - bound) <= gap * abs(best.value) or _are_both_zero(best, bound)


def _are_both_zero(best: Decision, bound: float) -> bool:
    """A share of zero leaves no room for rounding, so the least unit of cost sets the scale."""
    problem, size = problem_of(best.certificate), max(abs(best.value), abs(bound))
    cancelled = size <= RESOLUTION * (np.abs(problem.cost) @ np.abs(best.x))
    if size == math.inf or not (cancelled or best.value * bound <= 0):
        return False
    units = Engine().units(plain_program(problem)).x
    bends = 0 * units if problem.quadratic is None else symmetric(problem.quadratic).diagonal()
    sizes = cost_sizes(problem.cost, bends, units)[problem.lower < problem.upper]
    return bool(sizes.any() and size <= RESOLUTION * sizes[sizes > 0].min())


def _relaxed(chance: ChanceConstraint) -> Block:
    convex = most_unsafe(chance) == 0
    return bonferroni_block(np, chance) if convex else linear_block(np, chance)


def least_cost(program: Program, effort: Effort) -> float:
    """With any integers relaxed."""
    return effort.engine().solve(without_integers(program), with_bound=True).bound
