from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Float

from jaxcc.engine.formulation.blocks import default_log_w, joint_block
from jaxcc.engine.formulation.program import TIE_BREAK, VIOLATION, Block, Threshold
from jaxcc.layers.base import AbstractLayer, built_in, call_of, solve
from jaxcc.layers.solution import Solution
from jaxcc.layers.tracing import traced
from jaxcc.model.chance import ChanceConstraint, as_scalar
from jaxcc.model.checks import check_not_nan
from jaxcc.model.problem import Problem
from jaxcc.support import Array

from .whole_bisection import solve_whole


@built_in
class AlsoXLayer(AbstractLayer):
    """ALSO-X: the least budget on the cost at which the least-violating decision is safe.

    `layer(problem)` runs the whole bisection. Its `value` is the cost, and its derivatives include
    the budget's.

    `layer(problem, budget)` is one step of it. It minimises the worst-case expected violation among
    the decisions that cost at most `budget`. **Its `value` is that violation and not the cost, and
    its x need not be safe.** With several chance constraints it minimises the largest. Among
    equally good decisions it takes the one with the least worst-case CVaR.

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

    weights_name: ClassVar[str] = "w"
    bisected: ClassVar[bool] = True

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
        self.set_options(w, smoothing, barrier, backend, throw, elastic)
        self.sharp = bool(sharp)

    def __call__(self, problem: Problem, budget: Any = None) -> Solution:
        if budget is None:
            return traced(solve_whole, call_of(self, problem))
        budget = as_scalar("budget", budget)
        check_not_nan("budget", budget)
        return solve(self, problem, budget)

    @property
    def w(self) -> Float[Array, " M"] | None:
        """The scaling factors, summing to 1 in each constraint once `init` has seen them."""
        return self.normalized_weights

    @property
    def method_name(self) -> str:
        return "also_x_sharp" if self.sharp else "also_x"

    def default_log_weights(self, xp: ModuleType, chance: ChanceConstraint) -> Float[Array, " M"]:
        return default_log_w(xp, chance) if self.sharp else xp.zeros(len(chance.b0))

    def make_blocks(self, xp: ModuleType, problem: Problem, logs: list[Array]) -> list[Block]:
        pairs = list(zip(problem.chance, logs, strict=True))
        threshold: Threshold = "nonnegative" if self.sharp else "zero"
        blocks = [
            joint_block(xp, *pair, threshold=threshold, level_kind=VIOLATION) for pair in pairs
        ]
        if not self.smoothing:
            blocks += [joint_block(xp, *pair, level_kind=TIE_BREAK) for pair in pairs]
        return blocks
