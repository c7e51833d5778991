"""Sparse conditions and their generation: the dense answers, in far less memory."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxcc
from benchmarks import heuristics
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus, risk
from jaxcc.engine import Engine
from tests import literal
from tests.backends.test_derivatives import check_every_input, in_both_modes, make_call
from tests.problems import NORMS, as_sparse, restate, wide_problem, without_certain
from tests.support import approx, program_for

EAGER = {"many_conditions": 2, "sparse_from": 0, "sparse_share": 1}
"""Small problems then take the paths of large ones."""

problems = st.builds(
    wide_problem,
    seed=st.integers(0, 9999),
    with_A=st.booleans(),
    norm=st.sampled_from(NORMS[:4]),
    size=st.sampled_from([20, 300]),
    theta=st.sampled_from([0.0, 0.01]),
)
fields = st.sampled_from([(), ("a",), ("b",), ("A",), ("a", "b", "A")])


def check_layers(problem, names, eager):
    plain, sparse = without_certain(problem), as_sparse(problem, names)
    least = literal.cvar(plain)
    with heuristics.using(**EAGER if eager else {}):
        assert CVaRLayer()(sparse).value == approx(least, rel=1e-6)
        found = BonferroniLayer(throw=False)(sparse)
        assert (found.value if found.ok else np.inf) == approx(literal.bonferroni(plain), rel=1e-6)
        expected = literal.also_x(plain, least + 0.01)[0]
        assert AlsoXLayer()(sparse, least + 0.01).value == approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.slow
@given(problems, fields, st.booleans())
def test_layers(problem, names, eager):
    check_layers(problem, names, eager)


@given(problems, fields, st.sampled_from([0, 0.3, 1, 1.0001]))
def test_certificates_and_closed_forms(problem, names, scale):
    x, sparse = scale * jaxcc.solve(problem, "cvar").x, as_sparse(problem, names)
    found, dense = jaxcc.certify(sparse, x), jaxcc.certify(problem, x)
    assert found.certified == (literal.passes(problem, x) and found.in_domain)
    assert found.violation_probability == approx(dense.violation_probability)
    points = (each.worst_case_distribution()[0] for each in (found, dense))
    np.testing.assert_allclose(*points, atol=1e-9)
    for form in (risk.max_radius, risk.worst_case_cvar, risk.violation_probability):
        assert form(sparse.chance[0], x) == approx(form(problem.chance[0], x), abs=1e-9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("with_A", [False, True])
def test_closed_forms_have_the_dense_gradients(with_A):
    problem, x = wide_problem(0, with_A), np.full(5, 0.3)
    for form in (risk.max_radius, risk.worst_case_cvar):
        dense, sparse = (
            jax.grad(form, 1)(each.chance[0], x) for each in (problem, as_sparse(problem))
        )
        assert sparse == approx(dense, rel=1e-4, abs=1e-6)


@pytest.mark.mostly_slow
@in_both_modes(
    ("name", "with_A", "norm", "names"),
    [
        ("cvar", True, 2, ("a", "b", "A")),
        ("cvar", False, 2, ("a", "b")),
        ("bonferroni", True, np.inf, ("b", "A")),
        ("bonferroni", False, 1, ("b",)),
        ("also_x", True, 1, ("A",)),
        ("bonferroni", True, 2, ("A",)),
    ],
)
def test_derivatives_in_what_stays_dense(name, with_A, norm, names, x64):
    """That includes the zeros of a dense b, for which the engine has no columns."""
    problem = without_certain(wide_problem(3, with_A, norm=norm))
    with heuristics.using(**EAGER):
        call = make_call(name, as_sparse(problem, names))
        check_every_input((*call[:2], *(np.asarray(b - 0.05) for b in call[2:])), 1e-4)


def test_a_dense_array_of_mostly_zeros_keeps_its_derivatives(x64_on):
    with heuristics.using(**EAGER):
        check_every_input(make_call("cvar", without_certain(wide_problem(4, True, norm=1))), 1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("with_A", [False, True])
def test_every_method_gives_the_dense_cost(with_A):
    problem = wide_problem(5, with_A, count=2 if with_A else 6, norm=1, size=12)
    with heuristics.using(**EAGER):
        results = jaxcc.compare(as_sparse(problem))
    for found, dense in zip(results, jaxcc.compare(problem), strict=True):
        assert literal.passes(problem, found.x)
        # Among several optima, ALSO-X and tuning follow the solver's path.
        assert (
            found.tuned or found.method == "also_x" or found.value == approx(dense.value, rel=1e-5)
        )


def test_few_of_many_conditions_reach_the_solver():
    problem, engine = wide_problem(0, True, count=1500, norm=1), Engine()
    x = engine.solve(program_for(CVaRLayer(), problem)).x
    assert risk.worst_case_cvar(problem.chance[0], x * (1 - 1e-9)) == approx(0, abs=1e-9)
    assert len(engine._solvers[1].working_set.selections[0].chosen) < 1000


def test_conditions_that_are_left_out_can_stop_a_ray():
    bounded = restate(wide_problem(0, True, count=40, norm=1), lower=None, upper=None)
    chance = bounded.chance[0]
    blind = restate(
        chance, a=chance.a * (np.arange(5) > 0), A=chance.A * (np.arange(5) > 0)[:, None]
    )
    with heuristics.using(**EAGER, first_conditions=0):
        assert CVaRLayer()(bounded).value == approx(literal.cvar(without_certain(bounded)))
        assert (
            CVaRLayer(throw=False)(restate(bounded, chance=blind)).status == LayerStatus.unbounded
        )


def test_memory_follows_the_nonzeros():
    """Dense, `a` and `b` would each be past the size limit, and `A` would take 500 TB."""
    count, rng = 40_000, np.random.default_rng(0)
    eye, places = scipy.sparse.eye_array(count), (np.arange(count),) * 3
    A = scipy.sparse.coo_array((np.full(count, 0.01), places), shape=(count,) * 3)
    b0, samples = np.where(np.arange(count) < 20, 1.0, 50), rng.normal(size=(5, count))
    tracemalloc.start()
    with heuristics.using(first_conditions=0):
        chance = jaxcc.ChanceConstraint(samples, a=eye, b=eye, b0=b0, A=A, epsilon=0.2, theta=0)
        result = jaxcc.solve(jaxcc.Problem(-np.ones(count), chance, lower=-9, upper=9), "cvar")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x[:20] == approx(((1 + samples) / (1 + 0.01 * samples)).min(0)[:20], abs=1e-6)
    assert peak < 2**28 and scipy.sparse.issparse(chance.A)


def test_entries_are_summed_and_single_conditions_get_their_axis():
    A = scipy.sparse.coo_array(([1.0, 2, 0], ([1, 1, 0], [0, 0, 1])), shape=(3, 2))
    a = scipy.sparse.coo_array(np.array([0.0, 4, 0]))
    chance = jaxcc.ChanceConstraint(np.ones((4, 2)), a=a, A=A, epsilon=0.3, theta=0)
    assert chance.A.toarray().tolist() == [[[0, 0], [3, 0], [0, 0]]] and chance.A.nnz == 1
    assert chance.a.toarray().tolist() == [[0, 4, 0]] and chance.b.shape == (1, 2)
    with pytest.raises(ValueError, match=r"A\.data\[0\] is NaN"):
        restate(chance, A=A * np.nan)


def test_labels_reorder_sparse_conditions():
    problem, names = wide_problem(1, True), list("vwxyz")
    chance = restate(as_sparse(problem).chance[0], decision_names=tuple(names))
    cost = pd.Series(problem.cost, names)[list("yvzwx")]
    found = jaxcc.solve(jaxcc.Problem(cost, chance, lower=-8, upper=8), "cvar")
    assert found.value == approx(jaxcc.solve(problem, "cvar").value)


def test_equal_constants_share_a_compilation():
    problem = as_sparse(wide_problem(0, True))
    copied, other = pickle.loads(pickle.dumps(problem)), as_sparse(wide_problem(1, True))
    assert jax.tree.structure(copied) == jax.tree.structure(problem) != jax.tree.structure(other)
    assert CVaRLayer(backend="cvxpylayers")(copied).value == approx(CVaRLayer()(problem).value)
