"""Statuses and bounds are claims. None may be false, whatever the sizes of the numbers."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import heuristics
from jaxcc import AlsoXLayer, ChanceConstraint, CVaRLayer, LayerStatus, Problem
from jaxcc.bounds import relaxation as bounds
from tests import literal, mixed_sizes
from tests.problems import random_problem, restate
from tests.support import approx

RISK = {"epsilon": 0.2, "theta": 0.02}
DEMAND = np.random.default_rng(1).gamma(9, 2, (15, 2))
every_size = pytest.mark.parametrize("big", [1e6, 1e9, 1e12])


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_no_decision_contradicts_a_claim(seed):
    problem = mixed_sizes.wild(seed)
    assert not mixed_sizes.contradictions(problem, mixed_sizes.solve_all(problem))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_huge_numbers_that_do_not_matter_change_nothing(seed):
    plain, problem, _ = mixed_sizes.disguised(seed)
    result, expected = jaxcc.solve(problem, "cvar"), literal.cvar(plain)
    assert plain.cost @ result.x[:4] == approx(expected, rel=1e-6, abs=1e-6)
    assert -np.inf < result.lower_bound <= result.value


def test_the_property_test_can_fail():
    problem = random_problem(0, "joint")
    result = jaxcc.solve(problem, "cvar")
    for status, bound in (("infeasible", np.inf), ("unbounded", -np.inf), ("not_found", 0.0)):
        false = jaxcc.Result(None, None, jaxcc.Status(status), "cvar", None, bound)
        assert len(mixed_sizes.contradictions(problem, [result, false])) == 1


@pytest.mark.mostly_slow
@pytest.mark.parametrize("disguise", mixed_sizes.DISGUISES, ids=lambda each: each.__name__)
@pytest.mark.parametrize(("kind", "norm"), [("joint", 2), ("individual", 2)])
def test_the_exact_optimum_among_huge_numbers(disguise, kind, norm):
    plain = random_problem(3, kind, norm, size=7, epsilon=0.35)
    result = jaxcc.solve(disguise(plain, 1e10, np.random.default_rng(0)), "exact")
    expected = jaxcc.solve(plain, "exact").value
    assert result.status == "optimal"
    found = plain.cost @ result.x[:4]
    if abs(result.value) < 1e6:
        assert found == approx(expected, rel=1e-6)
    else:
        # Beside a penalty that is paid, the whole gain over CVaR is within `optimal`'s tolerance.
        assert expected - 1e-5 <= found <= literal.cvar(plain) + 1e-5


@every_size
@pytest.mark.parametrize("norm", [1, 2])
def test_a_far_corner_is_found(big, norm):
    chance = jaxcc.return_meets_target(DEMAND, target=1, norm=norm, **RISK)
    problem = Problem([1, -3], chance, lower=0, upper=big)
    assert jaxcc.solve(problem, "cvar").value == approx(-3 * big)
    assert CVaRLayer()(problem).value == approx(-3 * big)


@every_size
def test_a_small_gain_that_goes_far_is_taken(big):
    chance = ChanceConstraint(DEMAND[:, 0], a=[-1, 0], b=[-1], **RISK)
    alone = jaxcc.solve(Problem([1, 0], chance, lower=0), "cvar").value
    rows = {"A_ub": [[1, -1]], "b_ub": [100]}
    problem = Problem([1, -5 / big], chance, lower=0, upper=[np.inf, big], **rows)
    result = jaxcc.solve(problem, "cvar")
    assert result.value == approx(alone - 5) and result.lower_bound <= result.value


@pytest.mark.parametrize("method", ["cvar", "also_x", "auto", "exact"])
def test_1e20_is_no_limit(method):
    chance = jaxcc.supply_covers_demand(DEMAND, **RISK)
    assert jaxcc.solve(Problem([1, -1], chance, upper=1e20), method).status == "unbounded"
    far, free = (jaxcc.solve(Problem([1, 2], chance, upper=u), method) for u in (1e20, np.inf))
    assert far.value == approx(free.value, rel=1e-12)


def test_1e20_is_a_limit_in_units_of_its_size():
    chance = jaxcc.supply_covers_demand(1e20 * DEMAND, epsilon=0.2, theta=2e18)
    assert jaxcc.solve(Problem([0, -1], chance, upper=1e22), "cvar").value == approx(-1e22)


@every_size
@pytest.mark.parametrize("method", ["also_x", "also_x_sharp"])
def test_far_bounds_leave_the_bisection_alone(big, method):
    chance = jaxcc.supply_covers_demand(DEMAND, **RISK)
    near, far = (jaxcc.solve(Problem([1, 2], chance, upper=u), method) for u in (200, big))
    assert far.value == approx(near.value, rel=1e-5)


@pytest.mark.parametrize("width", [1e-5, 1e-8, 1e-11])
def test_a_narrow_cone_of_decisions_is_not_empty(width):
    # The one sample is θ/ε and a hair from the origin, so only x nearly along it will do.
    sample = (1 + width) * np.array([[5.0, 12.0]]) / 13
    chance = ChanceConstraint(sample, A=-np.eye(2), b0=-1, epsilon=0.25, theta=0.25)
    problem, witness = Problem([2, 1], chance, lower=0), 3 / width * sample[0]
    assert jaxcc.certify(problem, witness)
    results = [jaxcc.solve(problem, method) for method in ("cvar", "slopes")]
    assert not mixed_sizes.contradictions(problem, results, [witness])
    assert CVaRLayer(throw=False)(problem).status != LayerStatus.infeasible


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.parametrize("bound", [1e9, np.inf])
def test_an_empty_cone_is_proved_empty(smoothing, bound):
    chance = ChanceConstraint([[0.3, 0.4]], A=-np.eye(2), b0=-1, epsilon=0.25, theta=0.25)
    problem = Problem([2, 1], chance, lower=-bound, upper=bound)
    assert jaxcc.solve(problem, "cvar").status == "infeasible"
    assert CVaRLayer(smoothing=smoothing, throw=False)(problem).status == LayerStatus.infeasible


def test_a_seed_on_a_far_condition_costs_no_digits():
    chance = ChanceConstraint(DEMAND, a=[[-1], [0.5]], b=-np.eye(2), b0=[0, 1e13], **RISK)
    alone = Problem([1], ChanceConstraint(DEMAND[:, 0], a=[-1], b=[-1], **RISK))
    assert jaxcc.solve(Problem([1], chance), "cvar").value == approx(literal.cvar(alone), rel=1e-9)
    with heuristics.using(whole_seed=0):
        result = jaxcc.solve(Problem([1], chance), "cvar")
    assert result.value == approx(literal.cvar(alone), rel=1e-9)
    assert "seeded afresh" in result.stats["retries_by_remedy"]


def test_a_penalty_that_is_paid_does_not_hide_the_rest_of_a_cone_program():
    plain = random_problem(2, "individual")
    problem = mixed_sizes.penalty_paid(plain, 1e12, None)
    np.testing.assert_allclose(CVaRLayer()(problem).x[:4], CVaRLayer()(plain).x, atol=1e-6)


def test_an_elastic_also_x_reports_its_least_violation():
    problem = random_problem(0, "individual")
    solution = AlsoXLayer(sharp=True, elastic=True)(problem, -1e3)
    expected = literal.also_x(problem, problem.cost @ solution.x + 1e-9, sharp=True)[0]
    assert solution.shortfall > 900 and solution.value == approx(expected, rel=1e-5)


def test_a_penalty_does_not_spoil_the_elastic_decision():
    chance = jaxcc.supply_covers_demand(DEMAND, supply=[[1, 1, 0], [0, 0, 1]], **RISK)
    solution = CVaRLayer(elastic=True)(Problem([1, 1e12, 1], chance, lower=0, upper=[99, 99, 15]))
    assert solution.shortfall > 1 and solution.x[1] == 0


@pytest.mark.parametrize("excess", [1e-5, 1.0, np.inf])
def test_a_contradicted_bound_is_dropped(excess, monkeypatch, caplog):
    problem = random_problem(0, "joint")
    honest = jaxcc.compare(problem, ["cvar", "bonferroni"])
    with caplog.at_level(logging.WARNING, "jaxcc"):
        assert bounds.standing(honest[0].value + excess, honest[0]) == -np.inf
    assert "contradicts" in caplog.text
    if excess < np.inf:
        monkeypatch.setattr(bounds, "least_cost", lambda *_: honest[0].value + excess)
        for result in (
            jaxcc.solve(problem, "cvar"),
            *jaxcc.compare(problem, ["cvar", "bonferroni"]),
        ):
            assert (result.status, result.lower_bound) == ("certified", -np.inf)


def test_the_bisection_claims_no_ray_that_it_has_not_checked():
    # The relaxation gives no bound, and accepted budgets fall by over 1e12 units before they end.
    chance = ChanceConstraint(DEMAND[:, 0] / 18, A=[[1.0]], b0=1e15, **RISK)
    problem = Problem([-1], chance, lower=0, A_ub=[[-1]], b_ub=[-1])
    result = jaxcc.solve(problem, "also_x")
    assert result.status == "certified" and result.value <= jaxcc.solve(problem, "cvar").value / 2


def test_the_bisection_finds_a_ray_that_cvar_lacks():
    samples = np.append(np.linspace(1, 2, 14), -9)
    chance = ChanceConstraint(samples, A=[[-1.0]], b0=1, **RISK)
    problem = Problem([-1], chance, lower=0)
    assert jaxcc.solve(problem, "cvar").status == "certified"
    assert jaxcc.solve(problem, "slopes").status == "unbounded"
    assert jaxcc.solve(problem, "also_x").status == "unbounded"


def test_overflow_ends_in_a_status():
    problem = restate(random_problem(0, "joint"), cost=[1e308, -1e308, 1e-300, 0], lower=-1e19)
    for solution in (CVaRLayer(throw=False)(problem), AlsoXLayer(throw=False)(problem, 1e308)):
        assert bool(solution.ok) == np.isfinite(solution.x).all()
        assert solution.status in (LayerStatus.successful, LayerStatus.failed)
