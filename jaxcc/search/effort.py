"""How much a search may do, what it has done, and its progress bar."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from tqdm import tqdm

from jaxcc.engine.driver import Solver
from jaxcc.engine.meter import Meter
from jaxcc.support.watch import watched

from .result import Step

GRACE = 0.7
"""Solvers may run this many seconds past the time limit, to turn what was found into a decision."""
_RESERVED_SOLVES = 1.5

Answer = TypeVar("Answer")


class Effort:
    """The clock and the work that one solve's searches share.

    Work is the engine's count, not time, so that without a time limit results repeat exactly.
    """

    def __init__(self, time_limit: float | None = None):
        self.start = time.monotonic()
        self.deadline = math.inf if time_limit is None else self.start + time_limit
        self.meter, self.work_limit = Meter(self.deadline + GRACE), math.inf
        self.history: list[Step] = []
        self.notes: list[str] = []
        self.timed_out = False

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def spent(self) -> bool:
        # Where solves are long, the last one must leave time to turn its point into a decision.
        reserve = max(_RESERVED_SOLVES * self.meter.longest_solve - GRACE, 0)
        self.timed_out |= self.seconds_left <= reserve
        return self.timed_out or self.meter.work >= self.work_limit

    def allow(self, work: float) -> None:
        """Lets the next search do this much more work."""
        self.work_limit = self.meter.work + work

    def in_time(self, step: Callable[[], Answer]) -> Answer | None:
        """Runs what cannot be stopped, such as a compilation. At the time limit it is left behind,
        and the answer is None."""
        if self.deadline == math.inf:
            return step()
        answer = watched(step, lambda: None, self.deadline) if self.seconds_left > 0 else None
        self.timed_out |= answer is None
        return answer

    def solver(self) -> Solver:
        return Solver(self.meter)

    def record(self, stage: str, value: float, accepted: bool) -> None:
        self.history.append(
            Step(stage, float(value), bool(accepted), time.monotonic() - self.start)
        )


def progress(description: str, total: float | None = None, **options: Any) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    return tqdm(desc=description, total=total, disable=None, leave=False, **options)
