import collections
import contextlib
import gc
import json
import os
import socket

import jax
import pytest
from hypothesis import HealthCheck, settings

from benchmarks import heuristics
from jaxcc.cli import main

jax.config.update("jax_num_cpu_devices", 2)
# The tests compile hundreds of small programs and run each a few times.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
# Tracing makes many objects, and at the default threshold Python keeps searching them for cycles.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _in_mode(x64):
    jax.config.update("jax_enable_x64", x64)
    yield x64
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def x64_on():
    yield from _in_mode(True)


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def x64(request):
    """Runs a test in JAX's default mode, and again with x64 on."""
    yield from _in_mode(request.param)


@pytest.fixture
def unused_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def run(capsys):
    """Runs a command. It gives the exit status, the output or its JSON, and the errors."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return (
            code,
            json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else out,
            err,
        )

    return run


@pytest.fixture
def set_settings():
    """Changes some settings until the test ends. It takes the arguments of `heuristics.using`."""
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(heuristics.using(**changes))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `mostly_slow`, every fifth case is quick and the others are slow."""
    counts = collections.Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if counts[item.function] % 5:
                item.add_marker(pytest.mark.slow)
            counts[item.function] += 1
