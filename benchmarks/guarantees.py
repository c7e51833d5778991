"""Whether policies and backtests keep their promises, and what that costs in money and time.

    python -m benchmarks.guarantees [--runs 1000] [--wind MEASURED FORECAST] [--prices FILE]

The simulations have normal outcomes, so a decision's real rate of failures has a closed form.
"""

import argparse
import time
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

import jaxcc
from examples import learn_wind, portfolio
from jaxcc.calibration.radii import doubling_radii

from . import families

EPSILON, OUTCOMES = 0.1, 2000
SPREADS = np.array([1.0, 2.0, 3.0])


def supply(samples: Any, upper: Any = np.inf) -> jaxcc.Problem:
    chance = jaxcc.supply_covers_demand(samples, epsilon=EPSILON, theta=0.0)
    return jaxcc.Problem(np.ones(3), chance, upper=upper)


def uncovered(x: np.ndarray) -> float:
    """The probability that a demand exceeds x, as a mean over any leading axis."""
    return float(np.mean(1 - np.nan_to_num(norm.cdf(x / SPREADS).prod(-1))))


def normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return SPREADS * rng.normal(size=(size, 3))


def independent(rng: np.random.Generator, layer: Any) -> float:
    problem = supply(normal(rng, 30))
    policy = jaxcc.calibrate_policy(layer, problem, normal(rng, OUTCOMES))
    return uncovered(decide(policy, problem))


def autoregressive(rng: np.random.Generator, layer: Any, block: int = 40) -> float:
    problem, burnt = supply(normal(rng, 30)), 50
    series = lfilter([0.6], [1, -0.8], normal(rng, burnt + 2 * OUTCOMES), axis=0)[burnt:]
    policy = jaxcc.calibrate_policy(layer, problem, series, block=block)
    return uncovered(decide(policy, problem))


def with_A(rng: np.random.Generator, layer: Any) -> float:
    loss = np.eye(4)[3]
    risk = {"epsilon": EPSILON, "theta": 0.0}
    chance = jaxcc.ChanceConstraint(normal(rng, 30), a=-loss, A=-np.eye(4, 3), **risk)
    problem = jaxcc.Problem(loss, chance, lower=[0, 0, 0, -9], A_eq=[1 - loss], b_eq=[1])
    x = decide(jaxcc.calibrate_policy(layer, problem, normal(rng, OUTCOMES)), problem)
    return norm.sf(x[3] / np.linalg.norm(SPREADS * x[:3]))


def capacities(rng: np.random.Generator, layer: Any) -> float:
    """Each site has a cheap source of its own, and all share a dear one. The cheap ones run out."""
    risk = {"epsilon": EPSILON, "theta": 0.0}
    chance = jaxcc.supply_covers_demand(normal(rng, 30), supply=np.tile(np.eye(3), 2), **risk)
    limits = {"upper": [*SPREADS, *[np.inf] * 3], "A_ub": np.repeat([0, 1], 3), "b_ub": 14}
    problem = jaxcc.Problem(np.repeat([1, 3], 3), chance, lower=0, **limits)
    x = decide(jaxcc.calibrate_policy(layer, problem, normal(rng, OUTCOMES)), problem)
    return uncovered(x[:3] + x[3:])


class Clipped(eqx.Module):
    """A layer with no solver, for a large batch: each site's worst sample, within its capacity."""

    def __call__(self, problem: jaxcc.Problem) -> jaxcc.Solution:
        (chance,) = problem.chance
        x = jnp.minimum(chance.samples.max(0) - chance.b0, problem.upper)
        return jaxcc.Solution(x, problem.cost @ x, jaxcc.LayerStatus.successful, True, 0.0)


def short_members(rng: np.random.Generator, _: Any) -> float:
    """A batch in which one member in 20 has too low a capacity at its first site."""
    samples, kinds = normal(rng, 30), np.array([[0.5, 99, 99], [99, 99, 99]])
    uppers = kinds[1 * (rng.random(OUTCOMES) > 0.05)]
    problems = eqx.tree_at(lambda own: own.upper, supply(samples), uppers)
    policy = jaxcc.calibrate_policy(Clipped(), problems, normal(rng, OUTCOMES))
    low, high = (uncovered(decide(policy, supply(samples, upper))) for upper in kinds)
    return 0.05 * low + 0.95 * high


def decide(policy: Any, problem: jaxcc.Problem) -> np.ndarray:
    return np.asarray(eqx.filter_jit(policy)(problem).x)


def simulate(runs: int) -> None:
    cases = {
        "Independent": independent,
        "Autoregressive, `block=40`": autoregressive,
        "The same without a block": lambda rng, layer: autoregressive(rng, layer, 1),
        "With `A`": with_A,
        "With capacities that bind": capacities,
        "A batch, some of which cannot be safe": short_members,
    }
    print("| Outcomes | Runs | No margin passes | Real rate above ε | Mean real rate |")
    print("|---|--:|--:|--:|--:|")
    layer = jaxcc.CVaRLayer(elastic=True, throw=False)
    for name, case in cases.items():
        rates = []
        for seed in range(runs):
            with warnings.catch_warnings(action="ignore"):
                try:
                    rates.append(case(np.random.default_rng(seed), layer))
                except ValueError as error:
                    if "No margin passes" not in str(error):
                        raise
        above = np.sum(np.array(rates) > EPSILON) / runs
        print(
            f"| {name} | {runs:,} | {runs - len(rates)} | {above:.1%} | {np.mean(rates):.2%} |",
            flush=True,
        )


def timed() -> None:
    rng = np.random.default_rng(0)
    problems = jax.vmap(supply)(normal(rng, 30_000).reshape(1000, 30, 3))
    for backend in ("auto", "jax"):
        seconds = []
        for _ in range(6):
            start = time.perf_counter()
            jaxcc.calibrate_policy(jaxcc.CVaRLayer(backend=backend), problems, normal(rng, 1000))
            seconds.append(time.perf_counter() - start)
        first, *later = seconds
        spread = f"{np.median(later):.1f} s, from {min(later):.1f} to {max(later):.1f}"
        print(f"1,000 problems, backend={backend}: {spread}; at first {first:.1f} s")


def walk(name: str, problem: jaxcc.Problem, window: int, every: int) -> None:
    for adapt in (False, True):
        start = time.perf_counter()
        found = jaxcc.backtest(problem, window=window, every=every, adapt=adapt)
        figures = (
            f"{found.violation:.1%} | {found.cost.mean():.4g} | {time.perf_counter() - start:.0f}"
        )
        print(
            f"| {name} | {'yes' if adapt else 'no'} | {found.epsilon:.0%} | {figures} |", flush=True
        )


def recalibrated(problem: jaxcc.Problem, window: int, every: int, refined: bool) -> None:
    """The baseline: θ is calibrated anew on the window every 1,000 rows, and there is no margin."""
    samples, parts, begun = problem.chance[0].samples, [], time.perf_counter()

    def rows(problem: jaxcc.Problem, start: int, stop: int) -> jaxcc.Problem:
        return eqx.tree_at(lambda p: p.chance[0].samples, problem, samples[start:stop])

    stride = 1000 // every * every
    for start in range(window, len(samples), stride):
        past = rows(problem, start - window, start)
        thetas = None if refined else doubling_radii(past, 12)[:, 0]
        chosen = jaxcc.calibrate(past, thetas=thetas, blocked=True).problem
        part = rows(chosen, start - window, start + stride)
        parts.append(jaxcc.backtest(part, window=window, every=every, adapt=False))
    failed, cost = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("failed", "cost")
    )
    figures = f"{failed.mean():.1%} | {cost.mean():.4g} | {time.perf_counter() - begun:.0f}"
    name = "The same, with θ calibrated" + " on doubling radii alone" * (not refined)
    print(f"| {name} | no | {parts[0].epsilon:.0%} | {figures} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--wind", nargs=2, metavar=("MEASURED", "FORECAST"))
    parser.add_argument("--prices", metavar="FILE")
    parser.add_argument("--only", choices=("simulations", "time", "backtests"))
    options = parser.parse_args(argv)
    if options.only in (None, "simulations"):
        simulate(options.runs)
    if options.only in (None, "time"):
        timed()
    if options.only not in (None, "backtests"):
        return
    print("| Series | Margin | ε | Rows that fail | Mean cost | s |\n|---|---|--:|--:|--:|--:|")
    scales = np.repeat([1, 3, 1, 4, 2], 1000)[:, None]
    walk("Five regimes", supply(scales * normal(np.random.default_rng(0), 5000)), 500, 24)
    if options.prices:
        returns = portfolio.daily_returns(options.prices)
        spec = families.portfolio(len(returns), 0, returns)
        spec["chance"] |= {"samples": returns[:, :10], "theta": 0.0}
        walk("Ten stocks", families.build(spec), 250, 21)
    if options.wind:
        forecast, actual = learn_wind.read(*options.wind)
        spec = families.wind(len(actual), 0, actual - forecast)
        spec["chance"] |= {"samples": actual - forecast, "epsilon": EPSILON, "theta": 0.001}
        for name, cost in (("rising", np.sort(spec["cost"])), ("shuffled", spec["cost"])):
            problem = families.build(spec | {"cost": cost})
            walk(f"Wind, {name} prices", problem, 500, 24)
            for refined in (True, False):
                recalibrated(problem, 500, 24, refined)


if __name__ == "__main__":
    main()
