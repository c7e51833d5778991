"""The main loop of row generation, and how it starts."""

from typing import NamedTuple

from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import FAILURE, Answer
from jaxcc.engine.solvers.choice import Use
from jaxcc.numerics import X
from jaxcc.program import Code, Goal, Program
from jaxcc.settings import Speed, Tolerance

from . import restarts
from .guess import SUBSAMPLE, is_long, subsampled
from .master import Data, Master, Plan, data_of
from .seeding import Coverage

_RESTARTS: Speed[int] = 4
"""The most times that one solve seeds a new master for the sake of speed."""
_MOST_ROUNDS: Tolerance[int] = 1000
"""A solve fails after so many rounds, which only rounding can keep going."""


class WarmStart(NamedTuple):
    """What one solve leaves for the next.

    The next program may differ in weights, slopes, θ, b0, bounds, smoothing and goal, and in its
    budget or, without one, its linear cost.

    Attributes:
        master: The last one, if it can go on.
        x: The last solution, which is the guess for a new master.
    """

    data: Data
    use: Use
    master: Master | None = None
    x: X | None = None


def generate_rows(master: Master, rough: bool = False) -> tuple[Answer, Master]:
    """The full program's checked answer, and the master that gave it.

    A `rough` solve stops at the first point that makes a good guess, and checks nothing.
    """
    meter, answer = master.solver.meter, None
    for _ in range(_MOST_ROUNDS):
        if meter.out_of_time:
            break
        # 2. Solve.
        answer = answer or master.solve(rough)
        # 3. Separate.
        violations = master.separate(answer)
        plan = restarts.for_speed(master, answer, violations)
        if rough and _is_good_guess(master, answer, plan):
            return answer, master
        # 4. Extend, or else seed afresh.
        if restarts.is_adrift(master, violations):
            plan = _at_least_shortfall(master, rough)
        if plan := plan or restarts.for_precision(master, answer):
            master, answer = Master(master.data, master.program, master.goal, plan, meter), None
        elif master.extend(answer, violations):
            answer = None
        elif answer.checked or rough:
            return answer, master
        else:
            # 5. Check. A repaired point, or the claim of a retry, goes through step 3 again.
            claim, answer = answer, master.solver.confirm(answer)
            if answer.code == Code.SUCCESSFUL and answer.z is claim.z:
                return answer, master
    meter.fail("row generation did not end")
    return FAILURE, master


def solve(
    start: WarmStart, program: Program, goal: Goal, meter: Meter, rough: bool = False
) -> tuple[Answer, WarmStart]:
    """As `generate_rows`. If the program is unbounded, the answer's z is a feasible point."""
    if program.is_plainly_infeasible():
        return Answer(Code.INFEASIBLE, checked=True), start
    answer, master = generate_rows(_first_master(start, program, goal, meter), rough)
    start = start._replace(master=master, use=master.plan.use)
    if answer.code == Code.SUCCESSFUL:
        x = program.within_bounds(answer.z[master.layout.x.part])
        return answer, start._replace(x=x)
    if answer.code == Code.UNBOUNDED:
        # A ray alone does not show that there is a point to start from.
        master.become(program, Goal(shortfall=goal.shortfall), master.plan)
        point = generate_rows(master)[0]
        feasible = point.code == Code.SUCCESSFUL
        answer = point._replace(code=Code.UNBOUNDED, ray=answer.z) if feasible else point
    # On the way here a master has lost its proxies, without which it would overshoot.
    reusable = answer.code == Code.INFEASIBLE and not master.plan.coverage.long
    return answer, start if reusable else start._replace(master=None)


def _first_master(start: WarmStart, program: Program, goal: Goal, meter: Meter) -> Master:
    """1. Seed, unless the last master can go on."""
    coverage = Coverage(long=any(map(is_long, program.blocks)))
    plan = Plan(start.x, coverage, start.use, _RESTARTS)
    if start.master and start.master.can_become(program):
        start.master.become(program, goal, plan._replace(coverage=start.master.plan.coverage))
        return start.master
    if start.x is None:
        plan = plan._replace(guess=_guess(start.data, program, goal, meter))
    return Master(start.data, program, goal, plan, meter)


def _guess(data: Data, program: Program, goal: Goal, meter: Meter) -> X | None:
    """The solution on a subsample or, if there is none, the nearest thing to one."""
    blocks = tuple(subsampled(block, SUBSAMPLE) for block in program.blocks)
    if all(new is old for new, old in zip(blocks, program.blocks, strict=True)):
        return None
    program = program._replace(blocks=blocks)
    start = WarmStart(data_of(program, data.units), Use())
    answer, start = solve(start, program, goal._replace(floored=True), meter, rough=True)
    if answer.code == Code.INFEASIBLE:
        return _least_shortfall(start, program, meter, rough=True)
    return start.x


def _least_shortfall(start: WarmStart, program: Program, meter: Meter, rough: bool) -> X | None:
    return solve(start, program._replace(elastic=True), Goal(shortfall=1.0), meter, rough)[1].x


def _at_least_shortfall(master: Master, rough: bool) -> Plan:
    """If the program is infeasible, the rows of a seed at that point are enough to show it."""
    start = WarmStart(master.data, master.plan.use, x=master.plan.guess)
    guess = _least_shortfall(start, master.program, master.solver.meter, rough)
    return master.plan._replace(guess=guess, relaxed=True)


def _is_good_guess(master: Master, answer: Answer, restart: Plan | None) -> bool:
    """Among proxies it is, unless it lies so far off that it needs proxies of its own."""
    far = restart is not None and restart.coverage.proxies
    return answer.code == Code.SUCCESSFUL and master.has_proxies and not far
