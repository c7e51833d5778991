"""How often decisions fail on the hours that follow their samples, by how θ was chosen.

    python -m benchmarks.safety [--quick] [--wind MEASURED FORECAST]

Each run buys reserves for seven farms from one stretch of hours, at ε = 0.1.
"""

import argparse

import numpy as np

import jaxcc
from examples import learn_wind
from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.solving.recipe import Recipe

from . import families
from .quality import header, row

PRICES, SIZE, LATER, RUNS = [4, 2, 1.5, 3, 8, 20, 1], 500, 2000, 10
WAYS = {
    "θ = 0": lambda problem: jaxcc.solve(problem),
    "Shuffled folds": lambda problem: solve_calibrated(
        problem, Recipe("auto"), validation=Validation(blocked=False)
    ),
    '`theta = "auto"`': lambda problem: solve_calibrated(
        problem, Recipe("auto"), validation=Validation()
    ),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--wind", nargs=2, metavar=("MEASURED", "FORECAST"))
    options = parser.parse_args(argv)
    size, runs = (30, 1) if options.quick else (SIZE, RUNS)
    if options.wind:
        shortfalls = np.subtract(*learn_wind.read(*options.wind))
    else:
        shortfalls = -families.wind(runs * size + LATER, 0)["chance"]["samples"]
    header("θ from", "Mean cost", "Later hours that fail, mean", "Worst", "Runs above ε")
    for name, solve in WAYS.items():
        costs, rates = [], []
        for start in range(0, runs * size, size):
            chance = jaxcc.supply_covers_demand(shortfalls[start:][:size], epsilon=0.1, theta=0)
            result = solve(jaxcc.Problem(PRICES, chance, lower=0))
            costs.append(result.value)
            rates.append((shortfalls[start + size :][:LATER] >= result.x).any(1).mean())
        shares = f"{np.mean(rates):.1%}", f"{max(rates):.1%}"
        row(name, f"{np.mean(costs):.1f}", *shares, f"{np.sum(np.array(rates) > 0.1)} of {runs}")


if __name__ == "__main__":
    main()
