"""The main loop of row generation, and the choice of its first master.

The numbered steps are those under "Row generation" in `docs/architecture.md`.
"""

from typing import NamedTuple

from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import FAILURE, Answer
from jaxcc.engine.solvers.choice import Use, suits_dense
from jaxcc.numerics import X
from jaxcc.program import Code, Goal, Program
from jaxcc.settings import Speed, Tolerance

from . import restarts
from .guess import SUBSAMPLE, is_long, subsampled
from .master import Data, Master, Plan, data_of
from .seeding import Breadth, Coverage

_RESTARTS: Speed[int] = 4
"""The most times that one solve seeds a new master for the sake of speed."""
_MOST_ROUNDS: Tolerance[int] = 1000
"""A solve fails after this many rounds. Only rounding errors can keep the loop going so long."""


class WarmStart(NamedTuple):
    """What one solve leaves for the next.

    The next program may differ in weights, slopes, θ, b0, bounds, smoothing and goal, and in its
    budget or, without one, its linear cost.

    Attributes:
        use: What decides the choice of a solver for a new master.
        master: The last master, if it can be reused.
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
            old, answer = master, None
            master = Master(old.data, old.program, old.goal, plan, meter)
            # A sketch is for a guess that may be far off, from which a cold start is the quicker.
            master.solver.iterate = None if plan.coverage.is_sketch else old.solver.iterate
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
    """Solves `program` by row generation. Returns the answer, and the next solve's warm start.

    `rough` is as in `generate_rows`. If the program is unbounded, the answer's z is a feasible
    point, and its `ray` is the ray.
    """
    if program.is_plainly_infeasible():
        return Answer(Code.INFEASIBLE, checked=True), start
    answer, master = generate_rows(_first_master(start, program, goal, meter), rough)
    start = start._replace(master=master, use=master.plan.use)
    if answer.code == Code.SUCCESSFUL:
        x = program.within_bounds(answer.z[master.layout.x.part])
        return answer, start._replace(x=x)
    if answer.code == Code.UNBOUNDED:
        # A ray proves unboundedness only if the program is feasible, so solve for any feasible
        # point, with no weight on the cost.
        master.become(program, Goal(shortfall=goal.shortfall), master.plan)
        point = generate_rows(master)[0]
        feasible = point.code == Code.SUCCESSFUL
        answer = point._replace(code=Code.UNBOUNDED, ray=answer.z) if feasible else point
    # A master with long tails loses its proxy rows in proving infeasibility, and would overshoot
    # without them in the next solve. So only an infeasible master with short tails is kept.
    reusable = answer.code == Code.INFEASIBLE and not master.plan.coverage.long
    return answer, start if reusable else start._replace(master=None)


def _first_master(start: WarmStart, program: Program, goal: Goal, meter: Meter) -> Master:
    """Step 1: the last master if it can be changed to fit `program`, or else a newly seeded one."""
    if (last := start.master) and last.can_become(program):
        last.become(program, goal, Plan(start.x, last.plan.coverage, start.use, _RESTARTS))
        return last
    dense = suits_dense(program, start.use)
    breadth: Breadth = "wide" if program.quadratic is None else "narrow"
    long = any(is_long(block, dense) for block in program.blocks)
    coverage = Coverage(long, dense=breadth if dense else None)
    plan = Plan(start.x, coverage, start.use, _RESTARTS)
    if start.x is None:
        plan = plan._replace(guess=_guess(start.data, program, goal, meter, dense))
    if plan.guess is None and coverage.dense == "wide":
        # A sample with rows for M conditions adds M²/2 squares to each of the solver's steps.
        few = all(len(block.w) <= 2 * block.groups for block in program.blocks if block.groups)
        plan = plan._replace(coverage=coverage._replace(dense="whole" if few else "narrow"))
    return Master(start.data, program, goal, plan, meter)


def _guess(data: Data, program: Program, goal: Goal, meter: Meter, dense: bool) -> X | None:
    """A rough solution on a subsample, or the x of least shortfall if that program is infeasible.

    The result is None if no block is large enough to subsample, or if the solve finds no point.
    """
    blocks = tuple(subsampled(block, SUBSAMPLE, dense) for block in program.blocks)
    if all(new is old for new, old in zip(blocks, program.blocks, strict=True)):
        return None
    program = program._replace(blocks=blocks)
    start = WarmStart(data_of(program, data.units), Use())
    answer, start = solve(start, program, goal._replace(floored=True), meter, rough=True)
    if answer.code == Code.INFEASIBLE:
        return _least_shortfall(start, program, meter, rough=True)
    return start.x


def _least_shortfall(start: WarmStart, program: Program, meter: Meter, rough: bool) -> X | None:
    """The x that minimises the shortfall of the elastic program, if the solve finds one."""
    return solve(start, program._replace(elastic=True), Goal(shortfall=1.0), meter, rough)[1].x


def _at_least_shortfall(master: Master, rough: bool) -> Plan:
    """A plan to seed a new master at the x of least shortfall.

    If the program is infeasible, the few rows of a seed at that point are enough to prove it.
    """
    start = WarmStart(master.data, master.plan.use, x=master.plan.guess)
    guess = _least_shortfall(start, master.program, master.solver.meter, rough)
    return master.plan._replace(guess=guess, relaxed=True)


def _is_good_guess(master: Master, answer: Answer, restart: Plan | None) -> bool:
    """Whether a rough solve may stop at this answer.

    An optimum of a master with proxy rows is good enough, unless it is so far from the seed that
    `restart` asks for a new seed with proxy rows.
    """
    far = restart is not None and restart.coverage.proxies
    scouted = master.has_proxies or master.plan.coverage.is_sketch
    return answer.code == Code.SUCCESSFUL and scouted and not far
