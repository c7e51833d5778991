"""What branch and bound works on: a linear relaxation that can be tightened, and its incumbent."""

import abc
import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxcc.engine.solvers.base import Answer, Solver
from jaxcc.engine.solvers.cones import Cone
from jaxcc.numerics import Indices
from jaxcc.settings import GAP, Search

HASTY_NODES: Search[int] = 1000
"""The most nodes in a run that is only one step of a search."""


class Patience(NamedTuple):
    """When branching may stop.

    Attributes:
        gap: Relative to the best cost found.
        nodes: For each run of HiGHS or SCIP.
        proving: Whether the bound, or infeasibility, will be claimed and so needs evidence.
    """

    gap: float = GAP
    deadline: float = math.inf
    nodes: float = math.inf
    proving: bool = True


class Relaxation(abc.ABC):
    """A linear program in `solver`, of which the columns `integers` have to be whole.

    Attributes:
        cones: Those that the program has only by their tangents.
        lazy: Whether it lacks more than those, so that a whole optimum may need another run.
        ceiling: The cost of the best known solution.
        searched: Whether a search has found that, which the solvers' heuristics rarely beat.
        z: The solver's point there, if it was found here.
        noise: A difference in cost that is too small to branch for.
    """

    solver: Solver
    integers: Indices
    cones: list[Cone]
    lazy: bool
    patience: Patience
    ceiling: float
    z: Float[np.ndarray, " columns"] | None = None
    noise: float = 0.0
    searched: bool = False

    @property
    def seconds_left(self) -> float:
        return min(self.patience.deadline - time.monotonic(), self.solver.meter.seconds_left)

    @property
    def must_stop(self) -> bool:
        return self.seconds_left <= 0

    def beats(self, bound: float, gap: float = 0.0) -> bool:
        """Whether the best solution is within the gap, or within a larger one, of `bound`."""
        slack = max(self.patience.gap, gap) * abs(self.ceiling) + self.noise
        return self.ceiling < math.inf and bound >= self.ceiling - slack

    def matrix(self) -> scipy.sparse.csr_array:
        """The rows, in the solver's units."""
        shape = len(self.solver.sides), len(self.solver.cost)
        return self.solver.scaled().matrix.to_scipy(*shape).tocsr()

    @abc.abstractmethod
    def tighten(self, answer: Answer, rough: bool) -> bool:
        """Adds rows that cut off a point or a ray, unless it is feasible. Says whether it did."""

    @abc.abstractmethod
    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        """Considers a whole optimum, which is `settled` once tightening has ended.

        Says whether that has changed the program.
        """
