"""Uses of the layers that could hang, each run as `python -m tests.scenarios NAME`.

Imports are late, because what a process has imported and started is part of each scenario.
"""

import faulthandler
import functools
import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

BACKENDS = ("auto", "cvxpylayers")
LOADS = np.random.default_rng(3).gamma(9, size=(24, 2)).astype(np.float32)
PRICES = np.array([3, 4.25], np.float32)
PATIENCE = 240


def plant(loads, prices=PRICES):
    import jaxcc

    return jaxcc.Problem(prices, jaxcc.supply_covers_demand(loads, epsilon=0.2, theta=0.02))


def spending(backend, loads):
    import jaxcc

    return jaxcc.CVaRLayer(backend=backend)(plant(loads)).x @ PRICES


def check_layers_under_load(threads):
    """Operands that are large, and still being computed when the layer is called."""
    import jax
    import jax.numpy as jnp
    from jax.sharding import Mesh, PartitionSpec

    import jaxcc

    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    mesh, split = Mesh(jax.devices(), "batch"), PartitionSpec("batch")
    zero = jax.jit(lambda square: jnp.minimum((square @ square).min(), 0))
    square = jnp.ones((400, 400))

    def check(function, loads, wanted):
        pending = [function(loads + zero(square)) for _ in range(3)]
        for value, gradient in pending:
            np.testing.assert_allclose(value, wanted, rtol=1e-5)
            # A shift of all loads shifts x with them.
            np.testing.assert_allclose(gradient.sum(-2) / PRICES, 1, rtol=1e-3)

    many = np.random.default_rng(0).gamma(9, size=(60_000, 2)).astype(np.float32)
    for backend, loads in zip(BACKENDS, (many, LOADS), strict=True):
        both = jax.value_and_grad(functools.partial(spending, backend))
        batch = np.stack([loads + shift for shift in range(4)])
        wanted = np.array([spending(backend, member) for member in batch])
        sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=split, out_specs=split)
        for function, *case in [
            (jax.jit(both), loads, wanted[0]),
            (jax.jit(jax.vmap(both)), batch, wanted),
            (jax.jit(sharded), batch, wanted),
        ]:
            with ThreadPoolExecutor(threads) as pool:
                for run in [pool.submit(check, function, *case) for _ in range(threads)]:
                    run.result()
    with pytest.raises(RuntimeError, match="unbounded"):
        jax.jit(lambda loads: jaxcc.CVaRLayer()(plant(loads, -PRICES)).x)(
            many + zero(square)
        ).block_until_ready()


def one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    check_layers_under_load(threads=1)


def several_threads():
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    check_layers_under_load(threads=5)


def in_fork(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0, function.__name__


def check_without_transformations(loads):
    import jaxcc

    problem = plant(loads)
    for kind in (jaxcc.CVaRLayer, jaxcc.BonferroniLayer):
        ours, theirs = (kind(backend=backend)(problem) for backend in BACKENDS)
        np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-5)
        assert ours.ok and ours.status == jaxcc.LayerStatus.successful == theirs.status
        assert jaxcc.LayerStatus.infeasible != ours.status
        assert jaxcc.certify(problem, ours.x + 0.01).certified
        assert 2 * jaxcc.risk.violation_probability(problem.chance[0], ours.x + 0.01) <= 0.4


def check_everything_works():
    import jax

    from jaxcc.runtime.fork import jax_is_usable

    assert jax_is_usable()
    check_without_transformations(LOADS)
    gradient = jax.jit(jax.grad(functools.partial(spending, "auto")))(LOADS)
    np.testing.assert_allclose(gradient.sum(0), PRICES, rtol=1e-5)


def check_only_transformations_fail(loads):
    import equinox as eqx
    import jax

    import jaxcc
    from jaxcc.runtime.watch import watched

    check_without_transformations(loads)
    problem = plant(LOADS)
    batch = jax.tree.map(lambda leaf: leaf[None], problem)
    for backend in BACKENDS:
        layer = jaxcc.CVaRLayer(backend=backend)
        for function, argument in [
            (eqx.filter_jit(layer), problem),
            (jax.vmap(layer), batch),
            (jax.grad(lambda problem, layer=layer: layer(problem).value), problem),
        ]:
            with pytest.raises(RuntimeError, match='"spawn" or "forkserver"'):
                function(argument)
    with pytest.raises(RuntimeError, match='"spawn" or "forkserver"'):
        jax.grad(jaxcc.risk.max_radius, 1)(problem.chance[0], PRICES)
    with pytest.raises(RuntimeError, match="Tuning needs JAX"):
        jaxcc.solve(problem, "cvar", tune=True)
    result = jaxcc.solve(problem, tune=True)
    assert result.certificate and "Tuning was left out" in result.message
    assert jaxcc.solve(problem, "exact").value == pytest.approx(result.value)
    assert watched(lambda: 1, print) == 1


def check_own_jax_is_usable():
    import jax

    jax.devices()
    from jaxcc.runtime.fork import jax_is_usable

    assert jax_is_usable()


def forks():
    in_fork(check_own_jax_is_usable)
    import jaxcc.runtime.fork

    jaxcc.runtime.fork.require_jax("Nothing")
    plant(LOADS)
    from jaxcc.backends.cvxpylayers import compiled

    with compiled._compiling:
        in_fork(check_everything_works)
    check_everything_works()
    import jax.numpy as jnp

    from jaxcc.runtime.watch import watched

    assert watched(lambda: 1, print) == 1  # The child inherits a pool with an idle thread.

    in_fork(check_only_transformations_fail, jnp.asarray(LOADS))
    assert jaxcc.runtime.fork.jax_is_usable()


def fork_before_import():
    import jax.numpy as jnp

    in_fork(check_only_transformations_fail, (jnp.asarray(LOADS) + 1).block_until_ready())


if __name__ == "__main__":
    faulthandler.enable()
    globals()[sys.argv[1]]()
    print("finished")
