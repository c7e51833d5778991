"""The speed benchmark's parts that have no peer. Each runs in a fresh process."""

import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxcc

from . import batches
from .families import build, portfolio, transport
from .peers import jaxcc_layer, peak_memory, weights


def median_time(function: Callable[[int], Any], calls: int) -> float:
    times = []
    for index in range(calls):
        start = time.perf_counter()
        jax.block_until_ready(function(index))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def million(quick: bool) -> None:
    spec, values = transport(10**4 if quick else 10**6), []
    demand, b = spec["chance"]["samples"], spec["chance"]["b"]

    def one_pass(_: int) -> None:
        np.partition((demand @ b.T + 1.0).min(1), len(demand) // 10)

    unit = median_time(one_pass, 7)
    for order in ("shuffled", "sorted"):
        if order == "sorted":
            demand[:] = demand[np.argsort(demand[:, 0])]
        problem = build(spec)
        results = [jaxcc.solve(problem, "cvar") for _ in range(3)]
        values.append(results[0].value)
        assert results[0].certificate and np.isclose(values[0], values[-1], rtol=1e-9)
        first, median = results[0].seconds, np.median([result.seconds for result in results])
        print(
            f"{order}: {median:.2f} s = {median / unit:.1f} passes of {unit:.2f} s; "
            f"first {first:.2f} s"
        )
        del problem, results
    print(f"peak {peak_memory():,.0f} MiB")


def warm(quick: bool) -> None:
    for size in (100,) if quick else (1000, 10_000):
        _warm(transport(size), 3 if quick else 15)


def _warm(spec: dict, calls: int) -> None:
    problem = build(spec)
    budget = jaxcc.solve(problem, "also_x").value
    searches = {
        "tuning": (
            lambda: jaxcc.solve(problem, "cvar", tune=True),
            lambda w: jaxcc.CVaRLayer(w)(problem),
        ),
        "bisection": (
            lambda: jaxcc.solve(problem, "also_x"),
            lambda w: jaxcc.AlsoXLayer(w)(problem, budget),
        ),
    }
    for name, (search, layer) in searches.items():
        assert search().certificate
        step = np.median(np.diff([step.seconds for step in search().history]))
        cold = median_time(lambda index, layer=layer: layer(weights(spec, index)), calls)
        size = len(problem.chance[0].samples)
        print(
            f"N = {size:,}: a {name} step {1e3 * step:.1f} ms = {step / cold:.2f} of a cold solve"
        )


def batch(quick: bool) -> None:
    def busy(_: int) -> None:
        for _ in range(20):
            np.sort(numbers)

    numbers = np.random.default_rng(0).random(10**5)
    with ThreadPoolExecutor(2) as pool:
        ceiling = 2 * median_time(busy, 5) / median_time(lambda _: list(pool.map(busy, [0, 1])), 5)
    print(f"two threads that only sort: {ceiling:.2f} ×")
    for size in (100,) if quick else (100, 1000, 10_000):
        _batch(transport(size), 4 if quick else 64)


def _batch(spec: dict, members: int) -> None:
    problem = jax.device_put(build(spec))
    one = jax.value_and_grad(lambda w, problem: (jaxcc.CVaRLayer(w)(problem).x ** 2).sum())
    single, together = jax.jit(one), jax.jit(jax.vmap(one, (0, None)))

    def inputs(index: int) -> np.ndarray:
        return np.array([weights(spec, members * index + k) for k in range(members)])

    def loop(index: int) -> list:
        return [jax.block_until_ready(single(w, problem)) for w in inputs(index)]

    np.testing.assert_allclose(
        [gradient for _, gradient in loop(0)], together(inputs(0), problem)[1], atol=1e-8
    )
    looped, mapped = median_time(loop, 5), median_time(lambda k: together(inputs(k), problem), 5)
    size = len(spec["chance"]["samples"])
    print(f"N = {size:,}: loop {looped:.2f} s, vmap {mapped:.2f} s, {looped / mapped:.2f} ×")


def accuracy(quick: bool) -> None:
    """Of the back end "jax" on the wind batch, against the host in float64.

    The gradient's figures leave out the members that say that theirs is `inexact`.
    """
    w, samples, prices = batches.inputs(0, 4 if quick else batches.MEMBERS)

    def solved(backend: str, dtype: type) -> list[np.ndarray]:
        def value(*member: Any) -> tuple[Any, Any]:
            found = batches.solve(backend, *member)
            return (found.x**2).sum(), (found.value, found.x, found.inexact)

        with jax.enable_x64(dtype == np.float64):
            inputs = (np.float32(array).astype(dtype) for array in (w, samples, prices))
            slopes, (values, x, inexact) = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(*inputs)
            return [np.float64(array).reshape(len(w), -1) for array in (values, x, slopes, inexact)]

    *expected, _ = solved("auto", np.float64)
    for dtype in (np.float64, np.float32):
        *found, inexact = solved("jax", dtype)
        pairs = zip(found, expected, strict=True)
        errors = [np.abs(ours - theirs).max(1) / np.abs(theirs).max() for ours, theirs in pairs]
        errors[-1] = errors[-1][inexact[:, 0] == 0]
        named = zip(("cost", "x", "gradient"), errors, strict=True)
        figures = (f"{name} {np.median(own):.0e} ({own.max():.0e})" for name, own in named)
        print(
            f"{dtype.__name__}, median (worst):",
            ", ".join(figures),
            f"with {inexact.sum():.0f} inexact",
        )


def memory(quick: bool) -> None:
    spec = transport(100, centres=10)
    call, peaks = jaxcc_layer(spec), []
    for index in range(calls := 100 if quick else 10_000):
        call(weights(spec, index))
        peaks.append(peak_memory())
    print(
        f"peak {peaks[calls // 10]:.1f} MiB after {calls // 10:,} calls, "
        f"{peaks[-1]:.1f} MiB after {calls:,}"
    )


def responsiveness(quick: bool) -> None:
    command = [sys.executable, "-m", "jaxcc", "--help"]
    print(f"--help: {median_time(lambda _: subprocess.check_output(command), 5):.2f} s")
    for name, limits in {"one thread": {}, "two threads": {"time_limit": 100}}.items():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem, wait = build(portfolio(500, 0)), 1 if quick else 12
        threading.Timer(wait, signal.raise_signal, [signal.SIGINT]).start()
        start = time.perf_counter()
        try:
            jaxcc.solve(problem, "exact", **limits)
        except KeyboardInterrupt:
            print(f"Ctrl-C on {name}: {time.perf_counter() - start - wait:.2f} s")
        else:
            raise AssertionError(f"The solve on {name} ended before it could be interrupted.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    probes = {
        probe.__name__: probe for probe in (million, warm, batch, accuracy, memory, responsiveness)
    }
    probes[sys.argv[1]]("quick" in sys.argv)
