"""The layer for the Bonferroni approximation."""

from typing import Any

from jaxtyping import Float

from jaxcc.backends.dispatch import solve_call
from jaxcc.backends.solution import Solution
from jaxcc.model import Problem
from jaxcc.numerics import Array
from jaxcc.program.approximations import Name

from .base import AbstractLayer, built_in, solved


@built_in
class BonferroniLayer(AbstractLayer):
    """Minimises the cost while each condition alone fails with at most its share of ε.

    Without `A` that is one linear row for each condition. With `A`, each condition gets a
    worst-case CVaR constraint.

    The x that a call returns is **not certified**. `jaxcc.solve(problem, layer)` gives one that is.

    Args:
        weights: One positive number for each condition, over all the constraints in order.
            Condition m gets ε·weights[m], once the weights are scaled to sum to 1 in its
            constraint. Defaults to equal shares.
        smoothing: As for `CVaRLayer`.
        barrier: As for `CVaRLayer`.
        backend: As for `CVaRLayer`.
        throw: As for `CVaRLayer`.
        elastic: As for `CVaRLayer`.
    """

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
        return solved(solve_call, self, problem)

    @property
    def weights(self) -> Float[Array, " M"] | None:
        """The shares of ε, summing to 1 in each constraint once `init` has seen them."""
        return self.normalized_weights

    @property
    def approximation_name(self) -> Name:
        return "bonferroni"
