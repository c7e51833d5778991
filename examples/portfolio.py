"""A portfolio with the least value-at-risk, tested on later days.

    pip install --no-deps skfolio
    python examples/portfolio.py [--prices FILE]

Only skfolio's file of 20 stocks is used, which it ships for tests and examples and not for
commercial use. Its dependencies are left out because its cvxpy-base would overwrite cvxpy.
"""

import argparse
import importlib.util
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxcc

EPSILON, THETA = 0.05, 0.005


def daily_returns(path):
    """In per cent, from a CSV file with a date and then prices on each line."""
    if path is None:
        if not (package := importlib.util.find_spec("skfolio")):
            raise SystemExit("Run `pip install --no-deps skfolio`, or pass --prices.")
        path = Path(package.origin).parent / "datasets" / "data" / "sp500_dataset.csv.gz"
    prices = np.loadtxt(path, str, delimiter=",", skiprows=1)[:, 1:].astype(float)
    return 100 * (prices[1:] / prices[:-1] - 1)


def make_problem(returns):
    """x is the holdings, and then the return that they beat on 19 days in 20."""
    chance = jaxcc.return_meets_target(returns, epsilon=EPSILON, theta=THETA)
    target = np.eye(returns.shape[1] + 1)[-1]
    return jaxcc.Problem(
        -target, chance, lower=np.where(target, -np.inf, 0), A_eq=[1 - target], b_eq=[1]
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prices")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", default="portfolio.png")
    options = parser.parse_args(argv)
    returns = daily_returns(options.prices)
    window, holding, periods = (60, 250, 1) if options.small else (750, 250, 8)
    starts = range(len(returns) - periods * holding, len(returns), holding)
    later = returns[starts[0] :]

    figure, rates = Figure(figsize=(9, 6), layout="constrained"), {}
    for ax, method in zip(
        figure.subplots(2, sharex=True, sharey=True), ("cvar", "auto"), strict=True
    ):
        decisions = [
            jaxcc.solve(make_problem(returns[day - window : day]), method).x for day in starts
        ]
        held = np.repeat(decisions, holding, axis=0)
        earned, floor = (later * held[:, :-1]).sum(1), held[:, -1]
        rates[method] = np.mean(earned <= floor)
        title = f"{method}: certified value-at-risk {-floor.mean():.2f}%, "
        title += f"broken on {rates[method]:.1%} of later days"
        print(title)
        ax.scatter(
            np.arange(len(later)), earned, 3, np.where(earned <= floor, "tab:red", "tab:grey")
        )
        ax.plot(floor, color="tab:blue")
        ax.set(title=title, ylabel="daily return, %")
    ax.set_xlabel(f"trading day; every {holding} the portfolio is chosen from the {window} before")
    figure.savefig(options.out, dpi=150)
    return rates


if __name__ == "__main__":
    main()
