"""Certified, differentiable chance-constrained programs over Wasserstein balls."""

import importlib
from typing import TYPE_CHECKING, Any

from .runtime import moved as _moved

if TYPE_CHECKING:
    from . import cvx, plots, risk
    from .api import certify_batch, compare, solve, solve_batch, tune
    from .backends.solution import LayerStatus, Solution
    from .calibration.largest import largest_theta
    from .calibration.table import Calibration, calibrate
    from .certificate import Certificate, certify
    from .files.problem_file import load
    from .files.result_file import load_decision, load_layer, save_result
    from .layers.own import AlsoXLayer, BonferroniLayer, CVaRLayer, SlopesLayer
    from .model.forms import return_meets_target, supply_covers_demand
    from .model.problem import ChanceConstraint, Problem
    from .outcomes.backtest import Backtest, backtest
    from .outcomes.choice import calibrate_policy
    from .outcomes.policy import Policy
    from .solving.comparison import Comparison
    from .solving.result import Result, Status

__version__ = "0.1.0"

# Importing JAX takes a second, which `jaxcc --help` should not pay, so exports load on first use.
_EXPORTS = {
    "api": ("certify_batch", "compare", "solve", "solve_batch", "tune"),
    "backends.solution": ("LayerStatus", "Solution"),
    "calibration.largest": ("largest_theta",),
    "calibration.table": ("Calibration", "calibrate"),
    "certificate": ("Certificate", "certify"),
    "files.problem_file": ("load",),
    "files.result_file": ("load_decision", "load_layer", "save_result"),
    "layers.own": ("AlsoXLayer", "BonferroniLayer", "CVaRLayer", "SlopesLayer"),
    "model.forms": ("return_meets_target", "supply_covers_demand"),
    "model.problem": ("ChanceConstraint", "Problem"),
    "outcomes.backtest": ("Backtest", "backtest"),
    "outcomes.choice": ("calibrate_policy",),
    "outcomes.policy": ("Policy",),
    "solving.comparison": ("Comparison",),
    "solving.result": ("Result", "Status"),
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}
_SUBMODULES = ("cvx", "plots", "risk")

__all__ = [*_HOMES, "risk"]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcc' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES])
