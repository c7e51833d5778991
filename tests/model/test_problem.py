"""What is accepted, and what each kind of bad input says."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxcc
from jaxcc import ChanceConstraint, Problem
from tests.problems import example, restate

GOOD = {
    "samples": np.ones((5, 2)),
    "a": np.ones((3, 4)),
    "b": np.ones((3, 2)),
    "epsilon": 0.1,
    "theta": 0.1,
}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("samples", [], r"samples has shape \(0,\)"),
        ("samples", np.ones((2, 2, 2)), "samples has shape"),
        ("samples", [[1, 2], [3, np.nan]], r"samples\[1, 1\] is NaN"),
        ("samples", [[1, 2], [3]], "samples must be a rectangular array"),
        ("samples", [["1", "2"]], "samples must be"),
        ("samples", [[1, None]], "samples must be.*None"),
        ("samples", [[1j, 2]], "samples must be.*complex"),
        ("samples", np.ma.masked_equal([[1, 2]], 2), "samples has masked"),
        ("samples", np.broadcast_to(0.0, (10**9, 2)), "samples would have.*size limit"),
        ("a", np.full((3, 4), np.inf), r"a\[0, 0\] is inf"),
        ("b", np.ones((3, 5)), r"b has shape \(3, 5\); expected.*\(3, 2\)"),
        ("b", np.ones((2, 2)), "b has shape"),
        ("b0", [1, 2], "b0 has shape"),
        ("A", np.ones((3, 4, 5)), "A has shape"),
        ("epsilon", 0, "epsilon is 0"),
        ("epsilon", 1, "epsilon is 1"),
        ("epsilon", np.nan, "epsilon is NaN"),
        ("epsilon", [0.1, 0.1], "epsilon has shape"),
        ("theta", -1e-9, "theta is -1e-09"),
        ("theta", np.inf, "theta is inf"),
        ("norm", 0.5, "norm is 0.5"),
        ("norm", "2", "norm is '2'"),
        ("norm", np.nan, "norm is nan"),
        ("names", ["x"], "names has 1 entries"),
    ],
)
def test_bad_constraint(name, value, message):
    with pytest.raises(ValueError, match=message):
        ChanceConstraint(**GOOD | {name: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": [1, 2]}, "a has shape.*L = 2"),
        ({"cost": [1, 2, np.nan, 4]}, r"cost\[2\] is NaN"),
        ({"cost": 1}, "cost has shape"),
        ({"chance": []}, "chance holds nothing"),
        ({"chance": [1]}, "chance holds int"),
        ({"lower": [0, 0, 2, 0], "upper": 1}, r"lower\[2\] is 2.0, above upper\[2\]"),
        ({"lower": [0, 0]}, "lower has shape"),
        ({"upper": np.nan}, r"upper\[0\] is NaN"),
        ({"A_ub": np.ones((1, 4))}, "b_ub is missing"),
        ({"A_ub": np.ones((1, 3)), "b_ub": [1]}, "A_ub has shape"),
        ({"A_ub": np.ones((1, 4)), "b_ub": [np.nan]}, r"b_ub\[0\] is NaN"),
        ({"A_eq": np.ones((1, 4)), "b_eq": [np.inf]}, r"b_eq\[0\] is inf"),
        ({"A_eq": scipy.sparse.csr_array([[np.nan, 0, 0, 0]]), "b_eq": [1]}, "A_eq.* is NaN"),
    ],
)
def test_bad_problem(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem(**{"cost": np.ones(4), "chance": ChanceConstraint(**GOOD)} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jaxcc.CVaRLayer([1, 0]), r"w\[1\] is 0"),
        (lambda p: jaxcc.BonferroniLayer([1, -1]), r"weights\[1\] is -1"),
        (lambda p: jaxcc.CVaRLayer([1, 2, 3])(p), r"w has shape \(3,\); expected \(2,\)"),
        (lambda p: jaxcc.CVaRLayer(slopes=[2]), r"slopes\[0\] is 2"),
        (lambda p: jaxcc.CVaRLayer(slopes=[1])(p), "slopes has shape"),
        (lambda p: jaxcc.CVaRLayer(smoothing=-1), "smoothing is -1"),
        (lambda p: jaxcc.CVaRLayer(backend="scs"), "backend is 'scs'"),
        (lambda p: jaxcc.CVaRLayer()(p.chance[0]), "problem is a ChanceConstraint"),
        (lambda p: jaxcc.AlsoXLayer()(p, np.nan), "budget is NaN"),
        (lambda p: jaxcc.solve(p, "cvra"), "method is 'cvra'"),
        (lambda p: jaxcc.solve(p, time_limit=-1), "time_limit is -1"),
        (lambda p: jaxcc.tune(jaxcc.CVaRLayer, p), "layer is"),
        (lambda p: jaxcc.tune(jaxcc.CVaRLayer(), p, steps=-1), "steps is -1"),
        (lambda p: jaxcc.certify(p, [1, 2]), "x has shape"),
        (lambda p: jaxcc.certify(p, [np.nan]), r"x\[0\] is NaN"),
        (lambda p: jax.jit(jaxcc.solve)(p), "problem holds tracers"),
        (lambda p: jaxcc.solve(eqx.tree_at(lambda p: p.chance[0].theta, p, -1.0)), "theta is -1"),
        (lambda p: jaxcc.risk.distances(p, [1]), "chance is a Problem"),
    ],
)
def test_bad_call(call, message):
    with pytest.raises(ValueError, match=message):
        call(example(4))


def test_too_many_margins_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match=r"margins.*size limit"):
        ChanceConstraint(np.zeros(10**6), b=np.ones((10**4, 1)), epsilon=0.1, theta=0)


def test_large_epsilon_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="probability of violation, not of safety") as caught:
        ChanceConstraint(**GOOD | {"epsilon": 0.95})
    assert caught[0].filename == __file__


def test_short_forms():
    chance = ChanceConstraint(pd.Series([1, 2, 3]), b=[1], b0=2, epsilon=0.1, theta=0)
    chance = Problem([1, 1], chance).chance[0]
    assert [array.shape for array in (chance.samples, chance.a, chance.b, chance.b0)] == [
        (3, 1),
        (1, 2),
        (1, 1),
        (1,),
    ]
    individual = ChanceConstraint(pd.DataFrame(np.eye(2)), A=np.ones((3, 2)), epsilon=0.1, theta=0)
    assert individual.A.shape == (1, 3, 2)
    assert not individual.a.any() and not individual.b.any()


def test_input_is_copied_and_stays_float64():
    samples = np.full((5, 2), 0.1)
    chance = ChanceConstraint(**GOOD | {"samples": samples})
    samples[:] = 0
    assert (chance.samples == 0.1).all()
    jaxcc.tune(jaxcc.CVaRLayer(), example(4), steps=1)
    assert not jax.config.jax_enable_x64


def test_built_from_tracers():
    @jax.jit
    def value(theta, top):
        problem = example(4)
        return jaxcc.CVaRLayer()(
            restate(problem, chance=restate(problem.chance[0], theta=theta), upper=[top])
        ).value

    np.testing.assert_allclose(value(0.002, jnp.inf), -(1 - 0.002 / 0.04))


def test_forms():
    demand = pd.DataFrame({"north": [1.0, 2], "south": [3.0, 5]})
    chance = jaxcc.supply_covers_demand(demand, supply=[[1, 1, 0], [0, 0, 2]], epsilon=0.1, theta=0)
    assert chance.names == ("north", "south")
    np.testing.assert_allclose(jaxcc.risk.distances(chance, [1, 2, 2.75]), [2, 0.5])
    returns, options = [[0.1, 0.3], [0.0, -0.2]], {"epsilon": 0.1, "theta": 0, "norm": 1}
    fixed = jaxcc.risk.distances(
        jaxcc.return_meets_target(returns, target=-0.15, **options), [0.5, 0.5]
    )
    free = jaxcc.risk.distances(jaxcc.return_meets_target(returns, **options), [0.5, 0.5, -0.15])
    np.testing.assert_allclose([fixed, free], [[0.7, 0.1]] * 2)
