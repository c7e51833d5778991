"""The cvxpylayers back end against the engine, and the constraints for users' own models."""

import copy
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpylayers.jax import CvxpyLayer

import jaxcc
from jaxcc import BonferroniLayer, CVaRLayer, LayerStatus, cvx
from tests import literal
from tests.backends.test_derivatives import make_call, outputs
from tests.backends.test_transformations import POINT, score, solver
from tests.problems import (
    KINDS,
    as_sparse,
    example,
    random_problem,
    restate,
    wide_problem,
    without_certain,
)
from tests.processes import run_python
from tests.support import approx


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "kind", "norm", "options"),
    [
        ("cvar", "several", 2, {}),
        ("cvar", "joint", 2, {"smoothing": 0.3}),
        ("bonferroni", "several", 1, {}),
        ("ties", "joint", 2, {}),
        ("sharp", "individual", 3, {}),
    ],
)
def test_the_back_ends_agree_in_every_input(name, kind, norm, options):
    problem = random_problem(6, kind, norm)
    both = jax.jit(jax.value_and_grad(lambda call: 1e-12 * outputs(call) @ np.arange(1.0, 7)))
    ours, theirs = (
        both(make_call(name, problem, backend=backend, **options))
        for backend in ("auto", "cvxpylayers")
    )
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(1e12 * one, 1e12 * other, rtol=1e-4, atol=1e-3)


def test_the_second_back_end_has_a_real_status_under_vmap():
    points = np.array([POINT, [1, 1, 1, 1e3], [1, 1, 1, -1]], np.float32)

    def run(backend):
        solve = solver(CVaRLayer, backend=backend, throw=False)
        return jax.jit(jax.vmap(jax.grad(lambda p: (score(s := solve(p)), s), has_aux=True)))(
            points
        )

    gradients, solutions = run("cvxpylayers")
    assert solutions.x.dtype == np.float32
    assert (solutions.status == LayerStatus.infeasible)[1] and (
        solutions.status == LayerStatus.invalid
    )[2]
    np.testing.assert_allclose(gradients, run("auto")[0], atol=1e-3)


def test_the_second_back_end_outside_jit():
    elastic = CVaRLayer(backend="cvxpylayers", elastic=True)(restate(example(1), cost=[1, 1]))
    assert elastic.x.dtype == np.float64
    assert [*elastic.x, elastic.shortfall] == approx([0.5, 0.5, 0.21], abs=1e-6)
    with pytest.raises(RuntimeError, match="unbounded"):
        BonferroniLayer([9, 1], backend="cvxpylayers")(restate(example(1), cost=[1, -1]))


def optimum(problem, make):
    x = cp.Variable(4)
    rows = literal.polyhedron(problem, x) + [
        row for chance in problem.chance for row in make(chance, x)
    ]
    assert cp.Problem(cp.Minimize(0), rows).is_dpp()
    return literal.minimise(problem.cost @ x, rows, x)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("norm", [1, 2, 3])
def test_convex_constraints(kind, norm):
    problem = random_problem(0, kind, norm)
    assert optimum(problem, cvx.cvar)[0] == approx(CVaRLayer()(problem).value, rel=1e-6)
    assert optimum(problem, cvx.bonferroni)[0] == approx(BonferroniLayer()(problem).value, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "norm", "theta"),
    [("joint", 2, 0.01), ("joint", 2, 0.0), ("individual", 1, 0.01), ("individual", 2, 0.01)],
)
def test_exact_constraints(kind, norm, theta):
    problem = random_problem(3, kind, norm, size=7, epsilon=0.35, theta=theta)
    bounds = {"lower": problem.lower, "upper": problem.upper} if kind == "individual" else {}
    value, x = optimum(problem, lambda chance, x: cvx.exact(chance, x, margin=1e-5, **bounds))
    assert value == approx(literal.brute_force(problem), rel=1e-4)
    assert literal.passes(problem, x)


def test_errors():
    chance, x = random_problem(0, "individual").chance[0], cp.Variable(4)
    for call, message in [
        (lambda: cvx.exact(chance, x), "leave x unbounded"),
        (lambda: cvx.cvar(chance, cp.square(x)), "affine"),
        (lambda: cvx.cvar(chance, x[:3]), "x has shape"),
        (lambda: cvx.cvar(chance, x, cp.Parameter(1)), "`parameter`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_whole_number_decisions():
    chance, x = (
        jaxcc.supply_covers_demand(np.arange(20) / 2, epsilon=0.2, theta=0.01),
        cp.Variable(integer=True),
    )
    assert literal.minimise(x, cvx.exact(chance, x)) == 9


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [cvx.cvar, cvx.bonferroni])
def test_a_cvxpy_layer_is_tuned_and_then_certified(make):
    problem, x = example(4), cp.Variable(1)
    rows = make(problem.chance[0], x, margin=1e-6)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), rows)
    layer = CvxpyLayer(
        model, [rows.parameter], [x], solver="DIFFCP", solver_args={"solve_method": "Clarabel"}
    )

    def decide(logs):
        return layer(rows.parameter_value(jnp.exp(logs)))[0][0]

    logs = jnp.array([0.0, 0.1])
    start = decide(logs)
    for _ in range(2):
        logs += 0.15 * jnp.sign(jax.grad(decide)(logs))
    assert decide(logs) > start + 2e-3
    assert jaxcc.certify(problem, [decide(logs)])


def orders(norm):
    """Three overlapping needs, which two products cover."""
    rng = np.random.default_rng(5)
    a, b = -np.array([[1, 0], [0, 1], [1, 1]]), -rng.uniform(0.5, 2, (3, 4))
    samples = rng.uniform(2, 6, (25, 4))
    return jaxcc.ChanceConstraint(samples, a=a, b=b, epsilon=0.2, theta=0.05, norm=norm)


@pytest.mark.parametrize("norm", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize(
    ("make", "layer"), [(cvx.cvar, CVaRLayer), (cvx.bonferroni, BonferroniLayer)]
)
def test_without_A_the_constraints_are_linear(make, layer, norm):
    problem, weights = jaxcc.Problem([2, 3], orders(norm)), [1, 0.4, 0.7]
    x, whole = cp.Variable(2), cp.Variable(2, integer=True)
    rows = make(problem.chance[0], x)
    model = cp.Problem(cp.Minimize(problem.cost @ x), rows)
    assert model.is_dpp()
    assert model.solve(cp.HIGHS) == approx(layer()(problem).value, rel=1e-6)
    rows.parameter.value = np.asarray(rows.parameter_value(weights))
    assert model.solve(cp.HIGHS) == approx(layer(weights)(problem).value, rel=1e-6)
    rows = make(problem.chance[0], whole, margin=1e-4)
    cp.Problem(cp.Minimize(problem.cost @ whole), rows).solve(cp.HIGHS)
    assert jaxcc.certify(problem, whole.value).certified


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("make", [cvx.cvar, cvx.bonferroni])
@pytest.mark.parametrize("kind", ["joint", "joint_A"])
def test_copied_constraints_still_work(kind, make, duplicate):
    def least(x, rows):
        return cp.Problem(cp.Minimize(problem.cost @ x), [*rows, cp.abs(x) <= 9]).solve(cp.CLARABEL)

    problem, x, weights = random_problem(0, kind), cp.Variable(4), [1, 0.3, 0.6]
    rows = make(problem.chance[0], x)
    before = least(x, rows)
    other_x, other = duplicate((x, rows))
    assert isinstance(other, cvx.Constraints) and len(other) == len(rows)
    other.parameter.value = np.asarray(other.parameter_value(weights))
    assert least(other_x, other) == approx(least(x, make(problem.chance[0], x, weights)))
    assert least(x, rows) == approx(before) != least(other_x, other)


@pytest.mark.slow
def test_constraints_work_in_another_process(tmp_path):
    # Both processes are new, so both number their variables from the same start.
    file = str(tmp_path / "rows.pickle")
    start = "import pickle, sys, cvxpy as cp, jaxcc\n"
    save = """
x, demand = cp.Variable(2), [[1, 4], [2, 3], [5, 1], [3, 3]]
rows = jaxcc.cvx.cvar(jaxcc.supply_covers_demand(demand, epsilon=0.25, theta=0), x)
with open(sys.argv[1], "wb") as file: pickle.dump((x, rows), file)
"""
    load = """
with open(sys.argv[1], "rb") as file: x, rows = pickle.load(file)
spare = cp.Variable(2)
print(cp.Problem(cp.Minimize(cp.sum(x + spare)), [*rows, spare >= 1]).solve(cp.HIGHS))
"""
    run_python("-c", start + save, file)
    assert float(run_python("-c", start + load, file)) == approx(5 + 4 + 2)


@pytest.mark.parametrize("epsilon", [0.004, 0.1, 0.137])
def test_cvar_without_A_has_only_the_worst_samples(epsilon):
    problem, x = random_problem(6, "joint", size=100, epsilon=epsilon), cp.Variable(4)
    rows = cvx.cvar(problem.chance[0], x)
    # Beside the rows of each condition's tail, 17 do not depend on the samples.
    assert sum(row.size for row in rows) == 3 * np.ceil(100 * epsilon) + 17
    model = cp.Problem(cp.Minimize(problem.cost @ x), [*rows, *literal.polyhedron(problem, x)])
    for w in ([1, 1, 1], [1, 0.2, 0.6]):
        rows.parameter.value = np.asarray(rows.parameter_value(w))
        assert model.solve(cp.HIGHS) == approx(literal.cvar(problem, w), rel=1e-7)


@pytest.mark.parametrize("with_A", [False, True])
@pytest.mark.parametrize("name", ["cvar", "bonferroni"])
def test_constraints_from_sparse_arrays(name, with_A):
    problem, x = wide_problem(1, with_A, norm=1), cp.Variable(5, bounds=[-8, 8])
    rows = getattr(cvx, name)(as_sparse(problem).chance[0], x)
    expected = getattr(literal, name)(without_certain(problem))
    assert cp.Problem(cp.Minimize(problem.cost @ x), rows).solve(cp.HIGHS) == approx(expected)
