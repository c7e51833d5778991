"""The objectives that a program is solved for, one after another.

A program's own objective comes first. Two things call for a second stage. An elastic program that
is infeasible minimises its shortfall, and then its own objective. A program with blocks that break
ties minimises their level among the optima of its own objective. Either way, the second objective
is added to the first at a faint weight, and a solution counts only if the first has kept its value.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array
from jaxcc.settings import Tolerance

from .layout import LEVELS, TIE_BREAK
from .program import Program

_LEVEL_FLOOR: Tolerance[int] = 10
"""In units. Where a level is this far below zero, every x is safe already."""


class Goal(NamedTuple):
    """An objective, as weights on the cost and on each level.

    Attributes:
        floored: Whether the levels stop some way below zero, where every x is safe already.
    """

    cost: float = 0.0
    shortfall: float = 0.0
    violation: float = 0.0
    tie_break: float = 0.0
    floored: bool = False

    @property
    def weights(self) -> Float[np.ndarray, " 4"]:
        return np.array(self[: 1 + LEVELS], float)

    def least_levels(self, units: Float[np.ndarray, " 3"]) -> Float[np.ndarray, " 3"]:
        return -(_LEVEL_FLOOR if self.floored else np.inf) * units


class Stages(NamedTuple):
    """A first objective, and a second one that chooses among its optima."""

    first: Goal
    second: Goal

    def blend(self, faint: float, units: Float[np.ndarray, " 4"]) -> Goal:
        """first + faint · second, where `units` are the typical sizes of the cost and the levels."""
        first, second = self.first.weights, self.second.weights
        return Goal(*(first + faint * (units @ first) / (units @ second) * second))


def stages_of(program: Program, relaxed: bool) -> Stages:
    """The stages of a program that is feasible or, if it has to be `relaxed`, of one that is not."""
    own = Goal(cost=1.0) if program.budget is None else Goal(violation=1.0)
    return Stages(Goal(shortfall=1.0), own) if relaxed else Stages(own, Goal(tie_break=1.0))


def breaks_ties(program: Program) -> bool:
    return program.blocks[-1].level == TIE_BREAK


def without_tie_break(program: Program) -> Program:
    return program.with_blocks(block for block in program.blocks if block.level != TIE_BREAK)


def rise(before: Any, after: Any, unit: Any) -> Any:
    """How much a second stage has raised the first objective, relative to its size and its unit."""
    return (after - before) / (unit + abs(before))


def for_goal(program: Program, weights: Float[Array, " 4"]) -> Program:
    """The program with the blocks that break ties switched off, unless their level has a weight.

    This keeps its shapes, which `without_tie_break` does not.
    """
    on = weights[1 + TIE_BREAK] > 0
    blocks = list(without_tie_break(program).blocks)
    blocks += [b.with_conditions(uncertain=b.uncertain & on) for b in program.blocks[len(blocks) :]]
    return program.with_blocks(blocks)
