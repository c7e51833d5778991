"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcc.model.problem import Problem, on_host
from jaxcc.search.calibrate import Calibration
from jaxcc.search.result import Result, label
from jaxcc.support.arithmetic import tail_count
from jaxcc.support.extras import require
from jaxcc.support.text import number, percent

from . import risk

__all__ = ["comparison", "distances", "frontier", "tuning"]

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#6b7280"


def _axes(ax: Any) -> Any:
    if ax is None:
        figures = require("matplotlib.figure", "plot", "Plotting")
        ax = figures.Figure(figsize=(7.5, 4.5), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def distances(problem: Problem, x: Any, index: int = 0, *, ax: Any = None) -> Any:
    """Theorem 1 for constraint `index`: x is safe if the shaded area is at least the budget θ."""
    ax, chance = _axes(ax), on_host(problem).chance[index]
    size, epsilon, theta = len(chance.samples), float(chance.epsilon), float(chance.theta)
    count = float(tail_count(np, chance.epsilon, size))
    shown = np.sort(np.asarray(risk.distances(chance, x)))[: math.ceil(2.5 * count) + 2]
    shown = np.where(np.isfinite(shown), shown, np.nan)
    edges, heights = np.arange(len(shown) + 1), np.append(shown, shown[-1])
    area = f"cost of moving εN samples: area / N = {number(float(risk.max_radius(chance, x)), 4)}"
    ax.step(edges, heights, where="post", color=_BLUE, label="distance to the unsafe set")
    moved = np.minimum(edges, count)
    ax.fill_between(moved, heights, step="post", color=_BLUE, alpha=0.25, lw=0, label=area)
    budget = f"budget θ = {theta:g}, as an area of the same width"
    ax.plot([0, count], [theta / epsilon] * 2, color=_ORANGE, label=budget)
    ax.axvline(count, color=_GREY, ls="--", label=f"εN = {count:g}")
    ax.set(xlabel="samples, nearest first", ylabel="distance", xlim=(0, len(shown)))
    ax.set_title("The samples that are nearest to failing")
    ax.set_ylim(0, 1.5 * np.nanmax([*shown, theta / epsilon]) or 1)
    ax.legend(loc="upper left", facecolor="white", edgecolor="none", framealpha=0.9)
    return ax


def tuning(result: Result, *, ax: Any = None) -> Any:
    """The loss at each step of `jaxcc.tune`, and the best so far."""
    steps = [step for step in result.history if step.stage == "tuning"]
    if not steps:
        raise ValueError("result has no tuning steps; expected one from jaxcc.tune.")
    ax, values = _axes(ax), np.array([step.value if step.accepted else np.nan for step in steps])
    ax.plot(values, ".", color=_GREY, label="step")
    ax.plot(np.fmin.accumulate(values), drawstyle="steps-post", color=_BLUE, label="best so far")
    if len(failed := np.flatnonzero(np.isnan(values))):
        top, placing = np.full(len(failed), 0.97), ax.get_xaxis_transform()
        ax.plot(failed, top, "x", color=_ORANGE, transform=placing, label="infeasible")
    ax.set(xlabel="step", ylabel="cost or loss", title=f"Tuning the weights of {result.method}")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False)
    return ax


def comparison(results: Sequence[Result], *, ax: Any = None) -> Any:
    """The cost of each method's decision, against the best lower bound."""
    ax, bound = _axes(ax), max(result.lower_bound for result in results)
    for row, result in enumerate(results):
        if result.value is None:
            status, placing = result.status.replace("_", " "), ax.get_yaxis_transform()
            ax.text(0.02, row, status, color=_GREY, va="center", transform=placing)
            continue
        ax.plot(result.value, row, "o", color=_BLUE)
        text, place = f"{number(result.value, 5)} (gap {percent(result.gap)})", (result.value, row)
        ax.annotate(text, place, (8, 0), textcoords="offset points", va="center", size=9)
    if math.isfinite(bound):
        ax.axvline(bound, color=_ORANGE, ls="--", zorder=0)
    low, high = ax.get_xlim()
    ax.set_yticks(range(len(results)), [label(result) for result in results])
    ax.set(xlim=(low, high + 0.4 * (high - low)), ylim=(len(results) - 0.5, -0.5))
    ax.set_title("Certified cost by method")
    ax.set_xlabel("cost" + " (dashed: lower bound)" * math.isfinite(bound))
    return ax


def frontier(calibration: Calibration, index: int = 0, *, ax: Any = None) -> Any:
    """Cost against the held-out violation of constraint `index`, with a point for each θ."""
    ax, found = _axes(ax), ~np.isnan(calibration.cost)
    thetas, cost = calibration.thetas[found, index], calibration.cost[found]
    seen, bound = calibration.violation[found, index], calibration.violation_bound[found, index]
    level = f"held-out violation, up to its {100 * calibration.confidence:g}% bound"
    bars, epsilon = [0 * seen, bound - seen], calibration.epsilon[index]
    ax.errorbar(cost, seen, bars, fmt="o-", color=_BLUE, ms=4, lw=1, capsize=2, label=level)
    ax.axhline(epsilon, color=_GREY, ls="--", label=f"ε = {epsilon:g}")
    last = -math.inf
    for theta, x, y in zip(thetas, cost, bound, strict=True):
        if x - last > 0.09 * np.ptp(cost):
            ax.annotate(f"θ = {theta:g}", (x, y), (2, 4), textcoords="offset points", size=8)
            last = x
    if calibration.theta is not None:
        chosen = thetas == np.atleast_1d(calibration.theta)[index]
        text = f"chosen: θ = {thetas[chosen][0]:g}"
        ax.plot(cost[chosen], seen[chosen], "o", color=_ORANGE, ms=9, zorder=3, label=text)
    ax.set(xlabel="cost", ylabel="probability of violation")
    ax.set_title(f"What a larger θ buys, by {calibration.method}")
    ax.set_ylim(bottom=0)
    ax.margins(x=0.08)
    ax.legend(frameon=False)
    return ax
