"""Solves convex programs with integer decisions, by outer approximation.

Branch and bound works on a linear master. Each choice of integers that it proposes is fixed, and
the convex program that remains is solved. That gives the choice's true cost, and a point at which
to add tangents to the master.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxcc.engine.convex import ConvexSolver, Outcome, Wanted
from jaxcc.engine.core import Core
from jaxcc.engine.generation.guess import is_long
from jaxcc.engine.generation.master import Master, Plan
from jaxcc.engine.generation.seeding import Coverage
from jaxcc.engine.meter import GRACE_SECONDS, RESERVED_SOLVES
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.choice import Use
from jaxcc.numerics import X, cost_at
from jaxcc.program import Code, Goal, Program, with_integers_held
from jaxcc.program.statement import ridge
from jaxcc.settings import OPTIMAL, RESOLUTION

from .relaxation import HASTY_NODES, Patience, Relaxation
from .tree import branch_and_bound


def solve_integer(
    convex: ConvexSolver,
    program: Program,
    goal: Goal,
    wanted: Wanted,
    guess: X | None,
    patience: Patience,
) -> Outcome:
    """The best solution of a program with integers that is found within `patience`.

    If a basis is wanted, it is that of the convex program with the best integers held fixed.
    """
    relaxed = convex.solve(program, goal, Wanted(bound=wanted.bound), guess)
    if relaxed.code == Code.UNBOUNDED:
        # With rational data, an unbounded relaxation and one integer-feasible point make the
        # program unbounded. The search for that point gets a limit on nodes, since with unbounded
        # integers it might never end.
        brief = patience._replace(nodes=min(patience.nodes, HASTY_NODES))
        feasibility = Goal(shortfall=goal.shortfall)
        point = solve_integer(convex, program, feasibility, Wanted(), None, brief)
        return Outcome(Code.UNBOUNDED, point.x) if point.ok else point._replace(x=np.zeros(0))
    if not relaxed.ok:
        return relaxed
    choices, bound = Choices(convex, program, goal), relaxed.bound
    # Branching stops early enough to solve the last choice and to turn it into a decision.
    reserve = max(2 * RESERVED_SOLVES * convex.meter.longest_solve - GRACE_SECONDS, 0)
    proving = patience.proving or wanted.bound
    patience = patience._replace(deadline=patience.deadline - reserve, proving=proving)
    if guess is not None:
        choices.solve(guess)
    # The master is rebuilt whenever solving a choice has brought in more conditions.
    while True:
        mip = Decisions(choices, relaxed.x, patience)
        start = None if choices.best is None else choices.best.x[mip.integers]
        bound = max(bound, branch_and_bound(mip, start).bound)
        if not mip.stale or mip.beats(bound) or mip.seconds_left <= 0:
            break
    closed, meter = mip.beats(bound, OPTIMAL), convex.meter
    meter.cut_short |= mip.seconds_left <= 0 and not closed
    if choices.best is None and bound == math.inf:
        return Outcome(Code.INFEASIBLE, bound=bound)
    must_close = patience.proving and not wanted.bound
    if choices.best is None or (must_close and not closed):
        if must_close:
            meter.fail("branching ended without a proved optimum")
        return Outcome(Code.FAILED, bound=bound)
    best = choices.best
    if wanted.basis:
        held = with_integers_held(program, best.x)
        best = convex.solve(held, goal, wanted._replace(bound=False))
    return best._replace(unique=False, bound=bound)


class Choices:
    """The choices of integers that have been solved as convex programs.

    Attributes:
        best, value: The best outcome so far, and the value of its objective.
        points: The optimal x of every choice, at which a new master gets tangents.
    """

    def __init__(self, convex: ConvexSolver, program: Program, goal: Goal):
        self.convex, self.program, self.goal = convex, program, goal
        self.prepared = convex.prepare(program)
        self.best: Outcome | None = None
        self.value = math.inf
        self.points: list[np.ndarray] = []
        self._seen: set[bytes] = set()

    def solve(self, x: X) -> Outcome | None:
        """Solves the convex program with the integers held at their values in x.

        Returns None if this choice was tried before, or if no optimum was found.
        """
        inside = np.clip(x, self.prepared.lower, self.prepared.upper)
        fixed = with_integers_held(self.program, inside)
        if (key := fixed.lower.tobytes()) in self._seen:
            return None
        self._seen.add(key)
        if not (found := self.convex.solve(fixed, self.goal, Wanted())).ok:
            return None
        weights = self.goal.weights
        value = weights @ np.append(cost_at(self.prepared, found.x), found.levels)
        value += ridge(fixed, weights) * (found.x @ found.x) / 2
        if value < self.value:
            self.best, self.value = found, float(value)
        self.points.append(found.x)
        return found


class Decisions(Relaxation):
    """The linear master for branching on integer decisions.

    It has only the conditions in the convex solver's working set. It becomes `stale`, and has to be
    rebuilt, once solving a choice of integers has changed that set.
    """

    lazy = True

    def __init__(self, choices: Choices, guess: X, patience: Patience):
        convex, self.choices, self.patience = choices.convex, choices, patience
        self._working_set, self.ceiling = convex.working_set, choices.value
        program = convex.working_set.restricted(choices.prepared)
        coverage = Coverage(long=any(map(is_long, program.blocks)), proxies=False)
        plan = Plan(guess, coverage, Use(branching=True), restarts=0)
        self.master = Master(convex.start.data, program, choices.goal, plan, convex.meter)
        self.solver, self.cones = self.master.solver, Core(program).cones
        self.integers = np.flatnonzero(np.asarray(program.integer))
        self.noise = RESOLUTION * self.solver.cost_scale
        self.master.epigraphs.cover_ranges()
        for x in (guess, *choices.points):
            self._touch(x)

    @property
    def stale(self) -> bool:
        return self.choices.convex.working_set is not self._working_set

    @property
    def must_stop(self) -> bool:
        return self.stale or self.seconds_left <= 0

    def tighten(self, answer: Answer, rough: bool) -> bool:
        return self.master.extend(answer, self.master.separate(answer), rough)

    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        if not (found := self.choices.solve(z[self.master.layout.x.part])):
            return False
        if self.choices.value < self.ceiling:
            self.ceiling, self.z = self.choices.value, z
        return self._touch(found.x)

    def _touch(self, x: X) -> bool:
        """Adds tangents to the quadratic terms and the cones at x. Says whether there were any."""
        master, before = self.master, len(self.solver.sides)
        master.epigraphs.touch(x)
        z = np.zeros(len(self.solver.cost))
        for block, place in zip(master.program.blocks, master.layout.places, strict=True):
            z[place.g.part] = block.conditions.lift(block.w, x, z[place.t.part]).g
        self.solver.cut(z)
        return len(self.solver.sides) > before
