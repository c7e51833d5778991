"""Whatever type a PyTree operation leaves the numbers in, those numbers are what counts."""

from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc.layers.base import layer_on_host
from jaxcc.model import InvalidValue, on_host
from tests.support import approx

# Each sample is exact in every type below, and the sums of its two entries are not.
SAMPLES = np.array([[256.0, 1], [128, 3], [64, 5], [32, 7]])
PROBLEM = jaxcc.Problem(
    [1],
    jaxcc.ChanceConstraint(SAMPLES * [8, 1], a=[-1], b=[-1, -1], epsilon=0.125, theta=0),
    A_ub=[[1]],
    b_ub=[4096],
)
CASTS = {
    "float16": lambda leaf: leaf.astype(np.float16),
    "bfloat16": lambda leaf: leaf.astype(jnp.bfloat16),
    "jax bfloat16": lambda leaf: jnp.asarray(leaf, jnp.bfloat16),
    "longdouble": lambda leaf: leaf.astype(np.longdouble),
    "integers": lambda leaf: (
        leaf.astype(int) if (leaf == np.floor(leaf.clip(-1e4, 1e4))).all() else leaf
    ),
    "python": lambda leaf: leaf.tolist(),
}


@pytest.mark.parametrize("cast", CASTS)
def test_the_same_numbers_give_the_same_answers(cast):
    problem = jax.tree.map(CASTS[cast], PROBLEM)
    assert not jaxcc.certify(problem, [2049]) and jaxcc.certify(problem, [2049.001])
    assert list(map(bool, jaxcc.certify_batch(problem, [[2049], [2049.001]]))) == [False, True]
    assert jaxcc.risk.distances(problem.chance[0], [2050])[0] == approx(0.5**0.5)
    assert jaxcc.CVaRLayer()(problem).x == approx([2049])
    assert jax.jit(lambda w: jaxcc.CVaRLayer(w)(problem).x)(np.ones(1)) == approx([2049])


def test_narrow_tracers():
    @jax.jit
    def decide(problem):
        return jaxcc.CVaRLayer()(jax.tree.map(CASTS["float16"], problem)).x

    assert decide(PROBLEM) == approx([2049])


def test_booleans_scalars_and_sparse_matrices_swapped_in():
    problem = eqx.tree_at(
        lambda p: (p.cost, p.lower, p.chance[0].b0, p.A_ub),
        PROBLEM,
        (np.array([True]), 0, 1, scipy.sparse.csr_array([[1]])),
    )
    layer = eqx.tree_at(lambda own: own.log_weights, jaxcc.CVaRLayer([1]), [0])
    assert layer(problem).x == approx([2048]) and jaxcc.solve(problem, "cvar").certificate


LONG = np.longdouble(1) + np.finfo(np.longdouble).eps
INEXACT = [np.array([2**53 + 1]), [2**70 + 1], [np.int64(2**53 + 1)], [Fraction(1, 3)]]


@pytest.mark.parametrize("value", INEXACT + [np.array([LONG])] * bool(float(LONG) != LONG))
def test_numbers_that_float64_cannot_hold_are_refused(value):
    swapped = eqx.tree_at(lambda p: p.chance[0].b0, PROBLEM, value)
    for call in (
        lambda: jaxcc.certify(swapped, [1]),
        lambda: jaxcc.certify(PROBLEM, value),
        lambda: jaxcc.CVaRLayer()(swapped),
        lambda: jaxcc.risk.distances(swapped.chance[0], [1]),
    ):
        with pytest.raises(InvalidValue, match="float64 holds exactly"):
            call()


def test_large_jax_integers_are_not_rounded():
    chance = jaxcc.supply_covers_demand(jnp.array([2**24 + 1]), epsilon=0.1, theta=0)
    problem = jaxcc.Problem([1], chance)
    assert not jaxcc.certify(problem, [2**24 + 0.5]) and jaxcc.certify(problem, [2**60])


@pytest.mark.parametrize("epsilon", [np.float16(0.1), jnp.bfloat16(0.099)])
def test_a_narrow_epsilon_gets_no_allowance(epsilon):
    chance = jaxcc.supply_covers_demand(np.arange(10), epsilon=0.1, theta=0)
    problem = jaxcc.Problem([1], chance)
    assert float(epsilon) < 0.1 and jaxcc.certify(problem, [8.5])
    assert not jaxcc.certify(eqx.tree_at(lambda p: p.chance[0].epsilon, problem, epsilon), [8.5])


def test_bad_values_have_an_exception_of_their_own():
    for where, value in [(lambda p: p.cost, [np.nan]), (lambda p: p.chance[0].epsilon, 2)]:
        with pytest.raises(InvalidValue):
            on_host(eqx.tree_at(where, PROBLEM, value))
    with pytest.raises(InvalidValue, match="above upper"):
        on_host(eqx.tree_at(lambda p: (p.lower, p.upper), PROBLEM, (1, 0)))
    with pytest.raises(InvalidValue, match="slopes"):
        layer_on_host(jax.tree.map(np.negative, jaxcc.CVaRLayer(slopes=[1])))


def test_a_bug_in_a_batch_is_not_a_verdict(monkeypatch):
    monkeypatch.setattr("jaxcc.api.judge", lambda *_: int("bug"))
    with pytest.raises(ValueError, match="bug"):
        jaxcc.certify_batch(PROBLEM, [[1]])
