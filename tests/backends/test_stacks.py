"""Constraints of one shape are traced once, and give what each would by itself.

The reference is a call on the host outside JAX's transformations, which stacks nothing.
"""

import jax
import jax.extend
import numpy as np
import pytest

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer
from jaxcc.backends.stacks import in_stacks
from tests.backends.test_derivatives import make_call, outputs
from tests.backends.test_jax import on_host
from tests.problems import as_sparse, random_chance, random_problem, restate

BACKENDS = ["auto", "jax"]
LENGTH, SIZE, STEP = 4, 20, 1e-6
SHAPES = {"F": (2, False), "A": (2, True), "I": (1, True)}


def problem_of(letters, norm=2):
    """A constraint for each letter. Those of one letter have one shape, and different numbers."""
    rng, chance = np.random.default_rng(3), []
    for index, letter in enumerate(letters):
        own = random_chance(np.random.default_rng(ord(letter)), LENGTH, *SHAPES[letter], SIZE, norm)
        own = jax.tree.map(lambda leaf: leaf * rng.uniform(0.7, 1.3, leaf.shape), own)
        chance.append(restate(own, names=[f"{index}.{m}" for m in range(len(own.b0))]))
    cost = -sum(own.a.sum(0) for own in chance)
    return restate(random_problem(0, "joint"), cost=cost, chance=chance)


def equations(jaxpr):
    inner = (jax.extend.core.jaxprs_in_params(equation.params) for equation in jaxpr.eqns)
    return sum(1 + sum(map(equations, own)) for own in inner)


def check_against_the_host(call, tolerance=2e-4):
    """Compares the values, and the derivative along a random change of each field of the call."""
    rng, (paths, structure) = np.random.default_rng(0), jax.tree.flatten_with_path(call)
    jacobians, found = jax.jit(jax.jacrev(lambda call: (outputs(call),) * 2, has_aux=True))(call)

    def reference(changes, step):
        moved = (leaf + step * own for (_, leaf), own in zip(paths, changes, strict=True))
        solution = on_host(structure.unflatten(moved))
        return np.append(solution.x, [solution.value, solution.shortfall])

    np.testing.assert_allclose(found, reference([0] * len(paths), 0), rtol=1e-6, atol=1e-6)
    for field in dict.fromkeys(path[-1] for path, _ in paths):
        changes = [rng.normal(size=leaf.shape) * (path[-1] == field) for path, leaf in paths]
        pairs = zip(jax.tree.leaves(jacobians), changes, strict=True)
        slope = sum(np.tensordot(jacobian, own, np.ndim(own)) for jacobian, own in pairs)
        expected = (reference(changes, STEP) - reference(changes, -STEP)) / (2 * STEP)
        np.testing.assert_allclose(slope, expected, tolerance, tolerance, err_msg=str(field))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("letter", "FA")
def test_the_traced_program_barely_grows_with_the_constraints(backend, letter):
    def size(count):
        problem = problem_of(letter * count)

        def loss(w, samples):
            chance = [restate(own, samples=samples) for own in problem.chance]
            return CVaRLayer(w, backend=backend)(restate(problem, chance=chance)).x.sum()

        inputs = np.ones(2 * count), problem.chance[0].samples
        return equations(jax.make_jaxpr(jax.grad(loss, (0, 1)))(*inputs).jaxpr)

    assert size(20) < 1.05 * size(2)


@pytest.mark.mostly_slow
@pytest.mark.usefixtures("x64_on")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "letters", "norm"),
    [
        ("cvar", "FAIFAF", 2),
        ("default", "FFF", 1),
        ("bonferroni", "AFAF", np.inf),
        ("also_x", "AIA", 1),
        ("sharp", "FAFA", 2),
        ("ties", "FIF", 2),
    ],
)
def test_values_and_derivatives_in_mixed_shapes(backend, name, letters, norm):
    check_against_the_host(make_call(name, problem_of(letters, norm), backend=backend))


@pytest.mark.mostly_slow
@pytest.mark.usefixtures("x64_on")
@pytest.mark.parametrize("backend", BACKENDS)
def test_members_may_differ_in_what_is_switched_off(backend):
    """One member has θ = 0 and one has no uncertainty. In the second problem, one cannot hold."""
    problem, layer = problem_of("AAA"), CVaRLayer(backend=backend, elastic=True)
    first, second, third = problem.chance
    chance = [restate(first, A=0 * first.A, b=0 * first.b), restate(second, theta=0.0)]
    problems = [restate(problem, chance=[*chance, own]) for own in (third, restate(third, b0=-50))]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found, expected = jax.jit(jax.vmap(layer))(batch), [on_host((layer, own)) for own in problems]
    assert expected[0].shortfall == 0 < expected[1].shortfall
    for field in ("x", "shortfall"):
        wanted = [getattr(own, field) for own in expected]
        np.testing.assert_allclose(getattr(found, field), wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("x64_on")
@pytest.mark.parametrize("backend", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_whole_bisection(backend):
    problem, theta = problem_of("FF"), np.array([0.02, 0.02])

    def cost(theta, backend="auto"):
        chance = [restate(own, theta=theta[k]) for k, own in enumerate(problem.chance)]
        return AlsoXLayer(backend=backend, elastic=True)(restate(problem, chance=chance)).value

    value, slopes = jax.jit(jax.value_and_grad(cost), static_argnums=1)(theta, backend)
    expected = [(cost(theta + h) - cost(theta - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose([value, *slopes], [cost(theta), *expected], rtol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_invalid_member_makes_the_call_invalid(backend):
    problem = problem_of("FFF")

    def loss(theta):
        chance = [restate(own, theta=theta[k]) for k, own in enumerate(problem.chance)]
        found = CVaRLayer(backend=backend, throw=False)(restate(problem, chance=chance))
        return found.value, found.status

    slope, status = jax.jit(jax.grad(loss, has_aux=True))(np.array([0.01, np.nan, 0.01]))
    assert status == jaxcc.LayerStatus.invalid and not slope.any()


@pytest.mark.parametrize("layer", [CVaRLayer, BonferroniLayer, AlsoXLayer])
def test_the_wrong_number_of_weights_is_named(layer):
    with pytest.raises(ValueError, match=r"has shape \(5,\); expected \(6,\)"):
        jax.jit(lambda w: layer(w)(problem_of("FFF")).x)(np.ones(5))


@pytest.mark.usefixtures("x64_on")
def test_sparse_constraints_share_a_stack_only_if_their_matrices_are_equal():
    problem = as_sparse(problem_of("AA"))
    first, second = problem.chance
    problem = restate(problem, chance=[first, second, restate(first, samples=second.samples)])
    assert in_stacks(problem)[1].members == ((0, 2), (1,))
    check_against_the_host(make_call("cvar", problem))


def test_constants_keep_their_digits_beside_a_traced_member():
    """With x64 off, samples near 1e6 would lose their second decimal in float32."""
    samples = 1e6 + np.random.default_rng(0).normal(size=(3, SIZE))

    def decide(first):
        rows = zip([first, *samples[1:]], -np.eye(3), [0, 1e6, 1e6], strict=True)
        risk = {"b": [-1], "epsilon": 0.1, "theta": 0.01}
        chance = [jaxcc.ChanceConstraint(own, a=a, b0=b0, **risk) for own, a, b0 in rows]
        return CVaRLayer()(jaxcc.Problem(np.ones(3), chance)).x

    np.testing.assert_allclose(jax.jit(decide)(samples[0] - 1e6), decide(samples[0] - 1e6), 1e-5)
