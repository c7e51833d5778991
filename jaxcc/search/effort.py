"""The limits on a search's time and work, the history of its steps, and its progress bar."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from jaxcc import text
from jaxcc.engine import HASTY_NODES, Engine, Meter, Patience
from jaxcc.engine.meter import GRACE_SECONDS, RESERVED_SOLVES
from jaxcc.model import Problem
from jaxcc.numerics.arithmetic import relative_gap
from jaxcc.settings import COARSE, GAP, OPTIMAL, Search

from .decision import Decision, cost_of

_MANY_INTEGERS: Search[int] = 500
"""With at least so many integers, a search solves its mixed-integer programs only to a coarse gap,
which HiGHS mostly reaches at the root node."""


Returned = TypeVar("Returned")
_TO_THE_END = Patience()
_QUIET_SECONDS = 1.0


class Step(NamedTuple):
    """One step of a search.

    Attributes:
        stage: The search that made it, such as "tuning" or "bisection".
        value: The cost, loss or budget that was tried. It is infinite if nothing was found.
        accepted: Whether the step gave a decision that the search could use.
        seconds: When it ended, counted from the start of the solve.
    """

    stage: str
    value: float
    accepted: bool
    seconds: float


@dataclasses.dataclass(frozen=True)
class Effort:
    """One search's limits. The meter, the history and the notes are shared by the whole solve.

    Work is counted by the engine and not timed, so that without a time limit results repeat
    exactly.

    Attributes:
        start, deadline: When the solve began and when this search must end, by `time.monotonic`.
        work_limit: The value of `meter.work` at which this search must end.
        notes: Sentences for the message of the result.
        gap: The relative gap that the user asked for, if any. A search or a mixed-integer program
            may stop at it.
        branching: When a mixed-integer program stops. The user's gap replaces the gap in it.
        display: The progress line. It is None if hidden, or if the search works on a changed
            problem whose costs or bounds would mislead.
        wind_up: From this time on the work counts as spent, so that only needed steps are taken.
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
    wind_up: float = math.inf

    @classmethod
    def from_now(cls, seconds: float = math.inf, gap: float | None = None) -> "Effort":
        start = time.monotonic()
        deadline = start + max(seconds, 0)
        return cls(start, deadline, math.inf, Meter(deadline + GRACE_SECONDS), [], [], gap)

    def share(self, work: float = math.inf, seconds: float = math.inf) -> "Effort":
        """The limits of a sub-search: at most so much more work and time, within these limits."""
        deadline = min(self.deadline, time.monotonic() + seconds)
        work_limit = min(self.work_limit, self.meter.work + work)
        return dataclasses.replace(self, deadline=deadline, work_limit=work_limit)

    @property
    def seconds_left(self) -> float:
        return self.patience().seconds_left

    @property
    def out_of_time(self) -> bool:
        """Whether the search must stop now in order to end by the deadline."""
        # Turning the best point into a decision usually takes one more solve, so time is kept for
        # it.
        reserve = RESERVED_SOLVES * self.meter.longest_solve - GRACE_SECONDS
        return self.seconds_left <= (0 if self.meter.certifies_at_once else max(reserve, 0))

    def is_over(self, best: Any) -> bool:
        """Whether the time is up. While `best` is empty, no time is kept for a last solve."""
        return self.out_of_time if best else self.seconds_left <= 0

    @property
    def spent(self) -> bool:
        late = self.out_of_time or time.monotonic() >= self.wind_up
        return late or self.meter.work >= self.work_limit

    def until_wind_up(self) -> "Effort":
        """These limits, for a step that is not needed and so must end at `wind_up`."""
        return dataclasses.replace(self, deadline=min(self.deadline, self.wind_up))

    def in_time(self, step: Callable[[], Returned]) -> Returned | None:
        """The result of an uninterruptible `step`, or None if the deadline comes first."""
        return self.meter.in_time(step, self.deadline)

    def hasty(self, problem: Problem) -> "Effort":
        """These limits, with few nodes and a looser gap for each mixed-integer program.

        To a heuristic search such a program is only one step, and need not be solved in full.
        """
        many = problem.integer is not None and problem.integer.sum() >= _MANY_INTEGERS
        gap = COARSE / 2 if many else OPTIMAL
        return dataclasses.replace(self, branching=Patience(gap, nodes=HASTY_NODES))

    @property
    def persistent(self) -> bool:
        """Whether the user gave both a gap and a time limit, and so asked to reach one of them."""
        return self.gap is not None and self.deadline < math.inf

    def gap_or(self, least: float) -> float:
        """The gap that the user asked for, but at least `least`."""
        return max(self.gap or 0.0, least)

    def patience(self, proving: bool = False) -> Patience:
        """When branching may stop. With `proving`, its bound will be claimed and needs evidence."""
        gap = self.branching.gap if self.gap is None else self.gap_or(GAP)
        return self.branching._replace(gap=gap, deadline=self.deadline, proving=proving)

    def engine(self, repeated: bool = False) -> Engine:
        """A new engine that counts its work on this meter, and stops branching at these limits.

        Its branching is not `proving`, since a search only takes candidates from it. The bounds of
        convex programs are proved in any case.
        """
        return Engine(self.meter, self.patience(), repeated)

    def report(self, cost: float, bound: float) -> None:
        if self.display:
            self.display.show(cost, bound)

    def record(self, stage: str, value: float, accepted: bool) -> None:
        seconds = time.monotonic() - self.start
        self.history.append(Step(stage, float(value), bool(accepted), seconds))

    def record_decision(self, stage: str, decision: Decision | None) -> None:
        self.record(stage, cost_of(decision), decision is not None)

    def quiet(self) -> "Effort":
        """These limits, without the shared history and the progress line.

        It is for a search on a relaxation, whose costs do not belong to feasible decisions.
        """
        return dataclasses.replace(self, history=[], display=None)


class Display:
    """A progress line with the best cost, the best bound and their gap so far."""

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
def displayed(effort: Effort, method: str, hidden: bool = False) -> Iterator[Effort]:
    """`effort` with a progress line, which appears once the search has run for a second."""
    form = "{desc}: {elapsed}{postfix}"
    with progress(method, bar_format=form, delay=_QUIET_SECONDS, miniters=0) as bar:
        yield dataclasses.replace(effort, display=None if hidden else Display(bar))


def progress(description: str, total: float | None = None, **options: Any) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    return tqdm(desc=description, total=total, disable=None, leave=False, **options)
