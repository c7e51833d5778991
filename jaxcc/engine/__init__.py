"""Solves the programs behind every method, in NumPy and SciPy. Nothing here runs JAX."""

from .convex import ConvexSolver, Outcome, Wanted
from .driver import Engine, any_x
from .integer.big_m import NoConstants
from .integer.chains import Ranges
from .integer.relaxation import HASTY_NODES, Patience
from .integer.tree import FEW_NODES, Tree, branch_and_bound
from .meter import LOGGER, WORK_OF_BRANCHING, Meter
from .preparation import Preparation, prepared_quadratic
from .sensitivity.kkt import Basis, KKTSystem
from .sensitivity.padding import padded
from .solvers.base import AT_LOWER, AT_UPPER, FREE
