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
    from .layers.also_x import AlsoXLayer as AlsoXLayer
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
    from .search.calibrate import largest_theta as largest_theta
    from .search.compare import Comparison as Comparison
    from .search.compare import compare as compare
    from .search.result import Result as Result
    from .search.result import Status as Status
    from .search.solve import solve as solve
    from .search.solve import tune as tune

# Importing JAX takes a second, which `jaxcc --help` should not pay, so exports load on first use.
_HOMES = {
    "AlsoXLayer": "layers.also_x",
    "BonferroniLayer": "layers.bonferroni",
    "CVaRLayer": "layers.cvar",
    "Calibration": "search.calibrate",
    "Certificate": "certificate",
    "ChanceConstraint": "model.problem",
    "Comparison": "search.compare",
    "LayerStatus": "layers.solution",
    "Problem": "model.problem",
    "Result": "search.result",
    "Solution": "layers.solution",
    "Status": "search.result",
    "calibrate": "search.calibrate",
    "certify": "certificate",
    "certify_batch": "search.batch",
    "compare": "search.compare",
    "largest_theta": "search.calibrate",
    "load": "files.problem_file",
    "load_decision": "files.result_file",
    "load_layer": "files.result_file",
    "return_meets_target": "model.forms",
    "save_result": "files.result_file",
    "solve": "search.solve",
    "solve_batch": "search.batch",
    "supply_covers_demand": "model.forms",
    "tune": "search.solve",
}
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
