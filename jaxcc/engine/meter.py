"""What the solver calls of one solve share: a deadline, and the record of what they did."""

import logging
import math
import time
from collections import Counter
from typing import Any

LOGGER = logging.getLogger("jaxcc")


class Meter:
    """Work is counted in a way that repeats exactly. A unit takes roughly a millisecond."""

    def __init__(self, deadline: float = math.inf):
        self.deadline, self.work = deadline, 0.0
        self.cut_short = False
        """Whether the deadline has stopped a solver, or kept one from starting."""
        self.longest_solve = 0.0
        """In seconds, for a whole program."""
        self.solver_calls, self.rounds, self.failures = 0, 0, 0
        self.retries: Counter[str] = Counter()
        self.primal_residual, self.dual_residual, self.duality_gap = 0.0, 0.0, 0.0

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def out_of_time(self) -> bool:
        self.cut_short |= self.seconds_left <= 0
        return self.cut_short

    def retry(self, remedy: str, cause: str) -> None:
        self.retries[remedy] += 1
        LOGGER.info("Retry (%s): %s.", remedy, cause)

    def fail(self, cause: str) -> None:
        self.failures += not self.cut_short
        LOGGER.info(
            "A program stays unsolved: %s.", "the time ran out" if self.cut_short else cause
        )

    def accept(self, primal_residual: float, dual_residual: float, duality_gap: float) -> None:
        self.primal_residual = max(self.primal_residual, primal_residual)
        self.dual_residual = max(self.dual_residual, dual_residual)
        self.duality_gap = max(self.duality_gap, float(duality_gap))

    def stats(self) -> dict[str, Any]:
        return {
            "solver_calls": self.solver_calls,
            "rounds": self.rounds,
            "retries": self.retries.total(),
            "retries_by_remedy": dict(self.retries),
            "failures": self.failures,
            "primal_residual": self.primal_residual,
            "dual_residual": self.dual_residual,
            "duality_gap": self.duality_gap,
        }
