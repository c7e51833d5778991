"""Quadratic costs, against the literal programs and finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import heuristics
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.numerics import square_root
from jaxcc.numerics.quadratic import is_semidefinite, symmetric
from tests import literal
from tests.backends.test_derivatives import check_every_input, in_both_modes, make_call
from tests.problems import KINDS, NORMS, SQUARES, random_problem, restate, with_quadratic
from tests.support import approx

SUPPLY = jaxcc.supply_covers_demand(np.arange(20.0).reshape(10, 2), epsilon=0.1, theta=0.01)


def curved(seed, kind, form, norm=2, size=30, theta=None):
    return with_quadratic(random_problem(seed, kind, norm, size, theta=theta), form, seed)


def cost(problem, x):
    matrix = problem.quadratic
    return problem.cost @ x + x @ (matrix * x if matrix.ndim == 1 else matrix @ x) / 2


problems = st.builds(
    curved,
    seed=st.integers(0, 9999),
    kind=st.sampled_from(KINDS),
    form=st.sampled_from(SQUARES),
    norm=st.sampled_from(NORMS[:3]),
    size=st.sampled_from([12, 400]),
    theta=st.sampled_from([None, 0.0]),
)


def check_layers(problem):
    least = literal.cvar(problem)
    for layer, expected in ((CVaRLayer, least), (BonferroniLayer, literal.bonferroni(problem))):
        found = layer(throw=False)(problem)
        assert (found.value if found.ok else np.inf) == approx(expected, rel=1e-6, abs=1e-7)
        assert not found.ok or found.value == approx(cost(problem, np.asarray(found.x)))
    if least < np.inf:
        expected = literal.also_x(problem, least + 0.01)[0]
        found = AlsoXLayer()(problem, least + 0.01)
        assert found.value == approx(expected, rel=1e-5, abs=1e-6)
        assert cost(problem, np.asarray(found.x)) <= least + 0.01 + 1e-6


@given(problems)
def test_layers(problem):
    check_layers(problem)


@settings(max_examples=10)
@given(st.integers(0, 9999), st.sampled_from(KINDS))
def test_tangents_give_the_same_values(seed, kind):
    with heuristics.using(large_core=0):
        check_layers(curved(seed, kind, "diagonal", 1))


@pytest.mark.mostly_slow
@in_both_modes(
    ("name", "kind", "form"),
    [
        ("cvar", "joint", "dense"),
        ("bonferroni", "several", "diagonal"),
        ("also_x", "joint", "dense"),
        ("sharp", "individual", "sparse"),
    ],
)
def test_derivatives_in_every_input(name, kind, form, x64):
    problem = curved(6, kind, form)
    if form == "diagonal":
        problem = restate(problem, quadratic=problem.quadratic + 0.05)
    check_every_input(make_call(name, problem), 1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["cvar", "also_x"])
def test_the_second_back_end_agrees(name, x64_on):
    def value_and_gradient(**options):
        layer, problem, *budget = make_call(name, curved(6, "joint", "dense"), **options)
        total = jax.value_and_grad(lambda p: layer(p, *budget).x @ np.arange(4.0))
        value, gradient = total(problem)
        return [value, *gradient.cost, *gradient.quadratic.ravel()]

    assert value_and_gradient(backend="cvxpylayers") == approx(value_and_gradient(), abs=2e-3)


def check_methods(problem):
    best = literal.brute_force(problem)
    for result in jaxcc.compare(problem):
        assert result.lower_bound <= best + 1e-7 * abs(best)
        if result.x is not None:
            assert literal.passes(problem, result.x)
            assert result.value == approx(cost(problem, result.x), rel=1e-12)
        if result.method in ("exact", "auto"):
            assert result.value == approx(best, rel=2e-6) and result.status == "optimal"


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("kind", "form"), [("joint", "singular"), ("individual", "diagonal")])
def test_every_method_against_brute_force(kind, form):
    check_methods(with_quadratic(random_problem(3, kind, 1, 9, epsilon=0.25), form))


@pytest.mark.parametrize("form", [np.array, np.diag, lambda d: scipy.sparse.diags_array(d)])
def test_an_optimum_inside_everything_has_a_closed_form(form):
    result = jaxcc.solve(jaxcc.Problem([-90, -300], SUPPLY, quadratic=form([3.0, 7.0])), "cvar")
    assert result.status == "optimal" and result.x == approx([30, 300 / 7], rel=1e-10)


def test_only_a_direction_without_curvature_is_unbounded():
    tied = [[1, -1], [-1, 1]]
    assert jaxcc.solve(jaxcc.Problem([-1, 0], SUPPLY, quadratic=tied)).status == "unbounded"
    assert jaxcc.solve(jaxcc.Problem([-1, 0], SUPPLY, quadratic=[0, 1])).status == "unbounded"
    bounded = jaxcc.solve(jaxcc.Problem([-1, 1], SUPPLY, quadratic=tied), "cvar")
    assert bounded.status == "optimal" and bounded.value == approx(-0.5)


@pytest.mark.parametrize(
    ("quadratic", "words"),
    [
        ([1, -1e-9], "positive semidefinite"),
        ([[1, 2], [2, 1]], "positive semidefinite"),
        ([[1, 5], [0, 1]], "positive semidefinite"),
        ([[0, 1e-3], [1e-3, 1e9]], "positive semidefinite"),
        ([[1e12, 1 + 1e-4], [1 + 1e-4, 1e-12]], "positive semidefinite"),
        (scipy.sparse.csr_array([[1.0, 2], [2, 1]]), "positive semidefinite"),
        ([1, np.nan], "quadratic.1. is NaN"),
        (np.eye(3), r"quadratic has shape \(3, 3\)"),
    ],
)
def test_bad_matrices(quadratic, words):
    with pytest.raises(ValueError, match=words):
        jaxcc.Problem([1, 1], SUPPLY, quadratic=quadratic)


def test_a_traced_matrix_that_is_not_semidefinite_is_invalid():
    def status(matrix):
        return CVaRLayer(throw=False)(jaxcc.Problem([1, 1], SUPPLY, quadratic=matrix)).status

    assert jax.jit(status)(np.array([[1.0, 2], [2, 1]])) == LayerStatus.invalid


@given(st.integers(0, 999), st.sampled_from([3, 40]), st.sampled_from([0.03, 1]))
def test_semidefinite_matrices_of_any_rank_and_units(seed, length, density):
    rng = np.random.default_rng(seed)
    root = scipy.sparse.random_array((rng.integers(1, length), length), density=density, rng=rng)
    root = root.toarray() * 10.0 ** rng.integers(-6, 6, length)
    matrix, sizes = root.T @ root, np.linalg.norm(root, axis=0)
    assert is_semidefinite(matrix) and is_semidefinite(matrix.astype(np.float32))
    if matrix.any():
        found = square_root(symmetric(matrix)).toarray()
        assert (np.abs(found.T @ found - matrix) <= 1e-12 * np.outer(sizes, sizes)).all()
        assert (
            not is_semidefinite(matrix - 1e-4 * np.diag(sizes**2))
            or sizes.min() < 1e-6 * sizes.max()
        )


def least_variance(returns, covariance):
    chance = jaxcc.return_meets_target(returns, target=-0.02, epsilon=0.1, theta=1e-4)
    whole = {"A_eq": np.ones((1, len(covariance))), "b_eq": [1]}
    return jaxcc.Problem(np.zeros(len(covariance)), chance, quadratic=covariance, lower=0, **whole)


RETURNS = np.random.default_rng(1).normal(0.001, 0.01, (60, 12))
WITH_CASH = np.column_stack([RETURNS[:, :4], np.full(60, 3e-4)])


@pytest.mark.parametrize(
    "covariance",
    [
        np.cov(WITH_CASH.T),
        np.cov(WITH_CASH.T.astype(np.float32), dtype=np.float32),
        np.cov(WITH_CASH.T) - np.diag([0, 0, 0, 0, 1e-22]),
        WITH_CASH.var(0) - [0, 0, 0, 0, 1e-22],
    ],
    ids=["float64", "float32", "negative", "diagonal"],
)
def test_a_cash_columns_variance_is_noise(covariance):
    problem = least_variance(WITH_CASH, covariance)
    result = jaxcc.solve(problem, "cvar")
    assert result.value - result.lower_bound < 1e-15 and result.x[-1] == approx(1, abs=1e-5)
    assert CVaRLayer()(problem).x[-1] == approx(1, abs=1e-5)


def test_a_rounded_covariance_keeps_its_value_and_its_bound():
    exact = np.cov(RETURNS[:8].T)
    assert np.linalg.eigvalsh(exact.round(11))[0] < -1e-12
    found, expected = (
        jaxcc.solve(least_variance(RETURNS, c), "cvar") for c in (exact.round(11), exact)
    )
    assert found.value == approx(expected.value, abs=1e-10)
    assert found.lower_bound == approx(expected.lower_bound, abs=1e-10)


def test_a_singular_float32_matrix_solves():
    problem = curved(1, "joint", "singular")
    rounded = restate(problem, quadratic=problem.quadratic.astype(np.float32))
    assert jaxcc.solve(rounded, "cvar").value == approx(literal.cvar(problem), rel=1e-5)


@pytest.mark.parametrize("form", [lambda d: d, jax.numpy.diag], ids=["diagonal", "matrix"])
def test_a_batch_as_long_as_x(form):
    diagonals = np.array([[1.0, 2], [3, 0.5]], np.float32)
    batch = jax.vmap(lambda d: jaxcc.Problem([1, 1], SUPPLY, quadratic=form(d)))(diagonals)
    for result, diagonal in zip(jaxcc.solve_batch(CVaRLayer(), batch), diagonals, strict=True):
        assert result.value == approx(result.x.sum() + diagonal @ result.x**2 / 2)


def test_a_matrix_that_replaces_none_is_used():
    plain = jaxcc.Problem([1, 1], SUPPLY)
    changed = eqx.tree_at(lambda p: p.quadratic, plain, [1, 2], is_leaf=lambda v: v is None)
    assert CVaRLayer()(changed).value == approx(literal.cvar(restate(plain, quadratic=[1, 2])))
