"""The crossing to the host: threads, forks, platforms, errors, and JAX without `jit`."""

import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcc
from jaxcc.backends.crossing import callback as host
from tests.processes import run_python
from tests.scenarios import BACKENDS, LOADS, PRICES, plant, spending


@pytest.mark.mostly_slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and CPU affinity")
@pytest.mark.parametrize("name", ["one_core", "several_threads", "forks", "fork_before_import"])
def test_nothing_hangs(name):
    assert run_python("-m", "tests.scenarios", name) == "finished\n"


CACHED = """
import sys, jax, jaxcc, numpy as np
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_disable_most_optimizations", True)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
demand = np.arange(10.0)[:, None]
problem = jaxcc.Problem([1], jaxcc.supply_covers_demand(demand, epsilon=0.2, theta=0.01))
jax.jit(jax.grad(lambda own: jaxcc.CVaRLayer(backend="jax", throw=False)(own).value))(problem)
"""


@pytest.mark.slow
def test_a_layer_without_callbacks_comes_from_the_persistent_cache(tmp_path):
    first, second = (run_python("-c", CACHED, str(tmp_path)) for _ in range(2))
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second


def doubled(vector):
    return host.call(lambda subject, queries: [2 * subject] * len(queries), vector, vector)


def test_only_the_cpu_hands_over_raw_buffers(monkeypatch):
    # `pure_callback` cannot be lowered for a device that is not there, so a cosine marks its place.
    monkeypatch.setattr(
        jax, "pure_callback", lambda _, __, subject, *rest, **options: [jnp.cos(*subject)]
    )
    traced = jax.jit(lambda vector: doubled(vector)).trace(np.ones(3, np.float32))
    for platform in ("cpu", "cuda", "rocm", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("xla_buffer_python" in text) == (platform == "cpu") == ("cosine" not in text)


def test_the_way_for_other_platforms_gives_the_same(x64, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    batch = jnp.arange(6.0).reshape(2, 3) / 7
    np.testing.assert_array_equal(jax.jit(jax.vmap(doubled))(batch), 2 * batch)


def test_a_batch_that_the_compiler_shards(x64):
    batch = jnp.arange(12.0).reshape(4, 3) / 7
    sharding = NamedSharding(Mesh(jax.devices()[:2], "batch"), PartitionSpec("batch"))
    found = jax.jit(jax.vmap(doubled))(jax.device_put(batch, sharding))
    np.testing.assert_array_equal(found, 2 * batch)


def test_a_batch_stops_once_ctrl_c_has_ended_the_program(monkeypatch):
    function, batch = jax.jit(jax.vmap(doubled)), np.ones((4, 3), np.float32)
    # An interactive session lives on after Ctrl-C.
    monkeypatch.setattr(sys, "last_value", KeyboardInterrupt(), raising=False)
    assert (function(batch) == 2).all()
    monkeypatch.setattr(threading.main_thread(), "is_alive", lambda: False)
    with pytest.raises(RuntimeError, match="KeyboardInterrupt"):
        jax.jit(jax.vmap(doubled))(batch[:3]).block_until_ready()


def test_the_host_may_keep_its_arrays():
    kept = []

    @jax.jit
    def keep(vector):
        return host.call(lambda subject, _: [kept.append(subject) or subject], vector, vector + 1)

    for value in range(4):
        keep(np.full(50_000, value, np.float32)).block_until_ready()
    assert [set(array) for array in kept] == [{1}, {2}, {3}, {4}]


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError])
def test_an_error_on_the_host_surfaces_with_its_cause(error, batch):
    def broken(subject, queries):
        raise error("what happened") from KeyError("why")

    function = jnp.vectorize(lambda number: host.call(broken, number, number))
    with pytest.raises(RuntimeError, match=rf"(?s)KeyError: 'why'.*{error.__name__}: what happen"):
        jax.jit(function)(np.ones(batch, np.float32)).block_until_ready()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_grad_without_jit(backend):
    def loss(loads):
        return spending(backend, loads)

    gradient = jax.grad(loss)(LOADS)
    np.testing.assert_allclose(gradient.sum(0), PRICES, rtol=1e-4)
    with jax.disable_jit():
        np.testing.assert_allclose(jax.grad(loss)(LOADS), gradient, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_failures_with_jit_disabled(backend):
    def value(prices, throw):
        return jaxcc.CVaRLayer(backend=backend, throw=throw)(plant(LOADS, prices)).value

    with jax.enable_x64(False), jax.disable_jit():
        values, gradients = jax.vmap(jax.value_and_grad(lambda prices: value(prices, False)))(
            np.stack([PRICES, -PRICES])
        )
        with pytest.raises(RuntimeError, match="unbounded"):
            jax.grad(value)(-PRICES, True)
    assert gradients[0] @ PRICES == pytest.approx(float(values[0]))
    assert np.isnan(values[1]) and not gradients[1].any()
