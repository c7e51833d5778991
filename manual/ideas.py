"""The figures of docs/ideas.md. All show one problem: stock for the demand in two towns."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats

import jaxcc
from jaxcc.plots.canvas import BLUE, GREY, ORANGE, RED, axes

EPSILON, THETA, PRICES = 0.1, 0.02, np.array([1.0, 2.0])
TRUTH = scipy.stats.multivariate_normal([10, 10], [[4, 1], [1, 4]])
DEMAND = np.random.default_rng(3).normal(size=(60, 2)) @ np.linalg.cholesky(TRUTH.cov).T + 10
HEIGHT, DPI, DRAWS, GRID = 3.9, 110, 12, 70


def problem(theta: float = THETA, demand: np.ndarray = DEMAND) -> jaxcc.Problem:
    return jaxcc.Problem(PRICES, jaxcc.supply_covers_demand(demand, epsilon=EPSILON, theta=theta))


def _days(ax: Any, x: np.ndarray, failing: str = "a day that fails") -> None:
    """The samples, and the corner of what x covers."""
    unsafe = jaxcc.certify(problem(), x).unsafe_samples()
    ax.fill_between([0, x[0]], x[1], color=BLUE, alpha=0.08, lw=0)
    ax.plot([0, x[0], x[0]], [x[1], x[1], 0], color=BLUE, lw=1.2)
    ax.plot(*x, "s", color=BLUE, label=f"the stock x, at a cost of {PRICES @ x:.1f}")
    ax.plot(*np.delete(DEMAND, unsafe, 0).T, ".", color=GREY, label="a day's demand")
    ax.plot(*DEMAND[unsafe].T, "x", color=RED, label=failing)
    ax.set(xlim=(3, 19), ylim=(3, 19), xlabel="first town", ylabel="second town", aspect="equal")


def chance(ax: Any) -> None:
    _days(ax, jaxcc.solve(problem(0)).x)


def ball(ax: Any) -> None:
    result = jaxcc.solve(problem())
    _days(ax, result.x)
    points = result.certificate.worst_case_distribution()[0][: len(DEMAND)]
    moved = np.abs(points - DEMAND).sum(1) > 1e-6
    for start, end in zip(DEMAND[moved], points[moved], strict=True):
        ax.plot(*np.transpose([start, end]), color=ORANGE)
    ax.plot(*points[moved].T, "o", ms=5, color=ORANGE, label="a day that is moved, and now fails")
    ax.set(xlim=(8, 17), ylim=(8, 17))


def radius(ax: Any) -> None:
    thetas, draws = np.linspace(0, 0.12, 7), TRUTH.rvs((DRAWS, len(DEMAND)), random_state=0)
    decisions = [[jaxcc.solve(problem(theta, own)).x for own in draws] for theta in thetas]
    failures = 1 - TRUTH.cdf(decisions)
    ax.plot(thetas, failures, color=GREY, alpha=0.3, lw=0.8)
    ax.plot([], color=GREY, alpha=0.3, label="one set of 60 days")
    ax.plot(thetas, failures.mean(1), "o-", color=BLUE, label=f"the mean of {DRAWS} sets")
    ax.axhline(EPSILON, color=ORANGE, ls="--", label="ε")
    ax.set(xlabel="θ", ylabel="true probability of failing", ylim=(0, None))


def cvar(ax: Any) -> None:
    x = jaxcc.solve(problem(0), "cvar").x
    losses, count = np.sort((DEMAND - x).max(1))[::-1], round(EPSILON * len(DEMAND))
    days = np.arange(1, len(losses) + 1)
    ax.bar(days[:count], losses[:count], color=ORANGE, label="the worst tenth: their mean is 0")
    ax.bar(days[count:], losses[count:], color=GREY, alpha=0.5, label="the other days")
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel="days, the worst first", ylabel="loss: the larger shortage")


def _safe_set(ax: Any) -> Callable[[Callable[[np.ndarray], Any]], tuple[np.ndarray, ...]]:
    """Shades the safe decisions. It gives a function that evaluates another on the same grid."""
    (constraint,), grid = problem().chance, np.meshgrid(*[np.linspace(11.5, 18, GRID)] * 2)

    def on_grid(function: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, ...]:
        return *grid, np.apply_along_axis(function, 0, np.array(grid))

    radii = on_grid(lambda x: jaxcc.risk.max_radius(constraint, x))
    ax.contourf(*radii, [THETA, np.inf], colors=BLUE, alpha=0.13)
    ax.fill([], [], color=BLUE, alpha=0.13, label="the safe decisions")
    ax.plot(*jaxcc.solve(problem()).x, "*", ms=11, color=BLUE, label="the cheapest of them")
    ax.set(xlabel="stock in the first town", ylabel="stock in the second town", aspect="equal")
    return on_grid


def weights(ax: Any) -> None:
    on_grid, (constraint,) = _safe_set(ax), problem().chance
    for w, colour in (((1, 1), ORANGE), ((1, 4), RED), ((4, 1), GREY)):
        values = on_grid(lambda x, w=w: jaxcc.risk.worst_case_cvar(constraint, x, w))
        ax.contour(*values, [0], colors=colour, linewidths=1.3)
        ax.plot([], color=colour, label=f"the edge of CVaR's, at w = {w}")


def bonferroni(ax: Any) -> None:
    _safe_set(ax)
    for share, colour in ((0.5, ORANGE), (0.25, RED), (0.75, GREY)):
        first, second = jaxcc.BonferroniLayer([share, 1 - share])(problem()).x
        label = f"ε split {100 * share:g} : {100 - 100 * share:g}"
        ax.plot([first, first, 18], [18, second, second], color=colour, lw=1.3, label=label)


def also_x(ax: Any) -> None:
    best, layer = jaxcc.solve(problem(), "also_x").value, jaxcc.AlsoXLayer()
    budgets = best + np.linspace(-4, 4, 33)
    risks = [jaxcc.certify(problem(), layer(problem(), b).x).violation_probability for b in budgets]
    ax.plot(budgets, risks, color=BLUE, label="the least violating x in the budget")
    ax.axhline(EPSILON, color=GREY, ls="--", label="ε")
    ax.plot(best, EPSILON, "o", color=ORANGE, label="where the bisection ends")
    ax.set(xlabel="budget", ylabel="worst-case probability of failing", ylim=(0, None))


def slopes(ax: Any) -> None:
    _days(ax, jaxcc.solve(problem()).x, "a day that is given up: slope 0")
    x = jaxcc.solve(problem(), "cvar").x
    label = f"CVaR's x, at a cost of {PRICES @ x:.1f}"
    ax.plot([0, x[0], x[0]], [x[1], x[1], 0], "--", color=ORANGE, lw=1.2, label=label)


def draw_all(folder: Path) -> None:
    for draw in (chance, ball, radius, cvar, weights, bonferroni, also_x, slopes):
        draw(ax := axes(None, HEIGHT))
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        ax.figure.savefig(folder / f"{draw.__name__}.png", dpi=DPI, bbox_inches="tight")
