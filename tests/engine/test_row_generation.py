"""Row generation gives the full program's value, on data chosen to upset it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import families, heuristics, peers
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.engine import Engine
from jaxcc.engine.solvers.base import Solver
from tests import literal
from tests.problems import AWKWARD, KINDS, NORMS, awkward_problem, example, random_problem, restate
from tests.support import approx, program_for

awkward = st.builds(
    awkward_problem,
    seed=st.integers(0, 9999),
    kind=st.sampled_from(KINDS),
    data=st.sampled_from(AWKWARD),
    size=st.sampled_from([1, 7, 300, 1500]),
    epsilon=st.sampled_from([1e-3, 0.1, 0.3, 0.9]),
    norm=st.sampled_from(NORMS[:3]),
    theta=st.sampled_from([None, 0.0, 1.0]),
)


def value(solution):
    if solution.status == LayerStatus.infeasible:
        return np.inf
    return float(solution.value)


@settings(max_examples=60)
@given(awkward)
def test_cvar(problem):
    assert value(CVaRLayer(throw=False)(problem)) == approx(literal.cvar(problem), rel=1e-6)


@given(awkward)
def test_bonferroni(problem):
    assert value(BonferroniLayer(throw=False)(problem)) == approx(
        literal.bonferroni(problem), rel=1e-5
    )


@given(awkward, st.booleans(), st.floats(-12, 0))
def test_also_x(problem, sharp, budget):
    expected = literal.also_x(problem, budget, sharp=sharp)[0]
    assert value(AlsoXLayer(sharp=sharp, throw=False)(problem, budget)) == approx(
        expected, rel=1e-6, abs=1e-7
    )


@pytest.mark.parametrize("kind", KINDS[:3])
def test_either_side_of_infeasible(kind):
    problem = random_problem(0, kind, 1, 3000)
    least = float(CVaRLayer()(problem).value)
    for slack, expected in ((1e-7, approx(least, rel=1e-9)), (-1e-7, np.inf)):
        rows = {
            "A_ub": np.vstack([problem.A_ub, problem.cost]),
            "b_ub": [*problem.b_ub, least + slack],
        }
        assert value(CVaRLayer(throw=False)(restate(problem, **rows))) == expected


def test_many_small_cones():
    problem = families.build(families.dispatch(40, units=4, farms=3, lines=6))
    assert CVaRLayer()(problem).value == approx(literal.cvar(problem), rel=1e-7)
    assert BonferroniLayer()(problem).value == approx(literal.bonferroni(problem), rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("data", ["heavy", "integer"])
def test_warm_solves_equal_cold_ones(kind, data):
    problem, rng, engine = (
        awkward_problem(0, kind, data, 900, 0.2),
        np.random.default_rng(0),
        Engine(),
    )
    for spread in (0, 0.05, 0.5, 3, 0.05):
        w = np.exp(spread * rng.normal(size=sum(len(c.b0) for c in problem.chance)))
        layer = CVaRLayer(w, slopes=rng.random(900 * len(problem.chance)) > 0.01, throw=False)
        warm = engine.solve(program_for(layer, problem))
        found = problem.cost @ warm.x if warm.ok else np.inf
        assert found == approx(value(layer(problem)), rel=1e-7)


def work_of_steps(problem, warm, spread=0.1):
    """The counted work of four CVaR solves with new weights, and their costs."""
    rng, engine, work, costs = np.random.default_rng(0), Engine(), 0, []
    engine.solve(program_for(CVaRLayer(), problem))
    for logs in spread * rng.normal(size=(4, len(problem.chance[0].b0))):
        engine = engine if warm else Engine()
        work -= engine.meter.work
        costs.append(problem.cost @ engine.solve(program_for(CVaRLayer(np.exp(logs)), problem)).x)
        work += engine.meter.work
    return work, costs


def test_new_weights_on_a_long_tail_take_less_work_warm():
    problem = families.build(families.transport(3000))
    (warm, costs), (cold, expected) = (work_of_steps(problem, warm) for warm in (True, False))
    assert costs == approx(expected, rel=1e-8) and warm < cold / 2


def test_new_weights_take_less_work_by_the_primal_method():
    problem = families.build(families.transport(1000))
    primal, costs = work_of_steps(problem, warm=True)
    with heuristics.using(note_new_weights=lambda _: None):
        dual, expected = work_of_steps(problem, warm=True)
    assert costs == approx(expected, rel=1e-8) and primal < dual


def test_a_run_of_warm_solves_keeps_all_its_digits():
    spec = families.transport(10_000)
    problem, there, back = families.build(spec), Engine(), Engine()
    programs = [program_for(CVaRLayer(peers.weights(spec, k)), problem) for k in range(30)]
    forwards = [there.solve(program).x for program in programs]
    backwards = [back.solve(program).x for program in programs[::-1]]
    assert np.abs(np.subtract(forwards, backwards[::-1])).max() < 1e-11


@pytest.mark.parametrize("share", [0.999, 1.001, 1.01])
def test_a_long_tail_near_its_largest_radius_gets_few_rows(share, monkeypatch):
    def at(theta):
        return restate(problem, chance=restate(problem.chance[0], theta=theta))

    problem, heights, solve = families.build(families.transport(10_000)), [], Solver.propose
    # The shortfall is in units of CVaR, which θ raises by θ/ε.
    largest = 1 - CVaRLayer(elastic=True)(at(1.0)).shortfall * problem.chance[0].epsilon
    monkeypatch.setattr(
        Solver, "propose", lambda self, *a: heights.append(len(self.sides)) or solve(self, *a)
    )
    status = CVaRLayer(throw=False)(at(share * largest)).status
    assert status == (LayerStatus.successful if share < 1 else LayerStatus.infeasible)
    assert max(heights) < 5000


def whole_number_demand():
    spec = families.transport(50_000, centres=10)
    spec["chance"]["samples"] = np.round(3 * spec["chance"]["samples"]) / 3
    return families.build(spec)


@pytest.mark.parametrize(
    "make",
    [
        lambda: families.build(families.transport(50_000, centres=10)),
        lambda: families.build(families.individual(50_000, assets=10)),
        lambda: example(4, 100_000),
        whole_number_demand,
    ],
)
def test_a_large_problem_gets_few_rows_and_a_tight_constraint(make, monkeypatch):
    problem, heights, solve = make(), [], Solver.propose
    monkeypatch.setattr(
        Solver,
        "propose",
        lambda self, *a, **k: heights.append(len(self.sides)) or solve(self, *a, **k),
    )
    result = jaxcc.solve(problem, "cvar")
    assert max(heights) < 3000
    assert jaxcc.risk.worst_case_cvar(problem.chance[0], result.x) == approx(0, abs=1e-8)


EAGER = {
    "dense_sums": 8,
    **{"subsample": 2, "long_tail": 2, "long_tail_with_A": 2},
    **{"long_tail_per_condition": 0, "aggregate_from": 1, "coarse_from": 1, "many_cones": 1},
    **{"round_rows": 2, "round_share": 0.5, "seed_rows_per_freedom": 0},
    **{"cache_chunk": 64, "threads_from": 0, "memory_chunk": 256, "probes": 3},
    **{"restarts": 20, "far_from_zero": 0, "unwatched_seconds": 0},
    **{"simplex_tolerance": 1e-6, "interior_tolerance": 1e-7, "balancing_sweeps": 0},
}
NONE = {name: value for each in heuristics.CONVEX.values() for name, value in each.items()}


@settings(max_examples=20)
@given(awkward, st.sampled_from([CVaRLayer, BonferroniLayer, AlsoXLayer]))
def test_very_different_heuristics_give_the_same_optima(problem, kind):
    arguments = problem, *[-3.0] * (kind is AlsoXLayer)
    expected = value(kind(throw=False)(*arguments))
    for changes in (EAGER, NONE):
        with heuristics.using(**changes):
            assert value(kind(throw=False)(*arguments)) == approx(expected, rel=1e-6, abs=1e-7)


@settings(max_examples=12)
@given(awkward, st.sampled_from([1, 4]), st.sampled_from([-1, 5]))
def test_screening_changes_no_decision_and_no_bound(problem, thinning, deviations):
    expected = jaxcc.solve(problem, "cvar")
    screening = {"subsample": thinning, "screen_deviations": deviations}
    with heuristics.using(very_many_samples=100, quantile_probes=12, **screening):
        found = jaxcc.solve(problem, "cvar")
    assert found.status == expected.status
    assert found.lower_bound == approx(expected.lower_bound, rel=1e-7)
    assert found.x is None or found.value == approx(expected.value, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("deviations", [0, 5])
def test_screening_leaves_most_samples_out(deviations, monkeypatch):
    problem, sizes, solve = families.build(families.wind(20_000, 0)), [], Engine.solve
    expected = jaxcc.solve(problem, "cvar").value

    def watched(engine, program, **options):
        sizes.extend(len(block.samples) for block in program.blocks if block.kind == "joint")
        return solve(engine, program, **options)

    monkeypatch.setattr(Engine, "solve", watched)
    with heuristics.using(very_many_samples=100, screen_deviations=deviations):
        assert jaxcc.solve(problem, "cvar").value == approx(expected, rel=1e-9)
    assert 2000 < max(sizes) < 10_000


def test_heuristics_do_change_the_work():
    problem, rounds = random_problem(0, "joint", size=1500), set()
    for changes in ({}, EAGER, NONE):
        with heuristics.using(**changes):
            rounds.add(jaxcc.solve(problem, "cvar").stats["rounds"])
    assert len(rounds) == 3
