"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need the extra `plot`. To save a picture, call `figure.savefig(path)` on the axes.
"""

from .backtests import backtest
from .decisions import decision, distances
from .searches import comparison, frontier, tuning

__all__ = ["backtest", "comparison", "decision", "distances", "frontier", "tuning"]
