"""The colours, sizes and axes that all the pictures share."""

from typing import Any

from jaxcc.runtime.extras import require

BLUE, ORANGE, GREY, RED = "#1f6fb2", "#d9730d", "#6b7280", "#b91c1c"
WIDTH, HEIGHT = 7.5, 4.5


def new_figure(height: float = HEIGHT) -> Any:
    figures = require("matplotlib.figure", "plot", "Plotting")
    return figures.Figure(figsize=(WIDTH, height), layout="constrained")


def axes(ax: Any, height: float = HEIGHT) -> Any:
    ax = new_figure(height).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax
