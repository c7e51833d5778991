"""The picture of a backtest."""

from typing import Any

import numpy as np

from jaxcc.outcomes.backtest import Backtest

from .canvas import BLUE, GREY, ORANGE, axes


def backtest(found: Backtest, *, ax: Any = None) -> Any:
    """The share of failures so far against ε, and on a second axis the mean cost so far."""
    ax, counts = axes(ax), np.arange(1, len(found.cost) + 1)
    rows, epsilons = found.window + counts, np.atleast_1d(found.epsilon)
    shares = found.failed.reshape(len(rows), -1).cumsum(0) / counts[:, None]
    lines = ax.plot(rows, shares, color=BLUE, label="failures so far")[:1]
    for epsilon in np.unique(epsilons):
        lines.append(ax.axhline(epsilon, color=GREY, ls="--", label=f"ε = {epsilon:g}"))
    # The first few rows swing widely, and would flatten the rest if they set the scale.
    highest = max(epsilons.max(), shares[len(rows) // 10 :].max())
    ax.set(xlabel="sample", ylabel="share of samples that failed", ylim=(0, 1.6 * highest))
    ax.set_title(
        f"Backtest of {found.result.method}, "
        + ("with" if found.adapt else "without")
        + " a margin"
    )
    decided, right = np.isfinite(found.cost), ax.twinx()
    means = np.nancumsum(found.cost)[decided] / decided.cumsum()[decided]
    lines += right.plot(rows[decided], means, color=ORANGE, label="mean cost so far")
    right.set_ylabel("cost")
    right.spines["top"].set_visible(False)
    ax.figure.legend(handles=lines, loc="outside lower center", ncols=3, frameon=False)
    return ax
