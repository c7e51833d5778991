from types import ModuleType
from typing import Any, ClassVar

from jaxtyping import Float

from jaxcc.engine.formulation.program import Block, bonferroni_block
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.search.result import Solution
from jaxcc.support.arithmetic import Array

from .base import AbstractLayer, solve


class BonferroniLayer(AbstractLayer):
    """Minimises the cost while each condition alone fails with at most its share of ε.

    Without `A` that is one linear row for each condition. With `A`, each condition gets a
    worst-case CVaR constraint.

    Args:
        weights: One positive number for each condition, the constraints joined. Condition m gets
            ε·weights[m], once they sum to 1 in its constraint. Defaults to equal shares.
        smoothing, backend, throw, elastic: As for `CVaRLayer`.
    """

    _weights_name: ClassVar[str] = "weights"

    def __init__(
        self,
        weights: Any = None,
        *,
        smoothing: float = 0.0,
        backend: str = "auto",
        throw: bool = True,
        elastic: bool = False,
    ):
        self._configure(weights, smoothing, backend, throw, elastic)

    def __call__(self, problem: Problem) -> Solution:
        return solve(self, problem)

    @property
    def weights(self) -> Float[Array, " M"] | None:
        """The shares of ε, summing to 1 in each constraint once `init` has seen them."""
        return self._shares

    @property
    def _method(self) -> str:
        return "bonferroni"

    @staticmethod
    def _default_logs(xp: ModuleType, layer: Any, chance: ChanceConstraint) -> Float[Array, " M"]:
        return xp.zeros(len(chance.b0))

    @staticmethod
    def _blocks(xp: ModuleType, layer: Any, problem: Problem, logs: list[Array]) -> list[Block]:
        return [bonferroni_block(xp, *pair) for pair in zip(problem.chance, logs, strict=True)]
