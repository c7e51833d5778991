"""The objectives that a program is solved for, one after another.

A program's own objective comes first. Two things call for a second stage. An elastic program that
is infeasible minimises its shortfall, and then its own objective. A program with blocks that break
ties minimises their level among the optima of its own objective. Either way, the second objective
is added to the first with a small weight, and a solution counts only if the first objective has
kept its optimal value.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array
from jaxcc.settings import Tolerance

from .layout import LEVELS, TIE_BREAK
from .program import Program

_LEVEL_FLOOR: Tolerance[int] = 10
"""How far below zero a level may fall under a `floored` goal, in the level's unit. Any x that
reaches such a level is safe, so there is no need to go lower."""


class Goal(NamedTuple):
    """An objective, as weights on the cost and on each level.

    Attributes:
        floored: Whether the levels have a lower bound, `_LEVEL_FLOOR` units below zero. It keeps a
            level from falling without end.
    """

    cost: float = 0.0
    shortfall: float = 0.0
    violation: float = 0.0
    tie_break: float = 0.0
    floored: bool = False

    @property
    def weights(self) -> Float[np.ndarray, " 4"]:
        """The weights of the cost and of the three levels, in that order."""
        return np.array(self[: 1 + LEVELS], float)

    def least_levels(self, units: Float[np.ndarray, " 3"]) -> Float[np.ndarray, " 3"]:
        """The lower bound on each level, given the levels' units. It is −∞ unless `floored`."""
        return -(_LEVEL_FLOOR if self.floored else np.inf) * units


class Stages(NamedTuple):
    """A first objective, and a second one that chooses among its optima."""

    first: Goal
    second: Goal

    def blend(self, faint: float, units: Float[np.ndarray, " 4"]) -> Goal:
        """The objective first + faint · second, with the second rescaled to the first's unit.

        `units` has the typical sizes of the cost and of the three levels.
        """
        first, second = self.first.weights, self.second.weights
        return Goal(*(first + faint * (units @ first) / (units @ second) * second))


def stages_of(program: Program, relaxed: bool) -> Stages:
    """The two objectives of a program.

    A program that has to be `relaxed` minimises its shortfall and then its own objective. Any other
    minimises its own objective and then the level that breaks ties.
    """
    own = Goal(cost=1.0) if program.budget is None else Goal(violation=1.0)
    return Stages(Goal(shortfall=1.0), own) if relaxed else Stages(own, Goal(tie_break=1.0))


def breaks_ties(program: Program) -> bool:
    """Whether the program has blocks that choose among its optima. Such blocks come last."""
    return program.blocks[-1].level == TIE_BREAK


def without_tie_break(program: Program) -> Program:
    return program.with_blocks(block for block in program.blocks if block.level != TIE_BREAK)


def rise(before: Any, after: Any, unit: Any) -> Any:
    """How much a second stage has raised the first objective, relative to unit + |before|."""
    return (after - before) / (unit + abs(before))


def for_goal(program: Program, weights: Float[Array, " 4"]) -> Program:
    """The program with the blocks that break ties switched off, unless their level has a weight.

    This keeps its shapes, which `without_tie_break` does not.
    """
    on = weights[1 + TIE_BREAK] > 0
    blocks = list(without_tie_break(program).blocks)
    blocks += [b.with_conditions(uncertain=b.uncertain & on) for b in program.blocks[len(blocks) :]]
    return program.with_blocks(blocks)
