"""Runs "auto", "slopes" or "exact" on a problem with supports, as on several without."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.edges import has_simple_support
from jaxcc.bounds.relaxation import Bound, as_if_certain, relax
from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.program.approximations import Approximation
from jaxcc.program.lifting import lifted, without_supports
from jaxcc.program.support import on_one_coordinate
from jaxcc.search import Effort, Found, Unbounded, displayed
from jaxcc.search.decision import taken_back
from jaxcc.settings import GAP, OPTIMAL, PROVED_GAP

from .approximate import Approximate
from .covers import Covers
from .interface import Method

_NO_EXACT_FORM = (
    "A support has no exact mixed-integer form where a condition involves several coordinates, so "
    "the lower bound is that of theta = 0."
)


def without_idle_supports(problem: Problem) -> Problem:
    """The problem without the supports that change nothing: those at θ = 0, or without any edge."""

    def reduced(chance: ChanceConstraint) -> ChanceConstraint:
        matters = chance.support is not None and chance.theta and np.isfinite(chance.support).any()
        return chance if matters else replaced(chance, support=None)

    return replaced(problem, chance=tuple(map(reduced, problem.chance)))


@dataclasses.dataclass
class WithSupports(Method):
    """The `plain` method, which knows nothing of supports, on restrictions and on relaxations.

    Attributes:
        short: Whether to skip the work that only tightens the bound, as `Auto` then does.
    """

    plain: Method
    short: bool = False

    def __post_init__(self) -> None:
        self.name = self.plain.name

    def check(self, problem: Problem, effort: Effort) -> None:
        self.plain.check(without_supports(problem), effort)

    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        endless = self.name == "exact" or effort.persistent
        least = OPTIMAL if self.name == "exact" else PROVED_GAP if effort.gap is None else GAP
        needed = without_idle_supports(problem)
        supported = [chance for chance in needed.chance if chance.support is not None]
        if not supported:
            best, lower = self.plain.search(needed, bound, effort)
            return Found(taken_back(problem, best, best and best.source), lower)
        with displayed(effort, self.name, hidden=self.short) as effort:
            bracket = Bracket(None, bound.value, effort.gap_or(least), effort)
            if all(map(has_simple_support, supported)):
                Covers(needed, self._search, bracket).run(bound, self.short, endless)
            else:
                self._search_lifted(needed, bracket, all(map(on_one_coordinate, supported)))
        best, lower = bracket.found
        return Found(taken_back(problem, best, best and best.source), lower)

    def _search(self, problem: Problem, effort: Effort) -> Found:
        """The plain method's result for a problem without supports."""
        problem = self.restated(without_forced_ties(self.restated(problem)))
        bound = relax(problem, effort)
        if bound.value == math.inf:
            return Found(None, math.inf)
        return self.plain.search(problem, bound, effort)

    def _search_lifted(self, problem: Problem, bracket: Bracket, exact: bool) -> None:
        """Searches with the supports ignored, and then with multipliers for them.

        Both are restrictions, unless the second is `exact`. The bound is otherwise that of θ = 0.
        """
        effort = bracket.effort

        def share(fraction: float) -> Effort:
            own = effort.quiet().share(seconds=fraction * effort.seconds_left)
            return dataclasses.replace(own, notes=[])

        def offer(found: Found) -> None:
            decision = taken_back(problem, found.decision)
            effort.record_decision("support", decision)
            bracket.offer(decision)

        if all(chance.A is None for chance in problem.chance):
            # For one condition, Bonferroni's decision is the optimum itself.
            bonferroni, own = Approximate(Approximation("bonferroni")), share(1 / 4)
            offer(bonferroni.search(problem, relax(problem, own), own))
        if not bracket.closed:
            offer(self._search(without_supports(problem), share(1 / 3)))
        if not (bracket.closed or exact or self.short):
            with contextlib.suppress(Unbounded):
                relaxed = replaced(problem, chance=tuple(map(as_if_certain, problem.chance)))
                found = self._search(relaxed, share(1 / 2))
                offer(found)
                bracket.prove(found.bound)
        if not (bracket.closed or bracket.bound == math.inf or effort.is_over(bracket.best)):
            offer(found := self._search(lifted(problem), share(1)))
            bracket.prove(found.bound if exact else -math.inf)
        if self.name == "exact" and bracket.best and not (bracket.closed or exact):
            effort.notes.append(_NO_EXACT_FORM)
