"""Certified, differentiable chance-constrained programs over Wasserstein balls."""

import importlib
from typing import TYPE_CHECKING, Any

from .support import moved as _moved  # noqa: F401

if TYPE_CHECKING:
    from . import cvx as cvx
    from . import plots as plots
    from . import risk as risk
    from .certificate import Certificate as Certificate
    from .certificate import certify as certify
    from .files.problem_file import load as load
    from .files.result_file import load_decision as load_decision
    from .files.result_file import load_layer as load_layer
    from .files.result_file import save_result as save_result
    from .layers.bonferroni import BonferroniLayer as BonferroniLayer
    from .layers.cvar import CVaRLayer as CVaRLayer
    from .layers.solution import LayerStatus as LayerStatus
    from .layers.solution import Solution as Solution
    from .model.forms import return_meets_target as return_meets_target
    from .model.forms import supply_covers_demand as supply_covers_demand
    from .model.problem import ChanceConstraint as ChanceConstraint
    from .model.problem import Problem as Problem
    from .search.batch import certify_batch as certify_batch
    from .search.batch import solve_batch as solve_batch
    from .search.calibrate import Calibration as Calibration
    from .search.calibrate import calibrate as calibrate
    from .search.compare import Comparison as Comparison
    from .search.compare import compare as compare
    from .search.layers.also_x import AlsoXLayer as AlsoXLayer
    from .search.layers.slopes import SlopesLayer as SlopesLayer
    from .search.radii.largest import largest_theta as largest_theta
    from .search.result import Result as Result
    from .search.result import Status as Status
    from .search.solve import solve as solve
    from .search.solve import tune as tune

__version__ = "0.1.0"

# Importing JAX takes a second, which `jaxcc --help` should not pay, so exports load on first use.
_EXPORTS = {
    "certificate": ("Certificate", "certify"),
    "files.problem_file": ("load",),
    "files.result_file": ("load_decision", "load_layer", "save_result"),
    "layers.bonferroni": ("BonferroniLayer",),
    "layers.cvar": ("CVaRLayer",),
    "layers.solution": ("LayerStatus", "Solution"),
    "model.forms": ("return_meets_target", "supply_covers_demand"),
    "model.problem": ("ChanceConstraint", "Problem"),
    "search.batch": ("certify_batch", "solve_batch"),
    "search.calibrate": ("Calibration", "calibrate"),
    "search.compare": ("Comparison", "compare"),
    "search.layers.named": ("AlsoXLayer", "SlopesLayer"),
    "search.radii.largest": ("largest_theta",),
    "search.result": ("Result", "Status"),
    "search.solve": ("solve", "tune"),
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
