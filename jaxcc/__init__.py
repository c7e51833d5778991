"""Certified, differentiable chance-constrained programs over Wasserstein balls."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import cvx as cvx
    from . import plots as plots
    from . import risk as risk
    from ._batch import certify_batch as certify_batch
    from ._batch import solve_batch as solve_batch
    from ._calibrate import Calibration as Calibration
    from ._calibrate import calibrate as calibrate
    from ._calibrate import largest_theta as largest_theta
    from ._compare import Comparison as Comparison
    from ._compare import compare as compare
    from ._solve import solve as solve
    from ._solve import tune as tune
    from .certificate import Certificate as Certificate
    from .certificate import certify as certify
    from .forms import return_meets_target as return_meets_target
    from .forms import supply_covers_demand as supply_covers_demand
    from .io.problem_file import load as load
    from .io.result_file import load_decision as load_decision
    from .io.result_file import load_layer as load_layer
    from .io.result_file import save_result as save_result
    from .layers.also_x import AlsoXLayer as AlsoXLayer
    from .layers.bonferroni import BonferroniLayer as BonferroniLayer
    from .layers.cvar import CVaRLayer as CVaRLayer
    from .problem import ChanceConstraint as ChanceConstraint
    from .problem import Problem as Problem
    from .result import LayerStatus as LayerStatus
    from .result import Result as Result
    from .result import Solution as Solution
    from .result import Status as Status

# Importing JAX takes a second, which `jaxcc --help` should not pay, so exports load on first use.
_HOMES = {
    "AlsoXLayer": "layers.also_x",
    "BonferroniLayer": "layers.bonferroni",
    "CVaRLayer": "layers.cvar",
    "Calibration": "_calibrate",
    "Certificate": "certificate",
    "ChanceConstraint": "problem",
    "Comparison": "_compare",
    "LayerStatus": "result",
    "Problem": "problem",
    "Result": "result",
    "Solution": "result",
    "Status": "result",
    "calibrate": "_calibrate",
    "certify": "certificate",
    "certify_batch": "_batch",
    "compare": "_compare",
    "largest_theta": "_calibrate",
    "load": "io.problem_file",
    "load_decision": "io.result_file",
    "load_layer": "io.result_file",
    "return_meets_target": "forms",
    "save_result": "io.result_file",
    "solve": "_solve",
    "solve_batch": "_batch",
    "supply_covers_demand": "forms",
    "tune": "_solve",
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
