"""The engine's entry: solves a program, with the second stages that ties and elasticity need."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.support import HEURISTICS, TOLERANCES

from .convex import ConvexSolver, Outcome, Wanted
from .formulation.core import Goal
from .formulation.preparation import for_steps_from
from .formulation.program import (
    TIE_BREAK,
    VIOLATION,
    Code,
    Program,
    has_free_integers,
    within_bounds,
)
from .formulation.units import Units
from .integer.decisions import solve_integer
from .integer.relaxation import Patience
from .meter import Meter
from .solvers.base import AT_LOWER, AT_UPPER


class Engine:
    """Solves programs that share their data, each warm from the one before.

    Attributes:
        patience: When a program with integers may stop.
        repeated: Whether it serves the steps of a search, whose x need few digits.
    """

    def __init__(
        self, meter: Meter | None = None, patience: Patience | None = None, repeated: bool = False
    ):
        self.meter, self.patience = meter or Meter(), patience or Patience()
        self.repeated = repeated
        # By the number of blocks, since a second stage may have more.
        self._solvers: dict[int, ConvexSolver] = {}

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
            guess: Start near this x, and with its integers, and not from the last solve.
            with_basis: Find what derivatives need, and refine a cone program's solution.
            with_bound: Find a lower bound on the cost, for a program that only minimises that.
            floored: Stop a level that falls without end once every x is safe.
            good_enough: Ties are not broken at an x that passes this test.
        """
        main = _without_tie_break(program)
        goal = Goal(cost=1.0) if program.budget is None else Goal(violation=1.0)
        outcome = self._run(main, goal, with_basis, guess, with_bound)
        plain = program.budget is None and program.integer is None
        if outcome.code == Code.UNBOUNDED and floored and program.budget is not None:
            return self._run(main, goal._replace(floored=True), with_basis)
        if outcome.basis is not None and outcome.basis.inexact and plain:
            return self._from_nearby(main, outcome)
        unproved = outcome.code == Code.FAILED and has_free_integers(program)
        blocked = outcome.code == Code.INFEASIBLE or (unproved and not self.patience.proving)
        if blocked and program.elastic:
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
        return self._solver(_without_tie_break(program)).prepare.units

    def _solver(self, program: Program) -> ConvexSolver:
        if len(program.blocks) not in self._solvers:
            self._solvers[len(program.blocks)] = ConvexSolver(program, self.meter, self.repeated)
        return self._solvers[len(program.blocks)]

    def _run(
        self,
        program: Program,
        goal: Goal,
        with_basis: bool,
        guess: np.ndarray | None = None,
        with_bound: bool = False,
    ) -> Outcome:
        """One objective."""
        solver, wanted = self._solver(program), Wanted(with_basis, with_bound)
        if not has_free_integers(program):
            return solver.solve(program, goal, wanted, guess)
        return solve_integer(solver, program, goal, wanted, guess, self.patience)

    def _from_nearby(self, program: Program, rough: Outcome) -> Outcome:
        """Solves again for the step from `rough`, if x is so far from zero that it lacks digits."""
        if (np.abs(rough.x) < HEURISTICS.far_from_zero * self.units(program).x).all():
            return rough
        self.meter.retry("about the solution", "x is too far from zero to be polished")
        near = Engine(self.meter)._run(for_steps_from(program, rough.x), Goal(cost=1.0), True)
        if near.basis is None:
            return rough
        status = near.basis.status[: len(rough.x)]
        x = within_bounds(program, rough.x + near.x)
        x = np.select([status == AT_LOWER, status == AT_UPPER], [program.lower, program.upper], x)
        near.basis.z[: len(x)] = x
        return near._replace(x=x)

    def _among_optima(
        self, program: Program, first: Goal, second: Goal, best: Outcome, with_basis: bool
    ) -> Outcome:
        """The least `second` among the optima of `first`, of which `best` is one."""
        warm = len(program.blocks) in self._solvers and not has_free_integers(program)
        guess = None if warm else best.x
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
            rounding = TOLERANCES.proof * outcome.largest_margin
            if outcome.ok and on_levels @ outcome.levels <= target + rounding:
                return outcome
            guess = None
        self.meter.retry("ties left unbroken", "no second objective kept the first one's value")
        return best._replace(basis=best.basis and best.basis._replace(inexact=np.array(True)))


def _without_tie_break(program: Program) -> Program:
    return program._replace(blocks=tuple(b for b in program.blocks if b.level_kind != TIE_BREAK))
