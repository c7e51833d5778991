"""ALSO-X: the least budget on the cost at which a source's decision passes Theorem 1."""

import math

import numpy as np

from jaxcc.bounds.relaxation import is_closed
from jaxcc.model import Problem
from jaxcc.numerics import X, cost_at
from jaxcc.program import Program, has_free_integers, with_integers_held
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision, Effort, OwnLayer, Source, called, decide, plain_program
from jaxcc.search.decision import accept_with_ties, cheapest, cost_of
from jaxcc.settings import ENDLESS, GAP, OPTIMAL, ROUGH, ROUNDING_ONLY, Search

from . import budgets
from .budgets import Bisecting, after, bracket_below, next_budget
from .slopes import SlopeSearch

INTEGER_TURNS: Search[int] = 12
"""The most times that a bisection, or a search from one start, chooses the integers anew."""


class Bisection:
    """Tries the budgets of `budgets.py`, and keeps the cheapest decision that was accepted.

    Attributes:
        source: The one whose budgets are tried. Tuning changes it between tries.
        ceiling: The cost of its x without a budget, once that has been tried.
        held: The x whose integers a try keeps, unless the try is one that branches.
    """

    def __init__(self, problem: Problem, source: Source, lower_bound: float, effort: Effort):
        self.problem, self.source = problem, source
        self.lower_bound, self.effort = lower_bound, effort
        self.engine, self.ceiling = effort.hasty(problem).engine(repeated=True), math.inf
        self.units = effort.engine().units(plain_program(problem))
        self.held: X | None = None
        self.best: Decision | None = None
        self._of_cvar: Decision | None = None

    def run(self, tolerance: float = GAP, first: float | None = None) -> Decision | None:
        """The whole bisection. `first` is a budget to open with, in place of CVaR's cost."""
        self._follow(tolerance, budgets.FIRST, self._cvar_cost() if first is None else first)
        self.revisit_integers(tolerance)
        return self.decision

    def narrow(self, tolerance: float = GAP) -> None:
        """Bisects below the best decision, if there is one, and probes no further."""
        self._follow(tolerance, math.inf)

    @property
    def decision(self) -> Decision | None:
        """The best one. If the time has run out, that may still be CVaR's."""
        return cheapest(self.best, self._of_cvar if self.effort.out_of_time else None)

    def program(self, budget: float, branching: bool = False) -> Program:
        assert isinstance(self.source, Approximation)
        program = self.source.program(np, self.problem, budget)
        return program if branching or self.held is None else with_integers_held(program, self.held)

    def revisit_integers(self, tolerance: float = GAP) -> None:
        """A coarse bisection that branches, with a fine one for each choice of integers that gains."""
        if not has_free_integers(self.problem) or isinstance(self.source, OwnLayer):
            return
        if (top := self._top()) == math.inf:
            return
        low = max(self.lower_bound, top - abs(top) - self.units.cost)
        for _ in range(INTEGER_TURNS):
            top = self._top()
            if self._is_over() or not top - low > OPTIMAL * abs(top):
                break
            if not (accepted := self._try(middle := (low + top) / 2, branching=True)[1]):
                # The integers of a refused budget may still do for a higher one.
                low, accepted = middle, self._try(self.just_under_best())[1]
            if accepted:
                self.narrow(tolerance)
        self.held = self.best.x if self.best else self.held

    def offer(self, x: X) -> bool:
        """Whether x is safe. If so, it competes for the best decision."""
        found = accept_with_ties(self.problem, x, self.units, self.source)
        self.best = cheapest(self.best, found)
        return found is not None

    def just_under_best(self) -> float:
        """The budget at which tuning works."""
        if not self.best:
            return self.ceiling
        room = min(self.best.value - self.lower_bound, abs(self.best.value) + self.units.cost)
        return self.best.value - 2 * ROUGH * room

    def _follow(self, tolerance: float, probe: float, first: float = math.inf) -> None:
        """Tries budgets until the state machine or the effort ends. `probe` is where it starts."""
        plan = Bisecting(first, self.lower_bound, self.units.cost, tolerance, ROUNDING_ONLY)
        state = bracket_below(plan, np.float64(cost_of(self.best)), np.float64(probe))
        while state.probe < 0 or not self._is_over():
            with np.errstate(all="ignore"):
                budget = float(next_budget(np, plan, state))
            if math.isnan(budget) or (state.low == -math.inf and self._is_endless(state.fall)):
                break
            if self.best and state.probe >= 0 and has_free_integers(self.problem):
                self.held = self.best.x
            cost, accepted = self._try(budget, branching=budget == math.inf)
            with np.errstate(all="ignore"):
                cost = cost_of(self.best) if accepted else cost
                state = after(np, plan, state, budget, cost, np.bool_(accepted))

    def _try(self, budget: float, branching: bool = False) -> tuple[float, bool]:
        """The cost of the source's x at a budget, or +∞ if it has none, and whether x is safe."""
        verdicts = []

        def is_safe(x: X) -> bool:
            verdicts.append(self.offer(x))
            return verdicts[-1]

        if isinstance(self.source, OwnLayer):
            outcome = called(self.source, self.problem, self.engine, budget)
        else:
            program = self.program(budget, branching)
            outcome = self.engine.solve(program, floored=True, good_enough=is_safe)
            if outcome.ok and has_free_integers(program):
                self.held = outcome.x
        accepted = any(verdicts) or (outcome.ok and self.offer(outcome.x))
        cost = float(cost_at(self.problem, outcome.x)) if outcome.ok else math.inf
        self.ceiling = cost if budget == math.inf and outcome.ok else self.ceiling
        self.effort.record("bisection", budget, accepted)
        return cost, accepted

    def _top(self) -> float:
        """The cost below which budgets are worth trying."""
        return self.best.value if self.best else self.ceiling

    def _is_over(self) -> bool:
        gap = self.effort.gap
        closed = gap is not None and is_closed(self.best, self.lower_bound, gap)
        return closed or self.effort.spent

    def _is_endless(self, fall: float) -> bool:
        """Whether to give up on finding a budget that is too low. It may raise `Unbounded`."""
        if not self.best or fall <= ENDLESS * self.units.cost:
            return False
        # The search raises if the samples that the best decision gives up leave a safe ray.
        held = with_integers_held(self.problem, self.best.x)
        SlopeSearch(held, self.effort.meter).start_from(self.best.x, self.effort)
        return fall > ENDLESS**2 * self.units.cost

    def _cvar_cost(self) -> float:
        """CVaR's cost is a close first budget, and for ALSO-X# its decision is a minimiser there."""
        source, cvar = self.source, Approximation()
        if isinstance(source, Approximation):
            cvar = cvar.at(log_weights=source.filled(np, self.problem).log_weights)
        self._of_cvar = decide(self.problem, cvar, self.effort.hasty(self.problem).engine())
        if self._of_cvar and isinstance(source, Approximation) and source.name == "also_x_sharp":
            self.best = self._of_cvar._replace(source=source)
        return cost_of(self._of_cvar)
