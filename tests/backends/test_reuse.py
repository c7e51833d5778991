"""What the host keeps between traced calls, and the processes that share a batch."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer
from jaxcc.backends.crossing import callback as host
from jaxcc.backends.crossing import calls
from jaxcc.backends.host import memory
from jaxcc.engine import ConvexSolver
from jaxcc.runtime import workers
from jaxcc.runtime.store import Store
from tests.problems import as_sparse, random_problem, restate

PROBLEM = random_problem(6, "joint", size=60)


@pytest.fixture
def cold_starts(monkeypatch):
    started, start = [], ConvexSolver.__init__
    monkeypatch.setattr(ConvexSolver, "__init__", lambda *given: started.append(start(*given)))
    return started


@eqx.filter_jit
def step(layer, problem, *budget):
    def loss(problem):
        found = layer(problem, *budget)
        return (found.x**2).sum(), found

    return jax.grad(loss, has_aux=True)(problem)


def nudged(tree, rng, name):
    """Only the last entry of one array moves, which no key of the store looks at."""

    def nudge(path, leaf):
        if getattr(path[-1], "name", "") != name:
            return leaf
        leaf = leaf.copy()
        leaf.flat[-1] *= rng.uniform(0.5, 1.5)
        return leaf

    return jax.tree.map_with_path(nudge, tree)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", [CVaRLayer, BonferroniLayer, AlsoXLayer])
def test_a_call_does_not_depend_on_those_before(kind, x64_on, cold_starts, monkeypatch):
    rng = np.random.default_rng(0)
    budget = [np.array(1.02 * CVaRLayer()(PROBLEM).value)] * (kind is AlsoXLayer)
    call, warm = (kind([1.0, 0.8, 1.3], throw=False), PROBLEM, *budget), set()
    names = {getattr(path[-1], "name", "") for path, _ in jax.tree.leaves_with_path(call)}
    for name in sorted(names):
        step(*call), step(*call)
        changed = nudged(call, rng, name)
        cold_starts.clear()
        gradient, found = jax.block_until_ready(step(*changed))
        warm |= set() if cold_starts else {name}
        with monkeypatch.context() as patch:
            patch.setattr(calls, "_problems", Store(0))
            patch.setattr(memory, "_engines", Store(0))
            patch.setattr(memory, "_programs", Store(0))
            expected = jax.block_until_ready(step(*changed))
        pairs = zip(jax.tree.leaves((gradient, found)), jax.tree.leaves(expected), strict=True)
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours, theirs, atol=1e-9, err_msg=name)
    assert {"log_weights", "theta", "epsilon", "" if budget else "cost"} <= warm
    assert not warm & {"samples", "a", "b", "b_ub", "lower"}


def test_a_problem_is_checked_again_only_if_it_has_changed(x64_on, monkeypatch):
    checks, check = [], calls.checked_values
    monkeypatch.setattr(calls, "checked_values", lambda given: checks.append(1) or check(given))
    monkeypatch.setattr(calls, "_problems", Store(10**6))
    bad = eqx.tree_at(lambda own: own.cost, PROBLEM, PROBLEM.cost * np.nan)
    steps = enumerate([PROBLEM, PROBLEM, bad, bad, PROBLEM], 1)
    ok = [bool(step(CVaRLayer([1, 1, 1 + k / 9], throw=False), given)[1].ok) for k, given in steps]
    assert ok == [True, True, False, False, True] and len(checks) == 4


def test_members_of_a_batch_share_their_samples(x64_on, monkeypatch):
    problem, sizes, run = random_problem(6, "joint", size=20_000), [], host.run_batch

    def spy(job, subject, *rest):
        sizes.append(max(flat.size for flat in subject if flat.dtype == float))
        return run(job, subject, *rest)

    monkeypatch.setattr(host, "run_batch", spy)
    slopes = jax.vmap(jax.grad(lambda w, own: (CVaRLayer(w)(own).x ** 2).sum()), (0, None))
    jax.block_until_ready(jax.jit(slopes)(1 + np.eye(3) / 9, problem))
    assert sizes == [problem.chance[0].samples.size] * 2


def test_among_several_optima_the_past_does_not_choose(x64_on):
    def buy(*prices):
        chance = jaxcc.supply_covers_demand(np.arange(9.0), supply=[1, 1], epsilon=0.2, theta=0.1)
        return step(CVaRLayer(), jaxcc.Problem(prices, chance, lower=0))[1].x.tolist()

    picks = [[buy(*prices), buy(*prices), buy(1, 1)][2] for prices in ((1, 2), (2, 1))]
    assert picks[0] == picks[1]


def test_a_large_buffer_is_shared_only_if_it_is_equal():
    first = np.zeros(10**5)
    other = np.where(np.arange(10**5) == 7, 1.0, 0)
    assert host._copied(first) is host._copied(first) is not first
    assert host._copied(other)[7] == 1


def test_a_store_drops_its_oldest():
    store = Store(5)
    for key, size in enumerate([2, 2, 9, 2]):
        store.put(key, str(key), size)
    assert [store.take(key) for key in (0, 1, 2, 3, 3)] == [None, "1", None, "3", None]


@pytest.fixture
def answers(monkeypatch):
    """What a pool of one new worker gave for each request."""
    found, run, pool = [], workers.Worker.run, workers._Pool()
    monkeypatch.setattr(
        workers.Worker, "run", lambda *given: found.append(run(*given)) or found[-1]
    )
    monkeypatch.setattr(workers, "core_count", lambda: 2)
    monkeypatch.setattr(workers, "_pool", pool)
    yield found
    pool.close()


class Mine(jaxcc.ChanceConstraint):
    """A class of the user's, which a worker must not import."""


def batch_of(kind):
    problem = as_sparse(restate(PROBLEM, names=list("abcd")))

    def value(theta):
        own = problem.chance[0]
        chance = kind(own.samples, a=own.a, b=own.b, b0=own.b0, epsilon=own.epsilon, theta=theta)
        return (CVaRLayer(throw=False)(restate(problem, chance=chance)).x ** 2).sum()

    return jax.jit(jax.vmap(jax.value_and_grad(value)))


def test_workers_give_the_same_and_are_never_needed(answers, x64_on):
    thetas, solve = (
        np.append(np.linspace(0.01, 0.1, 62), [1e3, -1]),
        batch_of(jaxcc.ChanceConstraint),
    )
    shared = np.array(solve(thetas))
    assert [len(answer) for answer in answers] == [32, 32]
    np.testing.assert_allclose(batch_of(Mine)(thetas), shared, atol=1e-9)
    assert answers[2:] == [None, None]
    for process in workers._pool.workers[0]._executor._processes.values():
        process.terminate()
    np.testing.assert_allclose(solve(thetas), shared, atol=1e-9)
    assert np.isfinite(shared[0]).sum() == 62 and answers[4] is None and len(answers[5]) == 32


@pytest.mark.parametrize(("setting", "count"), [("0", 0), ("5", 1)])
def test_the_number_of_workers(setting, count, answers, monkeypatch):
    monkeypatch.setenv("JAXCC_WORKERS", setting)
    for batch, expected in ((7, 0), (8, 0), (60, count)):
        with workers.borrowed(batch) as helpers, workers.borrowed(batch) as others:
            assert (len(helpers), others) == (expected, [])
    monkeypatch.setenv("JAXCC_WORKERS", "many")
    with pytest.raises(ValueError, match="JAXCC_WORKERS is 'many'"):
        workers._wanted()
