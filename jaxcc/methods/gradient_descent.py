"""Tuning's gradient descent, which goes back to its best point with shorter steps if it stalls."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxcc.backends.solution import Solution
from jaxcc.numerics import Array, X
from jaxcc.program.approximations import LEAST_LOG_WEIGHT
from jaxcc.search import Effort, Source, progress
from jaxcc.settings import PROVED_GAP, ROUNDING_ONLY, TRIES, Search

from .bisection import Bisection

_IDLE_STEPS: Search[int] = 6
"""After so many steps without progress, the descent retreats to its best point."""
_STEP_SHRINK: Search[float] = 2.5
"""Each retreat shortens the steps by this factor."""


DEFAULT_STEPS = 200
Vector = Float[np.ndarray, " P"]
Loss = Callable[[Solution], Array]


class Tuning(NamedTuple):
    """The arguments of `jaxcc.tune`."""

    optimizer: Any = None
    steps: int = DEFAULT_STEPS
    loss: Loss | None = None


class Trial(NamedTuple):
    """What a source gives at one `point` of its parameters.

    Trials are ranked by `blocker`, and by `loss` if that is equal.

    Attributes:
        blocker: Zero if the source is feasible at the point. Otherwise the point is *blocked*, and
            this is the program's shortfall, or +∞ if none is known. Under a bisection, `tuning.py`
            replaces it by the best certified cost so far.
        loss: The value that tuning minimises.
        gradient: The gradient of the loss or, at a blocked point, of a measure of infeasibility.
        x: The source's x, if it has one. It is not certified.
    """

    blocker: float
    loss: float
    point: Vector
    gradient: Vector
    x: X | None

    def beats(self, other: "Trial", margin: float) -> bool:
        """Whether this trial ranks before `other`, by more than the relative `margin`."""
        blocked = self.blocker != other.blocker
        mine, theirs = (self.blocker, other.blocker) if blocked else (self.loss, other.loss)
        return mine < (theirs - margin * abs(theirs) if theirs < math.inf else theirs)


def trial_of(blocker: float, loss: Any, point: Vector, gradient: Any, x: X | None = None) -> Trial:
    """A `Trial` in which a NaN loss is +∞, and gradient entries that are not finite are zero."""
    loss = math.inf if math.isnan(loss) else float(loss)
    return Trial(blocker, loss, point, np.nan_to_num(np.asarray(gradient), posinf=0, neginf=0), x)


class Tunable(Protocol):
    """A source as a function of one vector of parameters, with derivatives.

    Attributes:
        starts: The source's own parameters, followed by other starts. Those are tried if the
            descent from the first finds no feasible point.
    """

    starts: list[Vector]

    def source_at(self, point: Vector) -> Source: ...

    def evaluate(self, point: Vector, bisection: Bisection | None) -> Trial:
        """Solves at `point`. With a bisection, the budget is just under its best cost."""

    def ceiling(self, point: Vector) -> Vector:
        """The most that each entry may be after a step from `point`."""

    def step(self, point: Vector, value: float, gradient: Vector, state: Any) -> tuple[Array, Any]:
        """The optimiser's update and its next state. A state of None starts it afresh."""


def descend(
    tunable: Tunable, attempt: Callable[[Vector], Trial], start: Vector, steps: int, effort: Effort
) -> list[Trial]:
    """Takes at most `steps` projected gradient steps from `start`. `attempt` evaluates a point.

    The result has the trial of the start, and then each trial that was the best so far.
    """
    trial, widest = attempt(start), -LEAST_LOG_WEIGHT
    records, state, retreats, idle = [trial], None, 0, 0
    with progress("tuning", steps) as bar:
        for _ in range(steps):
            if idle >= _IDLE_STEPS or not trial.gradient.any():
                trial, state, retreats, idle = records[-1], None, retreats + 1, 0
            if retreats == TRIES or not trial.gradient.any() or effort.spent:
                break
            ceiling = tunable.ceiling(trial.point)
            # An entry that is at its cap, and that the step would raise, is left out of the
            # gradient.
            capped = (trial.point >= ceiling - ROUNDING_ONLY) & (trial.gradient < 0)
            value = trial.loss if math.isfinite(trial.loss) else trial.blocker
            gradient = np.where(capped, 0, trial.gradient)
            ask = functools.partial(tunable.step, trial.point, value, gradient, state)
            if not (stepped := effort.in_time(ask)):
                break
            update, state = stepped
            step = np.nan_to_num(np.asarray(update) / _STEP_SHRINK**retreats)
            trial = attempt(np.minimum(trial.point + np.clip(step, -widest, widest), ceiling))
            idle = 0 if trial.beats(records[-1], PROVED_GAP / 2) else idle + 1
            if trial.beats(records[-1], ROUNDING_ONLY):
                records.append(trial)
            bar.set_postfix(best=records[-1].loss, refresh=False)
            bar.update()
    return records
