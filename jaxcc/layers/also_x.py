"""The layer for ALSO-X and ALSO-X#."""

import functools
from typing import Any

import equinox as eqx
from jaxtyping import Float

from jaxcc.backends.dispatch import solve_call, traced
from jaxcc.backends.solution import Solution
from jaxcc.model import Problem, check_not_nan
from jaxcc.model.chance import as_scalar
from jaxcc.numerics import Array
from jaxcc.program.approximations import Name

from .base import AbstractLayer, built_in, solved
from .whole_bisection import solve_whole


@built_in
class AlsoXLayer(AbstractLayer):
    """ALSO-X: the least budget on the cost at which the least-violating decision is safe.

    `layer(problem)` runs the whole bisection. Its `value` is the cost, and its derivatives include
    the effect of the inputs on the final budget.

    `layer(problem, budget)` is one step of it. It minimises the worst-case expected violation among
    the decisions that cost at most `budget`. **Its `value` is that violation and not the cost, and
    its x need not be safe.** With several chance constraints it minimises the largest violation.
    Among equally good decisions it takes the one with the least worst-case CVaR.

    The x that a call returns is **not certified**. `jaxcc.solve(problem, layer)` gives one that is.

    Args:
        w: One positive scaling factor for each condition, scaled so that the largest in each
            constraint is 1. Defaults to equal, or with `sharp` to what `CVaRLayer` takes.
        sharp: Whether to minimise the worst-case CVaR with its threshold ≤ 0 instead (ALSO-X#).
        smoothing: As for `CVaRLayer`.
        barrier: As for `CVaRLayer`.
        backend: As for `CVaRLayer`.
        throw: As for `CVaRLayer`.
        elastic: As for `CVaRLayer`.
    """

    sharp: bool = eqx.field(static=True)

    def __init__(
        self,
        w: Any = None,
        *,
        sharp: bool = False,
        smoothing: float = 0.0,
        barrier: float = 0.0,
        backend: str = "auto",
        throw: bool = True,
        elastic: bool = False,
    ):
        self.sharp = bool(sharp)
        self.set_options(w, smoothing, barrier, backend, throw, elastic)

    def __call__(self, problem: Problem, budget: Any = None) -> Solution:
        if budget is None:
            return solved(functools.partial(traced, solve_whole), self, problem)
        budget = as_scalar("budget", budget)
        check_not_nan("budget", budget)
        return solved(solve_call, self, problem, budget)

    @property
    def w(self) -> Float[Array, " M"] | None:
        """The scaling factors, summing to 1 in each constraint once `init` has seen them."""
        return self.normalized_weights

    @property
    def approximation_name(self) -> Name:
        return "also_x_sharp" if self.sharp else "also_x"
