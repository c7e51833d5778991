"""`solve`, `tune` and `compare`: what comes back is certified, and its status is true."""

import io
import sys

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcc
from benchmarks import families
from jaxcc import AlsoXLayer, BonferroniLayer, ChanceConstraint, CVaRLayer, Problem
from tests import literal
from tests.problems import AWKWARD, KINDS, NORMS, awkward_problem, example, random_problem
from tests.support import approx

APPROXIMATIONS = ("cvar", "bonferroni", "also_x", "also_x_sharp")
METHODS = (*APPROXIMATIONS, "slopes", "auto", "exact")
WIND = families.build(families.wind(100, 0))


@given(
    st.builds(
        awkward_problem,
        seed=st.integers(0, 999),
        kind=st.sampled_from(KINDS),
        data=st.sampled_from(AWKWARD),
        size=st.sampled_from([3, 40]),
        epsilon=st.sampled_from([0.1, 0.29]),
        norm=st.sampled_from(NORMS),
        theta=st.sampled_from([None, 0.0]),
    )
)
def test_every_decision_passes_theorem_1_in_rationals(problem):
    results = {method: jaxcc.solve(problem, method) for method in APPROXIMATIONS}
    for result in results.values():
        if result.x is not None:
            assert literal.passes(problem, result.x)
            assert result.lower_bound <= result.value == problem.cost @ result.x
    expected = literal.cvar(problem)
    if expected < np.inf:
        assert results["cvar"].value == approx(expected, rel=1e-6)
        assert results["also_x_sharp"].value <= results["cvar"].value


@pytest.mark.parametrize("method", METHODS)
def test_the_x64_flag_changes_nothing(method, request):
    problem = example(2) if method == "also_x" else example(4)
    narrow = jaxcc.solve(problem, method)
    request.getfixturevalue("x64_on")
    wide = jaxcc.solve(problem, method)
    assert narrow.x.dtype == np.float64 and literal.passes(problem, narrow.x)
    np.testing.assert_array_equal(narrow.x, wide.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("A", [None, [[0.1], [0]]])
def test_infeasible_and_unbounded_get_no_numbers(method, A):
    chance = ChanceConstraint(
        np.linspace(-1, 1, 20), a=[-1, 0], b=[1], A=A, epsilon=0.2, theta=0.01
    )
    for cost, options, status in [
        ([1, 0], {"A_ub": [[0, 0]], "b_ub": [-1]}, "infeasible"),
        (
            [1, 0],
            {"lower": -1, "upper": 0},
            "infeasible" if A is None or method in ("slopes", "auto", "exact") else "not_found",
        ),
        ([1, 1], {}, "unbounded"),
    ]:
        result = jaxcc.solve(Problem(cost, chance, **options), method)
        assert (result.status, result.x, result.value, result.certificate) == (
            status,
            None,
            None,
            None,
        )


@pytest.mark.parametrize("method", ["cvar", "bonferroni", "auto", "exact"])
def test_a_margin_of_zero_is_not_enough(method):
    returns = np.random.default_rng(0).uniform(0.5, 1.5, (12, 2))
    homogeneous = ChanceConstraint(returns, A=-np.eye(2), epsilon=0.2, theta=0.01, norm=1)
    certain = ChanceConstraint(returns, a=[-1, -1], epsilon=0.2, theta=0.01)
    for chance in (homogeneous, certain):
        result = jaxcc.solve(Problem([1, 1], chance, lower=0, upper=1), method)
        assert 0 < result.value < 1e-6 and literal.is_safe(
            result.certificate._problem.chance[0], result.x
        )
        assert jaxcc.solve(Problem([1, 1], chance, lower=0, upper=0), method).x is None


def test_a_result_cannot_hold_an_uncertified_x():
    certificate = jaxcc.certify(example(4), [1.0])
    with pytest.raises(ValueError, match="not certified"):
        jaxcc.Result(np.ones(1), -1.0, jaxcc.Status.certified, "cvar", certificate, -1.0)


def test_tuning_recovers_example_1():
    assert jaxcc.solve(example(1), "bonferroni").status == "not_found"
    result = jaxcc.tune(BonferroniLayer(), example(1))
    assert result.value == 0.2 and not result.history[0].accepted
    assert result.layer(example(1)).value == 0.2


@pytest.mark.parametrize(
    ("layer", "best"),
    [(CVaRLayer(), -0.9857), (BonferroniLayer(), -0.9856), (BonferroniLayer([1, 99]), -0.9856)],
)
def test_tuning_example_4(layer, best):
    result = jaxcc.tune(layer, example(4))
    assert result.value == approx(best, abs=5e-4)
    assert len(result.history) < 150


@pytest.mark.parametrize("optimizer", [optax.sgd(1e4), optax.sgd(-1.0), optax.lbfgs()])
def test_tuning_is_never_worse_than_its_start(optimizer):
    assert (
        jaxcc.tune(CVaRLayer(), WIND, optimizer=optimizer, steps=10).value
        <= jaxcc.solve(WIND, "cvar").value
    )


def test_tuning_gains_with_A_and_keeps_the_slopes():
    problem, slopes = random_problem(1, "joint_A"), np.linspace(0.8, 1, 30)
    result = jaxcc.tune(CVaRLayer(slopes=slopes), problem)
    assert result.value < CVaRLayer(slopes=slopes)(problem).value - 1e-3
    np.testing.assert_array_equal(result.layer.slopes, slopes)
    assert result.value == approx(literal.cvar(problem, result.layer.w, slopes), rel=1e-6)


def test_tuning_another_loss():
    start = jaxcc.solve(WIND, "cvar").x[0]
    assert jaxcc.tune(CVaRLayer(), WIND, loss=lambda solution: solution.x[0]).x[0] < 0.95 * start


def test_tuning_also_x():
    problem = families.build(families.wind(100, 1))
    assert jaxcc.tune(AlsoXLayer(), problem).value < jaxcc.solve(problem, "also_x").value - 1e-3


def test_progress_shows_only_on_a_terminal(monkeypatch):
    for terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        jaxcc.tune(CVaRLayer(), example(4), steps=2)
        assert ("tuning" in stream.getvalue()) == terminal


def test_the_bisection_leaves_its_trace():
    result = jaxcc.solve(families.build(families.transport(100, centres=10)), "also_x")
    accepted = [step.value for step in result.history if step.accepted]
    assert min(accepted) == approx(result.value, rel=1e-6)
    assert any(0 < result.value - step.value < 1e-4 for step in result.history if not step.accepted)


@pytest.mark.parametrize("number", [1, 3])
def test_slopes_where_cvar_is_infeasible(number):
    from jaxcc.methods.slopes import SlopeSearch
    from jaxcc.search import Effort

    effort = Effort.from_now()
    search = SlopeSearch(example(number), effort.meter)
    search.start_from(None, effort)
    assert search.decision().value == {1: 0.2, 3: 0}[number]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", KINDS)
def test_auto_beats_the_approximations_and_repeats(kind):
    problem = random_problem(1, kind, 1)
    result = jaxcc.solve(problem)
    assert (
        result.value
        <= min(jaxcc.solve(problem, method).value or np.inf for method in APPROXIMATIONS) + 1e-9
    )
    assert literal.passes(problem, result.x)
    np.testing.assert_array_equal(result.x, jaxcc.solve(problem).x)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_no_time_gives_the_first_decision(method):
    result = jaxcc.solve(WIND, method, time_limit=0)
    assert result.value == approx(jaxcc.solve(WIND, "cvar").value, rel=1e-12)
    assert "time limit" in result.message


def test_compare():
    results = jaxcc.compare(example(1))
    assert [(r.method, r.tuned) for r in results] == [
        (m, t) for m in APPROXIMATIONS for t in (False, True)
    ] + [(m, False) for m in METHODS[4:]]
    assert [r.status for r in results[:4]] == ["not_found"] * 3 + ["optimal"]
    assert "bonferroni, tuned" in str(results)
    named = jaxcc.compare(example(4), ["cvar", "exact"])
    assert named[0].lower_bound == named[1].lower_bound == approx(-(1 - 0.001 / 0.07))


def test_compare_runs_exact_on_every_shape():
    problem = random_problem(0, "joint_A", 1, size=8)
    assert "exact" in [result.method for result in jaxcc.compare(problem, time_limit=0)]
