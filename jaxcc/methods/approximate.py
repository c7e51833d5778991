"""The methods that take the decision of one approximation, or of a user's layer."""

import dataclasses

from jaxcc.backends.solution import shortened
from jaxcc.bounds.relaxation import Bound
from jaxcc.model import Problem, thinned
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.program.lifting import has_support, lifted_for
from jaxcc.search import Effort, Found, OwnLayer, Source, decide
from jaxcc.search.decision import taken_back

from .bisection import Bisection
from .gradient_descent import Tuning
from .interface import Method
from .turns import tune_in_turns


@dataclasses.dataclass
class Approximate(Method):
    """The method that certifies the decision of one source: an approximation or a user's layer.

    Attributes:
        tuning: How to tune the source first, if at all.
        budget: The cap on the cost, for a source that takes one. If it is None, the method bisects
            for the least budget that gives a safe decision.
    """

    source: Source
    tuning: Tuning | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        self.name = self.source.name
        self._bisected = self.source.takes_budget and self.budget is None
        self.loops = self._bisected or self.tuning is not None

    def restated(self, problem: Problem) -> Problem:
        """Keeps an `A` of zeros, since dropping it would change the source's default weights.

        A user's layer gets the problem unchanged.
        """
        return problem if isinstance(self.source, OwnLayer) else thinned(problem)

    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        if isinstance(self.source, OwnLayer) or not has_support(problem):
            return self._search(problem, bound, effort)
        source, wider = lifted_for(self.source, problem)
        length, tuning = len(problem.cost), self.tuning
        if tuning and (loss := tuning.loss):
            tuning = tuning._replace(loss=lambda found: loss(shortened(found, length)))
        method = Approximate(source, tuning, self.budget)
        best, lower = method._search(without_forced_ties(wider), bound, effort)
        return Found(taken_back(problem, best, best and best.source), lower)

    def _search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        if self.tuning:
            decision = tune_in_turns(problem, self.source, bound.value, effort, self.tuning)
        elif self._bisected:
            decision = Bisection(problem, self.source, bound.value, effort).run()
        else:
            decision = decide(problem, self.source, effort.engine(), self.budget)
        return Found(decision, bound.value)
