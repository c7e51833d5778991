"""Pictures of what tuning, a comparison and a calibration found."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcc.calibration.table import Calibration
from jaxcc.solving.result import Result, label
from jaxcc.text import number, numbers, percent

from .canvas import BLUE, GREY, ORANGE, axes


def tuning(result: Result, *, ax: Any = None) -> Any:
    """The loss at each step of `jaxcc.tune`, and the best so far."""
    steps = [step for step in result.history if step.stage == "tuning"]
    if not steps:
        raise ValueError("result has no tuning steps; expected one from jaxcc.tune.")
    ax, values = axes(ax), np.array([step.value if step.accepted else np.nan for step in steps])
    ax.plot(values, ".", color=GREY, label="step")
    ax.plot(np.fmin.accumulate(values), drawstyle="steps-post", color=BLUE, label="best so far")
    if len(failed := np.flatnonzero(np.isnan(values))):
        top, placing = np.full(len(failed), 0.97), ax.get_xaxis_transform()
        ax.plot(failed, top, "x", color=ORANGE, transform=placing, label="infeasible")
    ax.set(xlabel="step", ylabel="cost or loss", title=f"Tuning the weights of {result.method}")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False)
    return ax


def comparison(results: Sequence[Result], *, ax: Any = None) -> Any:
    """The cost of each method's decision, against the best lower bound if they share one θ."""
    calibrated = any(result.held_out for result in results)
    ax, bound = axes(ax), -math.inf if calibrated else max(each.lower_bound for each in results)
    for row, result in enumerate(results):
        if result.value is None:
            status, placing = result.status.replace("_", " "), ax.get_yaxis_transform()
            ax.text(0.02, row, status, color=GREY, va="center", transform=placing)
            continue
        ax.plot(result.value, row, "o", color=BLUE)
        held, place = result.held_out, (result.value, row)
        detail = f"θ = {numbers(held.theta)}" if held else f"gap {percent(result.gap)}"
        text = f"{number(result.value, 5)} ({detail})"
        ax.annotate(text, place, (8, 0), textcoords="offset points", va="center", size=9)
    if math.isfinite(bound):
        ax.axvline(bound, color=ORANGE, ls="--", zorder=0)
    low, high = ax.get_xlim()
    ax.set_yticks(range(len(results)), [label(result) for result in results])
    ax.set(xlim=(low, high + 0.4 * (high - low)), ylim=(len(results) - 0.5, -0.5))
    ax.set_title("Certified cost by method" + ", at equal held-out safety" * calibrated)
    ax.set_xlabel("cost" + " (dashed: lower bound)" * math.isfinite(bound))
    return ax


def frontier(calibration: Calibration, index: int = 0, *, ax: Any = None) -> Any:
    """Cost against the held-out violation of constraint `index`, with a point for each θ."""
    ax, found = axes(ax), ~np.isnan(calibration.cost)
    # Radii beyond the first at which no held-out sample fails would only stretch the cost axis, so
    # they are left out, unless one is the chosen radius.
    flawless = np.cumsum((calibration.violation == 0).all(1))
    found &= (flawless <= 1) | (calibration.thetas == calibration.theta).all(1)
    thetas, cost = calibration.thetas[found, index], calibration.cost[found]
    seen, bound = calibration.violation[found, index], calibration.violation_bound[found, index]
    level = f"held-out violation, up to its {100 * calibration.confidence:g}% bound"
    bars, epsilon = [0 * seen, bound - seen], calibration.epsilon[index]
    ax.errorbar(cost, seen, bars, fmt="o-", color=BLUE, ms=4, lw=1, capsize=2, label=level)
    ax.axhline(epsilon, color=GREY, ls="--", label=f"ε = {epsilon:g}")
    last = -math.inf
    for theta, x, y in zip(thetas, cost, bound, strict=True):
        # A point gets its label only if that is clear of the previous label.
        if x - last > 0.09 * np.ptp(cost):
            ax.annotate(f"θ = {theta:g}", (x, y), (2, 4), textcoords="offset points", size=8)
            last = x
    if calibration.theta is not None:
        chosen = thetas == np.atleast_1d(calibration.theta)[index]
        text = f"chosen: θ = {thetas[chosen][0]:g}"
        ax.plot(cost[chosen], seen[chosen], "o", color=ORANGE, ms=9, zorder=3, label=text)
    ax.set(xlabel="cost", ylabel="probability of violation")
    ax.set_title(f"What a larger θ buys, by {calibration.method}")
    ax.set_ylim(bottom=0)
    ax.margins(x=0.08)
    ax.legend(frameon=False)
    return ax
