"""The layers against the paper's programs, written out in CVXPY."""

import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from tests import literal
from tests.problems import KINDS, NORMS, example, random_problem, restate
from tests.support import approx

pytestmark = pytest.mark.usefixtures("x64")

every_kind = pytest.mark.parametrize("kind", KINDS)
every_norm = pytest.mark.parametrize("norm", NORMS)
every_layer = pytest.mark.parametrize("layer", [CVaRLayer, BonferroniLayer])


def weights_for(problem, seed=0):
    return np.random.default_rng(seed).uniform(0.3, 2, sum(len(c.b0) for c in problem.chance))


@pytest.mark.mostly_slow
@every_kind
@every_norm
@pytest.mark.parametrize(("size", "theta"), [(30, None), (25, 0.0), (400, None)])
def test_cvar_and_bonferroni(kind, norm, size, theta):
    problem = random_problem(size, kind, norm, size, theta=theta)
    w = weights_for(problem)
    for layer, expected in [
        (CVaRLayer(), literal.cvar(problem)),
        (CVaRLayer(w), literal.cvar(problem, w)),
        (BonferroniLayer(w), literal.bonferroni(problem, w)),
    ]:
        solution = layer(problem)
        assert solution.value == approx(expected, rel=1e-6)
        assert solution.value == approx(problem.cost @ solution.x, rel=1e-12)


@every_kind
@every_norm
def test_slopes(kind, norm):
    problem = random_problem(1, kind, norm, 60)
    slopes = np.random.default_rng(0).uniform(0.2, 1, 60 * len(problem.chance))
    slopes[::31] = 0
    assert CVaRLayer(slopes=slopes)(problem).value == approx(
        literal.cvar(problem, slopes=slopes), rel=1e-6
    )


def test_zero_slopes_are_capped_when_theta_is_zero():
    problem = random_problem(0, "joint", size=20, epsilon=0.1, theta=0)
    statuses = [CVaRLayer(slopes=np.arange(20) >= n, throw=False)(problem).status for n in (2, 3)]
    assert statuses[0] == LayerStatus.successful
    assert statuses[1] == LayerStatus.infeasible


@every_kind
@every_norm
@pytest.mark.parametrize("sharp", [False, True])
def test_also_x(kind, norm, sharp):
    problem = random_problem(2, kind, norm, 50)
    w, safe = weights_for(problem), float(CVaRLayer()(problem).value)
    for budget in (1.1 * safe, safe, 0.3 * safe):
        solution = AlsoXLayer(w, sharp=sharp, throw=False)(problem, budget)
        expected, _ = literal.also_x(problem, budget, w, sharp)
        if expected == np.inf:
            assert solution.status == LayerStatus.infeasible
        else:
            assert solution.value == approx(expected, rel=1e-6, abs=1e-8)
            assert problem.cost @ solution.x <= budget + 1e-8


@pytest.mark.parametrize("kind", ["joint", "several"])
@pytest.mark.parametrize("seed", range(4))
def test_also_x_breaks_ties_by_least_cvar(kind, seed):
    problem = random_problem(seed, kind, 1, 40)
    budget = 0.3 * float(CVaRLayer()(problem).value)
    x = AlsoXLayer()(problem, budget).x
    found = max(jaxcc.risk.worst_case_cvar(c, x, np.ones(len(c.b0))) for c in problem.chance)
    assert found == approx(literal.also_x(problem, budget)[1](), abs=1e-5)


@every_kind
@pytest.mark.parametrize("norm", [1, 2])
def test_smoothing(kind, norm):
    problem, x = random_problem(3, kind, norm), literal.cp.Variable(4)
    objective = problem.cost @ x + 0.25 * literal.cp.sum_squares(x)
    _, expected = literal.minimise(objective, literal.cvar_rows(problem, x), x)
    solution = CVaRLayer(smoothing=0.5)(problem)
    np.testing.assert_allclose(solution.x, expected, atol=1e-4)
    assert solution.value == approx(problem.cost @ solution.x)


@every_kind
@every_layer
@pytest.mark.parametrize("seed", range(3))
def test_any_units(kind, layer, seed):
    problem, rng = random_problem(seed, kind, NORMS[seed]), np.random.default_rng(seed)
    x, ub, eq, cost = (10.0 ** rng.integers(-9, 10, n) for n in (4, 2, 1, 1))
    constraints = []
    for c in problem.chance:
        xi, h = 10.0 ** rng.integers(-9, 10), 10.0 ** rng.integers(-9, 10, len(c.b0))
        if c.A is not None and layer is CVaRLayer:
            h[:] = h[0]  # With `A` the default weights are equal, and so depend on the units.
        A = None if c.A is None else c.A * h[:, None, None] / x[:, None] / xi
        rows = {"a": c.a * h[:, None] / x, "b": c.b * h[:, None] / xi, "b0": c.b0 * h, "A": A}
        constraints.append(restate(c, samples=c.samples * xi, theta=c.theta * xi, **rows))
    scaled = jaxcc.Problem(
        cost * problem.cost / x,
        constraints,
        lower=problem.lower * x,
        upper=problem.upper * x,
        A_ub=ub[:, None] * problem.A_ub / x,
        b_ub=ub * problem.b_ub,
        A_eq=eq * problem.A_eq / x,
        b_eq=eq * problem.b_eq,
    )
    assert layer()(scaled).value / cost[0] == approx(float(layer()(problem).value), rel=1e-7)


@every_kind
@every_layer
def test_rows_that_say_nothing(kind, layer):
    problem = random_problem(4, kind)
    idle = restate(
        problem,
        A_ub=scipy.sparse.csr_array(np.vstack([problem.A_ub, np.zeros(4), np.ones(4), np.ones(4)])),
        b_ub=[*problem.b_ub, 0, np.inf, 1e15],
    )
    assert layer()(idle).value == approx(float(layer()(problem).value), rel=1e-9)
    empty, absent = (
        restate(problem, A_ub=np.zeros((0, 4)), b_ub=[]),
        restate(problem, A_ub=None, b_ub=None),
    )
    assert layer()(empty).value == layer()(absent).value


@every_kind
@every_layer
@pytest.mark.parametrize("far", [1e9, 1e30, np.inf])
def test_far_bounds_change_nothing(kind, layer, far):
    problem = random_problem(4, kind)
    rows = {"A_ub": np.vstack([problem.A_ub, np.eye(4), -np.eye(4)])}
    rows["b_ub"] = np.concatenate([problem.b_ub, problem.upper, -problem.lower])
    opened = restate(problem, lower=-far, upper=far, **rows)
    assert layer()(opened).value == approx(float(layer()(problem).value), rel=1e-8)


@pytest.mark.parametrize("kind", ["joint", "joint_A"])
@every_layer
def test_a_certain_condition_is_a_row_of_the_polyhedron(kind, layer):
    problem = random_problem(5, kind)
    c, x = problem.chance[0], np.asarray(layer()(problem).x)
    side = x @ x / 2

    def padded(array):
        return None if array is None else np.concatenate([array, 0 * array[:1]])

    inside = restate(c, a=np.vstack([c.a, x]), b=padded(c.b), b0=[*c.b0, side], A=padded(c.A))
    outside = restate(problem, A_ub=np.vstack([problem.A_ub, x]), b_ub=[*problem.b_ub, side])
    inside = restate(problem, chance=inside)
    assert layer()(inside).value == approx(float(layer()(outside).value), rel=1e-8)
    assert layer().init(inside).normalized_weights[-1] < 1e-20


@every_layer
@pytest.mark.parametrize("A", [None, [[0.1], [0]]])
def test_statuses(layer, A):
    samples = np.random.default_rng(0).normal(size=500)
    chance = jaxcc.ChanceConstraint(samples, a=[-1, 0], b=[1], A=A, epsilon=0.1, theta=0.01)
    for cost, options, status in [
        ([1, 0], {}, LayerStatus.successful),
        ([1, 0], {"upper": 0}, LayerStatus.infeasible),
        ([1, 1], {"upper": 0}, LayerStatus.infeasible),
        ([1, 0], {"A_ub": [[0, 0]], "b_ub": [-1]}, LayerStatus.infeasible),
        ([1, 0], {"A_ub": [[1, 0]], "b_ub": [-np.inf]}, LayerStatus.infeasible),
        ([-1, 0], {}, LayerStatus.unbounded),
        ([1, 1], {}, LayerStatus.unbounded),
    ]:
        problem = jaxcc.Problem(cost, chance, **options)
        solution = layer(throw=False)(problem)
        assert solution.status == status
        assert np.isnan(solution.x).all() != bool(solution.ok)
        if not solution.ok:
            with pytest.raises(RuntimeError, match=r"infeasible|unbounded"):
                layer()(problem)


def test_elastic_gives_the_least_violation_at_the_least_cost():
    problem = restate(example(1), cost=[1, 1])
    solution = CVaRLayer(elastic=True)(problem)
    # At x₁ = 0.5 the tail is 14 margins of −0.5 and 6 of 0.5, and θ/ε is 0.01.
    assert solution.shortfall == approx(0.21)
    np.testing.assert_allclose(solution.x, [0.5, 0.5], atol=1e-9)
    feasible = CVaRLayer(elastic=True)(example(4))
    assert feasible.shortfall == 0
    assert feasible.value == approx(-0.975)


def test_float64_survives_in_either_mode():
    solution = CVaRLayer()(example(4))
    assert solution.x.dtype == np.float64
    assert solution.value == approx(-0.975, rel=1e-14)


def test_weights_sum_to_one_in_each_block():
    problem = random_problem(0, "several")
    np.testing.assert_allclose(BonferroniLayer([1, 3, 5]).init(problem).weights, [0.25, 0.75, 1])
    w = literal.w_star(problem.chance[0])
    np.testing.assert_allclose(CVaRLayer().init(problem).w, [*w / w.sum(), 1])
    np.testing.assert_allclose(AlsoXLayer(sharp=True).init(problem).w, [*w / w.sum(), 1])
    np.testing.assert_allclose(AlsoXLayer().init(problem).w, [0.5, 0.5, 1])
