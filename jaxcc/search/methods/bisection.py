"""ALSO-X: the smallest budget at which a layer's decision passes Theorem 1."""

import math

import numpy as np

from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.layers.own import OwnLayer, Runnable
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, accept, called, cheapest, decide, plain_program
from jaxcc.search.effort import Effort, progress
from jaxcc.support import HEURISTICS, TOLERANCES

from .slopes import SlopeSearch


class Bisection:
    """Tries budgets, and keeps the cheapest decision that was accepted.

    Attributes:
        layer: The one whose budgets are tried. Tuning changes it between tries.
        ceiling: The cost of its x without a budget, once that has been tried.
    """

    def __init__(self, problem: Problem, layer: Runnable, lower_bound: float, effort: Effort):
        self.problem, self.layer = problem, layer
        self.lower_bound, self.effort = lower_bound, effort
        self.engine, self.ceiling = effort.engine(), math.inf
        self.unit = effort.engine().units(plain_program(problem)).cost
        self.best: Decision | None = None

    def run(self, tolerance: float = TOLERANCES.bisection) -> Decision | None:
        with progress("bisection", bar_format="{desc}: {elapsed}"):
            self._find_ceiling()
            self.narrow(tolerance)
            # Acceptance is not monotone in the budget, so there may be more to find below.
            if any(not self.effort.spent and self.accepts(each) for each in self._probes()):
                self.narrow(tolerance)
        return self.best

    def accepts(self, budget: float) -> bool:
        found: list[Decision | None] = [None]

        def is_safe(x: np.ndarray) -> bool:
            found[0] = accept(self.problem, x, self.layer)
            return found[0] is not None

        if isinstance(self.layer, OwnLayer):
            outcome = called(self.layer, self.problem, self.engine, budget)
        else:
            program = formulate(np, self.layer, self.problem, budget)._replace(elastic=False)
            outcome = self.engine.solve(program, floored=True, good_enough=is_safe)
        if outcome.ok and not found[0]:
            is_safe(outcome.x)
        if outcome.ok and budget == math.inf:
            self.ceiling = float(self.problem.cost @ outcome.x)
        self.best = cheapest(self.best, found[0])
        self.effort.record("bisection", budget, found[0] is not None)
        return found[0] is not None

    def narrow(self, tolerance: float = TOLERANCES.bisection) -> None:
        """Bisects below the best decision, if there is one."""
        if not self.best:
            return
        bottom = low = self.lower_bound if self.lower_bound > -math.inf else self._refused_budget()
        high = self.best.value
        while not self.effort.spent:
            # Relative to the cost or, where that has a large constant part, to the bracket.
            size = max(min(abs(high), high - bottom), TOLERANCES.least_cost * self.unit)
            if high - low <= max(tolerance * size, TOLERANCES.proof * abs(high)):
                break
            if self.accepts(middle := (low + high) / 2):
                high = min(middle, self.best.value)
            else:
                low = middle

    def just_under_best(self) -> float:
        """The budget at which tuning works."""
        if not self.best:
            return self.ceiling
        room = min(self.best.value - self.lower_bound, abs(self.best.value) + self.unit)
        return self.best.value - HEURISTICS.under_budget * room

    def _refused_budget(self) -> float:
        """One below the best decision, found in growing steps, or inf if there seems to be none."""
        assert self.best
        step, endless = abs(self.best.value) + self.unit, TOLERANCES.endless
        for far in (endless, endless**2):
            while step <= far * self.unit and not self.effort.spent:
                if not self.accepts(budget := self.best.value - step):
                    return budget
                step *= HEURISTICS.budget_growth
            # This raises `Unbounded` if the slopes of the best decision give a safe ray.
            SlopeSearch(self.problem, self.effort.meter).start_from(self.best.x, self.effort)
        return math.inf

    def _probes(self) -> np.ndarray:
        """Lower budgets, evenly spread and, without a decision, also ever further apart."""
        if (top := self.best.value if self.best else self.ceiling) == math.inf:
            return np.zeros(0)
        bottom = max(self.lower_bound, top - HEURISTICS.budget_range * (abs(top) + self.unit))
        if self.best:
            return np.linspace(bottom, top, HEURISTICS.budget_probes, endpoint=False)
        even = np.linspace(bottom, top, count := HEURISTICS.blind_budget_probes, endpoint=False)
        growing = bottom + self.unit * float(HEURISTICS.budget_growth) ** np.arange(-2, count)
        return np.union1d(even, growing[growing < even[1]])

    def _find_ceiling(self) -> None:
        """CVaR's cost is a close first budget, and for ALSO-X# its decision is a minimiser."""
        layer, cvar = self.layer, CVaRLayer()
        if isinstance(layer, AlsoXLayer):
            cvar = replaced(cvar, log_weights=layer.log_weights)
        if safe := decide(self.problem, cvar, self.effort.engine()):
            if isinstance(layer, AlsoXLayer) and layer.sharp:
                self.best = safe._replace(layer=layer)
            self.accepts(safe.value)
        if not self.best:
            self.accepts(math.inf)
