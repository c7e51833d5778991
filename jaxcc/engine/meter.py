"""The deadline, the counted work and the statistics that the solver calls of one solve share.

Each `WORK_OF_` constant is the counted work of one operation, in units of roughly a millisecond.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcc.runtime.watch import watched
from jaxcc.settings import Search, Tolerance

WORK_OF_A_SECOND = 1000

WORK_OF_A_STEP: Search[float] = 0.2
"""The Python overhead of one step of a search, or of half a round of row generation."""
WORK_OF_A_SEED: Search[float] = 2
"""The work of building a master, apart from its passes over the samples."""
WORK_OF_A_PROOF: Search[float] = 3
"""The work of proving a bound from a solver's multipliers."""
WORK_OF_BRANCHING: Search[float] = 50
"""The work of presolve, cuts and primal heuristics, in one run of a mixed-integer solver."""
WORK_OF_A_MARGIN: Search[float] = 2.5e-6
"""The work for each number in a pass over the samples."""
WORK_OF_A_SORTED_ENTRY: Search[float] = 4e-5
"""The work for each number in a sort, or in a step of the shared-samples bound."""
WORK_OF_A_SOLVER_ENTRY: Search[float] = 2.5e-4
"""The work for each entry of the matrix, in a run of HiGHS or in a step of Clarabel."""
GRACE_SECONDS: Tolerance[float] = 0.7
"""Solvers may run this long past the time limit, to finish a decision."""
RESERVED_SOLVES: Search[float] = 1.5
"""A search leaves this many times its longest solve before the deadline, to finish a decision."""


Returned = TypeVar("Returned")
LOGGER = logging.getLogger("jaxcc")


class Meter:
    """The deadline of one solve, and the record of what its solver calls did.

    Attributes:
        deadline: A time on the clock of `time.monotonic`.
        work: The counted work so far. A unit takes roughly a millisecond, but unlike time the count
            is the same in every run.
        cut_short: Whether the deadline has stopped a solver, or kept one from starting.
        longest_solve: The longest time in seconds that one convex program has taken.
        simplex_seconds: The CPU time of all the simplex runs.
        unmet_ties: The names of conditions that could only tie, and that no x met exactly.
        certifies_at_once: Whether a search's points are decisions without a further solve, so that
            no time needs to be reserved for one.
        worst: The largest residuals and duality gap of any accepted optimum.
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

    def in_time(self, step: Callable[[], Returned], deadline: float = math.inf) -> Returned | None:
        """Runs a `step` that cannot be interrupted, such as a compilation, and returns its result.

        At the earlier of `deadline` and the meter's own, the step is left running in its thread,
        and the result is None.
        """
        if (deadline := min(deadline, self.deadline)) == math.inf:
            return step()
        return watched(step, lambda: None, deadline) if time.monotonic() < deadline else None

    def retry(self, remedy: str, cause: str) -> None:
        """Counts and logs one retry with `remedy`, which `cause` made necessary."""
        self.retries[remedy] += 1
        LOGGER.info("Retry (%s): %s.", remedy, cause)

    def fail(self, cause: str = "") -> None:
        """Records that a program stays unsolved: as a failure for `cause`, or as a lack of time."""
        self.cut_short |= self.out_of_time
        self.failures += not self.cut_short
        LOGGER.info("A program stays unsolved: %s.", "no time is left" if self.cut_short else cause)

    def accept(self, primal_residual: float, dual_residual: float, duality_gap: float) -> None:
        """Records the residuals and the gap of an accepted optimum, keeping the worst of each."""
        pairs = zip(self.worst.items(), (primal_residual, dual_residual, duality_gap), strict=True)
        self.worst = {name: max(old, float(new)) for (name, old), new in pairs}

    def absorb(self, other: "Meter") -> None:
        """Adds the statistics of a meter that has counted for another thread of this solve."""
        self.solver_calls += other.solver_calls
        self.rounds += other.rounds
        self.failures += other.failures
        self.retries += other.retries
        self.accept(**other.worst)

    def stats(self) -> dict[str, Any]:
        return {
            "solver_calls": self.solver_calls,
            "rounds": self.rounds,
            "retries": self.retries.total(),
            "retries_by_remedy": dict(self.retries),
            "failures": self.failures,
            **self.worst,
        }
