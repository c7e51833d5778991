"""Tuning w on energy and reserve dispatch, after Ordoudis, Nguyen, Kuhn and Pinson (2021).

On the IEEE 24-bus system, each generator gets an output, reserves up and down, and an affine
response to the errors of six wind farms. One joint chance constraint keeps the responses within
the reserves, and another keeps the flows within the lines' limits.

    python examples/dispatch.py
"""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from pypower.case24_ieee_rts import case24_ieee_rts
from pypower.ext2int import ext2int
from pypower.makePTDF import makePTDF

import jaxcc

WIND_BUSES, FORECAST = np.array([3, 5, 7, 16, 21, 23]) - 1, 100.0


def make_model(size, seed):
    case, farms = ext2int(case24_ieee_rts()), len(WIND_BUSES)
    ptdf = np.asarray(makePTDF(case["baseMVA"], case["bus"], case["branch"]))
    ptdf[np.abs(ptdf) < 1e-9] = 0
    # Generators at one bus act as one, at their mean marginal cost. Lines are derated to bind.
    bus, most, slope = case["gen"][:, 0].astype(int), case["gen"][:, 8], case["gencost"][:, 5]
    buses = np.unique(bus[most > 0])
    capacity = np.bincount(bus, most)[buses]
    price = np.bincount(bus, most * slope)[buses] / capacity
    load, limit, units = case["bus"][:, 2], 0.7 * case["branch"][:, 5], len(buses)

    by_unit, by_farm = ptdf[:, buses], ptdf[:, WIND_BUSES]

    output = cp.Variable(units, name="output")
    up, down = (cp.Variable(units, name, bounds=[0, 0.3 * capacity]) for name in ("up", "down"))
    response = cp.Variable((units, farms), name="response", bounds=[-1, 1])
    cost = price @ output + (0.4 * price + 2) @ up + (0.2 * price + 2) @ down
    constraints = [
        output + up <= capacity,
        output >= down,
        cp.sum(output) + farms * FORECAST == load.sum(),
        cp.sum(response, axis=0) == -1,  # Together, the generators make up for each farm's error.
    ]

    rng = np.random.default_rng(seed)
    errors = 15 * (rng.standard_t(6, (size, farms)) + 0.6 * rng.standard_t(6, (size, 1)))
    error, risk = cp.Parameter(farms, "error"), {"epsilon": 0.05, "theta": 0.1, "norm": 1}
    change = response @ error
    flow = by_unit @ (output + change) + by_farm @ (FORECAST + error) - ptdf @ load
    reserves = jaxcc.cvx.Chance([change <= up, -change <= down], error, errors, **risk)
    lines = jaxcc.cvx.Chance([flow <= limit, -flow <= limit], error, errors, **risk)
    return jaxcc.cvx.Model(cp.Problem(cp.Minimize(cost), constraints), [reserves, lines])


def best_weights(chance, x):
    """The w on the simplex with the least worst-case CVaR at a fixed x: a linear program."""
    directions = chance.b.toarray() - x @ chance.A.toarray()
    margins = chance.samples @ directions.T + chance.b0 - chance.a @ x
    w, tau = cp.Variable(len(chance.b0)), cp.Variable()
    excess = cp.Variable(len(margins), nonneg=True)
    rows = [excess[:, None] >= -margins @ cp.diag(w) - tau, cp.sum(w) == 1, w >= 1e-4]
    reach = cp.max(cp.multiply(w, np.abs(directions).max(1)))
    cvar = tau + (chance.theta * reach + cp.mean(excess)) / chance.epsilon
    cp.Problem(cp.Minimize(cvar), rows).solve(cp.HIGHS)
    return w.value


def alternate(problem, rounds):
    """Solves for x and for w in turn, until the cost stops falling."""
    results = [jaxcc.solve(problem, "cvar")]
    for _ in range(rounds):
        w = np.concatenate([best_weights(chance, results[-1].x) for chance in problem.chance])
        results.append(jaxcc.tune(jaxcc.CVaRLayer(w), problem, steps=0))
        if results[-1].value > (1 - 1e-6) * results[-2].value:
            break
    return [result.value for result in results]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", default="dispatch.png")
    options = parser.parse_args(argv)
    problem = make_model(20 if options.small else 100, options.seed).problem
    alternating = alternate(problem, 2 if options.small else 40)
    tuned = jaxcc.tune(jaxcc.CVaRLayer(), problem, steps=30 if options.small else 200)
    costs = {
        "equal weights": alternating[0],
        "alternating": min(alternating),
        "gradient": tuned.value,
    }
    for name, cost in costs.items():
        print(f"{name:14} certified cost {cost:,.1f}")

    ax = jaxcc.plots.tuning(tuned, ax=Figure(figsize=(7, 4), layout="constrained").add_subplot())
    ax.plot(alternating, "s-", color="tab:orange", ms=3, label="alternating between x and w")
    ax.axhline(alternating[0], color="grey", ls="--", label="equal weights")
    ax.set(ylabel="cost", title="Tuning w on the IEEE 24-bus system")
    ax.legend()
    ax.figure.savefig(options.out, dpi=150)
    return costs


if __name__ == "__main__":
    main()
