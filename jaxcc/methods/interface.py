"""What every method has, so that one piece of code can run them all."""

import abc

from jaxcc.bounds.relaxation import Bound
from jaxcc.model import Problem, thinned, without_zero_A
from jaxcc.search import Effort, Found


class Method(abc.ABC):
    """A way to find a certified decision.

    Attributes:
        name: What results call it.
        loops: Whether it repeats solves, and so stops at the time limit and not after the grace.
    """

    name: str
    loops: bool = True

    def restated(self, problem: Problem) -> Problem:
        """The same problem, in the arrays that this method works on best."""
        return thinned(without_zero_A(problem))

    def check(self, problem: Problem, effort: Effort) -> None:
        """Raises a `ValueError`, before any work is done, if this method cannot take the problem."""

    @abc.abstractmethod
    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        """The best decision found, and the best lower bound, which is at least the relaxation's.

        It raises `Unbounded` if it finds safe decisions at every cost.
        """
