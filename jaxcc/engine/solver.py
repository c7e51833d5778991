"""Solves a layer's program, with the second stages that ties and elastic programs need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .basis import read_basis
from .frame import Goal
from .kkt import Basis
from .program import LEVELS, TIE_BREAK, Code, Program
from .working_set import Meter, WorkingSet

_FAINT = (1e-3, 1e-5, 1e-7)
"""Weights for a second objective. A small enough one picks among the optima of the first."""


class Outcome(NamedTuple):
    code: Code
    x: Float[np.ndarray, " L"] = np.zeros(0)
    levels: Float[np.ndarray, " 3"] = np.zeros(LEVELS)
    basis: Basis | None = None
    unique: bool = False

    @property
    def ok(self) -> bool:
        return self.code == Code.SUCCESSFUL


class Solver:
    """Solves programs that share their data, each warm from the one before."""

    def __init__(self, meter: Meter | None = None):
        self._meter = meter or Meter()
        self._sets: dict[int, WorkingSet] = {}

    def solve(
        self,
        program: Program,
        *,
        guess: Float[np.ndarray, " L"] | None = None,
        with_basis: bool = False,
        floored: bool = False,
        good_enough: Callable[[np.ndarray], bool] | None = None,
    ) -> Outcome:
        """Solves `program`.

        Args:
            guess: Start near this x, and not from the last solve.
            with_basis: Find what derivatives need, and refine a cone program's solution.
            floored: Stop a level that falls without end once every x is safe.
            good_enough: Ties are not broken at an x that passes this test.
        """
        main = program._replace(blocks=tuple(b for b in program.blocks if b.level != TIE_BREAK))
        tied = len(main.blocks) < len(program.blocks)
        goal = Goal(cost=1.0) if program.budget is None else Goal(violation=1.0)
        outcome = self._run(main, goal, with_basis, guess)
        if outcome.code == Code.UNBOUNDED and floored:
            return self._run(main, goal._replace(floored=True), with_basis)
        if outcome.code == Code.INFEASIBLE and program.elastic:
            stages = main, Goal(shortfall=1.0), goal
            outcome = self._run(main, stages[1], with_basis)
        elif tied:
            stages = program, goal, Goal(tie_break=1.0)
        else:
            return outcome
        if not outcome.ok or outcome.unique or (good_enough and good_enough(outcome.x)):
            return outcome
        return self._among_optima(*stages, outcome, with_basis)

    def prices(self) -> list[Float[np.ndarray, " M"]]:
        """For each block, what a unit more of each margin would have saved in the last solve."""
        multipliers = self._last.model.multipliers()
        return [multipliers[place.y_rows.part] for place in self._last.layout.places]

    def _run(
        self, program: Program, goal: Goal, with_basis: bool, guess: np.ndarray | None = None
    ) -> Outcome:
        count = len(program.blocks)
        if count not in self._sets:
            self._sets[count] = WorkingSet(program, self._meter)
        answer = self._sets[count].solve(program, goal, guess)
        if answer.code != Code.SUCCESSFUL:
            return Outcome(answer.code)
        solved = self._last = self._sets[count].relaxation
        basis, unique = None, False
        if with_basis:
            basis, unique = read_basis(solved, answer.z)
        elif program.budget is not None:
            unique = solved.model.activity().strict
        z = answer.z if basis is None else basis.z
        x = np.clip(z[solved.layout.x.part], program.lower, program.upper) + 0.0
        return Outcome(answer.code, x, z[solved.layout.levels.part], basis, unique)

    def _among_optima(
        self, program: Program, first: Goal, second: Goal, best: Outcome, with_basis: bool
    ) -> Outcome:
        """The least `second` among the optima of `first`, of which `best` is one."""
        guess = None if len(program.blocks) in self._sets else best.x
        units = self._last.goal_units()
        units[1 + TIE_BREAK] = units[TIE_BREAK]
        unit, level = units @ first.weights, first.weights[1:]
        target = level @ best.levels
        for faint in _FAINT:
            weight = faint * unit / (units @ second.weights)
            goal = Goal(*(first.weights + weight * second.weights))
            outcome = self._run(program, goal, with_basis, guess)
            if outcome.code == Code.UNBOUNDED:
                outcome = self._run(program, goal._replace(floored=True), with_basis, best.x)
            if outcome.ok and level @ outcome.levels <= target + 1e-9 * (unit + abs(target)):
                return outcome
            guess = None
        return best
