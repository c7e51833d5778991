"""`Method`, the interface through which `solve` runs every method."""

import abc

from jaxcc.bounds.relaxation import Bound
from jaxcc.model import Problem, thinned, without_zero_A
from jaxcc.search import Effort, Found


class Method(abc.ABC):
    """A way to find a certified decision.

    Attributes:
        name: The method's name in results.
        loops: Whether the method solves many programs, and so stops at the time limit. A method
            with one solve may run on for `GRACE_SECONDS`.
    """

    name: str
    loops: bool = True

    def restated(self, problem: Problem) -> Problem:
        """An equivalent problem that is cheaper to solve: sparse if that pays, with no zero `A`."""
        return thinned(without_zero_A(problem))

    def check(self, problem: Problem, effort: Effort) -> None:
        """Raises a `ValueError`, before any work is done, if the method cannot take the problem."""

    @abc.abstractmethod
    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        """The best decision found, and a lower bound that is at least the relaxation's `bound`.

        It raises `Unbounded` if it finds safe decisions at arbitrarily low cost.
        """
