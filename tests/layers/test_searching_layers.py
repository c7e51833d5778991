"""`SlopesLayer`, and `AlsoXLayer` without a budget."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcc
from benchmarks import families, heuristics
from jaxcc import AlsoXLayer, CVaRLayer, LayerStatus, SlopesLayer, risk
from tests import literal
from tests.backends.test_derivatives import check_every_input, outputs
from tests.backends.test_jax import member, nudged, solved
from tests.problems import KINDS, example, random_problem, restate
from tests.support import approx
from tests.variations import each_chance, stacked

WIND = families.build(families.wind(40, 1))
JOINT = random_problem(6, "joint")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("theta", [0.0, 0.01])
def test_slopes_are_safe_near_the_optimum_and_blind_to_order(kind, theta):
    problem, rng = random_problem(3, kind, 1, size=20, theta=theta), np.random.default_rng(0)
    found = SlopesLayer()(problem)
    cvar = CVaRLayer()(problem).value
    assert found.value < cvar - 0.01
    if kind != "joint_A" or not theta:
        best = jaxcc.solve(problem, "exact").value
        assert best - 1e-7 <= found.value <= best + 0.5 * (cvar - best)
    eased = each_chance(problem, lambda c: {"b0": c.b0 + 1e-8})
    assert literal.passes(eased, found.x)
    shuffled = each_chance(problem, lambda c: {"samples": rng.permutation(c.samples)})
    assert np.array_equal(SlopesLayer()(shuffled).x, found.x)


def test_slopes_against_every_choice():
    problem = families.build(families.wind(9, 2, epsilon=0.35))
    choices = itertools.chain(*(itertools.combinations(range(9), count) for count in range(4)))
    slopes = (1.0 - np.isin(np.arange(9), choice) for choice in choices)
    least = np.nanmin([CVaRLayer(slopes=own, throw=False)(problem).value for own in slopes])
    assert least < 0.9 * CVaRLayer()(problem).value
    assert SlopesLayer()(problem).value == approx(least, rel=3e-3)


def test_order_does_not_matter_among_equal_numbers():
    problem = each_chance(WIND, lambda c: {"samples": np.round(c.samples, 1)})
    backwards = each_chance(problem, lambda c: {"samples": c.samples[::-1]})
    assert np.array_equal(SlopesLayer()(problem).x, SlopesLayer()(backwards).x)


def test_derivatives_at_the_slopes_found(x64_on):
    problem = random_problem(6, "several", 1, size=20)
    assert SlopesLayer()(problem).value < CVaRLayer()(problem).value - 0.01
    check_every_input((SlopesLayer([1.0, 0.8, 1.0]), problem), 1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", [SlopesLayer, AlsoXLayer])
def test_failed_members_stay_apart(kind):
    def value(theta):
        found = kind(throw=False)(each_chance(JOINT, lambda c: {"theta": theta}))
        return found.value, found.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(
        np.array([0.02, 1e3, -1])
    )
    assert values[0] == approx(value(0.02)[0], rel=1e-5) and slopes[0] > 0 and not slopes[1:].any()
    assert (status == LayerStatus.infeasible)[1] and (status == LayerStatus.invalid)[2]
    with pytest.raises(RuntimeError, match="infeasible"):
        kind()(each_chance(JOINT, lambda c: {"theta": 1e3}))


def test_slopes_serve_as_a_method_and_are_saved(tmp_path):
    assert SlopesLayer()(example(1)).value == approx(0.2)  # CVaR has no decision here.
    result = jaxcc.solve(WIND, SlopesLayer(np.arange(7.0, 14)))
    assert result.certificate and result.value == approx(result.layer(WIND).value, rel=1e-6)
    jaxcc.save_result(result, tmp_path / "result.json")
    assert eqx.tree_equal(jaxcc.load_layer(tmp_path / "result.json"), result.layer)
    with pytest.raises(ValueError, match="searches on the host"):
        SlopesLayer(backend="jax")


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("problem", [WIND, JOINT, restate(JOINT, integer=[1, 0, 0, 0])])
def test_without_a_budget_it_is_the_bisection(problem, sharp):
    layer = AlsoXLayer(sharp=sharp)
    found = layer(problem)
    assert found.value == approx(jaxcc.solve(problem, layer).value, rel=1e-6)
    assert found.value == approx(problem.cost @ found.x) and literal.passes(problem, found.x)


def limits():
    """The budget ends at a crossing, at one with θ = 0, at the least cost, and nowhere."""
    thetas = (each_chance(JOINT, lambda c, t=t: {"theta": t}) for t in (0.0, 3.0))
    return [JOINT, next(thetas), each_chance(JOINT, lambda c: {"b0": c.b0 + 100}), next(thetas)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_the_budgets_derivative(backend, x64_on):
    calls = [(AlsoXLayer([1, 0.8, 0.9], elastic=True, backend=backend), p) for p in limits()]
    jacobians, found = jax.device_get(solved(stacked(calls)))
    assert risk.max_radius(JOINT.chance[0], found.x[0]) == approx(JOINT.chance[0].theta, rel=1e-7)
    assert (found.shortfall > 0).tolist() == [False, False, False, True] and not found.inexact.any()
    for index, (_, problem) in enumerate(calls):
        call = AlsoXLayer([1, 0.8, 0.9], elastic=True), problem
        assert found.x[index] == approx(outputs(call)[:4], abs=1e-6)
        # All arrays move at once, but for θ, which may be 0.
        directions = [direction for direction, _ in nudged(call)]
        directions[7] *= problem.chance[0].theta > 0
        leaves, structure = jax.tree.flatten(call)
        ahead, behind = (
            outputs(
                structure.unflatten([v + h * d for v, d in zip(leaves, directions, strict=True)])
            )
            for h in (0.5, -0.5)
        )
        own = zip(jax.tree.leaves(member(jacobians, index)), directions, strict=True)
        change = sum(np.tensordot(leaf, d, d.ndim) for leaf, d in own)
        assert np.abs(change).max() > 1e-6
        np.testing.assert_allclose(change, ahead - behind, atol=1e-3 * np.abs(change).max())


def test_at_a_jump_the_budget_is_held_and_marked():
    def both(theta):
        found = AlsoXLayer()(each_chance(JOINT, lambda c: {"theta": theta}))
        return found.value, found.inexact

    with heuristics.using(jump=0):
        slope, inexact = jax.block_until_ready(jax.grad(both, has_aux=True)(0.02))
    assert inexact and slope == approx(0, abs=1e-4)


def test_a_batch_is_bisected_too():
    (result,) = jaxcc.solve_batch(AlsoXLayer(), WIND)
    assert result.value == approx(AlsoXLayer()(WIND).value, rel=1e-6)
    falling = restate(WIND, cost=-WIND.cost, upper=np.inf)
    assert AlsoXLayer(throw=False)(falling).status == LayerStatus.unbounded
    with pytest.raises(ValueError, match="budget is missing"):
        AlsoXLayer(backend="cvxpylayers")(WIND)
