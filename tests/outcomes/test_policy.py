"""`calibrate_policy`, against distributions whose real rate of failures has a closed form."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm

import jaxcc
from jaxcc.backends.solution import STATUSES
from jaxcc.numerics.rates import betting_bound, chance_of_so_few_runs
from tests import literal
from tests.support import approx

SAMPLES = np.random.default_rng(0).normal(size=(20, 1))


def supply(samples=SAMPLES, upper=np.inf, epsilon=0.1):
    chance = jaxcc.supply_covers_demand(samples, epsilon=epsilon, theta=0.0)
    return jaxcc.Problem(np.ones(samples.shape[-1]), chance, upper=upper)


class Mean(eqx.Module):
    """A user's layer with no solver, which covers the mean demand up to a capacity."""

    def __call__(self, problem):
        (chance,) = problem.chance
        x = jnp.minimum(chance.samples.mean(0) - chance.b0, problem.upper)
        return jaxcc.Solution(x, problem.cost @ x, STATUSES[0], jnp.array(True), jnp.zeros(()))


def real_rate(policy, problem):
    return norm.sf(float(policy(problem).x[0]))


@pytest.mark.parametrize(("size", "proposing"), [(900, 0), (2000, 250)])
def test_the_margin_is_the_order_statistic_of_the_binomial_test(size, proposing):
    outcomes = np.random.default_rng(1).normal(size=size)
    policy = jaxcc.calibrate_policy(jaxcc.CVaRLayer(), supply(), outcomes)
    tested = outcomes[proposing:]
    allowed = int(binom.ppf(0.05, len(tested), 0.1)) - 1
    x = float(policy(supply()).x[0])
    assert 0 < x - np.sort(tested)[-1 - allowed] < 0.07 * SAMPLES.std()
    assert policy.violation == approx(np.mean(outcomes >= x))
    assert binom.cdf(np.sum(tested >= x), len(tested), policy.violation_bound) == approx(0.05)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("batched", [True, False])
def test_the_promise_holds_and_is_not_bought_with_caution(batched):
    rates = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        centres = rng.normal(size=2000) * batched
        problems = jax.vmap(lambda c: supply(c + SAMPLES / 3))(centres) if batched else supply()
        policy = jaxcc.calibrate_policy(Mean(), problems, centres + rng.normal(size=2000))
        rates.append(real_rate(policy, supply(SAMPLES / 3 if batched else SAMPLES)))
    assert np.sum(np.array(rates) > 0.1) <= binom.ppf(0.99, 60, 0.05) and np.mean(rates) > 0.08


@pytest.mark.mostly_slow
@pytest.mark.parametrize("elastic", [True, False])
def test_capacities_hold_and_members_count_by_what_they_do(elastic):
    rng = np.random.default_rng(2)
    capacities = np.where(np.arange(80) % 40 == 7, 0.5, 3.5)
    problems, outcomes = jax.vmap(lambda c: supply(upper=c))(capacities), rng.normal(size=80)
    layer = jaxcc.CVaRLayer(elastic=elastic, throw=False)
    policy = jaxcc.calibrate_policy(layer, problems, outcomes, epsilon=0.2)
    found = jax.vmap(policy)(problems)
    assert (np.asarray(found.ok) == (elastic | (capacities > 1))).all()
    assert not (found.x[:, 0] > capacities + 1e-6).any()
    assert policy.violation == approx(np.mean(~(outcomes < found.x[:, 0])))
    assert policy.violation < policy.violation_bound <= 0.2


def test_a_layer_that_raises_is_tried_member_by_member():
    class Own(eqx.Module):
        def __call__(self, problem):
            return jaxcc.CVaRLayer()(problem)

    outcomes = np.random.default_rng(3).normal(size=200)
    found = [
        jaxcc.calibrate_policy(layer, supply(upper=3), outcomes).margin
        for layer in (Own(), jaxcc.CVaRLayer())
    ]
    assert found[0] == found[1]


def test_with_A_the_margin_is_in_the_decisions_own_spread():
    rng = np.random.default_rng(4)
    spreads, loss = np.array([1.0, 2.0, 3.0]), np.eye(4)[3]
    chance = jaxcc.ChanceConstraint(
        spreads * rng.normal(size=(40, 3)), a=-loss, A=-np.eye(4, 3), epsilon=0.1, theta=0.0
    )
    problem = jaxcc.Problem(loss, chance, lower=[0, 0, 0, -9], A_eq=[1 - loss], b_eq=[1])
    policy = jaxcc.calibrate_policy(
        jaxcc.CVaRLayer(), problem, spreads * rng.normal(size=(2000, 3))
    )
    plain, x = np.asarray(jaxcc.CVaRLayer()(problem).x), np.asarray(policy(problem).x)
    assert x[3] - plain[3] == approx(
        float(policy.margin) * (chance.samples @ plain[:3]).std(), rel=1e-3
    )
    assert 0.07 < norm.sf(x[3] / np.linalg.norm(spreads * x[:3])) < 0.1


def test_each_of_several_constraints_meets_its_own_epsilon():
    rng = np.random.default_rng(5)
    chances = [
        jaxcc.ChanceConstraint(SAMPLES, a=-row, b=[-1], epsilon=epsilon, theta=0.0)
        for row, epsilon in zip(np.eye(2), (0.1, 0.3), strict=True)
    ]
    problem, outcomes = jaxcc.Problem([1, 1], chances), list(rng.normal(size=(2, 400, 1)))
    policy = jaxcc.calibrate_policy(jaxcc.CVaRLayer(), problem, outcomes)
    assert policy.violation == approx((np.hstack(outcomes) >= policy(problem).x).mean(0))
    assert (policy.violation_bound <= [0.1, 0.3]).all()
    moved = policy.update([np.zeros(9, bool), np.ones(9, bool)])
    assert moved.margin - policy.margin == approx(0.3 * 0.7, rel=1e-5)


def test_padding_does_not_change_the_margins_unit():
    policy = jaxcc.calibrate_policy(jaxcc.CVaRLayer(), supply(), np.zeros(40))
    padded = supply(np.vstack([SAMPLES, np.full((60, 1), -1e4)]), epsilon=0.025)
    assert policy(padded).x == approx(policy(supply()).x, rel=1e-4)


def autoregressive(size, seed):
    from scipy.signal import lfilter

    return lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(seed).normal(size=size))


def test_failures_in_runs_ask_for_a_block():
    outcomes = autoregressive(6030, 0)
    with pytest.warns(UserWarning, match="block"):
        careless = jaxcc.calibrate_policy(Mean(), supply(), outcomes)
    blocked = jaxcc.calibrate_policy(Mean(), supply(), outcomes, block=60)
    assert "in runs" in str(careless) and "runs of 60" in str(blocked)
    assert careless.margin < blocked.margin and real_rate(blocked, supply()) < 0.1


@pytest.mark.parametrize(
    ("outcomes", "options", "cause"),
    [
        (np.zeros(28), {}, "at least 29 are needed"),
        (np.zeros(300), {"block": 10}, "at least 320 are needed"),
        (
            np.where(np.arange(40) < 2, 9, 0),
            {},
            r"2 of 40 outcomes failed. At that rate, at least \d+",
        ),
        (np.full(40, 9), {}, "No margin passes"),
        (np.zeros((40, 2)), {}, r"expected \(B, K\) = \(40, 1\)"),
        (np.full(40, np.nan), {}, "outcomes"),
        (np.zeros(40), {"epsilon": 1}, "epsilon"),
        (np.zeros(40), {"confidence": 95}, "confidence"),
        (np.zeros(40), {"block": 0.5}, "block"),
    ],
)
def test_errors_name_their_cause(outcomes, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxcc.calibrate_policy(Mean(), supply(upper=5), outcomes, **options)


def test_the_fewest_outcomes_pass_and_a_batch_must_match_them():
    assert jaxcc.calibrate_policy(Mean(), supply(), np.zeros(29)).violation == 0
    problems = jax.vmap(lambda c: supply(c + SAMPLES))(np.zeros(29))
    assert jaxcc.calibrate_policy(Mean(), problems, np.zeros(29)).violation_bound <= 0.1
    with pytest.raises(ValueError, match=r"batch shape \(29,\)"):
        jaxcc.calibrate_policy(Mean(), problems, np.zeros(30))


def test_a_policy_is_a_layer(tmp_path):
    outcomes, problem = 2 * np.random.default_rng(6).normal(size=300), supply()
    policy = jaxcc.calibrate_policy(jaxcc.CVaRLayer(), problem, outcomes)
    result = jaxcc.solve(problem, policy)
    assert policy.margin > 0 and literal.passes(problem, result.x)
    assert result.x == approx(policy(problem).x, rel=1e-5)
    assert jaxcc.solve_batch(policy, problem)[0].x == approx(result.x)
    slope = jax.grad(lambda scale: policy(supply(scale * SAMPLES)).value)(1.0)
    assert slope == approx(result.value, rel=1e-4)
    eqx.tree_serialise_leaves(tmp_path / "policy", policy)
    like = jaxcc.calibrate_policy(jaxcc.CVaRLayer(), problem, np.zeros(40))
    for loaded in (
        eqx.tree_deserialise_leaves(tmp_path / "policy", like),
        pickle.loads(pickle.dumps(policy)),
    ):
        assert str(loaded) == str(policy)


def test_updates_hold_the_long_run_rate_on_a_trend():
    policy = jaxcc.calibrate_policy(Mean(), supply(), np.zeros(40))
    outcomes = np.linspace(0, 3, 600)[:, None] + np.random.default_rng(7).normal(size=(600, 10))

    def period(policy, happened):
        failed = happened >= policy(supply()).x[0]
        return policy.update(failed), failed

    last, failed = jax.lax.scan(period, policy, outcomes)
    assert failed.mean() == approx(0.1 + float(last.margin - policy.margin) / (0.3 * 600), rel=1e-4)
    assert failed.mean() < 0.13 and "600 periods" in str(last)


def test_the_betting_bound_covers_the_mean_and_adapts_to_the_variance():
    rng = np.random.default_rng(0)
    coins = [betting_bound(1.0 * (rng.random(200) < 0.1), 0.9) for _ in range(300)]
    assert np.mean(np.array(coins) < 0.1) <= 0.1
    assert 0.1 < betting_bound(np.full(200, 0.1), 0.9) < np.mean(coins) - 0.02


@given(st.lists(st.booleans(), min_size=2, max_size=9))
def test_the_chance_of_few_runs_is_that_of_all_shuffles(marks):
    def runs(row):
        return int(np.sum(np.diff(np.append(0, row)) == 1))

    rows = [row for row in np.ndindex(*[2] * len(marks)) if sum(row) == sum(marks)]
    expected = np.mean([runs(row) <= runs(marks) for row in rows])
    assert float(chance_of_so_few_runs(np.array(marks))) == approx(expected)


def test_labelled_outcomes_are_matched_to_the_conditions():
    rng = np.random.default_rng(0)
    demand = pd.DataFrame(rng.normal([0, 50], size=(130, 2)), columns=["north", "south"])
    problem = jaxcc.Problem([1, 1], jaxcc.supply_covers_demand(demand[:30], epsilon=0.1, theta=0))
    given = demand[30:].to_numpy(), demand[30:][["south", "north"]]
    plain, labelled = (jaxcc.calibrate_policy(jaxcc.CVaRLayer(), problem, own) for own in given)
    assert labelled.margin == plain.margin
