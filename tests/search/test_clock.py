"""A time limit loses no decision, and a busy machine changes no work. The clocks here are mocks."""

import math
import threading
import time

import numpy as np
import pytest

import jaxcc
from benchmarks import heuristics
from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.engine import ConvexSolver, Meter
from jaxcc.engine.solvers import highs
from jaxcc.runtime.watch import watched
from jaxcc.solving.recipe import Recipe
from tests import literal
from tests.problems import random_problem, restate, with_quadratic

SOLVE_SECONDS = 1000.0


@pytest.fixture
def long_solves(monkeypatch):
    """Each program moves the clock on by `SOLVE_SECONDS`, before its solver starts."""
    skipped, now, generate = [0.0], time.monotonic, ConvexSolver._generate

    def slowly(*arguments):
        skipped[0] += SOLVE_SECONDS
        return generate(*arguments)

    monkeypatch.setattr(time, "monotonic", lambda: now() + skipped[0])
    monkeypatch.setattr(ConvexSolver, "_generate", slowly)


PROBLEMS = {
    "joint": random_problem(0, "joint"),
    "with A": random_problem(0, "joint_A"),
    "quadratic": with_quadratic(random_problem(1, "joint_A"), "diagonal"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
@pytest.mark.parametrize("method", ["auto", "slopes", "also_x", "also_x_sharp"])
@pytest.mark.parametrize("large", [False, True])
def test_a_search_gives_a_decision_wherever_cvar_has_the_time(problem, method, large, long_solves):
    with heuristics.using(**{"many_conditions": 0} if large else {}):
        first = jaxcc.solve(problem, "cvar")
        for more in (1.5, 2.5, 4.5, 9.5):
            result = jaxcc.solve(problem, method, time_limit=first.seconds + more * SOLVE_SECONDS)
            assert literal.passes(problem, result.x)
            # ALSO-X starts from CVaR with its own weights.
            assert method == "also_x" or result.value <= first.value + 1e-7 * abs(first.value)


def test_a_large_search_uses_its_time_and_keeps_its_last_point(long_solves):
    with heuristics.using(many_conditions=0):
        result = jaxcc.solve(PROBLEMS["with A"], time_limit=4.5 * SOLVE_SECONDS)
    assert result.seconds > 4 * SOLVE_SECONDS and len(result.history) > 1
    assert result.value == pytest.approx(min(step.value for step in result.history))


def test_a_calibration_that_is_cut_short_has_a_decision_and_says_so(long_solves):
    problem = random_problem(0, "joint", size=100, epsilon=0.2)
    result = solve_calibrated(problem, Recipe("cvar"), 12 * SOLVE_SECONDS, validation=Validation())
    assert result.held_out is None and "has not passed a test" in result.message
    theta = jaxcc.certificate.problem_of(result.certificate).chance[0].theta
    assert theta > 0
    assert literal.passes(
        restate(problem, chance=restate(problem.chance[0], theta=theta)), result.x
    )


def test_waiting_is_not_counted_as_cpu_time():
    stopped = threading.Event()
    assert watched(lambda: not stopped.wait(0.4), stopped.set, cpu_seconds=0.2)

    def spin():
        while not stopped.is_set():
            np.sort(np.arange(10_000))
        return time.thread_time()

    assert watched(spin, stopped.set, cpu_seconds=0.2) >= 0.2


@pytest.mark.parametrize("unwatched", [0, math.inf])
def test_a_simplex_run_that_loses_its_core_goes_on(unwatched):
    solver, lost = highs.new_highs({"presolve": "off", "solver": "simplex"}), []
    x = solver.addVariables(20, ub=1, obj=-1)
    for row in np.random.default_rng(0).random((20, 20)):
        solver.addConstr(sum(row * x) <= 1)
    solver.cbSimplexInterrupt.subscribe(lambda _: lost or lost.append(time.sleep(0.5)))
    with heuristics.using(unwatched_seconds=unwatched):
        assert highs.run(solver, Meter(), 0.25) == highs.Status.kOptimal and lost
