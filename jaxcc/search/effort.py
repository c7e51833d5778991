"""How much a search may do, what the solve has done so far, and its progress bar."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from tqdm import tqdm

from jaxcc.engine.driver import Engine
from jaxcc.engine.meter import Meter
from jaxcc.support import HEURISTICS, TOLERANCES

from .result import Step

Answer = TypeVar("Answer")


@dataclasses.dataclass(frozen=True)
class Effort:
    """One search's limits. The meter, the history and the notes are those of the whole solve.

    Work is the engine's count, not time, so that without a time limit results repeat exactly.
    """

    start: float
    deadline: float
    work_limit: float
    meter: Meter
    history: list[Step]
    notes: list[str]

    @classmethod
    def from_now(cls, time_limit: float | None = None) -> "Effort":
        start = time.monotonic()
        deadline = math.inf if time_limit is None else start + time_limit
        return cls(start, deadline, math.inf, Meter(deadline + TOLERANCES.grace), [], [])

    def share(self, work: float = math.inf, seconds: float = math.inf) -> "Effort":
        """The limits of a search that may do this much more, within this one's."""
        deadline = min(self.deadline, time.monotonic() + seconds)
        work_limit = min(self.work_limit, self.meter.work + work)
        return dataclasses.replace(self, deadline=deadline, work_limit=work_limit)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def out_of_time(self) -> bool:
        # Where solves are long, the last one must leave time to turn its point into a decision.
        reserve = HEURISTICS.reserved_solves * self.meter.longest_solve - TOLERANCES.grace
        return self.seconds_left <= max(reserve, 0)

    @property
    def spent(self) -> bool:
        return self.out_of_time or self.meter.work >= self.work_limit

    def in_time(self, step: Callable[[], Answer]) -> Answer | None:
        return self.meter.in_time(step, self.deadline)

    def engine(self) -> Engine:
        return Engine(self.meter)

    def record(self, stage: str, value: float, accepted: bool) -> None:
        seconds = time.monotonic() - self.start
        self.history.append(Step(stage, float(value), bool(accepted), seconds))


def progress(description: str, total: float | None = None, **options: Any) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    return tqdm(desc=description, total=total, disable=None, leave=False, **options)
