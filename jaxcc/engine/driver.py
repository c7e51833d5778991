"""Solves a layer's program, with the second stages that ties and elastic programs need."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.preparation import Preparation, for_steps_from
from jaxcc.engine.formulation.program import LEVELS, TIE_BREAK, VIOLATION, Code, Program
from jaxcc.engine.formulation.units import Units
from jaxcc.engine.generation.loop import WorkingSet
from jaxcc.engine.sensitivity.basis import read_basis
from jaxcc.engine.sensitivity.kkt import Basis
from jaxcc.engine.solvers.evidence import PROOF

from .formulation import core as frame
from .meter import Meter

_FAINT = (1e-3, 1e-5, 1e-7, 1e-10, 1e-14)
"""Weights for a second objective. A small enough one picks among the optima of the first."""
_FAR_FROM_ZERO = 30
_RIDGES = (1e-2, 1e-4, 1e-6)
"""Stand-ins for a smoothing too small for a solver to see, in units of the objective."""


class Outcome(NamedTuple):
    """A checked result. If the program is unbounded, x is a feasible point.

    Attributes:
        bound: The dual value, if it was asked for: no feasible x has a lower objective.
    """

    code: Code
    x: Float[np.ndarray, " L"] = np.zeros(0)
    levels: Float[np.ndarray, " 3"] = np.zeros(LEVELS)
    basis: Basis | None = None
    unique: bool = False
    bound: float = -np.inf

    @property
    def ok(self) -> bool:
        return self.code == Code.SUCCESSFUL


class Solver:
    """Solves programs that share their data, each warm from the one before."""

    def __init__(self, meter: Meter | None = None):
        self._meter = meter or Meter()
        self._sets: dict[int, tuple[Preparation, WorkingSet]] = {}

    # Overflow makes a check fail, and so ends in a status.
    @np.errstate(all="ignore")
    def solve(
        self,
        program: Program,
        *,
        guess: Float[np.ndarray, " L"] | None = None,
        with_basis: bool = False,
        with_bound: bool = False,
        floored: bool = False,
        good_enough: Callable[[np.ndarray], bool] | None = None,
    ) -> Outcome:
        """Solves `program`.

        Args:
            guess: Start near this x, and not from the last solve.
            with_basis: Find what derivatives need, and refine a cone program's solution.
            with_bound: Find a lower bound on the cost, for a program that only minimises that.
            floored: Stop a level that falls without end once every x is safe.
            good_enough: Ties are not broken at an x that passes this test.
        """
        main = _without_tie_break(program)
        goal = Goal(cost=1.0) if program.budget is None else Goal(violation=1.0)
        outcome = self._run(main, goal, with_basis, guess, with_bound)
        if outcome.code == Code.UNBOUNDED and floored and program.budget is not None:
            return self._run(main, goal._replace(floored=True), with_basis)
        if outcome.basis is not None and outcome.basis.inexact and program.budget is None:
            return self._from_nearby(main, outcome)
        if outcome.code == Code.INFEASIBLE and program.elastic:
            stages = main, Goal(shortfall=1.0), goal
            outcome = self._run(main, stages[1], with_basis)
        elif len(main.blocks) < len(program.blocks):
            stages = program, goal, Goal(tie_break=1.0)
        else:
            return outcome
        # Even at the only x, the violation is not at its least until it has been minimised.
        settled = outcome.unique and not stages[2].violation
        if not outcome.ok or settled or (good_enough and good_enough(outcome.x)):
            return outcome
        return self._among_optima(*stages, outcome, with_basis)

    def prices(self) -> list[Float[np.ndarray, " M"]]:
        """For each block, what a unit more of each margin would have saved in the last solve."""
        return [self._multipliers[place.y_rows.part] for place in self._last.layout.places]

    @np.errstate(all="ignore")
    def units(self, program: Program) -> Units:
        return self._set(_without_tie_break(program))[0].units

    def _set(self, program: Program) -> tuple[Preparation, WorkingSet]:
        count = len(program.blocks)
        if count not in self._sets:
            prepare = Preparation(program)
            self._sets[count] = prepare, WorkingSet(prepare(program), self._meter, prepare.units)
        return self._sets[count]

    def _run(
        self,
        program: Program,
        goal: Goal,
        with_basis: bool,
        guess: np.ndarray | None = None,
        with_bound: bool = False,
    ) -> Outcome:
        if self._meter.out_of_time():
            return Outcome(Code.FAILED)
        started, (prepare, working_set) = time.monotonic(), self._set(program)
        prepared, basis, unique = prepare(program), None, False
        ridges = _ridges(prepared, goal, working_set) if with_basis else [program.smoothing]
        for ridge in ridges:
            answer = working_set.solve(prepared._replace(smoothing=ridge), goal, guess)
            if answer.code != Code.SUCCESSFUL or not with_basis:
                break
            if reading := read_basis(working_set.relaxation, answer.z, program.smoothing):
                basis, unique = reading[0]._replace(centres=prepare.centres), reading[1]
                break
            guess = None
        self._meter.longest_solve = max(self._meter.longest_solve, time.monotonic() - started)
        if answer.code != Code.SUCCESSFUL:
            bound = np.inf if answer.code == Code.INFEASIBLE else -np.inf
            return Outcome(answer.code, answer.z[: len(program.cost)], bound=bound)
        solved = self._last = working_set.relaxation
        self._multipliers = answer.y
        self._largest_margin = max(np.abs(answer.z[p.y.part]).max() for p in solved.layout.places)
        if not with_basis and program.budget is not None:
            unique = solved.model.activity().strict
        z = answer.z if basis is None else basis.z
        x = np.clip(z[solved.layout.x.part], prepared.lower, prepared.upper) + 0.0
        bound = solved.model.lower_bound(answer) if with_bound else -np.inf
        return Outcome(answer.code, x, z[solved.layout.levels.part], basis, unique, bound)

    def _from_nearby(self, program: Program, rough: Outcome) -> Outcome:
        """Solves again for the step from `rough`, if x is so far from zero that it lacks digits."""
        if (np.abs(rough.x) < _FAR_FROM_ZERO * self.units(program).x).all():
            return rough
        self._meter.retry("about the solution", "x is too far from zero to be polished")
        near = Solver(self._meter)._run(for_steps_from(program, rough.x), Goal(cost=1.0), True)
        if near.basis is None:
            return rough
        sides = near.basis.sides[: len(rough.x)]
        x = np.clip(rough.x + near.x, program.lower, program.upper)
        x = np.select([sides == -1, sides == 1], [program.lower, program.upper], x)
        near.basis.z[: len(x)] = x
        return near._replace(x=x)

    def _among_optima(
        self, program: Program, first: Goal, second: Goal, best: Outcome, with_basis: bool
    ) -> Outcome:
        """The least `second` among the optima of `first`, of which `best` is one."""
        guess = None if len(program.blocks) in self._sets else best.x
        units = self._last.goal_units.copy()
        units[1 + TIE_BREAK] = units[1 + VIOLATION]
        unit, level = units @ first.weights, first.weights[1:]
        target = level @ best.levels
        for faint in _FAINT:
            weight = faint * unit / (units @ second.weights)
            goal = Goal(*(first.weights + weight * second.weights))
            outcome = self._run(program, goal, with_basis, guess)
            if outcome.code == Code.UNBOUNDED:
                outcome = self._run(program, goal._replace(floored=True), with_basis, best.x)
            # The levels are differences of margins, and carry their rounding.
            allowed = 1e-9 * (unit + abs(target)) + PROOF * self._largest_margin
            if outcome.ok and level @ outcome.levels <= target + allowed:
                return outcome
            guess = None
        self._meter.retry("ties left unbroken", "no second objective kept the first one's value")
        if best.basis is None:
            return best
        return best._replace(basis=best.basis._replace(inexact=np.array(True)))


def _without_tie_break(program: Program) -> Program:
    return program._replace(blocks=tuple(b for b in program.blocks if b.level != TIE_BREAK))


def _ridges(program: Program, goal: Goal, working_set: WorkingSet) -> list[float]:
    """The smoothings to solve with, until one has the active set of the last, the program's own."""
    if not frame.curvature(program, goal.weights):
        return [program.smoothing]
    layout, units = working_set.data.layout, working_set.data.units
    objective = units.cost
    if program.budget is not None:
        objective = frame.scales(program, layout, units)[0][layout.levels.start + VIOLATION]
    ridges = np.array(_RIDGES) * objective / np.median(units.x) ** 2
    visible = program.smoothing >= ridges[1]
    return [*ridges[(ridges > program.smoothing) & ~visible].tolist(), program.smoothing]
