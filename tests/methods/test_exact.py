"""The mixed-integer program, against brute force."""

import math
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import jaxcc
from jaxcc.methods.branching import solve_exactly
from jaxcc.methods.disjunction import branch_on_samples
from jaxcc.model import on_host
from jaxcc.runtime.watch import watched
from jaxcc.search import Effort
from tests import literal
from tests.problems import NORMS, awkward_problem, random_problem, restate
from tests.support import approx


def check(problem):
    expected, result = literal.brute_force(problem), jaxcc.solve(problem, "exact")
    alone, bound = solve_exactly(on_host(problem), None, Effort.from_now())
    assert [result.value, alone.value, bound] == approx([expected] * 3, rel=2e-6)
    assert result.status == "optimal" and literal.passes(problem, result.x)
    for method in ("cvar", "slopes"):
        assert jaxcc.solve(problem, method).lower_bound <= expected + 1e-7


@pytest.mark.mostly_slow
@pytest.mark.parametrize("theta", [0.0, 0.01])
@pytest.mark.parametrize(
    ("kind", "norm"), [("joint", 2), *(("individual", norm) for norm in NORMS)]
)
def test_equals_brute_force(kind, norm, theta):
    check(random_problem(3, kind, norm, size=7, epsilon=0.35, theta=theta))


@pytest.mark.parametrize("theta", [0.0, 0.01])
def test_several_constraints_and_a_whole_tail(theta):
    check(random_problem(1, "several", 1, size=5, epsilon=0.2 if theta == 0 else 0.4, theta=theta))


def test_repeated_samples():
    check(awkward_problem(2, "joint", "integer", 8, 0.3))


@pytest.mark.parametrize("with_A", [False, True])
def test_x_without_bounds(with_A):
    samples = np.random.default_rng(0).normal(size=(8, 2))
    rows = (
        {"a": [0, 0, -1], "A": -np.eye(3, 2)} if with_A else {"a": [[0, 0, -1]] * 2, "b": np.eye(2)}
    )
    chance = jaxcc.ChanceConstraint(samples, **rows, epsilon=0.3, theta=0.02, norm=1)
    check(jaxcc.Problem([0, 0, 1], chance, A_eq=[[1, 1, 0]], b_eq=[1]))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("far", [1e7, np.inf])
@pytest.mark.parametrize(("norm", "theta"), [(1, 0.0), (2, 0.05), (3, 0.05)])
def test_no_usable_big_m(far, norm, theta):
    problem = random_problem(3, "individual", norm, size=7, epsilon=0.35, theta=theta)
    chance = restate(problem.chance[0], A=4 * problem.chance[0].A)
    check(jaxcc.Problem(-chance.a[0], chance, lower=[-far, -far, 0, 0], upper=[far, far, 1, 1]))


@pytest.mark.parametrize("theta", [0, 1e-12])
def test_branching_on_samples_is_not_misled_by_the_first_one(theta):
    samples = -np.arange(9.0, 4, -1)
    chance = jaxcc.ChanceConstraint(samples, a=[-1], b=[1], epsilon=0.3, theta=theta)
    problem = on_host(jaxcc.Problem([1], chance))
    best, bound = branch_on_samples(problem, None, Effort.from_now())
    assert [best.value, bound] == approx([8, 8])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("seed", "far"), [(1, None), (2, None), (3, np.inf)])
def test_several_conditions_with_A_at_theta_zero(seed, far):
    problem = random_problem(seed, "joint_A", size=7, epsilon=0.35, theta=0.0)
    if far:
        problem = restate(problem, lower=[-far, -far, 0, 0], upper=[far, far, 1, 1])
    check(problem)


def test_far_outliers_do_not_end_the_proof():
    rng = np.random.default_rng(84)
    samples = 0.01 * rng.normal(size=(9, 3))
    samples[:2] += 1e6 * (1 + rng.random((2, 3)))
    chance = jaxcc.supply_covers_demand(samples, epsilon=3.5 / 9, theta=1e-3, norm=1)
    result = jaxcc.solve(jaxcc.Problem([1, 2, 1.5], chance, lower=-10), "exact")
    assert result.gap < 1e-5 and bool(result.message) == (result.status != "optimal")


def test_solves_share_their_threads():
    """SCIP crashes the process on its 64th thread."""
    threads = set()
    for _ in range(100):
        watched(lambda: threads.add(threading.current_thread()), print)
    assert len(threads) <= 32


def test_the_closure_is_not_mistaken_for_the_problem():
    # Giving up the first sample puts the second on the boundary, where x cannot move off it.
    chance = jaxcc.ChanceConstraint(
        [[2, 0], [1, 3], [0, 0]], a=-np.eye(2), b=-np.eye(2), epsilon=0.34, theta=0
    )
    problem = jaxcc.Problem([1, 0.1], chance, lower=0, upper=[3, 3])
    assert jaxcc.solve(problem, "exact").value == approx(2, rel=1e-6)


def test_an_A_of_zeros_has_an_exact_form():
    problem = random_problem(3, "joint", size=7, epsilon=0.35)
    chance = problem.chance[0]
    padded = restate(problem, chance=restate(chance, A=np.zeros((3, 4, chance.b.shape[1]))))
    assert jaxcc.solve(padded, "exact").value == approx(jaxcc.solve(problem, "exact").value)


def test_at_the_time_limit_it_keeps_its_decision_and_bound():
    from benchmarks import families

    result = jaxcc.solve(families.build(families.portfolio(1000, 0)), "exact", time_limit=1)
    assert result.status == "certified" and "time limit" in result.message
    assert -math.inf < result.lower_bound < result.value


def test_only_integer_decisions_need_scip(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    problem = random_problem(3, "individual", size=7, epsilon=0.35)
    assert jaxcc.solve(problem, "exact").status == "optimal"
    with pytest.raises(ImportError, match=r"jaxcc\[scip\]"):
        jaxcc.solve(restate(problem, integer=[True, False, False, False]), "exact")


INTERRUPTED = """
import signal, sys
from benchmarks import families
from jaxcc.engine.integer import external
from jaxcc.model.problem import on_host
from jaxcc.search.effort import Effort
from jaxcc.methods.branching import solve_exactly

signal.signal(signal.SIGINT, signal.default_int_handler)
wait = external.watched
tick = lambda: print("branching", flush=True)
external.watched = lambda run, stop, deadline, *_: wait(run, stop, deadline, tick)
try:
    solve_exactly(on_host(families.build(eval(sys.argv[1]))), None, Effort.from_now())
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "problem", ["families.portfolio(300, 0)", "families.portfolio(300, 0, norm=2)"]
)
def test_ctrl_c_stops_a_search_that_would_not_end(problem):
    command = [sys.executable, "-c", INTERRUPTED, problem]
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **options) as child:
        try:
            assert child.stdout.readline() == b"branching\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()


DEMAND = np.random.default_rng(0).normal(5, 1, (30, 2))


@pytest.mark.parametrize("theta", [0, 0.01])
def test_an_optimum_of_zero_is_proved(theta):
    chance = jaxcc.supply_covers_demand(DEMAND, supply=np.eye(2, 3), epsilon=0.1, theta=theta)
    bounds = {"lower": [0, 0, 1], "upper": [50, 50, 1]}
    least = jaxcc.solve(jaxcc.Problem([1, 2, 0], chance, **bounds), "exact").value
    shifted = jaxcc.Problem([1, 2, -least], chance, **bounds)
    result = jaxcc.solve(shifted, "exact")
    assert (result.status, result.gap, result.message) == ("optimal", 0, "")
    assert result.value == approx(0, abs=1e-9)
    dearer = jaxcc.solve(shifted, "cvar").value
    zero = jaxcc.solve(restate(shifted, cost=[1, 2, -least - dearer]), "cvar")
    assert zero.value == approx(0, abs=1e-9) and zero.status == "certified"


def test_large_terms_that_cancel_do_not_pass_for_an_optimum_of_zero():
    chance = jaxcc.supply_covers_demand(DEMAND + 1e9, supply=np.eye(2, 3), epsilon=0.1, theta=0)
    problem = jaxcc.Problem([1, 1, -2], chance, lower=0, upper=[np.inf, np.inf, 1e9 + 7])
    assert jaxcc.solve(problem, "cvar").status == "certified"


@pytest.mark.slow
def test_tuning_is_asked_for():
    problem = random_problem(0, "joint_A", 1, size=40, epsilon=0.2, theta=0)
    plain, tuned = (jaxcc.solve(problem, "exact", tune=tune) for tune in (False, True))
    stages = [{step.stage for step in result.history} for result in (plain, tuned)]
    assert stages[1] - stages[0] >= {"tuning"} and tuned.value == approx(plain.value, rel=1e-6)


def test_too_many_rows_are_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr("jaxcc.engine.integer.rows.MAX_ROWS", 5)
    monkeypatch.setattr("jaxcc.engine.driver.Engine.solve", None)
    chance = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0)
    with pytest.raises(ValueError, match="would need 6 rows"):
        jaxcc.solve(jaxcc.Problem([1, 2], chance), "exact")


def test_the_size_limit_spares_a_constraint_that_allows_no_unsafe_sample(monkeypatch):
    problem = random_problem(3, "joint_A", 1, size=7, epsilon=0.1, theta=0.0)
    monkeypatch.setattr("jaxcc.engine.integer.rows.MAX_ROWS", 1)
    assert jaxcc.solve(problem, "exact").value == approx(literal.brute_force(problem), rel=2e-6)
