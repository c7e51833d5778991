"""How much a search may do, what the solve has done so far, and its progress bar."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

from jaxcc.engine.driver import Engine
from jaxcc.engine.integer.relaxation import Patience
from jaxcc.engine.meter import Meter
from jaxcc.model.problem import Problem
from jaxcc.support import HEURISTICS, TOLERANCES, text
from jaxcc.support.arithmetic import relative_gap

from .result import Step

Answer = TypeVar("Answer")
_TO_THE_END = Patience()
_QUIET_SECONDS = 1.0


@dataclasses.dataclass(frozen=True)
class Effort:
    """One search's limits. The meter, the history and the notes are those of the whole solve.

    Work is the engine's count, not time, so that without a time limit results repeat exactly.

    Attributes:
        gap: The user's. A search or a program with integers may stop at it.
        branching: When a program with integers stops, if the user gave no gap.
        display: Where the best cost and the bound are shown, if they are the problem's own.
    """

    start: float
    deadline: float
    work_limit: float
    meter: Meter
    history: list[Step]
    notes: list[str]
    gap: float | None = None
    branching: Patience = _TO_THE_END
    display: "Display | None" = None

    @classmethod
    def from_now(cls, time_limit: float | None = None, gap: float | None = None) -> "Effort":
        start = time.monotonic()
        deadline = math.inf if time_limit is None else start + time_limit
        return cls(start, deadline, math.inf, Meter(deadline + TOLERANCES.grace), [], [], gap)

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
        return self.seconds_left <= (0 if self.meter.certifies_at_once else max(reserve, 0))

    def is_over(self, best: Any) -> bool:
        """`out_of_time`, but a search that has found nothing yet keeps no time in reserve."""
        return self.out_of_time if best else self.seconds_left <= 0

    @property
    def spent(self) -> bool:
        return self.out_of_time or self.meter.work >= self.work_limit

    def in_time(self, step: Callable[[], Answer]) -> Answer | None:
        return self.meter.in_time(step, self.deadline)

    def hasty(self, problem: Problem) -> "Effort":
        """For a search, whose programs with integers are steps and need not be solved in full."""
        many = problem.integer is not None and problem.integer.sum() >= HEURISTICS.many_integers
        gap = HEURISTICS.hasty_gap_of_many if many else HEURISTICS.hasty_gap
        return dataclasses.replace(self, branching=Patience(gap, nodes=HEURISTICS.hasty_nodes))

    def gap_or(self, least: float) -> float:
        return max(self.gap or 0.0, least)

    def patience(self, proving: bool = False) -> Patience:
        gap = self.branching.gap if self.gap is None else self.gap_or(TOLERANCES.branching_gap)
        return self.branching._replace(gap=gap, deadline=self.deadline, proving=proving)

    def engine(self, repeated: bool = False) -> Engine:
        """A search claims nothing of its programs but their bounds, which are proved anyway."""
        return Engine(self.meter, self.patience(), repeated)

    def report(self, cost: float, bound: float) -> None:
        if self.display:
            self.display.show(cost, bound)

    def record(self, stage: str, value: float, accepted: bool) -> None:
        seconds = time.monotonic() - self.start
        self.history.append(Step(stage, float(value), bool(accepted), seconds))


class Display:
    """A line with the best cost and the best bound so far, once a search has taken a while."""

    def __init__(self, bar: tqdm):
        self.bar, self.cost, self.bound = bar, math.inf, -math.inf

    def show(self, cost: float, bound: float) -> None:
        self.cost, self.bound = min(self.cost, cost), max(self.bound, bound)
        parts = [f"best cost {text.number(self.cost)}" if self.cost < math.inf else "no decision"]
        if self.bound > -math.inf:
            parts.append(f"bound {text.number(min(self.bound, self.cost))}")
        if 0 < abs(self.cost) < math.inf and self.bound > -math.inf:
            parts.append(f"gap {text.at_most(relative_gap(self.cost, self.bound))}")
        self.bar.set_postfix_str(", ".join(parts), refresh=False)
        self.bar.update(0)


@contextlib.contextmanager
def displayed(effort: Effort, method: str) -> Iterator[Effort]:
    form = "{desc}: {elapsed}{postfix}"
    with progress(method, bar_format=form, delay=_QUIET_SECONDS, miniters=0) as bar:
        yield dataclasses.replace(effort, display=Display(bar))


def progress(description: str, total: float | None = None, **options: Any) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    return tqdm(desc=description, total=total, disable=None, leave=False, **options)
