"""Derivatives in every input against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer
from tests.problems import KINDS, example, random_problem, restate
from tests.support import approx


def in_both_modes(names, cases):
    """Runs every other case with x64 on, since each takes seconds to compile."""
    marked = [(*case, index % 2 == 1) for index, case in enumerate(cases)]
    return pytest.mark.parametrize([*names, "x64"], marked, indirect=["x64"])


def outputs(call):
    layer, *arguments = call
    solution = layer(*arguments)
    xp = np if isinstance(solution.x, np.ndarray) else jnp
    return xp.append(solution.x, xp.array([solution.value, solution.shortfall]))


def check_every_input(call, tolerance, step=1e-6):
    """Moves each array in a random direction of its own, in NumPy's float64."""
    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(call)
    jacobians = jax.tree.leaves(jax.jit(jax.jacrev(outputs))(call))
    assert max(np.abs(jacobian).max(initial=0) for jacobian in jacobians) > 1e-3
    for index, (leaf, jacobian) in enumerate(zip(leaves, jacobians, strict=True)):
        direction = rng.normal(size=leaf.shape)
        ahead, behind = (
            outputs(
                structure.unflatten([*leaves[:index], leaf + h * direction, *leaves[index + 1 :]])
            )
            for h in (step, -step)
        )
        np.testing.assert_allclose(
            np.tensordot(jacobian, direction, leaf.ndim),
            (ahead - behind) / (2 * step),
            rtol=tolerance,
            atol=tolerance,
            err_msg=jax.tree_util.keystr(jax.tree.leaves_with_path(call)[index][0]),
        )


def make_call(name, problem, **options):
    rng = np.random.default_rng(1)
    w = rng.uniform(0.5, 1.5, sum(len(c.b0) for c in problem.chance))
    if name == "cvar":
        slopes = rng.uniform(0.6, 0.95, sum(len(c.samples) for c in problem.chance))
        return CVaRLayer(w, slopes=slopes, **options), problem
    if name == "default":
        return CVaRLayer(**options), problem
    if name == "bonferroni":
        return BonferroniLayer(w, **options), problem
    budget = np.array(float(CVaRLayer()(problem).value) * (0.4 if name == "ties" else 1.0))
    return AlsoXLayer(w, sharp=name == "sharp", **options), problem, budget


CASES = [
    ("individual", 2),
    ("individual", 1),
    ("joint", 3),
    ("joint_A", np.inf),
    ("joint_A", 1.5),
    ("several", 2),
]


LAYERS = ["cvar", "bonferroni", "also_x", "sharp"]


# The layers take turns, so that each of them and each kind of problem meets both modes.
@pytest.mark.mostly_slow
@in_both_modes(
    ("kind", "norm", "name"),
    [(*case, name) for k, case in enumerate(CASES) for name in np.roll(LAYERS, k).tolist()],
)
def test_every_input(kind, norm, name, x64):
    curved = kind != "joint" and 1 < norm < np.inf
    check_every_input(make_call(name, random_problem(6, kind, norm)), 1e-4 if curved else 1e-5)


@in_both_modes(["name"], [["default"], ["ties"]])
def test_default_weights_and_broken_ties(name, x64):
    check_every_input(make_call(name, random_problem(7, "joint")), 1e-5)


@in_both_modes(
    ("name", "kind"), [("cvar", "several"), ("bonferroni", "joint"), ("also_x", "joint")]
)
def test_smoothing(name, kind, x64):
    check_every_input(make_call(name, random_problem(8, kind), smoothing=0.3), 1e-4)


@in_both_modes(["name"], [["cvar"], ["bonferroni"]])
def test_elastic_shortfall(name, x64):
    problem = random_problem(9, "joint", theta=3.0)
    call = make_call(name, problem, elastic=True)
    assert outputs(call)[-1] > 0
    check_every_input(call, 1e-5)


@pytest.mark.mostly_slow
def test_sparse_polyhedron(x64):
    problem = random_problem(6, "joint")
    sparse = {name: scipy.sparse.coo_matrix(getattr(problem, name)) for name in ("A_ub", "A_eq")}
    check_every_input(make_call("cvar", restate(problem, **sparse)), 1e-5)


@pytest.mark.parametrize("kind", ["individual", "joint"])
def test_one_sided_derivative_at_theta_zero(kind, x64):
    problem = random_problem(6, kind, 1, theta=0.0)

    def value(theta):
        return CVaRLayer()(eqx.tree_at(lambda p: p.chance[0].theta, problem, theta)).value

    expected = (value(np.array(1e-7)) - value(np.array(0.0))) / 1e-7
    assert jax.grad(value)(0.0) == approx(expected, rel=1e-5)


def kinks():
    yield example(2)
    yield example(4)
    for kind in KINDS[:3]:
        problem = random_problem(0, kind, size=40, epsilon=0.25)
        chance = problem.chance[0]
        repeated = restate(chance, samples=np.repeat(chance.samples[:4], 10, axis=0))
        # The cost is parallel to a row, so that a whole face is optimal.
        yield restate(problem, chance=repeated, cost=-problem.A_ub[0], b_ub=0.1 * problem.b_ub)
    # All in cash, where the norm is at its apex.
    returns = np.random.default_rng(0).normal(size=(30, 2))
    cash = jaxcc.ChanceConstraint(returns, a=[0, 0, -1], A=-np.eye(3, 2), epsilon=0.1, theta=0.1)
    yield jaxcc.Problem([0, 0, 1], cash, lower=0)


@pytest.mark.mostly_slow
@in_both_modes(["problem"], [[problem] for problem in kinks()])
def test_derivatives_are_modest_at_kinks(problem, x64):
    for jacobian in jax.tree.leaves(
        jax.jit(jax.jacrev(outputs))((CVaRLayer().init(problem), problem))
    ):
        assert np.abs(jacobian).max(initial=0) < 1e3
