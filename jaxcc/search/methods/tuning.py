"""Gradient descent on a layer's log-weights."""

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.program import SHORTFALL, Code, default_log_w
from jaxcc.engine.sensitivity.basis import padded
from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.call import Call
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate, replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, accept, cheapest, decide
from jaxcc.search.effort import Effort, progress
from jaxcc.support.arithmetic import uncertain_conditions
from jaxcc.support.fork import require_jax

from .bisection import Bisection

if TYPE_CHECKING:
    from .gradients import Gradients, Loss

_PATIENCE = 6
"""After this many steps without progress, go back to the best weights with shorter steps."""
_SHORTEST = 1 / 20
_PROGRESS = 1e-5
_WIDEST = 60.0
"""The largest difference between two log-weights."""


class Trial(NamedTuple):
    """Weights, tried. Trials compare by `blocker` first and by `loss` among equals."""

    blocker: float
    loss: float
    logs: Float[np.ndarray, " M"]
    gradient: Float[np.ndarray, " M"]

    def beats(self, other: "Trial", margin: float) -> bool:
        mine, theirs = (
            (self.blocker, other.blocker)
            if self.blocker != other.blocker
            else (self.loss, other.loss)
        )
        return mine < (theirs - margin * abs(theirs) if theirs < math.inf else theirs)


class Objective(Protocol):
    layer: Any
    call: Call

    def __call__(self, logs: Float[np.ndarray, " M"]) -> Trial: ...


def has_weights(problem: Problem) -> bool:
    """Whether weights make a difference, which takes two uncertain conditions in a constraint."""
    return any(uncertain_conditions(chance.b, chance.A).sum() > 1 for chance in problem.chance)


def tune_weights(
    problem: Problem,
    layer: AbstractLayer,
    lower_bound: float,
    effort: Effort,
    optimizer: Any,
    steps: int,
    loss: "Loss | None",
) -> Decision | None:
    """The certified decision of the best weights found, starting from those of `layer`."""
    layer = layer.init(problem)
    tunable = steps > 0 and has_weights(problem)
    if not tunable and not isinstance(layer, AlsoXLayer):
        return decide(problem, layer, effort.solver())
    if tunable:
        require_jax("Tuning")
    # The untuned decision comes first, since loading and compiling may use up the time.
    if isinstance(layer, AlsoXLayer):
        bisection = Bisection(problem, layer, lower_bound, effort)
        bisection.run()
        tunable &= bool(bisection.best) or bisection.ceiling < math.inf
        if tunable and (steer := effort.in_time(lambda: _gradients(optimizer, loss))):
            _descend(_BelowBudget(bisection, steer), steer, steps, _caps(problem, layer), effort)
        return bisection.best
    untuned = decide(problem, layer, effort.solver())
    if not (steer := effort.in_time(lambda: _gradients(optimizer, loss))):
        return untuned
    objective, caps = _Cost(problem, layer, steer, effort), _caps(problem, layer)
    trials = _descend(objective, steer, steps, caps, effort)
    default: Any = replaced(layer, log_weights=None).init(problem)
    if trials[-1].blocker and np.abs(default.log_weights - layer.log_weights).max() > 1e-9:
        objective.layer = default
        trials = _descend(objective, steer, steps, caps, effort)
    for trial in reversed(trials):
        tuned = replaced(layer, log_weights=trial.logs)
        if not trial.blocker and (decision := decide(problem, tuned, objective.solver)):
            if loss or layer.smoothing:
                return decision
            # Backing off must not undo a small gain.
            return cheapest(untuned, decision)
    return untuned


def _gradients(optimizer: Any, loss: Any) -> "Gradients":
    from .gradients import Gradients

    return Gradients(optimizer, loss)


def _descend(
    objective: Objective, steer: "Gradients", steps: int, caps: list, effort: Effort
) -> list[Trial]:
    """The start, and then each trial that was the best so far."""
    trial = objective(objective.layer.log_weights)
    records, state, length, idle = [trial], None, 1.0, 0
    with progress("tuning", steps) as bar:
        for _ in range(steps):
            if idle >= _PATIENCE or not trial.gradient.any():
                trial, state, length, idle = records[-1], None, length / 2.5, 0
            if length < _SHORTEST or not trial.gradient.any() or effort.spent:
                break
            ceiling = _ceiling(trial.logs, caps)
            gradient = np.where(
                (trial.logs >= ceiling - 1e-12) & (trial.gradient < 0), 0, trial.gradient
            )
            value = trial.loss if math.isfinite(trial.loss) else trial.blocker
            ask = functools.partial(steer.step, trial.logs, value, gradient, state, objective.call)
            if not (stepped := effort.in_time(ask)):
                break
            update, state = stepped
            step = np.nan_to_num(length * np.asarray(update), posinf=_WIDEST, neginf=-_WIDEST)
            trial = objective(np.minimum(trial.logs + np.clip(step, -_WIDEST, _WIDEST), ceiling))
            idle = 0 if trial.beats(records[-1], _PROGRESS) else idle + 1
            if trial.beats(records[-1], 1e-12):
                records.append(trial)
            bar.set_postfix(best=records[-1].loss, refresh=False)
            bar.update()
    return records


def _caps(problem: Problem, layer: AbstractLayer) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """For each block, its uncertain conditions and, where weights are capped, w*."""
    capped = isinstance(layer, CVaRLayer)
    return [
        (uncertain_conditions(c.b, c.A), default_log_w(np, c) if capped and c.A is None else None)
        for c in problem.chance
    ]


def _ceiling(logs: np.ndarray, caps: list) -> Float[np.ndarray, " M"]:
    """The weights at which w_m‖b_m‖* reaches its block's present maximum."""
    parts, start = [], 0
    for uncertain, natural in caps:
        own, start = logs[start : start + len(uncertain)], start + len(uncertain)
        free = natural is None or not uncertain.any()
        parts.append(
            np.where(uncertain, np.inf if free else natural + (own - natural)[uncertain].max(), own)
        )
    return np.concatenate(parts)


def _finite(gradient: Any) -> np.ndarray:
    return np.nan_to_num(np.asarray(gradient), posinf=0, neginf=0)


class _Cost:
    """The cost or the user's loss. While the program is infeasible, its shortfall blocks both."""

    def __init__(self, problem: Problem, layer: AbstractLayer, steer: "Gradients", effort: Effort):
        self.problem, self.layer, self.steer, self.effort = problem, layer, steer, effort
        self.solver, self.elastic = effort.solver(), False
        self.call = steer.placed((replaced(layer, elastic=False, backend="auto"), problem, None))

    def __call__(self, logs: Float[np.ndarray, " M"]) -> Trial:
        program = formulate(
            np, replaced(self.layer, log_weights=logs, elastic=self.elastic), self.problem
        )
        outcome = self.solver.solve(program, with_basis=True, good_enough=lambda x: True)
        if outcome.code == Code.INFEASIBLE and not self.elastic:
            self.elastic = True
            return self(logs)
        blocker, value, gradient = math.inf, math.inf, np.zeros(len(logs))
        if outcome.basis is not None:
            basis, blocker = padded(program, outcome.basis), max(outcome.levels[SHORTFALL], 0)
            if blocker or not (self.steer.loss or program.smoothing):
                value = math.inf if blocker else program.cost @ outcome.x
                found = self.effort.in_time(lambda: self.steer.of_optimum(logs, self.call, basis))
                gradient = gradient if found is None else found
            else:
                value, gradient = self.steer.of_loss(logs, self.call, basis)
        value = math.inf if math.isnan(value) else float(value)
        self.effort.record("tuning", value, not blocker)
        return Trial(blocker, value, logs, _finite(gradient))


class _BelowBudget:
    """How far from safe ALSO-X's decision is, at a budget just under the best accepted one."""

    def __init__(self, bisection: Bisection, steer: "Gradients"):
        self.bisection, self.steer, self.layer = bisection, steer, bisection.layer
        plain = replaced(self.layer, elastic=False, backend="auto")
        self.call = steer.placed((plain, bisection.problem, np.zeros(())))

    def __call__(self, logs: Float[np.ndarray, " M"]) -> Trial:
        search = self.bisection
        search.use(replaced(self.layer, log_weights=logs))
        program = search.program._replace(budget=self._budget())
        outcome = search.solver.solve(program, with_basis=True, floored=True)
        if outcome.ok and (decision := accept(search.problem, outcome.x, search.layer)):
            search.best = cheapest(search.best, decision)
            search.narrow()
            program = program._replace(budget=self._budget())
            outcome = search.solver.solve(program, with_basis=True, floored=True)
        value, gradient = math.inf, np.zeros(len(logs))
        if outcome.basis is not None:
            self.call = (*self.call[:2], np.array(program.budget))
            basis = padded(program, outcome.basis)
            found = search.effort.in_time(lambda: self.steer.of_loss(logs, self.call, basis))
            value, gradient = found or (value, gradient)
        cost = search.best.value if search.best else math.inf
        search.effort.record("tuning", cost, search.best is not None)
        return Trial(cost, float(value), logs, _finite(gradient))

    def _budget(self) -> float:
        search = self.bisection
        if not search.best:
            return search.ceiling
        room = min(search.best.value - search.lower_bound, abs(search.best.value) + search.unit)
        return search.best.value - 2e-3 * room
