"""Tuning `w` on a validation loss, against searches that get as many solves.

    python -m benchmarks.tuning [--quick] [--wind MEASURED FORECAST] [--problem FILE]

Each run has its own seed and validation hours. FILE is a wind problem, which then takes half of the
runs. Every figure is a gain over the exact layer at its default weights.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcc
from examples import learn_wind

from . import families
from .quality import FIRST_SEED, header, row

SIZE, THETA, HOURS, FINE = 100, 5e-4, 1000, 200
BARRIERS = {jaxcc.CVaRLayer: 0.75, jaxcc.AlsoXLayer: 0.003}
"""5% of a typical cost, and for ALSO-X, whose objective is a margin, 1% of a typical reserve."""
Losses = Callable[[np.ndarray], Any]


def runs(count: int, errors: np.ndarray, file: str | None) -> tuple[np.ndarray, ...]:
    """Each run's samples, prices, validation errors and test errors."""
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        spec = families.wind(SIZE, seed, errors)
        samples, prices = spec["chance"]["samples"], spec["cost"]
        if file and len(found) < count // 2:
            samples, prices = (problem := jaxcc.load(file)).chance[0].samples, problem.cost
        later = np.random.default_rng([seed, 2]).permutation(errors)
        found.append((samples, prices, later[:HOURS], later[HOURS:]))
    return tuple(map(np.array, zip(*found, strict=True)))


def loss(layer: Any, logs: Any, samples: Any, prices: Any, errors: Any) -> Any:
    chance = jaxcc.supply_covers_demand(-samples, epsilon=0.1, theta=THETA)
    found = layer(jnp.exp(logs), throw=False)(jaxcc.Problem(prices, chance, lower=0, upper=2))
    x = jnp.where(found.ok, found.x, 2)
    return prices @ x + FINE * jax.nn.relu(-errors - x).sum(1).mean()


def adam(gradients: Losses, start: np.ndarray, steps: int) -> np.ndarray:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9)
    logs, state = start, optimizer.init(start)
    for _ in range(steps):
        update, state = optimizer.update(gradients(logs), state)
        logs = logs + update
    return logs


def search(losses: Losses, start: np.ndarray, steps: int, width: float, climb: bool) -> np.ndarray:
    """The best of random weights, drawn around the start or, if `climb`, around the best so far."""
    rng, best, least = np.random.default_rng(0), start, losses(start)
    for _ in range(steps):
        trial = (best if climb else start) + width * rng.normal(size=start.shape)
        values = losses(trial)
        best, least = np.where((values < least)[:, None], trial, best), np.minimum(values, least)
    return best


def compare(kind: Any, data: tuple, steps: int, widths: tuple) -> Iterator[tuple[str, np.ndarray]]:
    """Each method's gain over the default weights, on the validation and on the test hours."""
    samples, prices, validation, test = data
    start = np.zeros_like(prices, float)

    def batched(function: Callable, hours: np.ndarray) -> Losses:
        compiled = jax.jit(jax.vmap(function))
        return lambda logs: np.asarray(compiled(logs, samples, prices, hours))

    exact = functools.partial(loss, kind)
    smooth = functools.partial(loss, functools.partial(kind, backend="jax", barrier=BARRIERS[kind]))
    losses, smooth_losses = (
        [batched(f, own) for own in (validation, test)] for f in (exact, smooth)
    )

    def gains(logs: np.ndarray, own: list[Losses] = losses) -> np.ndarray:
        return np.array([1 - new(logs) / old(start) for new, old in zip(own, losses, strict=True)])

    def searched(own: list[Losses], climb: bool) -> np.ndarray:
        """With the width that does best, in hindsight."""
        found = (gains(search(own[0], start, steps, width, climb), own) for width in widths)
        return max(found, key=lambda each: each[0].mean())

    yield "random search", searched(losses, climb=False)
    yield "hill climbing", searched(losses, climb=True)
    yield "Adam", gains(adam(batched(jax.grad(exact), validation), start, steps))
    logs = adam(batched(jax.grad(smooth), validation), start, steps)
    yield "Adam through a barrier, then without it", gains(logs)
    yield "with the barrier, untuned", gains(start, smooth_losses)
    yield "with the barrier, random search", searched(smooth_losses, climb=False)
    yield "with the barrier, Adam", gains(logs, smooth_losses)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--wind", nargs=2, metavar=("MEASURED", "FORECAST"))
    parser.add_argument("--problem", metavar="FILE")
    options = parser.parse_args(argv)
    if options.wind:
        forecast, actual = learn_wind.read(*options.wind)
        errors = actual - forecast
    else:
        errors = families.wind(3 * HOURS, 0)["chance"]["samples"]
    plans = [(jaxcc.CVaRLayer, 20, 60, (0.15, 0.3, 1.0)), (jaxcc.AlsoXLayer, 8, 40, (0.4,))]
    halves = "First half, validation", "Test", "Second half, validation", "Test"
    header("Layer and method", *halves, "Worst run", "Beats random search")
    for kind, count, steps, widths in [(jaxcc.CVaRLayer, 2, 5, (0.3,))] if options.quick else plans:
        random = None
        with jax.enable_x64():
            for name, gain in compare(kind, runs(count, errors, options.problem), steps, widths):
                means = (f"{mean:.2%}" for half in np.split(gain, 2, 1) for mean in half.mean(1))
                wins = "" if random is None else f"{(gain[0] > random).sum()} of {count}"
                row(f"`{kind.__name__}`, {name}", *means, f"{gain[0].min():.2%}", wins)
                random = gain[0] if random is None else random


if __name__ == "__main__":
    main()
