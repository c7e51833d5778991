import numpy as np
import pytest
import scipy.stats

import jaxcc

from .problems import example, random_problem, restate
from .support import approx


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
    assert found.largest_theta == approx(0.04, rel=2e-3) and "too large" in str(found)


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
