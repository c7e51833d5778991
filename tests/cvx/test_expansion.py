"""Conditions as people write them, against CVXPY's own values of the same expressions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc.cvx import Chance, Model
from jaxcc.numerics import dense
from tests import literal
from tests.support import approx

RNG, RISK = np.random.default_rng(0), {"epsilon": 0.1, "theta": 0.01}
X, Y, XI = cp.Variable(3), cp.Variable((2, 3)), cp.Parameter(3)
MATRIX = RNG.normal(size=(2, 3))
CONDITIONS = {
    "abs": (cp.abs(X - XI) <= 4, 6),
    "scaled": (1 - cp.multiply(np.array([2, 0, 3]), cp.abs(X - XI)) / 5 >= X, 5),
    "max": (cp.max(Y + XI, axis=0) <= X, 6),
    "min": (cp.min(Y @ cp.diag(XI), axis=1, keepdims=True) >= Y, 18),
    "maximum": (cp.maximum(XI, Y, 1) <= 2, 18),
    "minimum": (cp.minimum(X, XI @ X) + cp.minimum(XI, 0) >= 1, 12),
    "norm_inf": (cp.norm_inf(MATRIX @ (X - XI)) <= 1, 4),
    "drawdown": (cp.cummax(cp.cumsum(cp.multiply(X, XI))) - cp.cumsum(XI) <= 1, 6),
    "cummax": (cp.cummax(cp.abs(Y + XI), axis=1) <= 1, 24),
    "norm1": (cp.norm1(X - XI) <= 1, 8),
    "pos": (cp.sum(cp.pos(XI - X)[:2]) + cp.neg(X[0]) <= 1, 8),
    "nested": (cp.hstack([cp.max(cp.maximum(cp.abs(X), XI)), XI[0]]) <= 1, 10),
    "convolve": (cp.convolve(np.array([1, 0.5]), XI) <= X[0], 4),
    "kron": (cp.kron(MATRIX, XI[None]) + cp.kron(XI[None], Y) <= 1, 18),
    "diff": (cp.diff(cp.cumsum(cp.cumsum(XI))) + cp.trace(cp.outer(X, XI)) <= 1, 2),
    "sparse": (
        scipy.sparse.csr_array(MATRIX) @ XI + XI @ scipy.sparse.csr_array(MATRIX.T) <= Y @ XI,
        2,
    ),
    "mean": (cp.mean(Y + XI, axis=1) + cp.vec(Y, order="F")[1:3] <= 1, 2),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_an_entrys_margin_is_the_least_of_its_conditions(name):
    condition, count = CONDITIONS[name]
    chance = Chance(condition, XI, RNG.normal(size=(5, 3)), **RISK)
    model = Model(cp.Problem(cp.Minimize(0)), chance)
    (own,), x = model.problem.chance, RNG.normal(size=len(model.problem.cost))
    for variable, value in model.split(x).items():
        variable.value = value
    XI.value = xi = RNG.normal(size=3)
    coefficients = dense(own.a) + (0 if own.A is None else own.A.toarray() @ xi)
    margins, owners = own.b @ xi + own.b0 - coefficients @ x, chance.coefficients.owners
    least = [margins[owners == entry].min() for entry in range(condition.size)]
    assert len(margins) == count and least == approx(-np.ravel(condition.expr.value))


def test_the_pieces_of_a_named_entry_are_numbered():
    conditions = [cp.abs(X[0] - XI[0]) <= 1, X[1] >= XI[1]]
    chance = Chance(conditions, XI, np.zeros((4, 3)), names=["near", "above"], **RISK)
    names = Model(cp.Problem(cp.Minimize(0)), chance).problem.chance[0].names
    assert names == ("near (1)", "near (2)", "above")


def test_several_parameters_are_one_vector():
    x, rate, demand, both = cp.Variable(), cp.Parameter(), cp.Parameter(2), cp.Parameter(3)
    samples, cost = RNG.uniform([0.8, 10, 10], [1, 20, 20], (30, 3)), cp.Problem(cp.Minimize(x))
    given = [rate, demand], [samples[:, 0], samples[:, 1:]]
    apart = Chance(rate * x >= demand, *given, support=([0.8, 10], [1, [20, 21]]), **RISK)
    joined = Chance(
        both[0] * x >= both[1:], both, samples, support=([0.8, 10, 10], [1, 20, 21]), **RISK
    )
    assert Model(cost, apart).solve("cvar").value == approx(Model(cost, joined).solve("cvar").value)
    with pytest.raises(ValueError, match="expected the same rows"):
        Chance(rate * x >= demand, given[0], [samples[1:, 0], samples[:, 1:]], **RISK)
    with pytest.raises(ValueError, match="not a list of 2"):
        Chance(rate * x >= demand, given[0], samples, **RISK)


def test_an_unrolled_recursion_has_the_powers_of_its_matrix():
    dynamics, state = RNG.normal(size=(3, 3)) / 2, np.zeros(3)
    inputs, noise = cp.Variable((40, 3)), cp.Parameter((40, 3))
    for step in range(40):
        state = dynamics @ state + inputs[step] + noise[step]
    b = Chance(state >= 0, noise, np.zeros((2, 40, 3)), **RISK).coefficients.b.toarray()
    powers = np.hstack([np.linalg.matrix_power(dynamics, k) for k in reversed(range(40))])
    assert np.allclose(b, powers)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_the_duals_are_cvxpys_own(sense):
    shipped, extra, xi = cp.Variable((3, 2)), cp.Variable(), cp.Parameter(2)
    cost = cp.sum(cp.multiply(np.array([[1, 3], [4, 1.5], [2.2, 2]]), shipped)) + 7 * extra + 5
    objective = sense(cost if sense is cp.Minimize else -cost)
    rows = [shipped >= 0, cp.sum(shipped, axis=1) <= 15, 2 * shipped[0, 0] <= 16, 3 * extra == 1]
    rows += [shipped[1, 0] == extra + 1, cp.abs(shipped[2, 1]) <= 6]
    demand, met = RNG.normal([10, 20], 1, (20, 2)), cp.sum(shipped, axis=0) >= xi
    result = Model(cp.Problem(objective, rows), Chance(met, xi, demand, **RISK)).solve("cvar")
    ours = [row.dual_value for row in (*rows, met)]
    assert ("Objective: -" in str(result)) == (sense is cp.Maximize)
    supply = cp.Variable(2)
    tied, chance = cp.sum(shipped, axis=0) >= supply, jaxcc.supply_covers_demand(demand, **RISK)
    bound, _, more = literal.worst_case_cvar(
        jaxcc.Problem([0, 0], chance).chance[0], supply, [1, 1]
    )
    cp.Problem(objective, [*rows, tied, *more, bound <= 0]).solve(cp.CLARABEL)
    for own, row in zip(ours, (*rows, tied), strict=True):
        assert np.allclose(own, row.dual_value, atol=1e-5) and np.shape(own) == row.shape
