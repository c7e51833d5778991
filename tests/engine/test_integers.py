"""Integer decisions, against enumeration of the literal programs."""

import itertools
import pickle
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import families, heuristics
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.engine.integer import decisions, tree
from tests import literal
from tests.backends.test_derivatives import check_every_input, in_both_modes, make_call
from tests.problems import (
    KINDS,
    SQUARES,
    random_problem,
    restate,
    wide_problem,
    with_quadratic,
    without_certain,
)
from tests.support import approx

DEMAND = np.random.default_rng(0).normal([10, 20], 2, (20, 2))
SUPPLY = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0.01)
METHODS = ("cvar", "bonferroni", "also_x", "also_x_sharp", "slopes", "auto", "exact")


def with_integers(problem):
    """The first two decisions are whole, with three values each."""
    integer = np.arange(len(problem.cost)) < 2
    lower, upper = np.where(integer, -1.5, problem.lower), np.where(integer, 1.2, problem.upper)
    return restate(problem, integer=integer, lower=lower, upper=upper)


def mixed(seed, kind, form=None, norm=1, size=12, theta=None, epsilon=None):
    problem = random_problem(seed, kind, norm, size, epsilon, theta)
    return with_integers(with_quadratic(problem, form, seed) if form else problem)


def enumerated(problem, solve):
    def held(values):
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[problem.integer] = upper[problem.integer] = values
        return restate(problem, lower=lower, upper=upper, integer=None)

    bounds = zip(problem.lower[problem.integer], problem.upper[problem.integer], strict=True)
    ranges = [np.arange(np.ceil(low), np.floor(high) + 1) for low, high in bounds]
    return min(solve(held(values)) for values in itertools.product(*ranges))


def is_whole(problem, x):
    return (np.asarray(x)[problem.integer] % 1 == 0).all()


def check_layers(problem):
    least = enumerated(problem, literal.cvar)
    cases = [(CVaRLayer, (), least), (BonferroniLayer, (), enumerated(problem, literal.bonferroni))]
    if least < np.inf:
        budget = least + 0.01
        cases += [
            (AlsoXLayer, [budget], enumerated(problem, lambda p: literal.also_x(p, budget)[0]))
        ]
    for layer, budget, expected in cases:
        found = layer(throw=False)(problem, *budget)
        if expected == np.inf:
            assert found.status == LayerStatus.infeasible
        else:
            assert found.value == approx(expected, rel=1e-5, abs=1e-6) and is_whole(
                problem, found.x
            )


problems = st.builds(
    mixed,
    seed=st.integers(0, 9999),
    kind=st.sampled_from(KINDS),
    form=st.sampled_from([None, None, *SQUARES]),
    norm=st.sampled_from([1, 2, np.inf]),
    size=st.sampled_from([12, 150]),
    theta=st.sampled_from([None, 0.0]),
)


@pytest.mark.slow
@settings(max_examples=12)
@given(problems)
def test_layers(problem):
    check_layers(problem)


@pytest.mark.parametrize(
    ("kind", "form", "norm"),
    [("joint", "diagonal", 1), ("joint_A", "dense", 1), ("several", None, 2)],
)
def test_layers_through_highs_and_scip(kind, form, norm, monkeypatch, set_settings):
    runs, real = [], tree.branch
    set_settings(few_nodes=0)
    monkeypatch.setattr(tree, "branch", lambda *arguments: runs.append(1) or real(*arguments))
    if norm != 2:
        monkeypatch.setitem(sys.modules, "pyscipopt", None)
    check_layers(mixed(2, kind, form, norm))
    assert runs


def test_conditions_are_generated_while_branching():
    with heuristics.using(many_conditions=2):
        for seed in range(3):
            problem = with_integers(without_certain(wide_problem(seed, seed % 2, norm=1)))
            assert CVaRLayer()(problem).value == approx(enumerated(problem, literal.cvar), rel=1e-6)


def check_methods(problem, methods=METHODS):
    best, cvar = enumerated(problem, literal.brute_force), enumerated(problem, literal.cvar)
    for method in methods:
        result = jaxcc.solve(problem, method, tune=method in ("bonferroni", "also_x"))
        assert result.lower_bound <= best + 1e-7 * abs(best)
        assert result.x is None or (
            literal.passes(problem, result.x) and is_whole(problem, result.x)
        )
        if method == "exact":
            assert result.status == "optimal" and result.value == approx(best, rel=2e-6)
        elif method in ("cvar", "also_x_sharp", "slopes", "auto") and cvar < np.inf:
            assert result.value <= cvar + 1e-5 * abs(cvar)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("kind", "form"), [("joint", "diagonal"), ("individual", None)])
def test_every_method(kind, form):
    check_methods(mixed(4, kind, form, size=7, epsilon=0.2))


def test_whole_data_on_the_boundary_is_not_safe():
    chance = jaxcc.supply_covers_demand(np.arange(10.0), epsilon=0.2, theta=0)
    problem = jaxcc.Problem([1], chance, integer=True)
    for method, expected in (("bonferroni", 8), ("auto", 8), ("exact", 8), ("cvar", 9)):
        assert jaxcc.solve(problem, method).x.tolist() == [expected]


def test_a_pure_knapsack_against_every_subset():
    problem = restate(families.build(families.knapsack(20, 0, items=9)), integer=True)
    subsets = sorted(itertools.product([0.0, 1], repeat=9), key=lambda x: problem.cost @ x)
    best = next(problem.cost @ x for x in subsets if jaxcc.certify(problem, x))
    assert jaxcc.solve(problem, "exact").value == approx(best)
    assert jaxcc.solve(problem, "slopes").value == approx(best)


@pytest.mark.mostly_slow
@in_both_modes(("name", "form"), [("cvar", "dense"), ("also_x", None)])
def test_derivatives_hold_the_integers(name, form, x64):
    call = make_call(name, mixed(6, "joint", form, size=30))
    check_every_input((*call[:2], *(np.asarray(budget + 0.01) for budget in call[2:])), 1e-4)


@pytest.mark.mostly_slow
def test_the_second_back_end_agrees(x64_on):
    def value_and_gradient(**options):
        total = jax.value_and_grad(lambda p: CVaRLayer(**options)(p).x @ np.arange(4.0))
        value, gradient = total(mixed(6, "joint"))
        return [value, *gradient.chance[0].b0, *gradient.lower, *gradient.upper]

    assert value_and_gradient(backend="cvxpylayers") == approx(value_and_gradient(), abs=1e-4)


def test_a_fraction_is_never_certified():
    problem = jaxcc.Problem([1, 1], SUPPLY, integer=[True, False])
    assert jaxcc.certify(problem, [30, 30.5])
    refused = jaxcc.certify(problem, [np.nextafter(30, 31), 30.5])
    assert not refused and not refused.in_domain and refused.domain_violation > 0


def test_claims():
    def status(cost=(1, 1), **options):
        problem = jaxcc.Problem(cost, SUPPLY, integer=True, **options)
        return jaxcc.solve(problem, "slopes").status, CVaRLayer(throw=False)(problem).status

    assert status(lower=30.2, upper=30.8) == ("infeasible", LayerStatus.infeasible)
    assert status(upper=40, A_eq=[[2, -2]], b_eq=1) == ("infeasible", LayerStatus.infeasible)
    assert status([-1, 1]) == ("unbounded", LayerStatus.unbounded)
    # The relaxation is unbounded, but no whole point exists.
    assert status([1, -1], A_eq=[[2, 0]], b_eq=61) == ("infeasible", LayerStatus.infeasible)


def test_a_bound_that_is_whole_but_for_rounding():
    problem = jaxcc.Problem([-1, -1], SUPPLY, integer=True, upper=3.3 / 0.1)
    result = jaxcc.solve(problem, "cvar")
    assert problem.upper[0] < 33 and result.status == "optimal" and result.x.tolist() == [33, 33]


def test_a_search_branches_far_less_often_than_it_solves(monkeypatch):
    runs, real = [], decisions.branch_and_bound
    monkeypatch.setattr(decisions, "branch_and_bound", lambda *a: runs.append(1) or real(*a))
    spec = families.transport(60, 3, 6, theta=0.001)
    result = jaxcc.solve(families.build(spec | {"integer": np.arange(18) % 5 == 0}), "slopes")
    assert result.x is not None and 10 * len(runs) < result.stats["rounds"]


@pytest.mark.slow
def test_gap_lets_branching_and_searches_stop():
    problem = restate(families.build(families.knapsack(30, 1, items=30)), integer=True)
    exact, rough = (jaxcc.solve(problem, "exact", gap=gap) for gap in (None, 0.5))
    assert exact.status == "optimal" and rough.status == "certified" and rough.gap <= 0.5
    assert rough.lower_bound <= exact.value <= rough.value
    assert rough.stats["solver_calls"] < exact.stats["solver_calls"]
    for method in ("slopes", "also_x"):
        full, short = (jaxcc.solve(restate(problem, integer=None), method, gap=g) for g in (0, 9))
        assert len(short.history) < len(full.history)


def test_a_search_ends_though_unbounded_integers_never_meet_their_equality():
    row = {"A_eq": [[-0.55255783, 1.41692049]], "b_eq": [-1.44447885]}
    chance = jaxcc.ChanceConstraint(np.arange(9.0), a=[0, -1], b=[-1], epsilon=0.2, theta=0.01)
    problem = jaxcc.Problem([1, 1], chance, lower=0, integer=[True, True], **row)
    with heuristics.using(crawl_seconds=0.07):
        result = jaxcc.solve(problem, "also_x")
    assert result.status == "not_found"


@pytest.mark.parametrize("gap", [-1, np.inf, np.nan, "1%"])
def test_bad_gaps(gap):
    with pytest.raises(ValueError, match="gap is"):
        jaxcc.solve(jaxcc.Problem([1, 1], SUPPLY), gap=gap)


@pytest.mark.parametrize("integer", [[0, 2], [True], [0.5, 1], "yes"])
def test_bad_masks(integer):
    with pytest.raises(ValueError, match="integer"):
        jaxcc.Problem([1, 1], SUPPLY, integer=integer)


def test_the_mask_is_a_constant_that_survives_pytrees_and_pickles():
    problem = jaxcc.Problem([1, 1], SUPPLY, integer=[True, False])
    swapped = eqx.tree_at(lambda p: p.integer, problem, np.array([False, True]))
    assert float(CVaRLayer()(swapped).x[1]) % 1 == 0
    assert jax.tree.structure(pickle.loads(pickle.dumps(problem))) == jax.tree.structure(problem)
    costs = np.array([[1.0, 1], [2, 1]])
    batch = jax.vmap(lambda cost: restate(problem, cost=cost))(costs)
    assert (jax.vmap(CVaRLayer())(batch).x[:, 0] % 1 == 0).all()
    assert all(is_whole(problem, result.x) for result in jaxcc.solve_batch(CVaRLayer(), batch))
