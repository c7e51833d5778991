"""Conditions with `strict=False`, on whole numbers, where margins of exactly zero are common."""

import itertools
import pickle
from fractions import Fraction

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxcc
from jaxcc import AlsoXLayer, ChanceConstraint, CVaRLayer, Problem, risk
from jaxcc.cvx import Chance, Model
from tests import literal
from tests.problems import as_sparse, restate
from tests.support import approx

METHODS = ("cvar", "bonferroni", "also_x", "also_x_sharp", "slopes", "auto", "exact")
DEMAND = np.arange(1.0, 21.0)
seeds = st.integers(0, 10**6)


def whole_problem(seed, theta=None, integer=True):
    rng = np.random.default_rng(seed)
    count, with_A = rng.integers(1, 4), rng.random() < 0.5

    def small(*shape):
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.6)

    chance = ChanceConstraint(
        rng.integers(-2, 3, (8, 2)),
        a=small(count, 3),
        b=small(count, 2) * (rng.random((count, 1)) < 0.6),
        b0=rng.integers(0, 3, count),
        A=small(count, 3, 2) if with_A else None,
        epsilon=0.25,
        theta=rng.choice([0, 0, 0.0625]) if theta is None else theta,
        norm=1,
        strict=False,
    )
    return Problem(rng.integers(-3, 4, 3) + 0.25, chance, lower=-1, upper=2, integer=integer)


def grid():
    return map(np.array, itertools.product([-1.0, 0, 1, 2], repeat=3))


def applicable(problem):
    (chance,) = problem.chance
    has_exact_form = chance.A is None or chance.theta == 0 or len(chance.b0) == 1
    return METHODS if has_exact_form else METHODS[:-1]


@given(seeds, st.booleans())
def test_the_certificate_and_the_closed_forms_agree_with_rationals(seed, strict):
    problem = whole_problem(seed)
    chance = restate(problem.chance[0], strict=strict)
    problem = restate(problem, chance=chance)
    for x in grid():
        found = jaxcc.certify(problem, x)
        assert found.certified == literal.passes(problem, x)
        directions = chance.b - (0 if chance.A is None else x @ chance.A)

        def fails(points, directions=directions, x=x):
            margins = points @ directions.T + chance.b0 - chance.a @ x
            return (margins <= 0 if strict else margins < 0).any(1)

        assert found.unsafe_samples().tolist() == np.flatnonzero(fails(chance.samples)).tolist()
        probability = approx(found.violation_probability[0])
        assert float(risk.violation_probability(chance, x)) == probability
        assert found.violation_by_condition().sum() == probability
        points, masses = found.worst_case_distribution()
        assert masses @ fails(points) == probability


@pytest.mark.slow
@settings(max_examples=30)
@given(seeds)
def test_every_method_against_all_whole_decisions(seed):
    problem = whole_problem(seed)
    safe = [problem.cost @ x for x in grid() if literal.passes(problem, x)]
    best = min(safe, default=np.inf)
    for method in applicable(problem):
        result = jaxcc.solve(problem, method)
        assert result.lower_bound <= best + 1e-7
        assert result.x is None or literal.passes(problem, result.x)
        if method == "exact":
            assert (result.status, result.value) == (
                ("optimal", best) if safe else ("infeasible", None)
            )


def least_without_two_samples(problem):
    (chance,), costs = problem.chance, []
    for kept in itertools.combinations(chance.samples, 6):
        rows = [chance.a + (0 if chance.A is None else chance.A @ sample) for sample in kept]
        sides = [chance.b @ sample + chance.b0 for sample in kept]
        found = linprog(problem.cost, np.vstack(rows), np.concatenate(sides), bounds=(-1, 2))
        costs.append(found.fun if found.success else np.inf)
    return min(costs)


@settings(max_examples=20)
@given(seeds)
def test_at_theta_zero_the_optimum_is_that_of_the_closed_set(seed):
    problem = whole_problem(seed, theta=0, integer=None)
    best, result = least_without_two_samples(problem), jaxcc.solve(problem, "exact")
    if best == np.inf:
        assert result.status == "infeasible"
    else:
        assert result.lower_bound == approx(best, abs=1e-5) and literal.passes(problem, result.x)
        # An optimum that is a single point, such as at x = 1/5, need not be a float.
        assert result.status == "optimal" or "exactly zero" in result.message


@pytest.mark.parametrize("method", ["also_x", "bonferroni", "slopes", "auto", "exact"])
@pytest.mark.parametrize("integer", [True, False])
def test_a_supply_at_its_limit_covers_an_equal_demand(method, integer):
    chance = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0, strict=False)
    assert jaxcc.solve(Problem([1], chance, upper=18, integer=integer), method).x == [18]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_the_bisecting_layer_accepts_a_tie(backend):
    def supply(strict):
        chance = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0, strict=strict)
        return AlsoXLayer(backend=backend, throw=False)(Problem([1], chance, lower=0, upper=18))

    assert supply(False).x == approx([18], rel=1e-3) and not supply(True).ok


def test_a_tie_leaves_the_other_conditions_their_clearance():
    rng = np.random.default_rng(0)
    demand = np.column_stack([DEMAND.clip(max=12), rng.uniform(1, 2, (20, 3))])
    supply = np.eye(4)
    supply[1:, 1:] += rng.uniform(0, 0.2, (3, 3))
    chance = jaxcc.supply_covers_demand(demand, supply=supply, epsilon=0.1, theta=0, strict=False)
    problem = Problem(np.ones(4), chance, lower=0, A_ub=[[1, 0, 0, 0]], b_ub=[12], quadratic=1.0)
    result = jaxcc.solve(problem, "cvar")
    assert result.x[0] == 12 and result.value == approx(literal.cvar(problem), rel=1e-6)


def test_a_sum_that_must_equal_its_side_does():
    a = np.array([[-1, 0, 0], [1, 1, 1], [-1, -1, -1]])
    chance = ChanceConstraint(
        DEMAND / 7, a=a, b=[[-1], [0], [0]], b0=[0, 10, -10], epsilon=0.1, theta=0.01, strict=False
    )
    problem = Problem([1, 0.1, 0.2], chance, quadratic=[1, 0.3, 0.7])
    result = jaxcc.solve(problem, "cvar")
    assert literal.passes(problem, result.x)
    alone = restate(chance, a=a[:1], b=[[-1]], b0=0)
    expected = literal.cvar(restate(problem, chance=alone, A_eq=[[1, 1, 1]], b_eq=[10]))
    assert result.value == approx(expected, rel=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_equality_as_two_conditions_is_met_or_named(sparse):
    def solved(row, side):
        a, b0 = [[-1, 0], row, -np.array(row)], [0, side, -side]
        risk = {"epsilon": 0.1, "theta": 0.01, "strict": False}
        problem = Problem(
            [3, 1], ChanceConstraint(DEMAND / 7, a=a, b=[[-1], [0], [0]], b0=b0, **risk)
        )
        return jaxcc.solve(as_sparse(problem) if sparse else problem, "cvar")

    first, second = map(Fraction, solved([3, 7], 200).x)
    assert 3 * first + 7 * second == 200
    assert "can only tie: condition 1, condition 2." in solved([0, 3], 1).message


def test_a_set_cover_that_leaves_some_rows_open():
    rng = np.random.default_rng(9)
    covers = rng.random((30, 6)) < 0.3
    chance = ChanceConstraint(covers, A=-np.eye(6), b0=-1, epsilon=0.2, theta=0, strict=False)
    problem = Problem(np.ones(6), chance, lower=0, upper=1, integer=True)
    assert (
        not covers.any(1).all()
        and jaxcc.solve(problem).value == jaxcc.solve(problem, "exact").value
    )


def units(least, most, theta, strict=False, width=1):
    """Generators that share a load and its error, each within its limits."""
    count = len(most)
    output, share = cp.Variable(count), cp.Variable(count, nonneg=True)
    errors = cp.Parameter(width)
    made = output + cp.sum(errors) * share
    samples = np.random.default_rng(0).normal(size=(40, width))
    names = [f"{side} {k}" for side in ("least", "most") for k in range(count)]
    options = {"epsilon": 0.1, "theta": theta, "strict": strict, "names": names}
    chance = Chance([made >= least, made <= most], errors, samples, **options)
    cost = cp.Minimize(np.arange(1, count + 1) @ output)
    balance = [cp.sum(output) == 13 + sum(least), cp.sum(share) == 1]
    return Model(cp.Problem(cost, balance), chance).problem


@pytest.mark.mostly_slow
@pytest.mark.parametrize("theta", [0, 0.01])
@pytest.mark.parametrize(("size", "width"), [(0, 1), (0.37, 3)])
@pytest.mark.parametrize("method", ["cvar", "bonferroni", "also_x", "auto"])
def test_a_unit_without_any_range_changes_nothing(theta, size, width, method):
    plain = jaxcc.solve(units([0, 0], [10, 10], theta, width=width), method)
    problem = units([0, 0, size], [10, 10, size], theta, width=width)
    result = jaxcc.solve(problem, method)
    assert result.value == approx(plain.value + 3 * size, rel=1e-4)
    assert result.certificate and jaxcc.certify(problem, result.x)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("layer", [CVaRLayer(), jaxcc.SlopesLayer()])
def test_layers_and_tuning_take_out_a_unit_of_size_zero(layer):
    plain, problem = units([0, 0], [10, 10], 0.01), units([0, 0, 0], [10, 10, 0], 0.01)

    def value(samples, problem):
        return layer(eqx.tree_at(lambda own: own.chance[0].samples, problem, samples)).value

    found, expected = (
        jax.value_and_grad(value)(own.chance[0].samples, own) for own in (problem, plain)
    )
    np.testing.assert_allclose(np.append(*found), np.append(*expected), atol=1e-4)
    assert jaxcc.tune(layer, problem, steps=2).value <= expected[0] * (1 + 1e-6)


def test_a_rounded_value_is_not_forced():
    x, share, error = cp.Variable(3), cp.Variable(2), cp.Parameter()
    rows = [x[0] + x[1] == 0.3, x[1] == 0.1, share == [0, 1]]
    conditions = [x[0] + error * share[0] >= 0.2, x[2] >= error * share[1]]
    chance = Chance(conditions, error, DEMAND, epsilon=0.1, theta=0.01, strict=False)
    assert Model(cp.Problem(cp.Minimize(x[2]), rows), chance).solve("cvar").value == approx(19.6)


def test_a_unit_that_is_switched_off_ties():
    output, share, on = cp.Variable(3), cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    error, samples = cp.Parameter(), np.random.default_rng(0).normal(size=40)
    made = output + error * share
    chance = Chance(
        [made >= on, made <= 10 * on], error, samples, epsilon=0.1, theta=0.01, strict=False
    )
    cost = cp.Minimize([1, 2, 3] @ output + 50 * cp.sum(on))
    model = Model(cp.Problem(cost, [cp.sum(output) == 13, cp.sum(share) == 1]), chance)
    assert model.solve().certificate and on.value.tolist() == [1, 1, 0]


def test_samples_that_are_mostly_zero_force_no_tie():
    # Unit 1 has no range, and may still take the error: that fails on two samples only.
    samples = np.append(np.zeros(18), [1, -1])
    chance = ChanceConstraint(samples, A=[[[1.0]], [[-1.0]]], epsilon=0.1, theta=0, strict=False)
    result = jaxcc.solve(Problem([-1], chance, lower=0, upper=1), "exact")
    assert (result.status, result.value) == ("optimal", -1)


@pytest.mark.parametrize("theta", [0, 0.01])
def test_a_strict_condition_that_can_only_tie_is_named(theta):
    result = jaxcc.solve(units([0, 0, 0], [10, 10, 0], theta, strict=True), "cvar")
    assert result.status == "not_found" and "solver failed" not in str(result)
    assert "equal in: least 2, most 2." in result.message and "strict=False" in result.message


def test_a_strict_tie_that_no_float_meets_is_named():
    a, b = [[-1, 0], [0, 3], [0, -3]], [[-1], [0], [0]]
    chance = ChanceConstraint(DEMAND, a=a, b=b, b0=[0, 1, -1], epsilon=0.1, theta=0.01)
    message = jaxcc.solve(Problem([1, 1], chance), "cvar").message
    assert "can only tie: condition 1, condition 2." in message and "strict=False" in message


def test_no_tie_is_blamed_where_there_is_none():
    chance = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0)
    result = jaxcc.solve(Problem([1], chance, upper=18.5), "cvar")
    assert result.status == "not_found" and "strict" not in str(result)


def test_held_out_ties_are_safe():
    def violation(strict):
        chance = jaxcc.supply_covers_demand(np.ones(60), epsilon=0.1, theta=0, strict=strict)
        return jaxcc.calibrate(Problem([1], chance, upper=1), [0], method="cvar").violation[0, 0]

    assert violation(False) == 0 and np.isnan(violation(True))


def test_the_option_survives_copies_and_transformations():
    problem = as_sparse(whole_problem(0, integer=None))
    assert not pickle.loads(pickle.dumps(problem)).chance[0].strict
    assert not jax.tree.map(np.array, problem).chance[0].strict
    chance = jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0, strict=False)
    assert jax.jit(risk.violation_probability)(chance, np.array([18.0])) == approx(0.1)
    assert CVaRLayer()(Problem([1], chance)).value == approx(19.5)
    with pytest.raises(ValueError, match="strict is 'no'"):
        restate(chance, strict="no")


def test_a_problem_file_has_the_key_and_init_writes_it(tmp_path, run):
    data, path = tmp_path / "demand.csv", tmp_path / "demand.toml"
    data.write_text("town\n" + "\n".join(f"{value + 0.5}" for value in DEMAND[::-1]))
    assert run("init", data, "--out", path)[0] == 0
    assert jaxcc.solve(jaxcc.load(path, theta=0)).x == [18.5]
    (decision := tmp_path / "x.csv").write_text("18.5")
    text = path.read_text()
    path.write_text(text.replace("strict = false", "strict = true"))
    code, output, _ = run("certify", path, "--decision", decision, "--theta", 0)
    assert code == 1 and "exactly equal in: town" in output
    path.write_text(text.replace("strict = false", "").replace("# upper = 100", "upper = 18.5"))
    assert "exactly equal in: town" in run("solve", path, "--theta", 0)[1]
    path.write_text(text.replace("strict = false", 'strict = "false"'))
    with pytest.raises(ValueError, match="without quotes"):
        jaxcc.load(path, theta=0)
