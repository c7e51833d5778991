"""ALSO-X's search for the least budget that gives a certified x.

A budget is a cap on the cost. For each budget that is tried, x comes from a `Source`, which is an
approximation or a user's layer. The budget is *accepted* if that x is certified, and otherwise
*refused*.
"""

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
    """Tries the budgets that `budgets.py` chooses, and keeps the cheapest certified decision.

    Attributes:
        source: What gives an x for each budget. Tuning replaces it between tries.
        ceiling: The cost of the source's x at an infinite budget, or +∞ until that has been tried.
        held: An x whose integer entries are fixed in every try that does not branch.
        best: The cheapest certified decision so far.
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
        """Bisects once between the lower bound and the best decision, if there is one.

        Unlike `run`, it tries no opening budgets before that and no probes after it.
        """
        self._follow(tolerance, math.inf)

    @property
    def decision(self) -> Decision | None:
        """The best decision. If the time has run out, CVaR's decision is returned if cheaper."""
        return cheapest(self.best, self._of_cvar if self.effort.out_of_time else None)

    def program(self, budget: float, branching: bool = False) -> Program:
        """The source's program at `budget`, with the integers of `held` unless `branching`."""
        assert isinstance(self.source, Approximation)
        program = self.source.program(np, self.problem, budget)
        return program if branching or self.held is None else with_integers_held(program, self.held)

    def revisit_integers(self, tolerance: float = GAP) -> None:
        """Looks for better integers, by a coarse bisection in which each try branches.

        Whenever a try is accepted, a fine bisection follows with the integers held.
        """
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
                # The integers found at the refused budget are now held. They may still give a safe
                # x at a budget just under the best cost.
                low, accepted = middle, self._try(self.just_under_best())[1]
            if accepted:
                self.narrow(tolerance)
        self.held = self.best.x if self.best else self.held

    def offer(self, x: X) -> bool:
        """Whether x is certified. If it is, and is cheaper than `best`, it becomes `best`."""
        found = accept_with_ties(self.problem, x, self.units, self.source)
        self.best = cheapest(self.best, found)
        return found is not None

    def just_under_best(self) -> float:
        """A budget slightly below the best cost, or `ceiling` if there is no decision yet.

        Tuning tries to change the source so that this budget is accepted.
        """
        if not self.best:
            return self.ceiling
        room = min(self.best.value - self.lower_bound, abs(self.best.value) + self.units.cost)
        return self.best.value - 2 * ROUGH * room

    def _follow(self, tolerance: float, probe: float, first: float = math.inf) -> None:
        """Tries the budgets that `next_budget` gives, until it has no more or the effort is spent.

        `probe` is the first value of `Bracket.probe`: `FIRST` to open with the budget `first`, or
        +∞ to skip the opening and the probes.
        """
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
        """Whether to stop lowering the budget, when every budget so far has been accepted.

        `fall` is how far below the best cost the next budget would be. Once that is huge, the
        problem may be unbounded, and this raises `Unbounded` if it can prove so.
        """
        if not self.best or fall <= ENDLESS * self.units.cost:
            return False
        # The slope search raises `Unbounded` if the cost falls without end once the best decision's
        # unsafe samples are given up.
        held = with_integers_held(self.problem, self.best.x)
        SlopeSearch(held, self.effort.meter).start_from(self.best.x, self.effort)
        return fall > ENDLESS**2 * self.units.cost

    def _cvar_cost(self) -> float:
        """The cost of CVaR's decision, which is a good first budget, or +∞ if there is none.

        At that budget CVaR's decision also minimises ALSO-X#, so for that source it becomes `best`.
        """
        source, cvar = self.source, Approximation()
        if isinstance(source, Approximation):
            cvar = cvar.at(log_weights=source.filled(np, self.problem).log_weights)
        self._of_cvar = decide(self.problem, cvar, self.effort.hasty(self.problem).engine())
        if self._of_cvar and isinstance(source, Approximation) and source.name == "also_x_sharp":
            self.best = self._of_cvar._replace(source=source)
        return cost_of(self._of_cvar)
