"""The interface of a program for branch and bound, and the limits on branching."""

import abc
import math
import time
from collections.abc import Callable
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
        gap: The gap at which to stop, relative to the best cost found.
        deadline: The time at which to stop, on the clock of `time.monotonic`.
        nodes: The most nodes for each run of HiGHS or SCIP.
        work_limit: The value of the meter's counted work at which to stop.
        proving: Whether the bound, or infeasibility, will be claimed and so needs evidence.
        called_off: Whether another thread no longer needs the result.
    """

    gap: float = GAP
    deadline: float = math.inf
    nodes: float = math.inf
    work_limit: float = math.inf
    proving: bool = True
    called_off: Callable[[], bool] = bool

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.called_off() else self.deadline - time.monotonic()


class Relaxation(abc.ABC):
    """A linear relaxation in `solver`, whose columns `integers` have to be whole.

    Attributes:
        cones: The cones of the true program, which the linear one approximates by tangents.
        lazy: Whether other rows are also added on demand, by `tighten`. An integer optimum of HiGHS
            or SCIP may then be cut off, and they have to run again.
        ceiling: The cost of the best known solution.
        searched: Whether that solution came from an earlier search. HiGHS's primal heuristics
            rarely beat such a solution, and are switched off.
        z: The solver's point at the best solution, if branching found it.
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
        return min(self.patience.seconds_left, self.solver.meter.seconds_left)

    @property
    def must_stop(self) -> bool:
        return self.seconds_left <= 0 or self.solver.meter.work >= self.patience.work_limit

    def beats(self, bound: float, gap: float = 0.0) -> bool:
        """Whether `bound` shows that the best known solution is close enough to optimal.

        The relative gap that is allowed is the larger of `gap` and `patience.gap`.
        """
        slack = max(self.patience.gap, gap) * abs(self.ceiling) + self.noise
        return self.ceiling < math.inf and bound >= self.ceiling - slack

    def matrix(self) -> scipy.sparse.csr_array:
        """The rows, in the solver's units."""
        shape = len(self.solver.sides), len(self.solver.cost)
        return self.solver.scaled().matrix.to_scipy(*shape).tocsr()

    @abc.abstractmethod
    def tighten(self, answer: Answer, rough: bool) -> bool:
        """Adds rows that cut off the answer's point or ray, if the true program excludes it.

        Says whether any were added. If `rough`, small violations are ignored.
        """

    @abc.abstractmethod
    def offer(self, z: Float[np.ndarray, " columns"], settled: bool) -> bool:
        """Considers an optimum z with whole integers as the new best solution.

        `settled` says that `tighten` will add no more rows for z. Returns whether this call has
        added rows to the program.
        """
