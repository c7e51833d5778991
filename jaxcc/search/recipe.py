"""A method with its options, for those who run it on many variants of a problem."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.layers.forced_ties import without_forced_ties
from jaxcc.layers.own import method_name
from jaxcc.model.problem import Problem

from .backoff import Unbounded
from .bounds import relax
from .effort import Effort
from .methods import turns
from .result import Result, Status
from .solve import run_method


class Recipe(NamedTuple):
    """The arguments of `solve`, once they are checked."""

    method: Any
    tune: bool = False
    gap: float | None = None

    @property
    def name(self) -> str:
        return self.method if isinstance(self.method, str) else method_name(self.method)

    def solve(self, problem: Problem, seconds: float = math.inf) -> Result:
        return run_method(problem, self.method, self._effort(seconds), self.tune)

    def decide(self, problem: Problem, seconds: float = math.inf) -> Float[np.ndarray, " L"] | None:
        """The decision, with a short search in place of the long one. It may raise `Unbounded`."""
        if self.method not in ("auto", "slopes"):
            result = self.solve(problem, seconds)
            if result.status == Status.unbounded:
                raise Unbounded
            return result.x
        problem = without_forced_ties(problem)
        bound = relax(problem, effort := self._effort(seconds))
        if bound.value == math.inf:
            return None
        decision = turns.search(problem, bound, effort, self.tune, short=True).decision
        return decision.x if decision else None

    def finds(self, problem: Problem, seconds: float = math.inf) -> bool:
        with contextlib.suppress(Unbounded):
            return self.decide(problem, seconds) is not None
        return True

    def _effort(self, seconds: float) -> Effort:
        return Effort.from_now(max(seconds, 0), self.gap)
