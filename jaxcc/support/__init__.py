"""Small helpers without JAX, and the thresholds and the type that nearly every module needs."""

from typing import Any, TypeAlias

from .heuristics import HEURISTICS
from .tolerances import TOLERANCES, ULP

__all__ = ["HEURISTICS", "TOLERANCES", "ULP", "Array"]

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""
