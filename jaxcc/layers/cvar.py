"""The layer for the worst-case CVaR approximation."""

from typing import Any

from jaxtyping import Float

from jaxcc.backends.dispatch import solve_call
from jaxcc.backends.solution import Solution
from jaxcc.model import Problem, float64_in_numpy
from jaxcc.numerics import Array
from jaxcc.program.approximations import Name

from .base import AbstractLayer, approximation_of, as_vector, built_in, solved


@built_in
@float64_in_numpy("slopes")
class CVaRLayer(AbstractLayer):
    """Minimises the cost while the worst-case CVaR of max_m −w_m h_m stays at or below zero.

    Here h_m is the margin of condition m.

    Call it as `layer(problem)`, which gives a differentiable `Solution`. Its x is **not
    certified**: it can lie on the edge of the safe set, where rounding often puts it outside.
    `jaxcc.solve(problem, layer)` gives a decision that is.

    Args:
        w: One positive scaling factor for each condition, over all the constraints in order. Only
            ratios within a constraint matter. Defaults to the paper's w*, or to equal with `A`.
        slopes: The paper's κ: one number in [0, 1] for each sample, over all the constraints.
        smoothing: Adds smoothing/2·‖x‖² to the objective, so that x has a derivative in the cost.
        barrier: With `backend="jax"`, stops inside the feasible set, at an x that is smooth in the
            weights and the cost, and whose objective is at most this much above the least.
        backend: "auto" for row generation on the host, "jax" for an interior-point method with no
            callback, which suits batches of small problems, or "cvxpylayers".
        throw: Whether a failed solve raises. If not, it gives NaN and zero derivatives.
        elastic: Whether an infeasible program gives its least-violating x and a `shortfall`.
    """

    slopes: Float[Array, " N"] | None

    def __init__(
        self,
        w: Any = None,
        *,
        slopes: Any = None,
        smoothing: float = 0.0,
        barrier: float = 0.0,
        backend: str = "auto",
        throw: bool = True,
        elastic: bool = False,
    ):
        self.set_options(w, smoothing, barrier, backend, throw, elastic)
        self.slopes = None if slopes is None else as_vector("slopes", slopes)
        approximation_of(self).check_values()

    def __call__(self, problem: Problem) -> Solution:
        return solved(solve_call, self, problem)

    @property
    def w(self) -> Float[Array, " M"] | None:
        """The scaling factors, summing to 1 in each constraint once `init` has seen them."""
        return self.normalized_weights

    @property
    def approximation_name(self) -> Name:
        return "cvar"
