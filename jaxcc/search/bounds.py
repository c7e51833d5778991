"""Lower bounds on the cost of every safe decision, from relaxations."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxcc.certificate import problem_of
from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.blocks import bonferroni_block, most_unsafe
from jaxcc.engine.formulation.preparation import without_integers
from jaxcc.engine.formulation.program import Block, Program, has_free_integers, make_program
from jaxcc.engine.meter import LOGGER
from jaxcc.model.modules import replaced
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import moving_conditions
from jaxcc.support.quadratic import convexified, cost_at, cost_sizes, symmetric
from jaxcc.support.sparse import scaled_rows

from .backoff import Decision, plain_program
from .effort import Effort


class Bound(NamedTuple):
    """The optimum of a relaxation: inf if no decision is safe, and −inf if nothing is known."""

    value: float
    program: Program


def relax(problem: Problem, effort: Effort) -> Bound:
    """Each condition alone at the full ε, wherever that is convex.

    With ε ≤ 1/N it is convex even with `A`, and it is the exact problem (Corollaries 1 and 2).
    """
    program = make_program(problem, map(_relaxed, problem.chance))
    before, value = effort.meter.work, least_cost(program, effort)
    quick = effort.meter.work - before < HEURISTICS.bound_branching_work
    if has_free_integers(program) and value < math.inf and quick:
        patience = effort.share(seconds=effort.seconds_left / 4).patience(proving=True)
        engine = Engine(effort.meter, patience._replace(nodes=HEURISTICS.hasty_nodes))
        value = max(value, engine.solve(program, with_bound=True).bound)
    return Bound(value, program)


def standing(bound: float, best: Decision) -> float:
    """`bound`, unless a certified decision contradicts it.

    A decision may use the polyhedron's allowance, and so be below a true bound by that much. The
    bounds of a cost that rounding has left indefinite are those of its `convexified` form.
    """
    value, problem = best.value, problem_of(best.certificate)
    ceiling = value + TOLERANCES.polyhedron * abs(value)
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
    cancelled = size <= TOLERANCES.zero_cost * (np.abs(problem.cost) @ np.abs(best.x))
    if size == math.inf or not (cancelled or best.value * bound <= 0):
        return False
    units = Engine().units(plain_program(problem)).x
    bends = 0 * units if problem.quadratic is None else symmetric(problem.quadratic).diagonal()
    sizes = cost_sizes(problem.cost, bends, units)[problem.lower < problem.upper]
    return bool(sizes.any() and size <= TOLERANCES.zero_cost * sizes[sizes > 0].min())


def _relaxed(chance: ChanceConstraint) -> Block:
    convex = most_unsafe(chance) == 0
    return bonferroni_block(np, chance, None) if convex else linear_block(np, chance)


def linear_block(xp: ModuleType, chance: ChanceConstraint) -> Block:
    """Each condition that has no part in `A`, alone at the full ε. The others are left out."""
    block = bonferroni_block(xp, chance, None)
    if chance.A is None:
        return block
    moving = moving_conditions(chance.A)
    return block._replace(
        kind="quantile",
        A=None,
        a=scaled_rows(block.a, ~moving),
        b=scaled_rows(block.b, ~moving),
        b0=xp.where(moving, 1.0, block.b0),
        uncertain=block.uncertain & ~moving,
    )


def least_cost(program: Program, effort: Effort) -> float:
    """With any integers relaxed."""
    return effort.engine().solve(without_integers(program), with_bound=True).bound
