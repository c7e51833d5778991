"""The solver for dense programs gives the literal program's values, claims and derivatives."""

import threading

import jax
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import families, heuristics
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.engine import Engine
from jaxcc.engine.solvers import dense
from jaxcc.engine.solvers.choice import Use, suits_dense
from jaxcc.interior import method
from jaxcc.runtime.threads import one_blas_thread
from tests import literal
from tests.problems import KINDS, NORMS, random_problem, restate, with_quadratic
from tests.support import approx, program_for


def always_dense():
    return heuristics.using(suits_dense=lambda _, use: use.tangents is None and not use.branching)


@pytest.fixture
def steps(monkeypatch):
    """The number of steps of each run of the interior-point method."""
    found, solve = [], method.solve

    def counted(form, first):
        state = solve(form, first)
        found.append(int(state.steps))
        return state

    monkeypatch.setattr(dense.method, "solve", counted)
    return found


def portfolio(assets=64, size=400, limit=0.4, **risk):
    spec = families.markowitz(assets, size, limit)
    return families.build(spec | {"chance": spec["chance"] | risk})


small = st.builds(
    random_problem,
    seed=st.integers(0, 9999),
    kind=st.sampled_from(KINDS),
    norm=st.sampled_from(NORMS[:3]),
    size=st.sampled_from([8, 300]),
    theta=st.sampled_from([None, 0.0]),
)


@settings(max_examples=25)
@given(small, st.booleans())
def test_every_shape_of_program(problem, curved):
    problem = with_quadratic(problem, "dense") if curved else problem
    with always_dense():
        found = [layer(throw=False)(problem) for layer in (CVaRLayer, BonferroniLayer)]
        violation = AlsoXLayer(throw=False)(problem, 0.0)
    expected = literal.cvar(problem), literal.bonferroni(problem), literal.also_x(problem, 0.0)[0]
    for solution, value in zip((*found, violation), expected, strict=True):
        blocked = solution.status == LayerStatus.infeasible
        assert (np.inf if blocked else solution.value) == approx(value, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(("theta", "norm"), [(0.0, 2), (0.01, 1), (0.002, 2), (0.001, np.inf)])
def test_a_portfolio_is_solved_densely_and_certified(theta, norm, steps):
    problem = portfolio(theta=theta, norm=norm)
    result = jaxcc.solve(problem, "cvar")
    assert steps and not result.stats["retries"] and result.certificate
    assert result.value == approx(literal.cvar(problem), rel=1e-7)
    assert result.value > result.lower_bound + 1e-4


def test_several_conditions_with_free_variables(steps):
    rng = np.random.default_rng(0)
    A = np.stack([np.diag(rng.uniform(0.5, 1.5, 40)) for _ in range(3)])
    samples = 1 + rng.normal(size=(3400, 40))
    chance = jaxcc.ChanceConstraint(samples, A=A, b0=np.ones(3), epsilon=0.05, theta=0.0)
    problem = jaxcc.Problem(-rng.uniform(0.9, 1.1, 40), chance)
    result = jaxcc.solve(problem, "cvar")
    assert steps and not result.stats["retries"]
    with heuristics.using(long_rows=heuristics.NEVER):
        assert result.value == approx(jaxcc.solve(problem, "cvar").value, rel=1e-8)


def test_claims_of_infeasible_and_unbounded(steps):
    assert CVaRLayer(throw=False)(portfolio(limit=0.01)).status == LayerStatus.infeasible
    problem = portfolio(128, 1100)
    always_gains = restate(problem.chance[0], samples=np.abs(problem.chance[0].samples))
    endless = jaxcc.Problem(-np.ones(128), always_gains, lower=0.0)
    before = len(steps)
    assert CVaRLayer(throw=False)(endless).status == LayerStatus.unbounded
    assert 0 < before < len(steps)


@pytest.mark.parametrize("theta", [0.0, 0.002])
def test_derivatives_equal_finite_differences(theta, steps, x64_on):
    problem, rng = portfolio(theta=theta), np.random.default_rng(1)
    (chance,), target = problem.chance, rng.normal(size=64)
    of_samples, of_cost = rng.normal(size=chance.samples.shape), rng.normal(size=64)

    def loss(step):
        moved = restate(chance, samples=chance.samples + step * of_samples)
        return (
            CVaRLayer()(restate(problem, chance=moved, cost=problem.cost + step * of_cost)).x
            @ target
        )

    assert jax.grad(loss)(0.0) == approx((loss(1e-7) - loss(-1e-7)) / 2e-7, rel=1e-5)
    assert steps


def test_a_nearby_program_starts_warm(steps):
    program, engine = program_for(CVaRLayer(), portfolio(128, 2000, 0.45)), Engine()
    engine.solve(program)
    moved, cold_steps = program.with_clearance([np.array([1e-3])]), sum(steps)
    warm = engine.solve(moved)
    assert sum(steps) - cold_steps < 0.6 * cold_steps
    assert warm.x == approx(Engine().solve(moved).x, abs=1e-6)


def test_the_shape_decides():
    def chosen(spec, **use):
        return suits_dense(program_for(CVaRLayer(), families.build(spec)), Use(**use))

    long_rows = families.knapsack(3000, 0)
    assert chosen(long_rows) and not chosen(long_rows, repeated=True)
    assert not chosen(long_rows, branching=True) and not chosen(families.knapsack(300, 0))
    assert chosen(families.individual(200, 100)) and not chosen(families.individual(200, 20))
    assert not chosen(families.transport(1000)) and not chosen(families.dispatch(1000))


def test_blas_gets_its_threads_back_after_overlapping_solves():
    def counts():
        found = threadpoolctl.threadpool_info()
        return [own["num_threads"] for own in found if own["user_api"] == "blas"]

    entered, left = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            left.wait()

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = counts(), threading.Thread(target=other)
        assert 2 in before
        with one_blas_thread():
            thread.start()
            entered.wait()
            during = counts()
        left.set()
        thread.join()
        assert sum(during) < sum(before) and counts() == before
