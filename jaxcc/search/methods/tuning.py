"""Tunes the log-weights of our own layers, with the engine warm from step to step."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcc.engine.convex import Outcome
from jaxcc.engine.formulation.blocks import default_log_w
from jaxcc.engine.formulation.program import SHORTFALL, Code
from jaxcc.engine.sensitivity.padding import padded
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, accept, cheapest, decide
from jaxcc.search.bounds import is_closed
from jaxcc.search.effort import Effort
from jaxcc.search.layers.also_x import AlsoXLayer
from jaxcc.support import HEURISTICS, Array
from jaxcc.support.arithmetic import uncertain_conditions
from jaxcc.support.fork import require_jax
from jaxcc.support.quadratic import cost_at

from .bisection import Bisection
from .gradient_descent import Point, Trial, Tuning, descend, trial_of

if TYPE_CHECKING:
    from .gradients import Gradients


def has_weights(problem: Problem) -> bool:
    """Whether weights make a difference, which takes two uncertain conditions in a constraint."""
    return any(uncertain_conditions(chance.b, chance.A).sum() > 1 for chance in problem.chance)


def tune_weights(
    problem: Problem, layer: Any, lower_bound: float, effort: Effort, tuning: Tuning
) -> Decision | None:
    """The certified decision of the best weights found, starting from those of `layer`."""
    if tunable := tuning.steps > 0 and has_weights(problem):
        require_jax("Tuning")

    def load() -> "Gradients":
        from .gradients import Gradients

        return Gradients(problem, layer, tuning)

    start = layer.log_weights
    # The untuned decision comes first, since loading and compiling may use up the time.
    if isinstance(layer, AlsoXLayer):
        bisection = Bisection(problem, layer, lower_bound, effort)
        bisection.run()
        tunable = tunable and bisection.just_under_best() < math.inf
        if tunable and (gradients := effort.in_time(load)):
            descend(_BelowBudget(bisection, layer, gradients), start, tuning.steps, effort)
            bisection.layer = bisection.best.layer if bisection.best else layer
            bisection.revisit_integers()
        return bisection.decision
    untuned = decide(problem, layer, effort.engine())
    if effort.gap is not None and not tuning.loss and is_closed(untuned, lower_bound, effort.gap):
        return untuned
    if not (tunable and (gradients := effort.in_time(load))):
        return untuned
    objective = _Cost(problem, layer, gradients, effort)
    trials = descend(objective, start, tuning.steps, effort)
    default = replaced(layer, log_weights=None).init(problem).log_weights
    if trials[-1].blocker and np.abs(default - start).max() > HEURISTICS.gain:
        trials = descend(objective, default, tuning.steps, effort)
    for trial in reversed(trials):
        tuned = replaced(layer, log_weights=trial.point)
        if not trial.blocker and (decision := decide(problem, tuned, objective.engine)):
            # Backing off must not undo a small gain in cost.
            return decision if tuning.loss or layer.smoothing else cheapest(untuned, decision)
    return untuned


class _Weights:
    """What the two objectives share."""

    def __init__(
        self, problem: Problem, layer: AbstractLayer, gradients: "Gradients", effort: Effort
    ):
        self.problem, self.layer, self.gradients, self.effort = problem, layer, gradients, effort
        self.budget: float | None = None

    def ceiling(self, point: Point) -> Point:
        """For CVaR without `A`, the weights at which w_m‖b_m‖* reaches its present maximum."""
        parts, edges = [], np.cumsum([len(chance.b0) for chance in self.problem.chance])
        for chance, own in zip(self.problem.chance, np.split(point, edges[:-1]), strict=True):
            uncertain, most = uncertain_conditions(chance.b, chance.A), np.inf
            if isinstance(self.layer, CVaRLayer) and chance.A is None and uncertain.any():
                natural = default_log_w(np, chance)
                most = natural + (own - natural)[uncertain].max()
            parts.append(np.where(uncertain, most, own))
        return np.concatenate(parts)

    def step(self, point: Point, value: float, gradient: Point, state: Any) -> tuple[Array, Any]:
        return self.gradients.step(point, value, gradient, state, self.budget)


class _Cost(_Weights):
    """The cost or the user's loss. While the program is infeasible, its shortfall blocks both."""

    def __init__(
        self, problem: Problem, layer: AbstractLayer, gradients: "Gradients", effort: Effort
    ):
        super().__init__(problem, layer, gradients, effort)
        self.engine, self.elastic = effort.engine(), False

    def __call__(self, point: Point) -> Trial:
        program = formulate(np, replaced(self.layer, log_weights=point), self.problem)
        program = program._replace(elastic=self.elastic)
        outcome = self.engine.solve(program, with_basis=True, good_enough=lambda x: True)
        if outcome.code == Code.INFEASIBLE and not self.elastic:
            self.elastic = True
            return self(point)
        blocker, value, gradient = math.inf, math.inf, None
        if outcome.basis is not None:
            basis, blocker = padded(program, outcome.basis), max(outcome.levels[SHORTFALL], 0)
            if blocker or not (self.gradients.loss or program.smoothing):
                value = math.inf if blocker else cost_at(program, outcome.x)
                gradient = self.effort.in_time(lambda: self.gradients.of_optimum(point, basis))
            else:
                found = self.effort.in_time(lambda: self.gradients.of_loss(point, basis))
                value, gradient = found or (value, gradient)
        trial = trial_of(blocker, value, point, 0 * point if gradient is None else gradient)
        self.effort.record("tuning", trial.loss, not blocker)
        return trial


class _BelowBudget(_Weights):
    """How far from safe ALSO-X's decision is, at a budget just under the best accepted one."""

    def __init__(self, bisection: Bisection, layer: AlsoXLayer, gradients: "Gradients"):
        super().__init__(bisection.problem, layer, gradients, bisection.effort)
        self.bisection = bisection

    def __call__(self, point: Point) -> Trial:
        search = self.bisection
        search.layer = layer = replaced(self.layer, log_weights=point)

        def solve() -> Outcome:
            self.budget = search.just_under_best()
            return search.engine.solve(search.program(self.budget), with_basis=True, floored=True)

        outcome, found = solve(), None
        if outcome.ok and (decision := accept(self.problem, outcome.x, layer)):
            search.best = cheapest(search.best, decision)
            search.narrow()
            outcome = solve()
        if outcome.basis is not None:
            basis = padded(search.program(math.inf), outcome.basis)
            found = self.effort.in_time(lambda: self.gradients.of_loss(point, basis, self.budget))
        cost = search.best.value if search.best else math.inf
        self.effort.record("tuning", cost, search.best is not None)
        value, gradient = found or (math.inf, 0 * point)
        return trial_of(cost, value, point, gradient)
