"""Pictures of one decision. Their titles say whether it is certified."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc import risk
from jaxcc.certificate import Certificate, certify, problem_of
from jaxcc.certificate.verdict import decision_of, enclosure_of
from jaxcc.model import Problem, condition_name, fails, on_host
from jaxcc.numerics import Indices, sparse, spread_indices, tail_count
from jaxcc.numerics.arithmetic import project
from jaxcc.program import conditions_of
from jaxcc.text import number, printable

from .canvas import BLUE, GREY, ORANGE, RED, axes, new_figure

_MOST_CONDITIONS, _MOST_SAMPLES, _LONGEST_NAME = 20, 1500, 30
_FRAME, _STRIP = 2.1, 0.42
"""In inches: the height of a picture's title and legend, and that of each condition."""


def decision(problem: Problem, x: Any, index: int = 0, *, ax: Any = None) -> Any:
    """The decision against the samples of constraint `index`, with the failing samples marked.

    Each condition has a strip, with a dot for what each sample demands and a bar for what x
    provides. Of many conditions it shows those that fail most. Of many samples it shows an
    evenly spaced selection.
    """
    return _draw(certify(problem, x), index, ax)


def every_constraint(certificate: Certificate) -> Any:
    """One figure, with `decision` for each chance constraint. It returns the last axes."""
    heights = [_height(len(chance.b0)) for chance in problem_of(certificate).chance]
    panels = new_figure(sum(heights)).subplots(len(heights), squeeze=False, height_ratios=heights)
    return [_draw(certificate, index, ax) for index, ax in enumerate(panels[:, 0])][-1]


def _height(conditions: int) -> float:
    return _FRAME + _STRIP * min(max(conditions, 2), _MOST_CONDITIONS)


def _draw(certificate: Certificate, index: int, ax: Any) -> Any:
    chance, unsafe = problem_of(certificate).chance[index], certificate.unsafe_samples(index)
    size, count = len(chance.samples), len(chance.b0)
    ax, failures = axes(ax, _height(count)), enclosure_of(certificate, index).failures(unsafe)
    ranked = np.lexsort((-certificate.violation_by_condition(index), -failures))
    shown = np.sort(ranked[:_MOST_CONDITIONS])
    conditions, x = conditions_of(chance), decision_of(certificate)
    directions = sparse.with_values(conditions.b, conditions.directions(np, x))
    places, provided = np.arange(len(shown)), conditions.offsets(np, x)[shown]

    def strips(samples: Indices) -> tuple[Float[np.ndarray, "m n"], ...]:
        """The samples' points: the demand −direction·ξ, and a jittered height in each strip."""
        samples = samples[spread_indices(len(samples), _MOST_SAMPLES)]
        needs = -project(directions[shown], chance.samples[samples])
        return needs, places[:, None] + np.random.default_rng(0).uniform(-0.28, 0.28, len(samples))

    safe = strips(np.setdiff1d(np.arange(size), unsafe))
    ax.scatter(*safe, s=9, color=GREY, alpha=0.4, lw=0, label="safe row")
    needs, heights = strips(unsafe)
    here = fails(chance, provided[:, None] - needs)
    if count > 1:
        style = {"s": 14, "facecolors": "none", "edgecolors": ORANGE, "lw": 0.6, "alpha": 0.6}
        ax.scatter(needs[~here], heights[~here], label="fails elsewhere", **style)
    ax.scatter(needs[here], heights[here], s=26, marker="x", color=RED, label="fails here")
    ax.vlines(provided, places - 0.4, places + 0.4, color=BLUE, lw=2.5, label="the decision")
    names = [f"{_short(condition_name(chance, m))} ({failures[m]:,})" for m in shown]
    # Without `parse_math=False`, Matplotlib would read a name with dollar signs as a formula.
    ax.set_yticks(places, names, parse_math=False)
    what = "demand" if chance.A is None else "loss"
    ax.set(xlabel=f"{what} in each row", ylim=(len(shown) - 0.5, -0.5))
    part = f"{len(shown)} of {count:,}: " if len(shown) < count else ""
    ax.set_ylabel(f"{part}condition (rows that fail)")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.2}
    ax.legend(ncols=4, frameon=False, **below)
    share = f"{len(unsafe):,} of {size:,} rows fail ({len(unsafe) / size:.1%})"
    _set_title(ax, certificate, index, f"{share}, and ε allows {100 * float(chance.epsilon):g}%")
    return ax


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _set_title(ax: Any, certificate: Certificate, index: int, subject: str) -> None:
    chance = problem_of(certificate).chance[index]
    radius = f"θ = {number(float(chance.theta))}"
    if certificate:
        verdict = f"Certified at {radius}" + ", so only for these rows" * bool(chance.theta == 0)
    elif certificate.violation_probability[index] > chance.epsilon:
        verdict = f"NOT CERTIFIED: the decision fails at {radius}"
    else:
        inside = certificate.in_domain
        cause = "another chance constraint" if inside else "its bounds or other limits"
        verdict = f"NOT CERTIFIED: the decision fails {cause}"
    ax.set_title(f"{verdict}\n{subject}", color="black" if certificate else RED)


def distances(problem: Problem, x: Any, index: int = 0, *, ax: Any = None) -> Any:
    """Theorem 1 for constraint `index`: x is safe if the shaded area is at least the budget θ."""
    ax, chance = axes(ax), on_host(problem).chance[index]
    size, epsilon, theta = len(chance.samples), float(chance.epsilon), float(chance.theta)
    count = float(tail_count(np, chance.epsilon, size))
    shown = np.sort(np.asarray(risk.distances(chance, x)))[: math.ceil(2.5 * count) + 2]
    shown = np.where(np.isfinite(shown), shown, np.nan)
    edges, heights = np.arange(len(shown) + 1), np.append(shown, shown[-1])
    area = f"cost of moving εN samples: area / N = {number(float(risk.max_radius(chance, x)), 4)}"
    ax.step(edges, heights, where="post", color=BLUE, label="distance to the unsafe set")
    moved = np.minimum(edges, count)
    ax.fill_between(moved, heights, step="post", color=BLUE, alpha=0.25, lw=0, label=area)
    budget = f"budget θ = {theta:g}, as an area of the same width"
    ax.plot([0, count], [theta / epsilon] * 2, color=ORANGE, label=budget)
    ax.axvline(count, color=GREY, ls="--", label=f"εN = {count:g}")
    ax.set(xlabel="samples, nearest first", ylabel="distance", xlim=(0, len(shown)))
    _set_title(ax, certify(problem, x), index, "The samples that are nearest to failing")
    ax.set_ylim(0, 1.5 * np.nanmax([*shown, theta / epsilon]) or 1)
    ax.legend(loc="upper left", facecolor="white", edgecolor="none", framealpha=0.9)
    return ax
