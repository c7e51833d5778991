"""Derivatives where float32 is not enough: samples far from zero, and faint smoothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcc
from benchmarks import families
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer
from tests.backends.test_transformations import differences
from tests.problems import random_problem, restate
from tests.support import approx

pytestmark = pytest.mark.usefixtures("x64")

NOISE, PUSH = np.random.default_rng(5).normal(0, 3, (2, 200, 3))
POINT = np.array([1, 0.813, 0.937, 0.01])


def reserves(kind, budget=(), **options):
    def solve(point, offset):
        chance = jaxcc.supply_covers_demand(NOISE + offset, epsilon=0.1037, theta=point[3])
        spent = [6 * offset + each for each in budget]
        return kind(point[:3], **options)(jaxcc.Problem([1, 3, 2], chance), *spent)

    return solve


def with_A(point, offset):
    problem = random_problem(6, "joint_A", 1)
    c = problem.chance[0]
    shifted = {"a": c.a - offset * c.A.sum(2), "b0": c.b0 - offset * c.b.sum(1)}
    chance = restate(c, samples=c.samples + offset, theta=point[3], **shifted)
    return CVaRLayer(point[:3])(restate(problem, chance=chance))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "solve",
    [reserves(CVaRLayer), reserves(BonferroniLayer), reserves(AlsoXLayer, [35.0]), with_A],
    ids=["cvar", "bonferroni", "also_x", "with_A"],
)
def test_a_shift_of_the_samples_leaves_the_derivatives_alone(solve):
    def outputs(point, offset=0.0):
        solution = solve(point, offset)
        return (np if isinstance(point, np.ndarray) else jax.numpy).append(
            solution.x, solution.value
        )

    expected = differences(outputs, POINT).T
    assert np.abs(expected[:, :3]).max() > 1e-3
    for offset in (1e4, 1e8):
        found = jax.jacrev(outputs)(POINT, offset)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("offset", [1e4, 1e7])
def test_smoothing_far_from_zero(offset):
    """The ridge's slope there is a part of the cost, and its curvature is too faint to matter."""

    def solve(point, offset, cost, smoothing):
        chance = jaxcc.supply_covers_demand(NOISE + offset, epsilon=0.1037, theta=point[3])
        return CVaRLayer(point[:3], smoothing=smoothing)(jaxcc.Problem(cost, chance))

    far = functools.partial(solve, offset=offset, cost=[1, 3, 2], smoothing=1 / offset)
    near = functools.partial(solve, offset=0, cost=[2, 4, 3], smoothing=1 / offset)
    assert far(POINT).x - offset == approx(near(POINT).x, abs=1e-6) and not far(POINT).inexact
    expected = differences(lambda point: near(point).x, POINT).T
    np.testing.assert_allclose(jax.jacrev(lambda p: far(p).x)(POINT), expected, 1e-3, 1e-3)


def test_a_shift_on_the_second_back_end():
    def gradient(offset, **options):
        return jax.grad(lambda point: reserves(CVaRLayer, **options)(point, offset).value)(POINT)

    assert gradient(1e5, backend="cvxpylayers") == approx(gradient(0.0), rel=1e-2, abs=2e-3)


def test_traced_float32_samples_far_from_zero():
    samples = (NOISE + 1e5).astype(np.float32)

    def cost(w, samples):
        chance = jaxcc.supply_covers_demand(samples, epsilon=0.1037, theta=0.01)
        return CVaRLayer(w)(jaxcc.Problem([1, 3, 2], chance)).value

    expected = differences(lambda w: cost(w, samples.astype(float) - 1e5), POINT[:3])
    assert jax.jit(jax.grad(cost))(POINT[:3], samples) == approx(expected, abs=1e-3)


def twins(point, smoothing, cost=(2, 2, 1)):
    """Two plants with the same price serve the first site."""
    demand = 20 + NOISE[:40, :2] + point[0] * PUSH[:40, :2]
    supply = [[1, 1, 0], [0, 0, 1]]
    chance = jaxcc.supply_covers_demand(demand, supply=supply, epsilon=0.11, theta=point[1])
    return CVaRLayer(smoothing=smoothing)(jaxcc.Problem(cost, chance, lower=0))


def twin_assets(point, smoothing):
    returns = 1.1 + 0.03 * (NOISE[:40, :2] + point[0] * PUSH[:40, :2])
    A = -np.array([[1, 0], [1, 0], [0, 1]])
    chance = jaxcc.ChanceConstraint(returns, A=A, b0=-1, epsilon=0.11, theta=point[1])
    return CVaRLayer(smoothing=smoothing)(jaxcc.Problem([1, 1, 1], chance, lower=0))


def tied_routes(point, smoothing):
    spec = families.transport(60, 3, 5)
    spec["chance"] |= {"theta": point[1], "samples": spec["chance"]["samples"] * (1 + point[0])}
    return CVaRLayer(smoothing=smoothing)(families.build(spec | {"cost": spec["cost"] // 4 + 1}))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("solve", [twins, twin_assets, tied_routes])
@pytest.mark.parametrize("smoothing", [1e-10, 1e-30])
def test_every_faint_smoothing_gives_the_optimum_of_least_norm(solve, smoothing):
    point = np.array([0, 0.01])
    np.testing.assert_allclose(solve(point, smoothing).x, solve(point, 1e-6).x, atol=1e-5)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(lambda point: solve(point, smoothing).x))(point),
        differences(lambda point: solve(point, 1e-6).x, point, 1e-4).T,
        rtol=1e-3,
        atol=1e-3,
    )


def test_twins_share_equally():
    assert np.ptp(twins([0, 0.01], 1e-12).x[:2]) < 1e-9


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("smoothing", "inexact"), [(1e-3, False), (1e-11, False), (1e-20, True)])
def test_the_derivative_along_a_tie_is_right_or_marked(smoothing, inexact):
    def first(cost):
        solution = twins([0, 0.01], smoothing, cost)
        return solution.x[0], solution.inexact

    gradient, marked = jax.grad(first, has_aux=True)(np.array([2.0, 2, 1]))
    assert marked == inexact != np.allclose(smoothing * gradient, [-0.5, 0.5, 0], atol=1e-3)


def test_a_near_tie_is_no_tie_for_a_fainter_smoothing():
    solution = twins([0, 0.01], 1e-12, (2, 2.0001, 1))
    assert solution.x[1] == 0 and not solution.inexact


def test_an_arbitrary_choice_among_optima_is_marked():
    assert twin_assets([0, 0.01], 0.0).inexact and not twin_assets([0, 0.01], 0.1).inexact


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_an_array_that_was_made_while_x64_was_on(backend):
    with jax.enable_x64():
        samples = jnp.arange(10.0)
    chance = jaxcc.ChanceConstraint(samples, a=[-1], b=[-1], epsilon=0.2, theta=0)
    with jax.enable_x64(False):
        layer = jax.jit(jaxcc.CVaRLayer(backend=backend))
        assert layer(jaxcc.Problem([1], chance)).value == approx(8.5)
