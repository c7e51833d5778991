"""Samples that are far on the safe side change nothing, and `ok` means right in float32 too."""

import contextlib

import jax
import jax.extend
import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc import AlsoXLayer, CVaRLayer, Problem, risk
from jaxcc.engine.solvers.region import factorise
from jaxcc.model import replaced
from tests import far_samples
from tests.support import approx

SAMPLES = np.random.default_rng(0).normal(size=(20, 2)).astype(np.float32)


def supplies(demand, theta=0.01):
    chance = jaxcc.supply_covers_demand(demand, epsilon=0.1, theta=theta)
    return Problem(np.arange(1, demand.shape[1] + 1), chance, lower=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [far_samples.KINDS[k] for k in (0, 5)], ids=["plain", "elastic A"])
def test_float32_members_against_the_host(kind):
    found = far_samples.run(kind, range(24))
    assert not any(members.any() for name, members in found.items() if name.startswith("wrong"))
    assert found["compared derivatives"].sum() >= 6
    assert kind.with_A or not found["failed"].any()


@pytest.mark.slow
def test_a_shortfall_that_an_outlier_sets_has_the_right_derivative_or_is_marked():
    # The farther out the first sample lies, the flatter the shortfall looks in float32.
    kind = far_samples.Kind("bonferroni", True, np.inf, True)
    (problem,) = far_samples.member(kind, 3065)
    members = []
    for share in np.geomspace(0.01, 1, 100):
        samples = np.array(problem.chance[0].samples)
        samples[0] *= share
        members.append([replaced(problem, chance=(replaced(problem.chance[0], samples=samples),))])
    found = far_samples.faults(kind, members, far_samples.on_host(kind, members))
    assert found["compared derivatives"].any()
    assert not found["wrong derivative"].any()


def padded(far):
    demand = np.random.default_rng(0).normal(5, 0.2, (60, 4))
    demand[:35] = far
    return demand


@pytest.mark.parametrize("method", ["cvar", "bonferroni", "also_x", "auto", "exact"])
@pytest.mark.parametrize("far", [-9999, -1e9, -1e30])
def test_padding_changes_no_search(method, far):
    near, found = (jaxcc.solve(supplies(padded(own), 0.002), method) for own in (0, far))
    assert found.value == approx(near.value, rel=1e-5)
    assert found.lower_bound == approx(near.lower_bound, rel=1e-4)


def test_padding_does_not_move_the_worst_case_distribution():
    x = jaxcc.solve(supplies(padded(0)), "cvar").x
    near, far = (
        jaxcc.certify(supplies(padded(own)), x).worst_case_distribution() for own in (0, -1e30)
    )
    np.testing.assert_allclose(far[0][35:], near[0][35:], rtol=1e-9)


def rough_products(jaxpr):
    own = sum(e.primitive.name == "dot_general" and not e.params["precision"] for e in jaxpr.eqns)
    return own + sum(map(rough_products, jax.extend.core.subjaxprs(jaxpr)))


def portfolio(returns):
    chance = jaxcc.return_meets_target(returns, target=-3, epsilon=0.1, theta=0.01)
    return Problem([1, 2], chance, quadratic=np.eye(2), lower=0, A_eq=[[1, 1]], b_eq=[1])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "function",
    [
        lambda s: risk.worst_case_cvar(portfolio(s).chance[0], np.ones(2)),
        lambda s: risk.worst_case_var(supplies(s).chance[0], 0.05)[0],
        lambda s: CVaRLayer()(portfolio(s)).value,
        lambda s: CVaRLayer(backend="jax")(portfolio(s)).value,
        lambda s: CVaRLayer(backend="cvxpylayers")(portfolio(s)).value,
        lambda s: AlsoXLayer()(portfolio(s)).value,
        lambda s: jaxcc.SlopesLayer()(portfolio(s)).value,
    ],
)
def test_no_product_is_left_to_an_accelerators_default_precision(function):
    assert rough_products(jax.make_jaxpr(jax.value_and_grad(function))(SAMPLES).jaxpr) == 0
    assert rough_products(jax.make_jaxpr(lambda s: s @ s.T)(SAMPLES).jaxpr) == 1


def test_a_whole_solution_is_serialised_and_read_back():
    function = jax.jit(lambda samples: CVaRLayer(backend="jax")(supplies(samples)))
    found = jax.export.deserialize(jax.export.export(function)(SAMPLES).serialize()).call(SAMPLES)
    assert isinstance(found, jaxcc.Solution) and found.status == jaxcc.LayerStatus.successful
    assert found.x == approx(CVaRLayer()(supplies(SAMPLES)).x, rel=1e-3)


@pytest.mark.parametrize("compiled", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_a_batch_may_be_sharded_over_explicit_axes(compiled):
    def value(samples):
        return CVaRLayer()(supplies(samples)).value

    batch, mesh = np.stack([SAMPLES + k for k in range(4)]), jax.make_mesh((2,), ("batch",))
    split = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("batch")))
    # Outside `jit`, JAX itself needs to be told the mesh for any gradient.
    with contextlib.nullcontext() if compiled is jax.jit else jax.set_mesh(mesh):
        found = compiled(jax.vmap(jax.value_and_grad(value)))(split)
    for own, right in zip(found, jax.vmap(jax.value_and_grad(value))(batch), strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-5)


def test_a_matrix_that_is_singular_by_its_pattern_is_not_factorised():
    assert factorise(scipy.sparse.csc_array([[1.0, 1, 1], [1, 0, 0], [1, 0, 0]])) is None
