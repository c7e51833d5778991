"""Decides when to seed a new master, rather than add rows to the present one."""

import numpy as np

from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.tangents import CUTTING_ROUNDS
from jaxcc.numerics import X
from jaxcc.program import Code
from jaxcc.settings import DWARFING, GROWTH

from .aggregation import Violations
from .master import Master, Plan
from .seeding import Coverage


def for_speed(master: Master, answer: Answer, violations: list[Violations]) -> Plan | None:
    """A plan to seed a new master at the answer's x, if that is quicker than adding rows.

    A solution far from the guess violates more rows than a new seed at that solution would have.
    The result is None if the present master should go on.
    """
    plan, count = master.plan, sum(each.rows for each in violations)
    if plan.coverage.dense and plan.coverage.long:
        return _for_dense(master, answer, count)
    if answer.code != Code.SUCCESSFUL or not master.has_proxies or not plan.restarts:
        return None
    # With a solver that resumes, only the first round says whether the guess was bad. Later rounds
    # overshoot because proxy rows are disabled, which would happen after any seed.
    first = master.rounds == 1 or not master.solver.resumes
    if first and count > master.sample_row_count / (1 if master.solver.resumes else 2):
        coverage = Coverage(long=True)
    elif master.solver.resumes:
        return None
    else:
        # This solver starts cold in every round, so a small new master without proxy rows is
        # cheaper to solve than the present one.
        coverage = plan.coverage._replace(proxies=False)
    guess = answer.z[master.layout.x.part]
    return plan._replace(guess=guess, coverage=coverage, restarts=plan.restarts - 1)


def _for_dense(master: Master, answer: Answer, violated: int) -> Plan | None:
    """The next master for the solver `Dense`, which has no proxy rows except in a sketch.

    A sketch is followed by a narrow master at its solution. If a narrow sketch or master
    overshoots, which shows that its guess was bad, a wide sketch at that guess follows.
    """
    plan, solved = master.plan, answer.code == Code.SUCCESSFUL
    sketch, narrow = plan.coverage.is_sketch, plan.coverage.dense == "narrow"
    far = violated > master.sample_row_count / (GROWTH**2 if sketch else GROWTH)
    overshot = answer.code == Code.UNBOUNDED or (far and not sketch)
    guess = answer.z[master.layout.x.part] if solved and not overshot else plan.guess
    if plan.restarts > 1 and (overshot if narrow else solved and far):
        coverage = Coverage(long=True, dense="wide")
    elif sketch:
        coverage = Coverage(long=True, proxies=False, dense="narrow")
        # A program with no solution would have none in another sketch either.
        plan = plan if solved else plan._replace(restarts=1)
    else:
        return None
    return plan._replace(guess=guess, coverage=coverage, restarts=plan.restarts - 1)


def is_adrift(master: Master, violations: list[Violations]) -> bool:
    """Whether the program is probably infeasible, and adding rows would be slow to prove it.

    The sign is a master that lost its proxy rows by being infeasible, and whose solutions still
    violate more rows than it has. The loop then seeds at the x of least shortfall, once.
    """
    if master.blocked_in is None or master.plan.relaxed or master.goal.shortfall:
        return False
    # A feasible program also overshoots in its first round without proxy rows, but then settles.
    past_the_first = master.rounds > master.blocked_in + 1
    return past_the_first and sum(each.rows for each in violations) > master.sample_row_count


def for_precision(master: Master, answer: Answer) -> Plan | None:
    """A plan for a new master if the present one cannot reach full precision, or else None.

    If the guess was so far off that large slacks cost digits, the plan seeds at the solution. A
    nonlinear program changes once between `Tangents` and an interior point: if its solver has
    failed, if tangents take too many rounds, or if the cost is too lopsided for an interior point.
    """
    plan, solver, x = master.plan, master.solver, answer.z[master.layout.x.part]
    solved = answer.code == Code.SUCCESSFUL
    if solved and not plan.mended and any(s.cancels(answer.z) for s in master.samples.values()):
        solver.meter.retry("seeded afresh", "the first guess was too far off for full precision")
        return plan._replace(guess=x, mended=True)
    linear = not len(solver.cones) and master.program.quadratic is None
    if plan.use.tangents is not None or master.program.smoothing or linear:
        return None
    failed = answer.code == Code.FAILED and answer.checked
    slow = solver.vertices and master.rounds > CUTTING_ROUNDS
    if not (failed or slow or (solved and not solver.vertices and _is_lopsided(master, x))):
        return None
    solver.meter.retry("by the other solver", "the first did not settle a nonlinear program")
    coverage = Coverage(plan.coverage.long)
    return plan._replace(coverage=coverage, use=plan.use._replace(tangents=not solver.vertices))


def _is_lopsided(master: Master, x: X) -> bool:
    """Whether one term of the cost at x is so large that an interior point's gap hides others.

    The largest term is compared with the lower quartile of the terms' typical sizes.
    """
    prices = np.abs(master.solver.cost[master.layout.x.part])
    units = np.sort((prices * master.data.units.x)[prices > 0])
    largest = (prices * np.abs(x)).max()
    return len(units) > 1 and largest > DWARFING * units[(len(units) - 1) // 4]
