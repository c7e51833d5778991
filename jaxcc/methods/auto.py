"""The default method, "auto", and "slopes", which is the same without tuning.

`continuous.py` has the search itself. With integers, `turns.py` runs that search with the integers
held, and revisits them in turn.
"""

import dataclasses

from jaxcc.bounds.relaxation import Bound, is_closed
from jaxcc.bounds.with_A import bound_with_A
from jaxcc.model import Problem
from jaxcc.program import has_free_integers
from jaxcc.search import Effort, Found, displayed
from jaxcc.settings import PROVED_GAP

from .continuous import ContinuousSearch
from .interface import Method
from .turns import search_in_turns


@dataclasses.dataclass
class Auto(Method):
    """Searches for the cheapest safe decision, and proves a lower bound on the cost.

    Attributes:
        tune: Whether the search also starts from decisions with tuned weights. With None, it does
            so only where that is likely to help.
        short: Whether to spend only a little work on exploring and on the bound, as in each fold of
            a cross-validation.
    """

    name: str
    tune: bool | None
    short: bool = False

    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        with displayed(effort, self.name, hidden=self.short) as effort:
            return self.search_within(problem, bound, effort)

    def search_within(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        """`search` without a progress line of its own, for use inside another method."""
        if has_free_integers(problem):
            hasty = effort.hasty(problem)
            best, lower = search_in_turns(problem, bound, hasty, self.tune, self.short)
        else:
            best, lower = ContinuousSearch(problem, bound, effort, self.short).run(self.tune)
        if best and not self.short and not is_closed(best, lower, effort.gap_or(PROVED_GAP)):
            lower = bound_with_A(problem, bound._replace(value=lower), best, effort)
        return Found(best, lower)
