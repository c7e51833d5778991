"""jaxcc and CVXPY: solve a model that is written in CVXPY, or add a chance constraint to one."""

from .constraints import Constraints, bonferroni, cvar, exact
from .model import Chance, Model

__all__ = ["Chance", "Constraints", "Model", "bonferroni", "cvar", "exact"]
