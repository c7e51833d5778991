"""The effort of "auto" follows the gap and the time limit that it is given."""

import math
import threading

import numpy as np
import pytest

import jaxcc
from benchmarks import families, textbook
from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.exact_form import exact_program
from jaxcc.engine import Meter
from jaxcc.engine.integer import exact
from jaxcc.engine.integer.big_m import rows_in_time
from jaxcc.methods import closing
from jaxcc.methods.branching import solve_exactly
from jaxcc.methods.rota import Rota
from jaxcc.model import on_host
from jaxcc.search import Effort, Found, accept
from tests import literal
from tests.methods.test_tabu import knapsack
from tests.problems import random_problem, reserves_problem
from tests.support import approx


@pytest.mark.mostly_slow
@pytest.mark.parametrize("norm", [1, 2])
def test_a_gap_and_a_time_limit_close_what_a_plain_call_leaves(norm, monkeypatch):
    monkeypatch.setattr(closing, "_FEW_BINARIES", 0)
    problem = families.build(families.portfolio(60, 0, norm=norm))
    plain, closed = jaxcc.solve(problem), jaxcc.solve(problem, gap=0.005, time_limit=200)
    assert closed.gap <= 0.005 < plain.gap and closed.value <= plain.value * (1 + 1e-6)
    assert closed.lower_bound <= literal.mixed_integer(problem) + 1e-6
    assert "time limit" not in closed.message


@pytest.mark.mostly_slow
@pytest.mark.parametrize("norm", [1, 2])
def test_a_plain_call_hands_a_small_program_over_and_closes_it(norm):
    problem = families.build(families.portfolio(50, 1, norm=norm))
    result = jaxcc.solve(problem)
    assert result.status == "optimal" and result.value == approx(literal.mixed_integer(problem))


def test_a_plain_call_repeats_exactly():
    problem = reserves_problem(0, size=40, epsilon=0.15)
    first, second = (jaxcc.solve(problem, "slopes") for _ in range(2))
    assert (first.value, first.lower_bound) == (second.value, second.lower_bound)


def test_integers_reach_the_textbook_programs_optimum():
    problem = knapsack(3, theta=0, items=10)
    result, peer = jaxcc.solve(problem, gap=0, time_limit=200), textbook.solve(problem, 200, 0)
    assert result.status == "optimal" and result.value == approx(peer.value)


@pytest.mark.parametrize("rows", [4, 20])
def test_a_program_cut_down_for_lack_of_time_still_gives_a_valid_bound(rows, monkeypatch):
    problem = knapsack(3, theta=0, items=10)
    start, best = accept(problem, jaxcc.solve(problem, "cvar").x), textbook.solve(problem, 200, 0)
    monkeypatch.setattr(exact, "rows_in_time", lambda *_: rows)
    found = solve_exactly(problem, start, Effort.from_now())
    assert -math.inf < found.bound <= best.value + 1e-7
    assert literal.passes(problem, found.decision.x) and found.decision.value <= start.value


def test_only_a_short_time_limit_cuts_the_program_down():
    (block,) = exact_program(knapsack(3, theta=0, items=10)).blocks
    block = block._replace(samples=np.tile(block.samples, (100, 1)))
    counts = [rows_in_time(block, 30, seconds) for seconds in (0, 0.3, 60, math.inf)]
    assert 0 < counts[0] < counts[1] < counts[2] == counts[3] == 6000


def test_constants_that_cannot_be_afforded_are_not_begun():
    program = exact_program(random_problem(1, "joint_A", 1, theta=0))
    with pytest.raises(exact.OutOfTime):
        exact.MixedInteger(program, [3], exact.Incumbent(), meter := Meter(), work=10)
    assert meter.solver_calls == 0
    assert len(exact.MixedInteger(program, [3], exact.Incumbent(), meter, work=2500).integers)


def test_the_tree_goes_first_on_a_large_model_with_few_unsafe_samples(monkeypatch):
    problem = random_problem(1, "individual", 1, size=10, epsilon=0.25, theta=0.002)
    monkeypatch.setattr(closing, "is_large", lambda _: True)
    result = jaxcc.solve(problem, gap=1e-3)
    assert {step.stage for step in result.history} == {"distances"}
    assert result.lower_bound <= literal.brute_force(problem) + 1e-7 and result.gap <= 1e-3
    assert float(result.layer(problem).value) <= result.value + 1e-5 * abs(result.value)


@pytest.mark.parametrize("interrupted", [False, True])
def test_branching_is_called_off(interrupted, monkeypatch):
    """The stand-in for branching would go on until the time limit."""
    stopped = threading.Event()

    def branch(*arguments):
        effort = arguments[-1]
        while not effort.spent:
            stopped.wait(0.01)
        stopped.set()
        return Found(None, -math.inf)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(closing, "branch_within", branch)
    problem = families.build(families.portfolio(60, 0))
    if interrupted:
        monkeypatch.setattr(closing, "Cores", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jaxcc.solve(problem, gap=0.2, time_limit=1e4)
    else:
        assert jaxcc.solve(problem, gap=0.2, time_limit=1e4).gap <= 0.2
    assert stopped.wait(60)


def test_the_prover_that_shrinks_the_gap_gets_most_of_the_work():
    problem, effort = on_host(knapsack(0, theta=0)), Effort.from_now()
    best = accept(problem, jaxcc.solve(problem, "cvar").x)
    bracket, turns = Bracket(best, best.value - 1, 0, effort), {"idle": 0, "busy": 0}

    def prover(name):
        while True:
            effort.meter.work += 1
            turns[name] += 1
            if name == "busy":
                bracket.prove(bracket.bound + bracket.width / 10)
            yield

    rota = Rota(bracket)
    for name in turns:
        rota.add(prover(name))
    rota.run(effort.share(100))
    assert sum(turns.values()) == 100 and 2 < turns["idle"] < 15
