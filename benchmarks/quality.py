"""How near "auto" comes to the optimum, and how it compares with the MIP where that does not end.

    python -m benchmarks.quality [--quick] [--wind MEASURED FORECAST] [--prices FILE]

Without the files, which are as in examples/, the wind and the stocks are simulated.
"""

import argparse

import numpy as np

import jaxcc
from examples import learn_wind, portfolio
from jaxcc.model.problem import on_host
from jaxcc.search.effort import Effort
from jaxcc.search.methods.exact import solve_exactly

from . import families

FIRST_SEED = 2000
"""The search was developed on seeds below this."""


def problems(
    seed: int, errors: np.ndarray | None, returns: np.ndarray | None
) -> dict[str, families.Spec]:
    rng = np.random.default_rng([seed, 1])
    size = int(rng.choice([80, 100, 120]))
    return {
        "wind": families.wind(
            size, seed, errors, rng.choice([0.07, 0.1]), rng.choice([5e-4, 1e-3, 2e-3])
        ),
        "transport": families.transport(size, 5, 10, seed, rng.choice([3e-4, 1e-3])),
        "portfolio, 1-norm": families.portfolio(100, seed, returns, 1),
        "portfolio, 2-norm": families.portfolio(80, seed, returns, 2),
        "knapsack": families.knapsack(60, seed),
    }


def against_exact(seeds: int, errors: np.ndarray | None, returns: np.ndarray | None) -> None:
    rows: dict[str, list[tuple[float, float, float]]] = {}
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for family, spec in problems(seed, errors, returns).items():
            problem = families.build(spec)
            first, found, exact = (
                jaxcc.solve(problem),
                jaxcc.solve(problem),
                jaxcc.solve(problem, "exact"),
            )
            assert found.value == first.value and exact.gap < 1e-5
            row = max(found.value - exact.value, 0) / abs(exact.value), found.seconds, first.seconds
            rows.setdefault(family, []).append(row)
    rows["all"] = [row for family in rows.values() for row in family]
    print(
        "| Family | Problems | Mean gap | Worst gap | Optimal | Median, s | Slowest first call, s |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for family, found in rows.items():
        gaps, seconds, first = np.transpose(found)
        quality = f"{gaps.mean():.3%} | {gaps.max():.3%} | {np.mean(gaps <= 1e-6):.0%}"
        print(
            f"| {family} | {len(gaps)} | {quality} | {np.median(seconds):.2f} | "
            f"{first.max():.1f} |",
            flush=True,
        )


def against_the_mip(sizes: list[int], patience: float, errors: np.ndarray | None) -> None:
    print(
        f"\n| Wind | auto, limit 5 s | Its time, s | MIP alone, {patience:g} s | Its bound |\n"
        "|---|--:|--:|--:|--:|"
    )
    for size in sizes:
        problem = families.build(families.wind(size, FIRST_SEED, errors))
        found, (best, bound) = (
            jaxcc.solve(problem, time_limit=5),
            solve_exactly(on_host(problem), None, Effort.from_now(patience)),
        )
        theirs = f"{best.value:.4f}" if best else "none"
        print(
            f"| N = {size:,} | {found.value:.4f} | {found.seconds:.1f} | {theirs} | {bound:.4f} |",
            flush=True,
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--wind", nargs=2, metavar=("MEASURED", "FORECAST"))
    parser.add_argument("--prices", metavar="FILE")
    options, errors = parser.parse_args(argv), None
    if options.wind:
        forecast, measured = learn_wind.read(*options.wind)
        errors = measured - forecast
    returns = portfolio.daily_returns(options.prices) if options.prices else None
    against_exact(1 if options.quick else 8, errors, returns)
    against_the_mip([500] if options.quick else [500, 2000], 2 if options.quick else 60, errors)


if __name__ == "__main__":
    main()
