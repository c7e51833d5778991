"""Choosing θ by cross-validation, and the largest θ that has a decision."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import jaxcc
from jaxcc.calibration.folds import is_serial
from tests.problems import example, random_problem, restate
from tests.support import approx


def newsvendor(demand, **options):
    return jaxcc.Problem(
        np.ones(demand.shape[1]),
        jaxcc.supply_covers_demand(demand, epsilon=0.1, theta=0),
        **options,
    )


def test_the_chosen_theta_delivers_on_a_known_distribution():
    """Without a radius the best decision fits its samples, and fails more often than ε."""
    plain, calibrated = [], []
    for seed in range(3):
        problem = newsvendor(np.random.default_rng(seed).normal(size=(150, 3)))
        found = jaxcc.calibrate(problem, [0, 0.005, 0.01, 0.02, 0.04, 0.08], folds=3)
        assert found.problem.chance[0].theta == found.theta
        for risks, result in ((plain, jaxcc.solve(problem, "slopes")), (calibrated, found.result)):
            risks.append(1 - scipy.stats.norm.cdf(result.x).prod())
    assert max(calibrated) <= 0.1 < np.mean(plain)


def test_it_picks_the_smallest_theta_whose_bound_is_met():
    found = jaxcc.calibrate(
        newsvendor(np.random.default_rng(0).normal(size=(100, 1))), method="bonferroni"
    )
    failures = np.round(100 * found.violation[:, 0]).astype(int)
    bounds = [
        scipy.stats.binomtest(k, 100, alternative="less").proportion_ci(0.95).high for k in failures
    ]
    np.testing.assert_allclose(found.violation_bound[:, 0], bounds)
    assert found.theta == found.thetas[np.array(bounds) <= 0.1].min() > 0
    assert (np.diff(found.cost) > 0).all()


def test_a_blocked_split_sees_a_drift():
    problem = newsvendor(np.linspace(0, 1, 200)[:, None])
    shuffled, blocked = (
        jaxcc.calibrate(problem, [0], method="cvar", blocked=b) for b in (False, True)
    )
    assert shuffled.violation < 0.07 and blocked.violation >= 0.2
    assert blocked.theta is None and "No theta" in str(blocked)


def test_too_large_a_theta():
    found = jaxcc.calibrate(example(4), [0.001, 0.5], method="cvar")
    assert found.theta == 0.001 and np.isnan(found.cost[1])
    assert found.largest_theta == approx(0.04, rel=2e-3) and "too large" not in str(found)
    assert "too large" in jaxcc.calibrate(example(4), [0.5], method="cvar").message


@pytest.mark.parametrize(("method", "expected"), [("auto", 0.07), ("cvar", 0.04)])
def test_largest_theta(method, expected):
    largest = jaxcc.largest_theta(example(4), method)
    assert 0.997 * expected < largest <= expected
    assert (
        jaxcc.solve(
            restate(example(4), chance=restate(example(4).chance[0], theta=largest)), method
        ).x
        is not None
    )


def test_largest_theta_at_its_ends():
    assert jaxcc.largest_theta(example(3), "cvar") is None
    assert jaxcc.largest_theta(newsvendor(np.eye(3)), "cvar") == np.inf


def test_several_constraints():
    found = jaxcc.calibrate(random_problem(0, "several", 1, size=100), method="cvar")
    assert (
        found.theta.shape == (2,)
        and (found.violation_bound[(found.thetas == found.theta).all(1)] <= found.epsilon).all()
    )


def test_time_series_are_told_from_independent_rows():
    rng = np.random.default_rng(0)
    assert sum(is_serial(rng.standard_t(2, (200, 5))) for _ in range(300)) <= 8
    assert is_serial(scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=(200, 5)), axis=0))
    assert is_serial(rng.normal(size=(400, 1)) * np.repeat([1, 8] * 4, 50)[:, None])
    assert not is_serial(np.ones((50, 1)))


def test_comparing_at_equal_held_out_safety():
    problem = newsvendor(np.random.default_rng(0).normal(size=(80, 2)))
    results = jaxcc.compare(problem, ["bonferroni", "cvar"], calibrated=True)
    assert results[0].value < results[1].value and "held-out violation" in str(results)
    for result in results:
        alone = jaxcc.calibrate(problem, method=result.method).result
        assert (result.value, result.held_out.theta) == (alone.value, alone.held_out.theta)
    assert "equal held-out" in jaxcc.plots.comparison(results).get_title()


@pytest.mark.parametrize("share", [0.002, 0.02, 0.5, 0.99])
def test_independent_events_are_rarely_taken_for_a_series(share):
    rng = np.random.default_rng(0)
    assert sum(is_serial(1.0 * (rng.random((500, 20)) < share)) for _ in range(100)) <= 3


def test_a_series_gets_blocked_folds_by_default():
    spells = np.repeat(np.random.default_rng(0).random((50, 1)) < 0.1, 4, axis=0)
    assert is_serial(1.0 * spells) and is_serial(-1.0 * spells)
    series = np.random.default_rng(1).normal(size=(40, 1)).repeat(5, 0)
    problem = jaxcc.Problem([1], jaxcc.supply_covers_demand(series, epsilon=0.1, theta=0))
    assert jaxcc.calibrate(problem, method="cvar").result.held_out.blocked


def test_theta_is_refined_between_the_last_two_radii():
    samples = np.random.default_rng(2).normal(size=(150, 2))
    problem = jaxcc.Problem([1, 2], jaxcc.supply_covers_demand(samples, epsilon=0.1, theta=0))
    found = jaxcc.calibrate(problem, method="bonferroni")
    radii, passes = found.thetas[:, 0], found.violation_bound[:, 0] <= 0.1
    first = passes.argmax()
    assert len(radii) == 15 and (np.diff(radii) > 0).all() and found.theta == radii[first]
    assert 0.75 * found.theta < radii[first - 1]
    assert len(jaxcc.calibrate(problem, [0, 1], method="bonferroni").thetas) == 2
