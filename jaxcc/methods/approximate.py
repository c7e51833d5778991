"""The methods that take the decision of one approximation, or of a user's layer."""

import dataclasses

from jaxcc.bounds.relaxation import Bound
from jaxcc.model import Problem, thinned
from jaxcc.search import Effort, Found, OwnLayer, Source, decide

from .bisection import Bisection
from .gradient_descent import Tuning
from .interface import Method
from .turns import tune_in_turns


@dataclasses.dataclass
class Approximate(Method):
    """A source's decision. One that takes a budget and is given none is bisected.

    Attributes:
        tuning: How to tune the source first, if at all.
    """

    source: Source
    tuning: Tuning | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        self.name = self.source.name
        self._bisected = self.source.takes_budget and self.budget is None
        self.loops = self._bisected or self.tuning is not None

    def restated(self, problem: Problem) -> Problem:
        """An `A` of zeros stays, since weights mean other things without one."""
        return problem if isinstance(self.source, OwnLayer) else thinned(problem)

    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        if self.tuning:
            decision = tune_in_turns(problem, self.source, bound.value, effort, self.tuning)
        elif self._bisected:
            decision = Bisection(problem, self.source, bound.value, effort).run()
        else:
            decision = decide(problem, self.source, effort.engine(), self.budget)
        return Found(decision, bound.value)
