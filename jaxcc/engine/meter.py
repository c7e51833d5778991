"""What the solver calls of one solve share: a deadline, and the record of what they did."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcc.runtime.watch import watched
from jaxcc.settings import Search, Tolerance

WORK_OF_A_STEP: Search[float] = 0.2
"""The Python around one step of a search, or around half a round of row generation."""
WORK_OF_A_SEED: Search[float] = 2
"""Building a master, beside its passes over the samples."""
WORK_OF_A_PROOF: Search[float] = 3
"""Proving a bound from a solver's multipliers."""
WORK_OF_BRANCHING: Search[float] = 50
"""Presolve, cuts and primal heuristics, in one run of a mixed-integer solver."""
WORK_OF_A_MARGIN: Search[float] = 2.5e-6
"""One number in a pass over the samples."""
WORK_OF_A_SORTED_ENTRY: Search[float] = 4e-5
"""One number in a sort, or in a step of the shared-samples bound."""
WORK_OF_A_SOLVER_ENTRY: Search[float] = 2.5e-4
"""One entry of the matrix, in a run of HiGHS or in a step of Clarabel."""
GRACE_SECONDS: Tolerance[float] = 0.7
"""Solvers may run this long past the time limit, to finish a decision."""
RESERVED_SOLVES: Search[float] = 1.5
"""A search stops so many of its longest solves before the deadline, to leave time for a
decision."""


Answer = TypeVar("Answer")
LOGGER = logging.getLogger("jaxcc")


class Meter:
    """Work is counted in a way that repeats exactly. A unit takes roughly a millisecond.

    Attributes:
        cut_short: Whether the deadline has stopped a solver, or kept one from starting.
        longest_solve: In seconds, for a whole program.
        simplex_seconds: The CPU time of all the simplex runs.
        unmet_ties: The names of conditions that could only tie, and that no x met exactly.
        certifies_at_once: Whether a search's points are decisions without a further solve.
    """

    def __init__(self, deadline: float = math.inf):
        self.deadline, self.cut_short = deadline, False
        self.work, self.longest_solve = 0.0, 0.0
        self.simplex_seconds, self.certifies_at_once = 0.0, False
        self.solver_calls, self.rounds, self.failures = 0, 0, 0
        self.unmet_ties: list[str] = []
        self.retries: Counter[str] = Counter()
        self.worst = dict.fromkeys(("primal_residual", "dual_residual", "duality_gap"), 0.0)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    def in_time(self, step: Callable[[], Answer], deadline: float = math.inf) -> Answer | None:
        """Runs what cannot be stopped, such as a compilation. At the deadline, or an earlier one,
        it is left behind, and the answer is None."""
        if (deadline := min(deadline, self.deadline)) == math.inf:
            return step()
        return watched(step, lambda: None, deadline) if time.monotonic() < deadline else None

    def retry(self, remedy: str, cause: str) -> None:
        self.retries[remedy] += 1
        LOGGER.info("Retry (%s): %s.", remedy, cause)

    def fail(self, cause: str = "") -> None:
        """Notes a program that stays unsolved: for `cause`, unless the time has run out."""
        self.cut_short |= self.out_of_time
        self.failures += not self.cut_short
        LOGGER.info("A program stays unsolved: %s.", "no time is left" if self.cut_short else cause)

    def accept(self, primal_residual: float, dual_residual: float, duality_gap: float) -> None:
        pairs = zip(self.worst.items(), (primal_residual, dual_residual, duality_gap), strict=True)
        self.worst = {name: max(old, float(new)) for (name, old), new in pairs}

    def stats(self) -> dict[str, Any]:
        return {
            "solver_calls": self.solver_calls,
            "rounds": self.rounds,
            "retries": self.retries.total(),
            "retries_by_remedy": dict(self.retries),
            "failures": self.failures,
            **self.worst,
        }
