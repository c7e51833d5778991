"""Solves a program exactly while building only a few of its N × M rows.

Guess a solution, pin every sample to its best piece there and open the near-ties. Then solve,
scan for pieces that rise above the model, open them, and repeat until the scan finds none.
"""

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.program import Code, Program, plainly_infeasible
from jaxcc.engine.formulation.units import Units
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.interior import Interior
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.engine.solvers.tangents import Tangents

from .guess import is_long, thinned
from .master import Relaxation, prepare
from .sample_rows import Broken
from .seeding import Reach

_MOST_RESTARTS = 12
_MOST_LEANING_ROUNDS = 8
_MOST_CUTTING_ROUNDS = 80
_MOST_ROUNDS = 1000
_LOPSIDED = 1e5


class WorkingSet:
    """Solves a run of programs with the same data, each from where the last one ended.

    They may differ in weights, slopes, θ, b0, budget, smoothing and goal.
    """

    relaxation: Relaxation

    def __init__(self, program: Program, meter: Meter, units: Units):
        self.data, self.meter = prepare(program, units, meter), meter
        self.pass_work = sum(
            len(block.samples) * (len(block.b0) + 8) * (1 + block.b.shape[1] / 50) * 2e-6
            for block in program.blocks
        )
        self.x: Float[np.ndarray, " L"] | None = None
        self.reusable, self.rounds, self.restarts, self.fewest_broken = False, 0, 0, np.inf
        self.cutting: bool | None = None
        """Whether cones go to `Tangents`, once the other solver has been found wanting."""

    def solve(
        self, program: Program, goal: Goal, guess: np.ndarray | None = None, rough: bool = False
    ) -> Answer:
        """The checked answer to `program`. If that is unbounded, z is a feasible point.

        A `rough` solve stops at the first point that makes a good guess, and checks nothing.
        """
        if plainly_infeasible(program):
            return Answer(Code.INFEASIBLE, checked=True)
        if self.meter.out_of_time():
            return Answer(Code.FAILED, checked=True)
        self.rounds, self.restarts, self.fewest_broken = 0, _MOST_RESTARTS, np.inf
        self.repinned = False
        if guess is None and self.reusable and self.relaxation.can_become(program):
            self.relaxation.update(program, goal)
            self.relaxation.centre = self.x
        else:
            guess = self.x if guess is None else guess
            guess = self._guess(program, goal) if guess is None else guess
            self._build(program, goal, guess, Reach(any(map(is_long, program.blocks))))
        answer, layout = self._refine(rough), self.data.layout
        if answer.code == Code.UNBOUNDED:
            # A ray alone does not show that there is a point to start from.
            self.relaxation.model.set_objective(np.zeros(layout.width), 1.0)
            self.restarts = 0
            start, self.reusable = self._refine(rough=False), False
            return start._replace(code=Code.UNBOUNDED) if start.code == Code.SUCCESSFUL else start
        if answer.code == Code.SUCCESSFUL:
            self.x = np.clip(answer.z[layout.x.part], program.lower, program.upper)
        return answer

    def _guess(self, program: Program, goal: Goal) -> np.ndarray | None:
        """The solution on a subsample or, if there is none, the nearest thing to one."""
        blocks = tuple(map(thinned, program.blocks))
        if all(new is old for new, old in zip(blocks, program.blocks, strict=True)):
            return None
        program = program._replace(blocks=blocks)
        smaller = WorkingSet(program, self.meter, self.data.units)
        if smaller.solve(program, goal._replace(floored=True), rough=True).code == Code.INFEASIBLE:
            smaller.solve(program._replace(elastic=True), Goal(shortfall=1.0), rough=True)
        return smaller.x

    def _build(self, program: Program, goal: Goal, centre: np.ndarray | None, reach: Reach) -> None:
        self.relaxation = Relaxation(self.data, program, goal, centre, reach, self.cutting)
        self.reusable, self.rounds = True, 0
        self.meter.work += 2 + 4 * self.pass_work

    def _refine(self, rough: bool) -> Answer:
        answer = None
        for _ in range(_MOST_ROUNDS):
            now = self.relaxation
            answer = answer or self._propose(rough)
            if self.meter.cut_short:
                break
            if self._improve(answer, rough):
                answer = None
            elif answer.checked or rough:
                return answer
            else:
                claim, answer = answer, now.model.confirm(answer)
                if answer.code == Code.SUCCESSFUL and answer.z is claim.z:
                    return answer
        else:
            self.meter.fail(f"row generation did not end in {_MOST_ROUNDS} rounds")
        self.reusable = False
        return Answer(Code.FAILED, checked=True)

    def _propose(self, rough: bool) -> Answer:
        now = self.relaxation
        # Clarabel cannot resume, so with scaffolds its solve only finds a better guess.
        scouting = isinstance(now.model, Interior) and now.scaffolded and self.restarts > 0
        self.meter.work += 0.4 + self.pass_work * bool(now.tails)
        self.meter.rounds += 1
        self.rounds += 1
        return now.model.propose(rough=rough or scouting)

    def _improve(self, answer: Answer, rough: bool) -> bool:
        """Changes the model unless `answer` holds for the full program. Says whether it did."""
        now = self.relaxation
        if answer.code in (Code.INFEASIBLE, Code.FAILED):
            # Only a model without scaffolds is a relaxation, and proves anything.
            self.reusable &= not now.scaffolded
            failed = answer.code == Code.FAILED and answer.checked
            self.reusable &= not failed
            return now.take_down() or (failed and self._switch_solver())
        ray = answer.code == Code.UNBOUNDED
        broken = [tail.broken(answer.z, ray) for tail in now.tails.values()]
        restart = self._restart(answer, sum(each.kinds for each in broken))
        if rough and now.scaffolded and not ray and not (restart and restart[1].scaffolded):
            return False
        if not (restart or ray or self.repinned) and any(
            tail.cancels(answer.z) for tail in now.tails.values()
        ):
            self.meter.retry("pinned afresh", "the first guess was too far off for full precision")
            self.repinned, restart = True, (answer.z[now.layout.x.part], now.reach)
        if restart:
            self._build(now.program, now.goal, *restart)
            return True
        return self._extend(answer, broken) or (self._is_lopsided(answer) and self._switch_solver())

    def _is_lopsided(self, answer: Answer) -> bool:
        """Whether an interior point's cost has a term so large that its gap hides the others."""
        model = self.relaxation.model
        if answer.code != Code.SUCCESSFUL or not isinstance(model, Interior):
            return False
        part = self.data.layout.x.part
        terms, units = np.abs(model.cost[part] * answer.z[part]), np.abs(model.cost[part])
        units = (units * self.data.units.x)[units > 0]
        return len(units) > 1 and terms.max() > _LOPSIDED * np.quantile(units, 0.25, method="lower")

    def _extend(self, answer: Answer, broken: list[Broken]) -> bool:
        """Adds what the answer breaks and removes what it leans on. Says whether there was any."""
        now, count = self.relaxation, sum(each.kinds for each in broken)
        among_scaffolds, leaned = now.scaffolded and answer.code == Code.SUCCESSFUL, False
        if among_scaffolds:
            patient = self.rounds <= _MOST_LEANING_ROUNDS
            leaned = now.take_down(now.model.tight_rows() if patient else None)
        cut = isinstance(now.model, Tangents) and now.model.cut(answer.z)
        if cut and self.rounds >= _MOST_CUTTING_ROUNDS and self._switch_solver():
            return True
        if count:
            # Among scaffolds the broken pairs are near, and otherwise most may be an overshoot.
            near = among_scaffolds and count <= now.open_rows * (3 if self.restarts else 0.5)
            room = (
                count
                if near
                else max(
                    now.open_rows // 8, 64, sum(len(tail.block.b0) for tail in now.tails.values())
                )
            )
            for tail, each in zip(now.tails.values(), broken, strict=True):
                tail.open(each, room)
        return bool(leaned or cut or count)

    def _restart(self, answer: Answer, broken: int) -> tuple[np.ndarray | None, Reach] | None:
        """Where and how to pin afresh, if that is less work than opening the broken pairs."""
        now = self.relaxation
        centre: np.ndarray | None = answer.z[now.layout.x.part]
        rows = now.open_rows
        reach = Reach(long=True, detail=1.2 * now.reach.detail)
        if not now.scaffolded or answer.code == Code.UNBOUNDED:
            # So much breaks only if the optimum is far from all that the model knows.
            narrow = now.reach.long and not now.reach.scaffolded
            misjudged = not now.reach.long and broken > 2000 and self.rounds > 2
            centre, pays = now.centre, broken > 2 * rows and (narrow or misjudged)
        elif isinstance(now.model, Interior):
            reach, pays = reach if broken > rows / 2 else now.reach._replace(scaffolded=False), True
        else:
            pays = 5e-5 * broken * (rows + broken) > 2 + 4 * self.pass_work + 2e-5 * rows**2
        if not (pays and self.restarts):
            return None
        # Where thousands tie at the optimum, no guess is good enough and bundles take over.
        stalled = reach.scaffolded and broken >= 0.8 * self.fewest_broken
        self.restarts = self.restarts // 4 if stalled else self.restarts - 1
        if now.scaffolded:
            self.fewest_broken = min(broken, self.fewest_broken)
        return centre, reach

    def _switch_solver(self) -> bool:
        """Hands the cones to the other solver, once."""
        now = self.relaxation
        if self.cutting is not None or now.program.smoothing or type(now.model) is Simplex:
            return False
        self.cutting = isinstance(now.model, Interior)
        self.meter.retry("by the other solver", "the cones' first solver did not settle them")
        self._build(now.program, now.goal, now.centre, now.reach._replace(scaffolded=True))
        return True
