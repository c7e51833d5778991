"""Every method, layer and back end with a support."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxcc
from jaxcc import cvx
from jaxcc.methods.names import METHODS
from tests import literal
from tests.problems import as_sparse, boxed_problem, capped_reserves, restate, with_quadratic
from tests.support import approx, by_mode


def unlimited(problem):
    return restate(problem, chance=[restate(own, support=None) for own in problem.chance])


def best_over_covers(problem):
    """The exact optimum of `capped_reserves`, from every choice of the forecasts to buy whole."""
    chance, values = problem.chance[0], []
    for covered in map(np.array, itertools.product([False, True], repeat=len(problem.cost))):
        lower = np.where(covered, chance.support[1], 0)
        if covered.all():
            values.append(problem.cost @ lower)
            continue
        rest = restate(chance, a=chance.a[~covered], b=chance.b[~covered], b0=0, support=None)
        values.append(literal.mixed_integer(restate(problem, chance=rest, lower=lower), 20))
    return min(values)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["joint", "joint_A", "several"]))
def test_cvar_is_the_textbooks_in_the_1_norm(seed, kind):
    problem = boxed_problem(seed, kind, 1)
    result, wanted = jaxcc.solve(problem, "cvar"), literal.cvar_in_support(problem)
    assert (np.inf if result.x is None else result.value) == approx(wanted, rel=1e-6, abs=1e-7)
    assert result.lower_bound <= wanted + 1e-7


@pytest.mark.parametrize("norm", [2, np.inf])
def test_cvar_lies_between_the_textbooks_and_that_without_the_support(norm):
    problem = with_quadratic(boxed_problem(1, "joint_A", norm), "diagonal")
    value = jaxcc.solve(as_sparse(problem), "cvar").value
    assert (
        literal.cvar_in_support(problem) - 1e-6 <= value < literal.cvar(unlimited(problem)) - 1e-3
    )


@pytest.mark.parametrize("backend", ["auto", "jax", "cvxpylayers"])
def test_every_back_end_gives_the_textbooks_cvar_on_single_coordinates(backend, x64_on):
    problem = capped_reserves(4, capped=False)
    found, wanted = jaxcc.CVaRLayer(backend=backend)(problem), literal.cvar_in_support(problem)
    assert found.x.shape == (3,) and found.value == approx(wanted, rel=1e-5)
    assert wanted < literal.cvar(unlimited(problem)) - 0.01


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("layer", "kind"),
    [
        (jaxcc.CVaRLayer(), None),
        (jaxcc.CVaRLayer(), "joint_A"),
        (jaxcc.CVaRLayer(backend="jax"), "joint"),
        (jaxcc.CVaRLayer(smoothing=0.1), "joint"),
        (jaxcc.BonferroniLayer(), None),
        (jaxcc.BonferroniLayer(), "joint"),
        (jaxcc.BonferroniLayer(), "joint_A"),
        (jaxcc.BonferroniLayer(backend="jax"), "joint"),
        (jaxcc.SlopesLayer(), None),
        (jaxcc.AlsoXLayer(), None),
    ],
)
def test_derivatives_equal_finite_differences(layer, kind, x64_on):
    problem = boxed_problem(2, kind, 1) if kind else capped_reserves(4, capped=False)
    chance, rng = problem.chance[0], np.random.default_rng(0)
    outwards = rng.uniform(0.5, 1, np.shape(chance.support)) * [[-1], [1]]
    noise = rng.uniform(-0.4, 0.4, chance.samples.shape)

    def loss(step):
        moved = {
            "support": np.array(chance.support) + step * outwards,
            "theta": chance.theta + step / 100,
        }
        changed = restate(chance, samples=chance.samples + step * noise, **moved)
        return (layer(restate(problem, chance=changed)).x ** 2).sum()

    slope = jax.jit(jax.grad(loss))(0.01)
    assert slope == approx((loss(0.0101) - loss(0.0099)) / 2e-4, rel=2e-3) and abs(slope) > 1e-3


def test_smoothing_is_on_x_alone():
    problem = capped_reserves(4, capped=False)
    smooth = jaxcc.solve(problem, jaxcc.CVaRLayer(smoothing=5.0))
    assert smooth.x == approx(jaxcc.solve(restate(problem, quadratic=5.0), "cvar").x, abs=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_reserves_capped_at_the_forecast_are_feasible_in_every_hour(backend, x64):
    rng = np.random.default_rng(0)
    forecasts, errors = rng.uniform(0.05, 2, (16, 3)), rng.normal(size=(16, 20, 3))

    forecasts = forecasts.astype(by_mode(np.float64, np.float32))

    def hour(forecast, errors):
        risk = {"epsilon": 0.1, "theta": 0.02, "strict": False, "support": (-np.inf, forecast)}
        chance = jaxcc.supply_covers_demand(jnp.minimum(errors, forecast), **risk)
        return jaxcc.Problem(np.array([1.0, 2, 3]), chance, lower=0, upper=forecast)

    hours, layer = jax.vmap(hour)(forecasts, errors), jaxcc.CVaRLayer(backend=backend, throw=False)
    found, certified = jax.vmap(layer)(hours), jaxcc.solve_batch(layer, hours)
    assert found.ok.all() and found.value == approx([own.value for own in certified], rel=1e-3)


@pytest.mark.parametrize("layer", [jaxcc.CVaRLayer, jaxcc.BonferroniLayer])
def test_a_traced_sample_outside_the_support_is_invalid(layer):
    problem = capped_reserves(4)

    def status(shift):
        chance = restate(problem.chance[0], samples=problem.chance[0].samples + shift)
        return layer(throw=False)(restate(problem, chance=chance)).status

    assert jax.jit(status)(0.5) == jaxcc.LayerStatus.invalid


@pytest.mark.parametrize("method", METHODS)
def test_every_method_buys_the_whole_forecast_where_nothing_else_is_safe(method):
    problem = capped_reserves(1, theta=2)
    result = jaxcc.solve(problem, method)
    assert result.status == "optimal" and np.array_equal(result.x, problem.upper)
    assert jaxcc.solve(unlimited(problem), method).x is None


@settings(max_examples=10, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.sampled_from([0.005, 0.03, 0.1]), st.booleans())
def test_the_searches_are_exact_on_single_coordinates(seed, theta, capped):
    problem = capped_reserves(seed, size=15, theta=theta, capped=capped)
    wanted, plain, exact = (
        best_over_covers(problem),
        *(jaxcc.solve(problem, m) for m in ("auto", "exact")),
    )
    assert exact.status == "optimal" and exact.value == approx(wanted, rel=1e-6)
    assert plain.lower_bound <= wanted + 1e-7 and plain.gap <= 1e-3


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", ["auto", "exact", "bonferroni", "also_x"])
@pytest.mark.parametrize("with_A", [False, True])
@pytest.mark.parametrize("width", [1, 2])
def test_no_bound_is_above_a_safe_point_of_a_grid(method, with_A, width):
    rng = np.random.default_rng(width)
    samples = np.clip(rng.normal(size=(10, width)), -0.6, 0.8)
    A = rng.normal(size=(2, 2, width)) / 3 if with_A else None
    risk = {"epsilon": 0.3, "theta": 0.15, "support": (-0.6, 0.8)}
    b = rng.uniform(0.5, 1, (2, width))
    chance = jaxcc.ChanceConstraint(samples, a=-np.eye(2), b=b, A=A, **risk)
    problem = jaxcc.Problem([1, 2], chance, lower=0, upper=2)
    grid = sorted(itertools.product(np.linspace(0, 2, 31), repeat=2), key=problem.cost.dot)
    cheapest = next(problem.cost @ x for x in grid if jaxcc.certify(problem, x))
    result = jaxcc.solve(problem, method)
    assert result.lower_bound <= cheapest
    assert result.value <= cheapest + 0.02 or method not in ("auto", "exact")


@pytest.mark.parametrize("factor", [0.1, 0.95, 0.7])
@pytest.mark.parametrize("limits", [{"upper": 3}, {"upper": 10, "integer": True}, {}])
def test_the_edge_is_reached_although_its_product_is_no_float(factor, limits):
    samples = np.clip(np.random.default_rng(0).normal(2, 1, (12, 2)), 0, 3)
    risk = {"epsilon": 0.25, "theta": 0.2, "support": (0, 3), "strict": False}
    chance = jaxcc.ChanceConstraint(samples, a=-factor * np.eye(2), b=-factor * np.eye(2), **risk)
    result = jaxcc.solve(jaxcc.Problem([1, 2], chance, lower=0, **limits))
    assert result.status == "optimal" and result.x == approx([3, 3])


def test_one_condition_is_solved_exactly_in_any_norm():
    chance = boxed_problem(3, "joint", 2, theta=0.1).chance[0]
    problem = jaxcc.Problem([1], restate(chance, a=[-1], b=chance.b[0], b0=0))
    result = jaxcc.solve(problem)
    assert result.status == "optimal" and not jaxcc.certify(problem, result.x - 1e-6)


@pytest.mark.parametrize("method", ["cvar", "bonferroni"])
def test_tuning_sees_only_the_decision(method, x64_on):
    problem, layer = (
        capped_reserves(4),
        {"cvar": jaxcc.CVaRLayer, "bonferroni": jaxcc.BonferroniLayer}[method](),
    )
    tuned = jaxcc.tune(layer, problem, steps=5, loss=lambda found: found.x @ problem.cost)
    assert tuned.value <= jaxcc.solve(problem, method).value + 1e-7
    assert tuned.layer(problem).value == approx(tuned.value, rel=1e-6)


def test_a_margin_stops_at_the_edge_of_the_support():
    problem = capped_reserves(2, size=200, epsilon=0.1, theta=0.01)
    chance = problem.chance[0]
    growing = np.minimum(chance.samples * np.linspace(0.2, 9, 200)[:, None], chance.support[1])
    problem = restate(problem, chance=restate(chance, samples=growing))
    found = jaxcc.backtest(problem, window=30, every=10, method="bonferroni")
    assert found.margin.max() > 0 and not found.limited.any()
    assert found.x[-1] == approx(problem.upper) and not found.failed[-10:].any()


@pytest.mark.parametrize("name", ["cvar", "bonferroni"])
@pytest.mark.parametrize("kind", ["joint", "joint_A"])
def test_constraints_for_cvxpy_use_the_support(name, kind):
    problem, x = boxed_problem(2, kind, 1), cp.Variable(4)
    rows = getattr(cvx, name)(problem.chance[0], x) + literal.polyhedron(problem, x)
    assert literal.minimise(problem.cost @ x, rows) == approx(
        jaxcc.solve(problem, name).value, rel=1e-6
    )


def test_a_model_and_a_file_take_a_support(tmp_path):
    samples, x, xi = np.array([[1.0, 2], [3, 1]]), cp.Variable(2), cp.Parameter(2)
    risk = {"epsilon": 0.1, "theta": 1, "strict": False, "support": (0, [4, 5])}
    model = cvx.Model(cp.Problem(cp.Minimize(cp.sum(x))), cvx.Chance(x >= xi, xi, samples, **risk))
    assert model.solve().status == "optimal" and x.value == approx([4, 5])
    (tmp_path / "caps.csv").write_text("south,north\n5,4\n")
    (tmp_path / "demand.csv").write_text("north,south\n1,2\n3,1\n")
    for side in ("[4, 5]", '"caps.csv"'):
        (tmp_path / "p.toml").write_text(
            'cost = [1, 1]\n[[chance]]\nform = "supply_covers_demand"\nsamples = "demand.csv"\n'
            f"epsilon = 0.1\ntheta = 1\nstrict = false\nsupport = [-inf, {side}]\n"
        )
        assert jaxcc.solve(jaxcc.load(tmp_path / "p.toml")).x == approx([4, 5])
