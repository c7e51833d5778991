"""The best decision and the best bound of a solve, which several provers improve in turn."""

import dataclasses
import math

from jaxcc.search import Decision, Effort, Found
from jaxcc.search.decision import cheapest, cost_of

from .relaxation import is_closed, standing


@dataclasses.dataclass
class Bracket:
    """The least cost of a safe decision lies between `bound` and the cost of `best`.

    Attributes:
        gap: The relative gap at which the bracket counts as closed.
        closed: Whether it does.
    """

    best: Decision | None
    bound: float
    gap: float
    effort: Effort
    closed: bool = False

    @property
    def cost(self) -> float:
        return cost_of(self.best)

    @property
    def width(self) -> float:
        return self.cost - self.bound

    @property
    def enough(self) -> float:
        """The bound that would close the gap."""
        return self.cost - self.gap * abs(self.cost) if self.best else math.inf

    @property
    def found(self) -> Found:
        return Found(self.best, self.bound)

    def aim_at(self, gap: float) -> None:
        self.gap = gap
        self.closed = self.bound >= self.enough or is_closed(self.best, self.bound, gap)

    def offer(self, decision: Decision | None) -> None:
        self._narrow(cheapest(self.best, decision), self.bound)

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            standing_bound = standing(bound, self.best) if self.best else bound
            self._narrow(self.best, max(self.bound, standing_bound))

    def take(self, found: Found) -> None:
        self.offer(found.decision)
        self.prove(found.bound)

    def _narrow(self, best: Decision | None, bound: float) -> None:
        if best is not self.best or bound > self.bound:
            self.best, self.bound = best, bound
            self.aim_at(self.gap)
            self.effort.report(self.cost, bound)
