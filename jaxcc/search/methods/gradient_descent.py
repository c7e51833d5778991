"""Gradient descent that keeps its best point, and returns there with shorter steps."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxcc.layers.solution import Solution
from jaxcc.search.effort import Effort, progress
from jaxcc.support import HEURISTICS, TOLERANCES, Array

DEFAULT_STEPS = 200
Point = Float[np.ndarray, " P"]
Loss = Callable[[Solution], Array]


class Tuning(NamedTuple):
    """The arguments of `jaxcc.tune`."""

    optimizer: Any = None
    steps: int = DEFAULT_STEPS
    loss: Loss | None = None


class Trial(NamedTuple):
    """A point, tried. Trials compare by `blocker` first and by `loss` among equals."""

    blocker: float
    loss: float
    point: Point
    gradient: Point

    def beats(self, other: "Trial", margin: float) -> bool:
        blocked = self.blocker != other.blocker
        mine, theirs = (self.blocker, other.blocker) if blocked else (self.loss, other.loss)
        return mine < (theirs - margin * abs(theirs) if theirs < math.inf else theirs)


def trial_of(blocker: float, loss: Any, point: Point, gradient: Any) -> Trial:
    loss = math.inf if math.isnan(loss) else float(loss)
    return Trial(blocker, loss, point, np.nan_to_num(np.asarray(gradient), posinf=0, neginf=0))


class Objective(Protocol):
    def __call__(self, point: Point) -> Trial: ...

    def ceiling(self, point: Point) -> Point:
        """The most that each entry may be after a step from `point`."""

    def step(self, point: Point, value: float, gradient: Point, state: Any) -> tuple[Array, Any]:
        """The optimizer's update and its next state. A state of None starts it afresh."""


def descend(objective: Objective, start: Point, steps: int, effort: Effort) -> list[Trial]:
    """The start, and then each trial that was the best so far."""
    trial, widest = objective(start), HEURISTICS.widest_step
    records, state, length, idle = [trial], None, 1.0, 0
    with progress("tuning", steps) as bar:
        for _ in range(steps):
            if idle >= HEURISTICS.idle_steps or not trial.gradient.any():
                trial, state, length, idle = records[-1], None, length / HEURISTICS.step_shrink, 0
            if length < HEURISTICS.shortest_step or not trial.gradient.any() or effort.spent:
                break
            ceiling = objective.ceiling(trial.point)
            capped = (trial.point >= ceiling - TOLERANCES.proof) & (trial.gradient < 0)
            value = trial.loss if math.isfinite(trial.loss) else trial.blocker
            gradient = np.where(capped, 0, trial.gradient)
            ask = functools.partial(objective.step, trial.point, value, gradient, state)
            if not (stepped := effort.in_time(ask)):
                break
            update, state = stepped
            step = np.clip(np.nan_to_num(length * np.asarray(update)), -widest, widest)
            trial = objective(np.minimum(trial.point + step, ceiling))
            idle = 0 if trial.beats(records[-1], HEURISTICS.progress) else idle + 1
            if trial.beats(records[-1], TOLERANCES.proof):
                records.append(trial)
            bar.set_postfix(best=records[-1].loss, refresh=False)
            bar.update()
    return records
