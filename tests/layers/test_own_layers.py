"""Users' own layers: their own call runs, in `solve`, `tune`, `compare` and `solve_batch`."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxcc
from examples.own_layer import SafetyFactors
from jaxcc import AlsoXLayer, CVaRLayer
from jaxcc.layers import own
from tests import literal
from tests.problems import random_problem, restate
from tests.support import approx

DEMAND = np.random.default_rng(2).normal([10, 20], [1, 3], (60, 2))
SUPPLY = jaxcc.Problem([1, 4], jaxcc.supply_covers_demand(DEMAND, epsilon=0.1, theta=0.01))


def stricter(problem, by):
    return eqx.tree_at(lambda p: p.chance[0].b0, problem, problem.chance[0].b0 - by)


class Cautious(CVaRLayer):
    def __call__(self, problem):
        return super().__call__(stricter(problem, 1.0))


class CautiousAlsoX(AlsoXLayer):
    def __call__(self, problem, budget):
        return super().__call__(stricter(problem, 1.0), budget)


class Plain(eqx.Module):
    """A function of the problem, which has nothing to tune."""

    function: object = eqx.field(static=True)

    def __call__(self, problem):
        return self.function(problem)


class Scaled(eqx.Module):
    scores: jax.Array

    def __call__(self, problem):
        return CVaRLayer(jax.nn.softmax(self.scores))(problem)


def test_a_subclass_is_called():
    expected = literal.cvar(stricter(SUPPLY, 1.0))
    results = [
        jaxcc.solve(SUPPLY, Cautious()),
        jaxcc.tune(Cautious(), SUPPLY, steps=0),
        *jaxcc.compare(SUPPLY, Cautious()),
        *jaxcc.solve_batch(Cautious(), SUPPLY),
    ]
    for result in results:
        assert result.value == approx(expected) and literal.passes(SUPPLY, result.x)
        assert result.method == "Cautious" and type(result.layer) is Cautious


def test_a_subclass_is_tuned_through_its_own_call():
    result = jaxcc.tune(Cautious(slopes=np.ones(60)), SUPPLY, steps=15)
    assert result.value < literal.cvar(stricter(SUPPLY, 1.0)) - 0.01
    assert result.value == approx(literal.cvar(stricter(SUPPLY, 1.0), result.layer.w))
    assert (result.layer.slopes == 1).all()


def test_our_layers_and_plain_subclasses_keep_the_warm_path(monkeypatch):
    class Renamed(CVaRLayer):
        pass

    monkeypatch.delattr(own.OwnLayer, "__call__")
    for layer, name in ((CVaRLayer(), "cvar"), (Renamed(), "cvar"), (AlsoXLayer(), "also_x")):
        result = jaxcc.solve(SUPPLY, layer)
        assert (result.method, result.value) == (name, jaxcc.solve(SUPPLY, name).value)


def test_a_float32_module_is_backed_off_and_certified(x64):
    problem, layer = random_problem(1, "joint"), Scaled(jnp.array([0.1, -0.2, 0.3], jnp.float32))
    result = jaxcc.solve(problem, layer)
    assert result.layer is layer and literal.passes(problem, result.x)
    assert result.value == approx(literal.cvar(problem, np.exp(layer.scores)), rel=1e-6)


def test_a_noisy_solver_is_mended():
    def noisy(problem):
        solution = CVaRLayer()(problem)
        return eqx.tree_at(lambda s: s.x, solution, solution.x.astype(np.float32))

    problem = random_problem(1, "joint")
    assert not jaxcc.certify(problem, noisy(problem).x).in_domain
    assert jaxcc.solve(problem, Plain(noisy)).value == approx(literal.cvar(problem), rel=1e-4)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)])
def test_a_module_is_tuned_in_its_own_arrays(optimizer):
    start = Scaled(jnp.zeros(2))
    result = jaxcc.tune(start, SUPPLY, optimizer=optimizer, steps=15)
    assert result.tuned and result.layer.scores.dtype == start.scores.dtype
    assert result.value < jaxcc.solve(SUPPLY, start).value - 0.01
    assert result.value == approx(jaxcc.solve(SUPPLY, result.layer).value, rel=1e-12)


def test_tuning_a_module_on_another_loss():
    tuned = jaxcc.tune(Scaled(jnp.zeros(2)), SUPPLY, loss=lambda found: found.x[0], steps=10)
    assert tuned.x[0] < jaxcc.solve(SUPPLY, "cvar").x[0] - 0.05


@pytest.mark.slow
def test_an_unsafe_layer_gives_nothing_until_it_is_tuned():
    layer = SafetyFactors(jnp.full(2, 1.5))
    assert jaxcc.solve(SUPPLY, layer).status == "not_found"
    assert literal.passes(SUPPLY, jaxcc.tune(layer, SUPPLY, steps=15).x)


@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit])
def test_a_failure_inside_is_no_claim(wrap):
    def hopeless(problem):
        return wrap(lambda p: CVaRLayer()(eqx.tree_at(lambda p: p.cost, p, -p.cost)))(problem)

    assert jaxcc.solve(SUPPLY, Plain(hopeless)).status == "not_found"


def test_a_layer_with_a_budget_is_bisected_or_given_one():
    result = jaxcc.solve(SUPPLY, CautiousAlsoX())
    assert literal.passes(SUPPLY, result.x) and result.history[0].stage == "bisection"
    assert result.x == approx(CautiousAlsoX()(SUPPLY, result.value).x, rel=1e-6)
    (given,) = jaxcc.solve_batch(CautiousAlsoX(), SUPPLY, result.value + 1)
    assert given.value == approx(result.value + 1)
    assert jaxcc.tune(CautiousAlsoX(), SUPPLY, steps=2).value <= result.value


def test_a_batch_shares_the_modules_arrays():
    thetas = jnp.array([0.01, 0.05, -1])
    batch = jax.vmap(lambda t: restate(SUPPLY, chance=restate(SUPPLY.chance[0], theta=t)))(thetas)
    layer = Plain(lambda p: Scaled(jnp.zeros(2).at[0].set(0 * p.cost.at[0].get()))(p))
    for module in (layer, Scaled(jnp.zeros(2))):
        low, high, invalid = jaxcc.solve_batch(module, batch)
        assert low.value == approx(literal.cvar(SUPPLY), rel=1e-6) and low.value < high.value
        assert invalid.x is None and "theta is -1" in invalid.message


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda p: p.cost, ValueError, "expected a Solution"),
        (lambda p: CVaRLayer()(random_problem(0, "joint")), ValueError, "the x of Plain"),
        (lambda p: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_broken_layer_says_why(function, error, words):
    with pytest.raises(error, match=words):
        jaxcc.solve(SUPPLY, Plain(function))


def test_what_is_no_layer():
    with pytest.raises(ValueError, match="or a layer"):
        jaxcc.solve(SUPPLY, CVaRLayer)
    with pytest.raises(ValueError, match="Equinox module"):
        jaxcc.tune(lambda problem: None, SUPPLY)
    with pytest.raises(ValueError, match="budget"):
        jaxcc.solve_batch(Cautious(), SUPPLY, 1.0)


def test_a_saved_result_does_not_pass_it_off_as_ours(tmp_path):
    result = jaxcc.solve(SUPPLY, Cautious())
    jaxcc.save_result(result, tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["layer"] is None
    assert jaxcc.certify(SUPPLY, jaxcc.load_decision(tmp_path / "r.json"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.csr_array])
def test_tuning_a_problem_that_a_compiled_function_holds_in_float32(matrix):
    def make():
        chance = jaxcc.supply_covers_demand(demand, epsilon=0.1, theta=0.01)
        return jaxcc.Problem([1.1, 2.3], chance, quadratic=matrix([[0.3, 0.1], [0.1, 0.7]]))

    class Wrapped(eqx.Module):
        scores: jax.Array

        def __call__(self, problem):
            return jaxcc.CVaRLayer(jax.nn.softmax(self.scores))(problem)

    demand, layer = np.random.default_rng(0).normal(3, 1, (40, 2)), Wrapped(jnp.zeros(2))
    expected, problem = jaxcc.tune(layer, make(), steps=3), make()
    compiled = jax.jit(jax.grad(lambda own: own(problem).value))
    compiled(layer)
    assert jaxcc.tune(layer, problem, steps=3).x.tolist() == expected.x.tolist()
