"""Models written in CVXPY, against CVXPY's own values of the same expressions."""

import copy
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc.cvx import Chance, Model
from tests import literal
from tests.problems import random_problem, with_quadratic
from tests.support import approx

RNG = np.random.default_rng(0)
SAMPLES, RISK = RNG.normal(size=(20, 2)), {"epsilon": 0.1, "theta": 0.01}


def test_the_arrays_give_cvxpys_margins():
    x, matrix, scale = cp.Variable(3), cp.Variable((3, 2)), cp.Parameter(value=4.0)
    square, diagonal = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True)
    xi = cp.Parameter((2, 3), nonneg=True)
    conditions = [
        x + matrix @ xi[:, 0] <= 5,
        cp.cumsum(cp.multiply(matrix.T, xi), axis=1) >= cp.sqrt(scale) * xi[::-1],
        scale * (square + diagonal) @ xi[:, 1:] <= x[np.array([2, 0])][:, None],
        cp.NonNeg(xi[1, 2] + 1),
    ]
    samples = RNG.random((9, 2, 3))
    model = Model(cp.Problem(cp.Minimize(0)), Chance(conditions, xi, samples, **RISK))
    chance, point = model.problem.chance[0], RNG.normal(size=len(model.problem.cost))
    for variable, value in model.split(point).items():
        variable.value = value
    xi.value = samples[4]
    expected = [np.ravel(-c.expr.value) for c in conditions[:3]] + [[conditions[3].expr.value]]
    left = (chance.A.toarray() @ chance.samples[4] + chance.a.toarray()) @ point
    assert chance.b @ chance.samples[4] + chance.b0 - left == approx(np.concatenate(expected))


@pytest.mark.parametrize("kind", ["joint", "several"])
def test_a_model_equals_its_arrays(kind):
    problem, x = with_quadratic(random_problem(2, kind, 1), "dense"), cp.Variable(4)
    chances = []
    for own in problem.chance:
        xi = cp.Parameter(own.b.shape[1])
        moving = 0 if own.A is None else cp.hstack([x @ (A @ xi) for A in own.A])
        options = {"epsilon": own.epsilon, "theta": own.theta, "norm": 1}
        chances.append(
            Chance(own.a @ x + moving <= own.b @ xi + own.b0, xi, own.samples, **options)
        )
    objective = cp.Minimize(problem.cost @ x + cp.quad_form(x, problem.quadratic) / 2)
    model = Model(cp.Problem(objective, literal.polyhedron(problem, x)), chances)
    assert model.solve("cvar").value == approx(literal.cvar(problem), rel=1e-7)
    assert jaxcc.certify(problem, x.value) and model.problem.lower == approx(problem.lower)
    assert (model.problem.chance[0].A is None) and scipy.sparse.issparse(model.problem.A_ub)


@pytest.mark.parametrize("sense", [1, -1])
def test_what_cvxpy_reduces(sense):
    x, on = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    count, xi = cp.Variable(integer=True, bounds=[0, 4.5]), cp.Parameter(2)
    cost = cp.norm1(x - 1) + cp.square(cp.max(x)) + cp.sum(on) - count + 7
    objective = cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost)
    model = Model(cp.Problem(objective, [x <= 9 * on]), Chance(x >= xi, xi, SAMPLES, **RISK))
    result = model.solve("cvar")
    assert result.value == approx(cost.value, rel=1e-7) and "var" in str(result)
    assert on.value.tolist() == [1, 1] and count.value == 4
    rows = jaxcc.cvx.cvar(jaxcc.supply_covers_demand(SAMPLES, **RISK), x)
    relaxed = cp.Problem(cp.Minimize(cp.norm1(x - 1) + cp.square(cp.max(x)) + 5), rows)
    assert result.value == approx(relaxed.solve(cp.CLARABEL), rel=1e-6)


def test_split_works_on_tracers_and_batches():
    matrix, xi = cp.Variable((2, 2)), cp.Parameter(2)
    chance = Chance(matrix >= cp.vstack([xi, 2 * xi]), xi, SAMPLES, **RISK)
    model = Model(cp.Problem(cp.Minimize(cp.sum(matrix))), chance)

    def corner(w):
        return model.split(jaxcc.CVaRLayer(w)(model.problem).x)[matrix][1, 0]

    assert np.abs(jax.jit(jax.grad(corner))(np.array([1, 0.9, 0.4, 0.3]))).max() > 0
    assert model.split(np.arange(8.0).reshape(2, 4))[matrix][1].tolist() == [[4, 5], [6, 7]]


def test_no_decision_clears_the_values():
    x, xi = cp.Variable(2, value=[1, 1]), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x <= 5, x[0] >= 6])
    assert Model(problem, Chance(x >= xi, xi, SAMPLES, **RISK)).solve().status == "infeasible"
    assert x.value is None


X, XI, PRICE = cp.Variable(2, name="x"), cp.Parameter(2, name="xi"), cp.Parameter(name="price")


@pytest.mark.parametrize(
    ("cost", "constraints", "conditions", "words"),
    [
        (cp.norm(X), [], X >= XI, r"Pnorm\w*\(x, 2\)` needs a cone"),
        (0, [X >= 0, cp.sum_squares(X) <= 9], X >= XI, r"quad_over_lin\(x.* needs a cone"),
        (0, [cp.exp(X) <= 9], X >= XI, r"exp\(x\) <= 9.* needs a cone"),
        (cp.sqrt(X[0]), [], X >= XI, r"x\[0\].* is not convex"),
        (PRICE * X[0], [], X >= XI, r"price in `.*x\[0\]` has no value"),
        (0, [X >= XI], X >= XI, "uncertain xi is in `xi <= x`"),
        (0, [], PRICE * X >= XI, "price in `xi <= .* has no value"),
        (0, [], cp.abs(X) >= XI, r"`xi <= abs\(x\)` is not affine"),
        (0, [], cp.multiply(XI, cp.abs(X)) <= 1, "is not affine"),
        (0, [], 1 / X <= XI, "is not affine"),
        (0, [], cp.norm1(cp.hstack([X - XI] * 7)) <= 1, "too many affine conditions"),
        (0, [], cp.square(XI) <= X, r"xi, 2.0\) <= x` is not affine"),
        (0, [], X[0] * XI[0] * XI[1] <= 1, "is not affine"),
        (0, [], X[0] * X[1] <= XI[0], "is not affine"),
        (0, [], X == XI, "`x == xi` is no CVXPY inequality"),
        (0, [], [], "conditions is empty"),
    ],
)
def test_what_cannot_be_taken_is_quoted(cost, constraints, conditions, words):
    with pytest.raises(ValueError, match=words):
        Model(cp.Problem(cp.Minimize(cost), constraints), Chance(conditions, XI, SAMPLES, **RISK))


def test_samples_must_fit_xi():
    with pytest.raises(ValueError, match=r"samples has shape \(2, 20\)"):
        Chance(X >= XI, XI, SAMPLES.T, **RISK)


def test_a_changed_parameter_is_named_until_it_is_taken_up():
    x, xi = cp.Variable(2), cp.Parameter(2)
    extra, price = cp.Parameter(name="extra", value=0.0), cp.Parameter(2, "price", value=np.ones(2))
    chance = Chance([x >= xi + extra], xi, SAMPLES, **RISK)
    extra.value, xi.value = 50.0, np.zeros(2)
    model = Model(cp.Problem(cp.Minimize(price @ x)), chance)
    price.value[:] = 2
    with pytest.warns(UserWarning, match="value of extra, price has changed"):
        before = model.solve("cvar").value
    model.refresh()
    assert model.solve("cvar").value == approx(2 * (before + 100))
    assert pickle.loads(pickle.dumps(model)).solve("cvar").value == approx(2 * (before + 100))


def test_a_copy_can_be_refreshed_and_a_callback_does_not_stop_pickling():
    x, xi, price = cp.Variable(2), cp.Parameter(2), cp.CallbackParam(lambda: 2.0)
    chance = Chance([x >= xi], xi, SAMPLES, **RISK)
    model = Model(cp.Problem(cp.Minimize(cp.sum(x)), [x <= 9]), chance)
    (other := copy.deepcopy(model)).refresh()
    assert other.solve("cvar").value == model.solve("cvar").value
    priced = pickle.loads(pickle.dumps(Model(cp.Problem(cp.Minimize(price * cp.sum(x))), chance)))
    assert priced.solve("cvar").value == approx(2 * model.solve("cvar").value)


def test_a_xi_that_no_condition_has_is_refused():
    x, used, other = cp.Variable(2), cp.Parameter(2, value=[0, 0]), cp.Parameter(2, "other")
    with pytest.raises(ValueError, match="other, which is in none of the conditions"):
        Chance([x >= used], other, SAMPLES, **RISK)


@pytest.mark.parametrize(
    ("upper", "method", "status"),
    [(9, "exact", "optimal"), (9, "cvar", "optimal_inaccurate"), (-9, "cvar", "infeasible")],
)
def test_nothing_is_left_of_cvxpys_own_solve(upper, method, status):
    x, xi = cp.Variable(2), cp.Parameter(2)
    floor = x >= -10
    problem = cp.Problem(cp.Maximize(3 - cp.sum(x)), [floor, x <= upper])
    assert problem.solve(cp.CLARABEL) == approx(23)
    model = Model(problem, Chance([x >= xi], xi, SAMPLES, **RISK))
    model.solve(method)
    assert problem.status == status
    assert floor.dual_value is None if x.value is None else not floor.dual_value.any()
    assert problem.value == (-np.inf if x.value is None else approx(problem.objective.value))
    assert pickle.loads(pickle.dumps(model)).solve(method).status == model.solve(method).status


def test_a_small_covariance_that_cvxpy_accepts_is_accepted():
    returns = np.random.default_rng(0).normal(0, 3e-4, (8, 12))
    w, xi = cp.Variable(12, nonneg=True), cp.Parameter(12)
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(w, np.cov(returns.T).round(11))), [cp.sum(w) == 1]
    )
    unrounded = cp.Minimize(cp.quad_form(w, 1e8 * np.cov(returns.T), assume_PSD=True))
    least = cp.Problem(unrounded, problem.constraints).solve(cp.CLARABEL) / 1e8
    result = Model(problem, Chance([xi @ w >= -1], xi, returns, **RISK)).solve("cvar")
    assert result.value == approx(least, abs=1e-11)
