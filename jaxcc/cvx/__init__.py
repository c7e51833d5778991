"""jaxcc and CVXPY: solve a model that is written in CVXPY, or add a chance constraint to one."""

from .constraints import Constraints, bonferroni, cvar, exact

# Pickles of version 0.1.0 name these here.
from .constraints import bonferroni_levels as _bonferroni_levels  # noqa: F401
from .constraints import scaling_factors as _scaling_factors  # noqa: F401
from .model import Chance, Model

__all__ = ["Chance", "Constraints", "Model", "bonferroni", "cvar", "exact"]
