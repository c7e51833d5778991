"""ALSO-X: the smallest budget at which a layer's decision passes Theorem 1."""

import math

import numpy as np

from jaxcc.engine.formulation.program import Program, has_free_integers, held_bounds
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.layers.own import OwnLayer, Runnable
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Decision, accept_with_ties, called, cheapest, decide, plain_program
from jaxcc.search.bounds import is_closed
from jaxcc.search.effort import Effort
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.quadratic import cost_at

from .slopes import SlopeSearch


class Bisection:
    """Tries budgets, and keeps the cheapest decision that was accepted.

    Attributes:
        layer: The one whose budgets are tried. Tuning changes it between tries.
        ceiling: The cost of its x without a budget, once that has been tried.
        held: The x whose integers a try keeps, unless it is one that branches.
    """

    def __init__(self, problem: Problem, layer: Runnable, lower_bound: float, effort: Effort):
        self.problem, self.layer = problem, layer
        self.lower_bound, self.effort = lower_bound, effort
        self.engine, self.ceiling = effort.hasty(problem).engine(repeated=True), math.inf
        self.held: np.ndarray | None = None
        self.units = effort.engine().units(plain_program(problem))
        self.unit = self.units.cost
        self.best: Decision | None = None
        self._first_safe: Decision | None = None

    def run(
        self, tolerance: float = TOLERANCES.bisection, first: float | None = None
    ) -> Decision | None:
        """`first` is a budget to start from, in place of CVaR's cost."""
        self._find_ceiling(first)
        self.narrow(tolerance)
        # Acceptance is not monotone in the budget, so there may be more to find below.
        if any(not self._is_over() and self.accepts(each) for each in self._probes()):
            self.narrow(tolerance)
        self.revisit_integers(tolerance)
        return self.decision

    @property
    def decision(self) -> Decision | None:
        """The best one. If the time has run out, that may still be CVaR's."""
        return cheapest(self.best, self._first_safe if self.effort.out_of_time else None)

    def program(self, budget: float, branching: bool = False) -> Program:
        program = formulate(np, self.layer, self.problem, budget)._replace(elastic=False)
        if branching or self.held is None:
            return program
        return program._replace(**held_bounds(program, self.held))

    def revisit_integers(self, tolerance: float = TOLERANCES.bisection) -> None:
        """A coarse bisection that branches, with a fine one for each choice that gains."""
        if not has_free_integers(self.problem) or isinstance(self.layer, OwnLayer):
            return
        top = self._top()
        low = max(self.lower_bound, top - abs(top) - self.unit) if top < math.inf else math.inf
        for _ in range(HEURISTICS.integer_budgets):
            top = self._top()
            if self._is_over() or not top - low > HEURISTICS.start_bisection**2 * abs(top):
                break
            if self.accepts(middle := (low + top) / 2, branching=True):
                self.narrow(tolerance)
                continue
            # The integers of a refused budget may still do for a higher one.
            low = middle
            if self.accepts(self.just_under_best()):
                self.narrow(tolerance)
        self.held = self.best.x if self.best else self.held

    def accepts(self, budget: float, branching: bool = False) -> bool:
        found: list[Decision | None] = [None]

        def is_safe(x: np.ndarray) -> bool:
            found[0] = accept_with_ties(self.problem, x, self.units, self.layer)
            return found[0] is not None

        if isinstance(self.layer, OwnLayer):
            outcome = called(self.layer, self.problem, self.engine, budget)
        else:
            program = self.program(budget, branching)
            outcome = self.engine.solve(program, floored=True, good_enough=is_safe)
            if outcome.ok and has_free_integers(program):
                self.held = outcome.x
        if outcome.ok and not found[0]:
            is_safe(outcome.x)
        if outcome.ok and budget == math.inf:
            self.ceiling = float(cost_at(self.problem, outcome.x))
        self.best = cheapest(self.best, found[0])
        self.effort.record("bisection", budget, found[0] is not None)
        return found[0] is not None

    def narrow(self, tolerance: float = TOLERANCES.bisection) -> None:
        """Bisects below the best decision, if there is one."""
        if not self.best:
            return
        bottom = low = self.lower_bound if self.lower_bound > -math.inf else self._refused_budget()
        high = self.best.value
        self.held = self.best.x if has_free_integers(self.problem) else None
        while not self._is_over():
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

    def _top(self) -> float:
        """The cost below which budgets are worth trying."""
        return self.best.value if self.best else self.ceiling

    def _is_over(self) -> bool:
        gap = self.effort.gap
        return self.effort.spent or (
            gap is not None and is_closed(self.best, self.lower_bound, gap)
        )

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
            held = {} if self.held is None else held_bounds(self.problem, self.held)
            SlopeSearch(replaced(self.problem, **held), self.effort.meter).start_from(
                self.best.x, self.effort
            )
        return math.inf

    def _probes(self) -> np.ndarray:
        """Lower budgets, evenly spread and, without a decision, also ever further apart."""
        if (top := self._top()) == math.inf:
            return np.zeros(0)
        bottom = max(self.lower_bound, top - HEURISTICS.budget_range * (abs(top) + self.unit))
        if self.best:
            return np.linspace(bottom, top, HEURISTICS.budget_probes, endpoint=False)
        even = np.linspace(bottom, top, count := HEURISTICS.blind_budget_probes, endpoint=False)
        growing = bottom + self.unit * float(HEURISTICS.budget_growth) ** np.arange(-2, count)
        return np.union1d(even, growing[growing < even[1]])

    def _find_ceiling(self, first: float | None) -> None:
        """CVaR's cost is a close first budget, and for ALSO-X# its decision is a minimiser."""
        layer, cvar = self.layer, CVaRLayer()
        if not isinstance(layer, OwnLayer):
            cvar = replaced(cvar, log_weights=layer.log_weights)
        if first is not None:
            self.accepts(first)
        elif safe := decide(self.problem, cvar, self.effort.hasty(self.problem).engine()):
            self._first_safe = safe
            if getattr(layer, "sharp", False):
                self.best = safe._replace(layer=layer)
            self.accepts(safe.value)
        if not self.best:
            self.accepts(math.inf, branching=True)
