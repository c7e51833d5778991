"""Each layer as an ordinary JAX function."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from tests import literal, sharded
from tests.problems import example, random_problem, restate
from tests.support import approx, by_mode

PROBLEM = random_problem(6, "joint")
POINT = np.array([0.9, 1.2, 0.7, 0.02])
LAYERS = [CVaRLayer, BonferroniLayer, AlsoXLayer]
# Compiling is slow, so with x64 on one layer stands for all.
every_layer = pytest.mark.parametrize(
    ("kind", "x64"), [*((kind, False) for kind in LAYERS), (CVaRLayer, True)], indirect=["x64"]
)


def solver(kind, problem=PROBLEM, **options):
    """A function from three weights and θ to a solution."""
    budget = [float(CVaRLayer()(problem).value)] * (kind is AlsoXLayer)

    def solve(point):
        chance = restate(problem.chance[0], theta=point[3])
        return kind(point[:3], **options)(restate(problem, chance=chance), *budget)

    return solve


def score(solution):
    xp = np if isinstance(solution.x, np.ndarray) else jnp
    return xp.sin(solution.x).sum() + solution.value


def differences(function, point, step=1e-6):
    with jax.enable_x64():
        changes = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
        return np.array(changes) / (2 * step)


@pytest.mark.mostly_slow
@every_layer
def test_every_mode_of_differentiation(kind, x64):
    solve = solver(kind)

    def loss(point):
        return score(solve(point))

    def looped(point):
        return jax.lax.scan(
            lambda total, k: (total + k * jax.checkpoint(loss)(point), 0), 0.0, np.ones(2) / 2
        )[0]

    expected, gradient = differences(loss, POINT), jax.jit(jax.grad(loss))
    assert np.abs(expected).max() > 0.01
    for found in (
        gradient,
        jax.grad(loss),
        jax.jit(jax.jacfwd(loss)),
        eqx.filter_jit(eqx.filter_grad(looped)),
    ):
        np.testing.assert_allclose(found(jnp.asarray(POINT)), expected, by_mode(1e-7), atol=1e-5)
    assert jax.jit(lambda p: jax.jvp(loss, (p,), (POINT,))[1])(POINT) == approx(
        expected @ POINT, abs=1e-5
    )
    np.testing.assert_allclose(
        jax.jit(jax.hessian(loss))(POINT), differences(gradient, POINT), rtol=1e-4, atol=1e-4
    )


@pytest.mark.mostly_slow
def test_hessian_of_a_cone(x64):
    solve = solver(CVaRLayer, random_problem(6, "joint_A"))
    gradient = jax.jit(jax.grad(lambda point: score(solve(point))))
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(gradient))(POINT), differences(gradient, POINT), rtol=1e-4, atol=1e-4
    )


@pytest.mark.mostly_slow
@every_layer
def test_nested_vmap_keeps_failures_apart(kind, x64):
    solve, points = solver(kind, throw=False), POINT * np.linspace(0.9, 1.1, 24).reshape(2, 3, 4)
    points[0, 1, 3], points[1, 0, 0], points[1, 2, 3] = -1.0, np.nan, 1e3

    def loss(point):
        solution = solve(point)
        return score(solution), solution

    gradients, solutions = eqx.filter_jit(eqx.filter_vmap(jax.vmap(jax.grad(loss, has_aux=True))))(
        points
    )
    invalid, infeasible = (np.zeros((2, 3), bool) for _ in range(2))
    invalid[0, 1] = invalid[1, 0] = True
    infeasible[1, 2] = kind is not AlsoXLayer
    np.testing.assert_array_equal(solutions.status == LayerStatus.invalid, invalid)
    np.testing.assert_array_equal(solutions.status == LayerStatus.infeasible, infeasible)
    failed = invalid | infeasible
    assert np.isnan(solutions.x[failed]).all() and (gradients[failed] == 0).all()
    for index in ((0, 0), (0, 2), (1, 1)):
        np.testing.assert_allclose(solutions.x[index], solve(points[index]).x, atol=by_mode(1e-12))
        np.testing.assert_allclose(
            gradients[index], differences(lambda p: loss(p)[0], points[index]), by_mode(1e-7), 1e-5
        )


def test_nan_data_in_one_member_leaves_shared_gradients_clean(x64):
    def total(layer, batch):
        def value(b):
            return layer(restate(PROBLEM, chance=restate(PROBLEM.chance[0], b=b))).value

        return jnp.nansum(jax.vmap(value)(batch))

    layer, b = CVaRLayer(POINT[:3], throw=False), PROBLEM.chance[0].b
    gradient = eqx.filter_jit(eqx.filter_grad(total))
    both, twice = (gradient(layer, np.stack([b, other])).log_weights for other in (b * np.nan, b))
    assert np.abs(both).max() > 0
    np.testing.assert_allclose(2 * both, twice, by_mode(1e-7))


@pytest.mark.slow
@pytest.mark.parametrize("use", [lambda s: s.x, lambda s: s.ok, None])
def test_a_failure_raises_under_jit(use):
    solve = solver(CVaRLayer)
    function = (
        jax.grad(lambda point: solve(point).value)
        if use is None
        else lambda point: use(solve(point))
    )
    with pytest.raises(RuntimeError, match="infeasible"):
        eqx.filter_jit(function)(jnp.array([1, 1, 1, 1e3]))


@pytest.mark.mostly_slow
@every_layer
def test_float32(kind, x64):
    expected = solver(kind)(POINT).x
    narrow = jax.tree.map(lambda leaf: leaf.astype(np.float32), PROBLEM)
    solve, point = solver(kind, narrow), POINT.astype(np.float32)
    x, gradient = jax.jit(lambda p: (solve(p).x, jax.grad(lambda p: score(solve(p)))(p)))(point)
    assert x.dtype == gradient.dtype == solve(point).value.dtype == np.float32
    np.testing.assert_allclose(x, expected, atol=1e-4)
    np.testing.assert_allclose(
        gradient,
        differences(
            lambda p: np.sin(np.asarray(solver(kind)(p).x)).sum() + float(solver(kind)(p).value),
            POINT,
        ),
        rtol=1e-3,
        atol=1e-3,
    )


def test_x64_as_a_context():
    with jax.enable_x64():
        x = jax.jit(jax.vmap(lambda point: solver(CVaRLayer)(point).x))(POINT[None])
        np.testing.assert_allclose(x[0], solver(CVaRLayer)(POINT).x, rtol=1e-14)


@every_layer
def test_linear_in_the_cotangent(kind, x64):
    pull = jax.jit(
        lambda cotangent: jax.vjp(lambda point: solver(kind)(point).x, POINT)[1](cotangent)[0]
    )
    for scale in (by_mode(1e-200, 1e-25), 1e-12, by_mode(1e200, 1e25)):
        np.testing.assert_allclose(
            pull(scale * np.arange(4)) / scale, pull(np.arange(4.0)), by_mode(1e-9), by_mode(1e-12)
        )


def test_a_second_call_compiles_nothing(caplog):
    def run(point):
        sparse = restate(PROBLEM, A_ub=scipy.sparse.csr_array(PROBLEM.A_ub))
        return jax.grad(lambda point: solver(CVaRLayer, sparse)(point).x.sum())(point)

    with jax.log_compiles():
        run(POINT)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(1.1 * POINT)
    assert "Compiling" not in caplog.text


def test_smoothing_gives_a_derivative_in_the_cost(x64):
    def jacobian(smoothing):
        return jax.jit(
            jax.jacrev(lambda c: CVaRLayer(smoothing=smoothing)(restate(PROBLEM, cost=c)).x)
        )(PROBLEM.cost)

    assert np.abs(jacobian(0.0)).max() < 1e-12 < 0.1 < np.abs(jacobian(1.0)).max()


def test_the_shortfall_trains_its_way_out_of_infeasibility(x64):
    problem, optimizer = example(1), optax.adam(0.2)
    layer = BonferroniLayer(elastic=True).init(problem)

    @eqx.filter_jit
    def step(layer, state):
        shortfall, gradient = eqx.filter_value_and_grad(lambda layer: layer(problem).shortfall)(
            layer
        )
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(layer, updates), state, shortfall

    state, shortfalls = optimizer.init(layer), []
    for _ in range(8):
        layer, state, shortfall = step(layer, state)
        shortfalls.append(shortfall)
    assert shortfalls[0] > 0.5 and shortfalls[-1] == 0
    assert layer.weights.sum() == approx(1)


@pytest.mark.mostly_slow
def test_a_batch_gets_certified_decisions(x64):
    def make(theta):
        return restate(PROBLEM, chance=restate(PROBLEM.chance[0], theta=theta))

    problems = jax.vmap(jax.vmap(make))(
        jnp.array([[0.04, 0.05, 0.06, 0.07], [0.08, 0.09, 1e3, -1]])
    )
    layer = CVaRLayer(throw=False)
    solutions = jax.vmap(jax.vmap(layer))(problems)
    certificates, results = (
        jaxcc.certify_batch(problems, solutions),
        jaxcc.solve_batch(layer, problems),
    )
    assert 0 < solutions.ok.sum() < 8
    for row, column in np.ndindex(2, 4):
        member, result = (
            jax.tree.map(lambda leaf, at=(row, column): leaf[at], problems),
            results[row][column],
        )
        if solutions.ok[row, column]:
            assert certificates[row][column].certified <= literal.passes(
                member, solutions.x[row, column]
            )
            assert result.x.dtype == np.float64 and literal.passes(member, result.x)
            np.testing.assert_allclose(result.x, solutions.x[row, column], atol=1e-5)
        else:
            assert result.x is None and not certificates[row][column]
    assert "theta is -1" in results[1][3].message
    assert all(
        jaxcc.certify_batch(jax.tree.map(lambda leaf: leaf[0], problems), [r.x for r in results[0]])
    )


@pytest.mark.mostly_slow
@every_layer
def test_shard_map_on_two_devices(kind, x64):
    assert jax.device_count() == 2
    sharded.check(kind)


@pytest.mark.slow
def test_shard_map_across_two_processes(unused_port):
    command = [sys.executable, "-m", "tests.sharded", str(unused_port)]
    root = Path(__file__).parents[2]
    workers = [
        subprocess.Popen([*command, rank], cwd=root, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("gradients agree on 2 devices" in output for output in outputs)
