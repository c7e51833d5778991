"""The certificate and the closed forms with a support, against programs in CVXPY and by hand."""

import math
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from jaxcc import risk
from jaxcc.certificate.boxed import enclose
from tests import literal
from tests.problems import boxed_problem, capped_reserves, restate
from tests.support import approx


@settings(max_examples=16)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["joint", "joint_A"]),
    st.sampled_from([1, 1.5, 2, 3, np.inf]),
)
def test_distances_are_those_of_the_projection(seed, kind, norm):
    problem = boxed_problem(seed, kind, norm, size=6)
    chance, x = problem.chance[0], np.random.default_rng(seed).uniform(0, 1.5, 4)
    wanted = np.array([literal.distance_in_support(chance, x, own) for own in chance.samples])
    assert np.asarray(risk.distances(chance, x)) == approx(wanted, abs=1e-5, rel=1e-5)
    certificate = jaxcc.certify(problem, x)
    assert certificate.max_radius[0] == approx(literal.smallest_sum(wanted, 1.5) / 6, abs=1e-5)
    if np.isfinite(wanted).all():
        values, unit = enclose(chance, x).settle(np.arange(6))
        assert [max(float(own * unit), 0) for own in values] == approx(wanted, abs=1e-5, rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, np.inf]))
def test_the_worst_distribution_stays_in_the_box_and_the_ball(seed, norm):
    problem = boxed_problem(seed, "joint_A", norm)
    chance, x = problem.chance[0], np.random.default_rng(seed).uniform(0, 1, 4)
    certificate = jaxcc.certify(problem, x)
    points, masses = certificate.worst_case_distribution()
    assert (chance.support[0] <= points).all() and (points <= chance.support[1]).all()
    moves = np.linalg.norm(points[:12] - chance.samples, norm, axis=1)
    assert moves @ masses[:12] <= chance.theta * (1 + 1e-9)
    plain = restate(problem, chance=restate(chance, samples=points, theta=0))
    probability = masses[jaxcc.certify(plain, x).unsafe_samples()].sum()
    assert probability == approx(certificate.violation_probability[0], abs=1e-9)
    assert probability == approx(risk.violation_probability(chance, x), abs=1e-6)


@pytest.mark.parametrize(
    ("norm", "b", "room", "b0", "distance"),
    [(1, [3, 1], 1, 5, 3), (2, [3, 1], 5, 27, 13), (np.inf, [3, 1], 1, 7, 4)],
)
def test_the_verdict_is_exact_to_the_last_bit(norm, b, room, b0, distance):
    def is_safe(theta):
        support = [-room, -np.inf], np.inf
        risks = {"epsilon": 0.5, "theta": theta, "norm": norm, "support": support}
        chance = jaxcc.ChanceConstraint(np.zeros((2, 2)), a=[0], b=b, b0=b0, **risks)
        return bool(jaxcc.certify(jaxcc.Problem([1], chance), [0]))

    assert is_safe(distance / 2) and not is_safe(math.nextafter(distance / 2, np.inf))


def test_buying_the_whole_forecast_is_safe_only_if_ties_are():
    lenient, strict = (capped_reserves(0, theta=5, strict=own) for own in (False, True))
    certificate = jaxcc.certify(lenient, lenient.upper)
    assert certificate and certificate.violation_probability[0] == 0
    assert certificate.max_radius[0] == risk.max_radius(lenient.chance[0], lenient.upper) == np.inf
    assert not jaxcc.certify(lenient, np.nextafter(lenient.upper, 0))
    assert not jaxcc.certify(strict, strict.upper)
    result = jaxcc.solve(strict)
    assert result.x is None and "strict=False" in result.message


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_value_at_risk_is_where_one_condition_becomes_safe(norm, x64_on):
    chance = boxed_problem(3, "joint", norm, theta=0.1).chance[0]
    etas = np.asarray(risk.worst_case_var(chance, 0.25))
    assert (etas < risk.worst_case_var(restate(chance, support=None), 0.25) - 1e-3).any()
    for b, eta in zip(chance.b, etas, strict=True):
        alone = jaxcc.Problem([1], restate(chance, a=[-1], b=b, b0=0))
        assert jaxcc.certify(alone, [eta + 1e-9]) and not jaxcc.certify(alone, [eta - 1e-9])

    def total(theta):
        return risk.worst_case_var(restate(chance, theta=theta), 0.25).sum()

    assert jax.grad(total)(0.02) == approx((total(0.020001) - total(0.019999)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("support", "message"),
    [
        ((0, 1.5), r"samples\[1, 1\] is 2.0, outside the support from 0.0 to 1.5"),
        ((3, 0), "outside the support"),
        ((np.nan, 5), "NaN"),
        (5, "expected a pair"),
        ((0, 1, 5), "expected a pair"),
        ((0, [5, 5, 5]), r"upper side of support has shape \(3,\)"),
    ],
)
def test_a_bad_support_is_named(support, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.supply_covers_demand([[1, 1], [1, 2]], epsilon=0.1, theta=0, support=support)


def test_labelled_sides_follow_the_columns():
    demand = pd.DataFrame({"north": [1.0, 2], "south": [5.0, 6]})
    given = {"epsilon": 0.1, "theta": 0, "support": (None, pd.Series({"south": 7, "north": 3}))}
    chance = jaxcc.supply_covers_demand(demand, names=["south", "north"], **given)
    assert np.array(chance.support).tolist() == [[-np.inf, -np.inf], [7, 3]]
    assert jaxcc.return_meets_target(demand, **given).support[1].tolist() == [3, 7]


def test_a_support_is_kept_in_pickles_and_may_be_replaced():
    problem = pickle.loads(pickle.dumps(capped_reserves(0, theta=5)))
    assert jaxcc.certify(problem, problem.upper)
    wider = eqx.tree_at(lambda own: own.chance[0].support, problem, (-9, 9))
    assert not jaxcc.certify(wider, problem.upper)
    with pytest.raises(ValueError, match="no closed form"):
        risk.worst_case_cvar(problem.chance[0], problem.upper)
