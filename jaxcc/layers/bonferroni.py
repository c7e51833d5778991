from types import ModuleType
from typing import Any, ClassVar

from jaxtyping import Float

from jaxcc.engine.formulation.blocks import bonferroni_block
from jaxcc.engine.formulation.program import Block
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.support import Array

from .base import AbstractLayer, built_in, solve
from .solution import Solution


@built_in
class BonferroniLayer(AbstractLayer):
    """Minimises the cost while each condition alone fails with at most its share of ε.

    Without `A` that is one linear row for each condition. With `A`, each condition gets a
    worst-case CVaR constraint.

    The x that a call returns is **not certified**. `jaxcc.solve(problem, layer)` gives one that is.

    Args:
        weights: One positive number for each condition, the constraints joined. Condition m gets
            ε·weights[m], once they sum to 1 in its constraint. Defaults to equal shares.
        smoothing: As for `CVaRLayer`.
        barrier: As for `CVaRLayer`.
        backend: As for `CVaRLayer`.
        throw: As for `CVaRLayer`.
        elastic: As for `CVaRLayer`.
    """

    weights_name: ClassVar[str] = "weights"

    def __init__(
        self,
        weights: Any = None,
        *,
        smoothing: float = 0.0,
        barrier: float = 0.0,
        backend: str = "auto",
        throw: bool = True,
        elastic: bool = False,
    ):
        self.set_options(weights, smoothing, barrier, backend, throw, elastic)

    def __call__(self, problem: Problem) -> Solution:
        return solve(self, problem)

    @property
    def weights(self) -> Float[Array, " M"] | None:
        """The shares of ε, summing to 1 in each constraint once `init` has seen them."""
        return self.normalized_weights

    @property
    def method_name(self) -> str:
        return "bonferroni"

    def default_log_weights(self, xp: ModuleType, chance: ChanceConstraint) -> Float[Array, " M"]:
        return xp.zeros(len(chance.b0))

    def make_blocks(self, xp: ModuleType, problem: Problem, logs: list[Array]) -> list[Block]:
        return [bonferroni_block(xp, *pair) for pair in zip(problem.chance, logs, strict=True)]
