"""A small unit commitment: which units to run in each hour, and with how much reserve.

Units have a quadratic fuel cost, a cost for running and one for starting. In 9 days out of 10, the
reserves must cover the wind's forecast error in every hour of the day at once.

    python examples/commitment.py [--small]
"""

import argparse

import cvxpy as cp
import numpy as np

import jaxcc

CAPACITY = np.array([300.0, 200, 150, 100, 60])
FUEL, SQUARE = np.array([18.0, 22, 27, 35, 48]), np.array([0.01, 0.015, 0.02, 0.03, 0.05])
RUNNING, STARTING = np.array([900.0, 600, 400, 250, 100]), np.array([4000.0, 2000, 900, 400, 100])
DEMAND = np.array([320.0, 300, 380, 520, 600, 560, 610, 430])
"""Less the wind's forecast, in MW, for each hour."""


def wind_errors(days, hours, seed=0):
    """Errors that persist from hour to hour, with heavy tails."""
    shocks = np.random.default_rng(seed).standard_t(5, (days, hours))
    return 15 * shocks @ np.triu(0.7 ** np.abs(np.subtract.outer(range(hours), range(hours))))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="fewer hours and days")
    hours, days = (3, 30) if parser.parse_args(argv).small else (len(DEMAND), 100)

    shape = hours, len(CAPACITY)
    on = cp.Variable(shape, name="on", boolean=True)
    output, up, down = (cp.Variable(shape, name, nonneg=True) for name in ("output", "up", "down"))
    capacity = on @ np.diag(CAPACITY)
    cost = cp.sum(output @ FUEL + cp.square(output) @ SQUARE + (up + down) @ (0.2 * FUEL))
    cost += cp.sum(on @ RUNNING) + cp.sum(cp.pos(on[1:] - on[:-1]) @ STARTING)
    constraints = [
        cp.sum(output, axis=1) == DEMAND[:hours],
        output + up <= capacity,
        output - down >= 0.3 * capacity,
    ]
    error = cp.Parameter(hours, "error")
    covered = [-error <= cp.sum(up, axis=1), error <= cp.sum(down, axis=1)]
    chance = jaxcc.cvx.Chance(covered, error, wind_errors(days, hours), epsilon=0.1, theta=0.05)
    model = jaxcc.cvx.Model(cp.Problem(cp.Minimize(cost), constraints), chance)

    results = []
    for method in ("cvar", "slopes"):
        results.append(result := model.solve(method))
        print(f"{method}: certified cost {result.value:,.0f}, in {result.seconds:.1f} s")
        for unit, hourly in zip(CAPACITY, on.value.T, strict=True):
            print(f"  {unit:3.0f} MW  {' '.join('#' if running else '.' for running in hourly)}")
    return results


if __name__ == "__main__":
    main()
