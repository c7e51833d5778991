"""ALSO-X: the smallest budget at which the subproblem's decision passes Theorem 1."""

import math

import numpy as np

from jaxcc.layers.also_x import AlsoXLayer
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate, replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, accept, cheapest, decide
from jaxcc.search.effort import Effort, progress

from .slopes import SlopeSearch

_PROBES = 4
_PROBES_WITHOUT_A_DECISION = 24
_ENDLESS = 1e12
"""A fall of this many units of cost suggests a ray. At its square the search ends without one."""


class Bisection:
    """Tries budgets for one layer, and keeps the cheapest decision that was accepted."""

    def __init__(
        self,
        problem: Problem,
        layer: AlsoXLayer,
        lower_bound: float,
        effort: Effort,
        tolerance: float = 1e-7,
    ):
        self.tolerance = tolerance
        self.problem, self.lower_bound, self.effort = problem, lower_bound, effort
        self.solver = effort.solver()
        self.best: Decision | None = None
        self.ceiling, self._looked_for_a_ray = math.inf, False
        self.use(layer)
        self.unit = self.solver.units(self.program).cost

    def use(self, layer: AlsoXLayer) -> None:
        self.layer = layer
        self.program = formulate(np, layer, self.problem, math.inf)._replace(elastic=False)

    def run(self) -> Decision | None:
        with progress("bisection") as self.bar:
            self._find_ceiling()
            if self.best:
                self.narrow()
            # Acceptance is not monotone in the budget, so there may be more to find below.
            top = self.best.value if self.best else self.ceiling
            probes = self._probes(top) if top < math.inf else ()
            if any(not self.effort.spent and self.accepts(each) for each in probes):
                self.narrow()
        return self.best

    def _probes(self, top: float) -> np.ndarray:
        """Budgets below `top`, evenly spread and, without a decision, also ever further apart."""
        bottom = max(self.lower_bound, top - 100 * (abs(top) + self.unit))
        if self.best:
            return np.linspace(bottom, top, _PROBES, endpoint=False)
        even = np.linspace(bottom, top, _PROBES_WITHOUT_A_DECISION, endpoint=False)
        growing = bottom + self.unit * 4.0 ** np.arange(-2, 14)
        return np.union1d(even, growing[growing < even[1]])

    def accepts(self, budget: float) -> bool:
        found: list[Decision | None] = [None]

        def is_safe(x: np.ndarray) -> bool:
            found[0] = accept(self.problem, x, self.layer)
            return found[0] is not None

        program = self.program._replace(budget=budget)
        outcome = self.solver.solve(program, floored=True, good_enough=is_safe)
        if outcome.ok and not found[0]:
            is_safe(outcome.x)
        if outcome.ok and budget == math.inf:
            self.ceiling = float(self.problem.cost @ outcome.x)
        self.best = cheapest(self.best, found[0])
        self.effort.record("bisection", budget, found[0] is not None)
        self.bar.update()
        return found[0] is not None

    def narrow(self) -> None:
        """Bisects below the best decision."""
        assert self.best
        low, high, step = self.lower_bound, self.best.value, abs(self.best.value) + self.unit
        while low == -math.inf and not self.effort.spent:
            if step > _ENDLESS * self.unit and not self._looked_for_a_ray:
                self._look_for_a_ray()
            if step > _ENDLESS**2 * self.unit:
                return
            if self.accepts(high - step):
                high, step = min(high - step, self.best.value), 4 * step
            else:
                low = high - step
        bottom = low
        while high - low > self._resolution(bottom, high) and not self.effort.spent:
            middle = (low + high) / 2
            if self.accepts(middle):
                high = min(middle, self.best.value)
            else:
                low = middle

    def _resolution(self, bottom: float, high: float) -> float:
        """Relative to the cost or, where that has a large constant part, to the bracket."""
        size = max(min(abs(high), high - bottom), 1e-3 * self.unit)
        return max(self.tolerance * size, 1e-14 * abs(high))

    def _look_for_a_ray(self) -> None:
        """Raises `Unbounded` if the slopes of the best decision give a safe ray."""
        assert self.best
        self._looked_for_a_ray = True
        SlopeSearch(self.problem, self.effort).start_from(self.best.x)

    def _find_ceiling(self) -> None:
        """CVaR's cost is a close first budget, and for ALSO-X# its decision is a minimiser."""
        cvar = replaced(CVaRLayer(), log_weights=self.layer.log_weights, blocks=self.layer.blocks)
        if safe := decide(self.problem, cvar, self.effort.solver()):
            if self.layer.sharp:
                self.best = safe._replace(layer=self.layer)
            self.accepts(safe.value)
        if not self.best:
            self.accepts(math.inf)
