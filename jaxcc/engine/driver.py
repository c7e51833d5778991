"""The engine's entry: solves a program, with the second stages that ties and elasticity need."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.support import HEURISTICS, TOLERANCES

from .formulation import core
from .formulation.core import Goal
from .formulation.preparation import Preparation, for_steps_from
from .formulation.program import LEVELS, TIE_BREAK, VIOLATION, Code, Program
from .formulation.units import Units
from .generation import loop
from .generation.loop import WarmStart
from .generation.master import Data, data_of
from .meter import Meter
from .sensitivity.basis import read_basis
from .sensitivity.kkt import Basis
from .solvers.base import AT_LOWER, AT_UPPER


class Outcome(NamedTuple):
    """A checked result. If the program is unbounded, x is a feasible point.

    Attributes:
        unique: Whether x is known to be the only optimum.
        bound: The dual value, if it was asked for: no feasible x has a lower objective.
        margins, prices: For each block, its y, and what a unit more of each would save.
        goal_units: The typical sizes of the cost and of the levels.
    """

    code: Code
    x: Float[np.ndarray, " L"] = np.zeros(0)
    levels: Float[np.ndarray, " 3"] = np.zeros(LEVELS)
    basis: Basis | None = None
    unique: bool = False
    bound: float = -np.inf
    margins: tuple[Float[np.ndarray, " M"], ...] = ()
    prices: tuple[Float[np.ndarray, " M"], ...] = ()
    goal_units: Float[np.ndarray, " 4"] = np.ones(1 + LEVELS)

    @property
    def ok(self) -> bool:
        return self.code == Code.SUCCESSFUL


class Engine:
    """Solves programs that share their data, each warm from the one before."""

    def __init__(self, meter: Meter | None = None):
        self.meter = meter or Meter()
        # By the number of blocks, since a second stage may have more.
        self._preparations: dict[int, Preparation] = {}
        self._starts: dict[int, WarmStart] = {}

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
            program, first, second = main, Goal(shortfall=1.0), goal
            outcome = self._run(main, first, with_basis)
        elif len(main.blocks) < len(program.blocks):
            first, second = goal, Goal(tie_break=1.0)
        else:
            return outcome
        # Even at the only x, the violation is not at its least until it has been minimised.
        settled = outcome.unique and not second.violation
        if not outcome.ok or settled or (good_enough and good_enough(outcome.x)):
            return outcome
        return self._among_optima(program, first, second, outcome, with_basis)

    @np.errstate(all="ignore")
    def units(self, program: Program) -> Units:
        return self._preparation(_without_tie_break(program)).units

    def _preparation(self, program: Program) -> Preparation:
        if len(program.blocks) not in self._preparations:
            self._preparations[len(program.blocks)] = Preparation(program)
        return self._preparations[len(program.blocks)]

    def _run(
        self,
        program: Program,
        goal: Goal,
        with_basis: bool,
        guess: np.ndarray | None = None,
        with_bound: bool = False,
    ) -> Outcome:
        """One objective: prepare, generate rows, and read the basis."""
        meter, started, key = self.meter, time.monotonic(), len(program.blocks)
        if meter.out_of_time:
            meter.fail()
            return Outcome(Code.FAILED)
        prepare, reading = self._preparation(program), None
        program = prepare(program)
        start = self._starts.get(key) or WarmStart(data_of(program, prepare.units))
        start = start if guess is None else start._replace(master=None, x=guess)
        for ridge in _ridges(program, goal, start.data) if with_basis else [program.smoothing]:
            answer, start = loop.solve(start, program._replace(smoothing=ridge), goal, meter)
            solved = start.master if answer.code == Code.SUCCESSFUL else None
            if not (solved and with_basis):
                break
            if reading := read_basis(solved, answer.z, program.smoothing):
                break
        self._starts[key] = start
        meter.longest_solve = max(meter.longest_solve, time.monotonic() - started)
        if not solved:
            bound = np.inf if answer.code == Code.INFEASIBLE else -np.inf
            return Outcome(answer.code, answer.z[: len(program.cost)], bound=bound)
        z, layout = reading.basis.z if reading else answer.z, solved.layout
        strict = not reading and bool(goal.violation) and solved.solver.active_set().strict
        return Outcome(
            code=answer.code,
            x=np.clip(z[layout.x.part], program.lower, program.upper) + 0.0,
            levels=z[layout.levels.part],
            basis=reading and reading.basis._replace(centres=prepare.centres),
            unique=reading.unique if reading else strict,
            bound=solved.solver.lower_bound(answer) if with_bound else -np.inf,
            margins=tuple(z[place.y.part] for place in layout.places),
            prices=tuple(answer.multipliers[place.y_rows.part] for place in layout.places),
            goal_units=solved.goal_units,
        )

    def _from_nearby(self, program: Program, rough: Outcome) -> Outcome:
        """Solves again for the step from `rough`, if x is so far from zero that it lacks digits."""
        if (np.abs(rough.x) < HEURISTICS.far_from_zero * self.units(program).x).all():
            return rough
        self.meter.retry("about the solution", "x is too far from zero to be polished")
        near = Engine(self.meter)._run(for_steps_from(program, rough.x), Goal(cost=1.0), True)
        if near.basis is None:
            return rough
        status = near.basis.status[: len(rough.x)]
        x = np.clip(rough.x + near.x, program.lower, program.upper)
        x = np.select([status == AT_LOWER, status == AT_UPPER], [program.lower, program.upper], x)
        near.basis.z[: len(x)] = x
        return near._replace(x=x)

    def _among_optima(
        self, program: Program, first: Goal, second: Goal, best: Outcome, with_basis: bool
    ) -> Outcome:
        """The least `second` among the optima of `first`, of which `best` is one."""
        guess = None if len(program.blocks) in self._starts else best.x
        units = best.goal_units.copy()
        units[1 + TIE_BREAK] = units[1 + VIOLATION]
        unit, on_levels = units @ first.weights, first.weights[1:]
        target = on_levels @ best.levels
        target += TOLERANCES.unchanged_level * (unit + abs(target))
        for faint in TOLERANCES.faint_weights:
            weight = faint * unit / (units @ second.weights)
            goal = Goal(*(first.weights + weight * second.weights))
            outcome = self._run(program, goal, with_basis, guess)
            if outcome.code == Code.UNBOUNDED:
                outcome = self._run(program, goal._replace(floored=True), with_basis, best.x)
            # The levels are differences of margins, and carry their rounding.
            rounding = TOLERANCES.proof * max((np.abs(y).max() for y in outcome.margins), default=0)
            if outcome.ok and on_levels @ outcome.levels <= target + rounding:
                return outcome
            guess = None
        self.meter.retry("ties left unbroken", "no second objective kept the first one's value")
        return best._replace(basis=best.basis and best.basis._replace(inexact=np.array(True)))


def _without_tie_break(program: Program) -> Program:
    return program._replace(blocks=tuple(b for b in program.blocks if b.level_kind != TIE_BREAK))


def _ridges(program: Program, goal: Goal, data: Data) -> list[float]:
    """The smoothings to solve with, until one has the active set of the last, the program's own."""
    if not core.curvature(program, goal.weights):
        return [program.smoothing]
    objective = data.units.cost
    if program.budget is not None:
        columns, _ = core.scales(program, data.layout, data.units)
        objective = columns[data.layout.levels.start + VIOLATION]
    unit = objective / np.median(data.units.x) ** 2
    faint = program.smoothing < HEURISTICS.visible_ridge * unit
    ridges = [ridge * unit for ridge in HEURISTICS.stand_in_ridges if faint]
    return [*(ridge for ridge in ridges if ridge > program.smoothing), program.smoothing]
