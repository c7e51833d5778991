"""Each statement of Chen, Kuhn and Wiesemann, on a numerical instance."""

import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import jaxcc
from jaxcc import BonferroniLayer, CVaRLayer, risk
from tests import literal
from tests.problems import random_problem, restate
from tests.support import approx

INDIVIDUAL = random_problem(3, "individual", 1, size=7, epsilon=0.35)
JOINT = random_problem(3, "joint", 2, size=7, epsilon=0.35)
EXAMPLES = {
    n: jaxcc.load(Path(__file__).parents[2] / "configs" / f"example{n}.toml") for n in range(1, 5)
}
ALL_WEIGHTS = [(w, 1 - w) for w in (1e-4, *np.linspace(0.02, 0.98, 25), 1 - 1e-4)]
EXAMPLE_4_OPTIMUM = -(1 - 0.001 / (0.1 - 0.03))


def value(layer, problem):
    return float(np.nan_to_num(layer(problem).value, nan=np.inf))


def with_slopes(problem, slopes):
    return value(CVaRLayer(slopes=np.broadcast_to(slopes, 7), throw=False), problem)


def exact(problem):
    return jaxcc.solve(problem, "exact").value


def near_the_optimum(problem, count=12):
    x = jaxcc.solve(problem, "cvar").x
    return [scale * x for scale in np.linspace(0.7, 1.6, count)]


def signed_distances(problem, x):
    chance = problem.chance[0]
    lengths = [
        np.linalg.norm(literal.direction(chance, m, x), literal.dual(chance.norm))
        for m in range(len(chance.b0))
    ]
    return np.min(
        [literal.margin(chance, m, x) / length for m, length in enumerate(lengths)], axis=0
    )


@pytest.mark.parametrize("problem", [INDIVIDUAL, JOINT])
def test_theorem_1(problem):
    """Against the adversary's own program: move shares of samples, within the transport budget."""
    chance, verdicts = problem.chance[0], set()
    for x in near_the_optimum(problem, 5):
        shares, moved = cp.Variable((7, len(chance.b0)), nonneg=True), []
        for m in range(len(chance.b0)):
            steps = cp.Variable(chance.samples.shape)
            rows = [steps @ literal.direction(chance, m, x) + literal.margin(chance, m, x) <= 0]
            found = literal.minimise(cp.sum(cp.norm(steps, chance.norm, axis=1)), rows, steps)[1]
            moved.append(np.linalg.norm(found, chance.norm, axis=1) @ shares[:, m])
        worst = -literal.minimise(
            -cp.sum(shares) / 7, [cp.sum(shares, axis=1) <= 1, sum(moved) <= 7 * chance.theta]
        )
        certificate = jaxcc.certify(jaxcc.Problem(problem.cost, chance), x)
        assert certificate.violation_probability[0] == approx(worst, abs=1e-6)
        assert certificate.certified == (worst <= chance.epsilon)
        verdicts.add(certificate.certified)
    assert verdicts == {True, False}


def test_proposition_1():
    assert exact(INDIVIDUAL) == approx(literal.mixed_integer(INDIVIDUAL), rel=1e-6)


def test_proposition_2():
    assert exact(JOINT) == approx(literal.mixed_integer(JOINT), rel=1e-6)


def check_every_slope_is_safe(problem):
    for slopes in np.random.default_rng(0).uniform(0.1, 1, (5, 7)) * (np.arange(7) != 2):
        x = CVaRLayer(slopes=slopes)(problem).x
        assert risk.max_radius(problem.chance[0], x) >= problem.chance[0].theta - 1e-12


def test_proposition_3():
    """A convex set of safe points, here the hull of three, lies within that of one κ."""
    check_every_slope_is_safe(INDIVIDUAL)
    chance, slopes = INDIVIDUAL.chance[0], np.array([0.9, 0.2, 1, 1, 0.6, 0.3, 1])
    costs = INDIVIDUAL.cost + np.random.default_rng(0).normal(size=(3, 4))
    points = [
        np.asarray(CVaRLayer(slopes=slopes)(restate(INDIVIDUAL, cost=cost)).x) for cost in costs
    ]
    kappa, rows = cp.Variable(7), []
    for x in points:
        t, s = cp.Variable(), cp.Variable(7, nonneg=True)
        rows.append(cp.multiply(kappa, literal.margin(chance, 0, x)) >= t - s)
        rows.append(
            0.35 * 7 * t - cp.sum(s)
            >= chance.theta * 7 * np.abs(literal.direction(chance, 0, x)).max() - 1e-9
        )
    found = literal.minimise(cp.sum(kappa), [*rows, kappa >= 0, kappa <= 1], kappa)[1]
    assert (
        with_slopes(INDIVIDUAL, np.clip(found, 0, 1))
        <= min(INDIVIDUAL.cost @ x for x in points) + 1e-6
    )
    assert jaxcc.certify(INDIVIDUAL, np.mean(points, axis=0))


def check_the_best_slopes_are_exact(problem):
    choices = [s for s in itertools.product([0, 1], repeat=7) if sum(s) >= 4]
    assert min(with_slopes(problem, s) for s in choices) == approx(
        literal.mixed_integer(problem), rel=1e-6
    )


def test_proposition_4():
    check_the_best_slopes_are_exact(INDIVIDUAL)


def check_one_is_the_best_uniform_slope(problem):
    values = [with_slopes(problem, kappa) for kappa in (0.0, 0.1, 0.5, 0.9, 1.0)]
    assert values[0] == np.inf and (np.diff(values) < 0).all()


def test_proposition_5():
    check_one_is_the_best_uniform_slope(INDIVIDUAL)


def test_proposition_6():
    assert with_slopes(INDIVIDUAL, 1.0) == approx(literal.cvar(INDIVIDUAL))


def test_remark_1():
    chance = INDIVIDUAL.chance[0]
    inflated = restate(INDIVIDUAL, chance=restate(chance, theta=chance.theta / 0.3))
    assert with_slopes(INDIVIDUAL, 0.3) == approx(literal.cvar(inflated))


def check_cvar_is_a_sum_of_signed_distances(problem):
    chance, points = problem.chance[0], near_the_optimum(problem)
    by_distance = [
        literal.smallest_sum(signed_distances(problem, x), 0.35 * 7) / 7 >= chance.theta
        for x in points
    ]
    assert [bool(risk.worst_case_cvar(chance, x) <= 0) for x in points] == by_distance
    assert set(by_distance) == {True, False}


def test_proposition_7():
    check_cvar_is_a_sum_of_signed_distances(INDIVIDUAL)


def check_when_cvar_is_exact(problem):
    chance = problem.chance[0]
    assert literal.cvar(problem) > exact(problem) + 1e-3
    wide = restate(problem, chance=restate(chance, theta=0.8))
    best = jaxcc.solve(wide, "exact")
    assert (signed_distances(wide, best.x) > 0).all()
    assert literal.cvar(wide) == approx(best.value, rel=1e-6)
    strict = restate(problem, chance=restate(chance, epsilon=1 / 7))
    result = jaxcc.solve(strict, "cvar")
    assert result.status == "optimal" and result.value == approx(
        literal.mixed_integer(strict), rel=1e-6
    )


def test_corollary_1():
    check_when_cvar_is_exact(INDIVIDUAL)


def test_proposition_8_every_slope_is_safe():
    check_every_slope_is_safe(JOINT)


def test_proposition_8_fails_for_two_conditions():
    """A convex set of safe points that lies within the set of no κ."""
    samples = np.array([[0.0, 0], [100, 100]])
    chance = jaxcc.ChanceConstraint(samples, a=-np.eye(2), b=np.eye(2), epsilon=0.5, theta=0.1)
    with pytest.warns(UserWarning):
        chance = restate(chance, epsilon=0.75)
    ends = np.array([[1, 10, 1, 0, 0], [10, -1, 2, 2.5, 0]])
    for share in np.linspace(0, 1, 101):
        x, (t,), s = np.split(share * ends[0] + (1 - share) * ends[1], [2, 3])
        assert 1.5 * t - s.sum() >= 0.2 and (risk.distances(chance, x) >= t - s - 1e-12).all()
    kappa = cp.Variable(2)
    rows = [
        [cp.multiply(kappa, (samples + end[:2])[:, m]) >= end[2] - end[3:] for m in range(2)]
        for end in ends
    ]
    assert literal.minimise(kappa[0], rows[0]) == approx(1)
    assert -literal.minimise(-kappa[0], rows[1]) == approx(0.5)


def test_proposition_9():
    check_the_best_slopes_are_exact(JOINT)


def test_proposition_10():
    check_one_is_the_best_uniform_slope(JOINT)


def test_proposition_11():
    chance, x, t, s = JOINT.chance[0], cp.Variable(4), cp.Variable(), cp.Variable(7, nonneg=True)
    rows = [w * literal.margin(chance, m, x) >= t - s for m, w in enumerate(literal.w_star(chance))]
    rows += [0.35 * 7 * t - cp.sum(s) >= chance.theta * 7, *literal.polyhedron(JOINT, x)]
    assert CVaRLayer(literal.w_star(chance))(JOINT).value == approx(
        literal.minimise(JOINT.cost @ x, rows)
    )


def test_proposition_12():
    check_cvar_is_a_sum_of_signed_distances(JOINT)


def test_corollary_2():
    check_when_cvar_is_exact(JOINT)


def finds_nothing(kind, number):
    return all(value(kind(w, throw=False), EXAMPLES[number]) == np.inf for w in ALL_WEIGHTS)


def test_proposition_13():
    assert BonferroniLayer([0.99, 0.01])(EXAMPLES[1]).value == exact(EXAMPLES[1]) == 0.2
    assert finds_nothing(CVaRLayer, 1)


def test_proposition_14():
    assert jaxcc.solve(EXAMPLES[2], "cvar").value == exact(EXAMPLES[2]) == 0.8
    assert finds_nothing(BonferroniLayer, 2)


def test_proposition_15():
    assert jaxcc.solve(EXAMPLES[3], "also_x").value == exact(EXAMPLES[3]) == 0
    assert finds_nothing(CVaRLayer, 3)


def shrinking(problem):
    return [
        restate(problem, chance=restate(problem.chance[0], theta=theta))
        for theta in (1e-3, 1e-5, 1e-7)
    ]


def test_proposition_16():
    assert exact(EXAMPLES[4]) == approx(EXAMPLE_4_OPTIMUM)
    for problem in shrinking(EXAMPLES[4]):
        assert jaxcc.solve(problem, "cvar").value + 1 == approx(
            problem.chance[0].theta / 0.04, rel=1e-4
        )
        assert jaxcc.solve(problem, "also_x").status == "not_found"


def test_proposition_17():
    assert finds_nothing(BonferroniLayer, 3)


def test_proposition_18():
    for problem in shrinking(EXAMPLES[4]):
        assert BonferroniLayer([0.9, 0.1])(problem).value + 1 == approx(
            problem.chance[0].theta / 0.01, rel=1e-4
        )
