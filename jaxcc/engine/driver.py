"""The engine's entry point, which solves a program in one or two stages.

A second stage chooses among tied optima, or minimises the objective of an elastic program at its
least shortfall. `program/stages.py` defines the stages.
"""

from collections.abc import Callable

import numpy as np

from jaxcc.numerics import X
from jaxcc.program import FAR_FROM_ZERO, Code, Goal, Program, Units, breaks_ties, has_free_integers
from jaxcc.program.stages import Stages, rise, stages_of, without_tie_break
from jaxcc.settings import RESOLUTION, ROUNDING_ONLY, Tolerance

from .convex import ConvexSolver, Outcome, Wanted
from .integer.decisions import solve_integer
from .integer.relaxation import Patience
from .meter import Meter
from .preparation import for_steps_from
from .solvers.base import AT_LOWER, AT_UPPER

_FAINT_WEIGHTS: Tolerance[tuple[float, ...]] = (1e-3, 1e-5, 1e-7, 1e-10, 1e-14)
"""The weights of a second objective, tried in turn until the first objective keeps its value."""


class Engine:
    """Solves programs that share their data, each warm from the one before.

    Attributes:
        patience: When the branching on a program with integers may stop.
        repeated: Whether the solves are the steps of a search, in which x needs few digits.
    """

    def __init__(
        self, meter: Meter | None = None, patience: Patience | None = None, repeated: bool = False
    ):
        self.meter, self.patience = meter or Meter(), patience or Patience()
        self.repeated = repeated
        # The key is the number of blocks, since a second stage adds the blocks that break ties.
        self._solvers: dict[int, ConvexSolver] = {}

    # Overflow makes a check fail, and so ends in a status.
    @np.errstate(all="ignore")
    def solve(
        self,
        program: Program,
        *,
        guess: X | None = None,
        with_basis: bool = False,
        polish: bool = False,
        with_bound: bool = False,
        floored: bool = False,
        good_enough: Callable[[np.ndarray], bool] | None = None,
    ) -> Outcome:
        """Solves `program`, with a second stage if it has to be relaxed or has ties to break.

        Args:
            guess: Start near this x, and with its integers, rather than from the last solve.
            with_basis: Find what derivatives need. That polishes x too.
            polish: Refine an interior point to the exact optimum of its active set.
            with_bound: Find a lower bound on the cost, for a program that only minimises that.
            floored: If the violation under a budget is unbounded below, solve again with a floor
                under it, at which x is safe already.
            good_enough: A test of the first stage's x. If x passes, the second stage is skipped.
        """
        main, wanted = without_tie_break(program), Wanted(with_basis or polish, False, with_basis)
        goal = (stages := stages_of(program, relaxed=False)).first
        outcome = self._run(main, goal, wanted._replace(bound=with_bound), guess)
        plain = program.budget is None and program.integer is None
        if outcome.code == Code.UNBOUNDED and floored and program.budget is not None:
            return self._run(main, goal._replace(floored=True), wanted)
        if outcome.basis is not None and outcome.basis.inexact and plain:
            return self._from_nearby(main, outcome, wanted)
        unproved = outcome.code == Code.FAILED and has_free_integers(program)
        blocked = outcome.code == Code.INFEASIBLE or (unproved and not self.patience.proving)
        if blocked and program.elastic:
            program, stages = main, stages_of(program, relaxed=True)
            outcome = self._run(main, stages.first, wanted)
        elif not breaks_ties(program):
            return outcome
        # A unique x leaves a second stage nothing to choose. The exception is a second stage that
        # minimises the violation, since that level is not at its least value even at the only x.
        settled = outcome.unique and not stages.second.violation
        if not outcome.ok or settled or (good_enough and good_enough(outcome.x)):
            return outcome
        return self._among_optima(program, stages, outcome, wanted)

    @np.errstate(all="ignore")
    def units(self, program: Program) -> Units:
        return self._solver(without_tie_break(program)).prepare.units

    def _solver(self, program: Program) -> ConvexSolver:
        if len(program.blocks) not in self._solvers:
            self._solvers[len(program.blocks)] = ConvexSolver(program, self.meter, self.repeated)
        return self._solvers[len(program.blocks)]

    def _run(self, program: Program, goal: Goal, wanted: Wanted, guess: X | None = None) -> Outcome:
        """Solves for one objective, with branching if the program has free integers."""
        solver = self._solver(program)
        if not has_free_integers(program):
            return solver.solve(program, goal, wanted, guess)
        return solve_integer(solver, program, goal, wanted, guess, self.patience)

    def _from_nearby(self, program: Program, rough: Outcome, wanted: Wanted) -> Outcome:
        """Solves again in terms of the step from `rough.x`, if that x is far from zero in units.

        Polishing can fail for lack of digits at such an x, whereas the step is small. Returns
        `rough` if x is not far from zero, or if the new solve gives no basis.
        """
        if (np.abs(rough.x) < FAR_FROM_ZERO * self.units(program).x).all():
            return rough
        self.meter.retry("about the solution", "x is too far from zero to be polished")
        near = Engine(self.meter)._run(for_steps_from(program, rough.x), Goal(cost=1.0), wanted)
        if near.basis is None:
            return rough
        status = near.basis.status[: len(rough.x)]
        x = program.within_bounds(rough.x + near.x)
        x = np.select([status == AT_LOWER, status == AT_UPPER], [program.lower, program.upper], x)
        near.basis.z[: len(x)] = x
        return near._replace(x=x)

    def _among_optima(
        self, program: Program, stages: Stages, best: Outcome, wanted: Wanted
    ) -> Outcome:
        """Minimises the second objective among the optima of the first, of which `best` is one.

        The second objective is added at ever fainter weights, until the first keeps its value. If
        it never does, the result is `best`, with its basis marked inexact.
        """
        warm = len(program.blocks) in self._solvers and not has_free_integers(program)
        guess, weights = None if warm else best.x, stages.first.weights
        before, unit = weights[1:] @ best.levels, weights @ best.goal_units
        for faint in _FAINT_WEIGHTS:
            goal = stages.blend(faint, best.goal_units)
            outcome = self._run(program, goal, wanted, guess)
            if outcome.code == Code.UNBOUNDED:
                outcome = self._run(program, goal._replace(floored=True), wanted, best.x)
            # The levels are differences of margins, so the margins' rounding error is allowed for.
            after = weights[1:] @ outcome.levels - ROUNDING_ONLY * outcome.largest_margin
            if outcome.ok and rise(before, after, unit) <= RESOLUTION:
                return outcome
            guess = None
        self.meter.retry("ties left unbroken", "no second objective kept the first one's value")
        return best._replace(basis=best.basis and best.basis._replace(inexact=np.array(True)))


def any_x(x: X) -> bool:
    """A test for `good_enough` that every x passes, so that no second stage is run."""
    return True
