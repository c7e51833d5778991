"""`Policy`, a layer whose margin has been chosen on real outcomes."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc import text
from jaxcc.backends.solution import Solution
from jaxcc.layers.base import AbstractLayer
from jaxcc.model import Problem, replaced
from jaxcc.model.problem import check_is_problem, normalized
from jaxcc.numerics import Array

from .margins import followed, with_margin

CLUSTERED = (
    "The failures come in runs, so the outcomes do not look independent, and the promise may not "
    "hold. Give block a length beyond which outcomes are unrelated."
)


class Policy(eqx.Module):
    """A layer with a margin in every condition. `calibrate_policy` makes one.

    With several chance constraints, the rates have an entry for each.

    Attributes:
        layer: The layer that decides.
        margin: In standard deviations of each condition's uncertain term over a problem's samples.
            It is negative where the layer was more cautious than it had to be.
        epsilon: The real rate of failures to meet.
        violation: The share of the given outcomes that failed at the calibrated margin.
        violation_bound: An upper bound on the real rate there, at the level `confidence`.
        outcomes: How many outcomes were given.
        block: The length of the runs of outcomes that were taken as independent of each other.
        clustered: Whether the failures came in runs, although `block` is 1.
        updates: How often `update` has moved the margin since.
    """

    layer: Any
    margin: Float[Array, ""]
    epsilon: Float[Array, "*J"]
    violation: Float[Array, "*J"]
    violation_bound: Float[Array, "*J"]
    confidence: float
    outcomes: int
    block: int
    clustered: bool
    updates: Int[Array, ""]

    def __call__(self, problem: Problem) -> Solution:
        """The layer's solution with the margin. With `A` the layer first solves without it."""
        return solve_with_margin(self.layer, problem, self.margin)

    def update(self, failed: Any) -> Self:
        """The policy for the next period. It is pure, and works under `jit` and `scan`.

        Args:
            failed: For each of this period's outcomes, whether it failed. With several chance
                constraints, it is a list with such an entry for each, or has a last axis for them.
        """
        count = np.size(self.epsilon)
        several = count > 1 and isinstance(failed, list | tuple)
        table = jnp.stack(list(map(jnp.asarray, failed)), -1) if several else jnp.asarray(failed)
        if not table.size or (count > 1 and table.shape[-1:] != (count,)):
            raise ValueError(
                f"failed has shape {table.shape}; expected at least one outcome"
                + f", for each of the {count} chance constraints" * (count > 1)
                + "."
            )
        margin = followed(jnp, self.margin, table.reshape(-1, count), self.epsilon)
        margin = margin.astype(jnp.asarray(self.margin).dtype)
        return replaced(self, margin=margin, updates=self.updates + 1)

    def __str__(self) -> str:
        aim = text.shares(self.epsilon)
        lines = [
            f"A policy with a margin of {text.number(float(self.margin), 3)} standard deviations."
        ]
        if self.updates:
            lines.append(
                f"The margin has followed the failures for {int(self.updates):,} periods. In the "
                f"long run at most {aim} of outcomes fail, on any sequence of data. That assumes "
                "that the limits on x let a large margin make the decision safe."
            )
            return "\n".join(lines)
        unit = "the outcomes" if self.block == 1 else f"runs of {self.block:,} outcomes"
        lines += [
            f"With {100 * self.confidence:g}% confidence, its decisions fail with a probability of "
            f"at most {text.shares(self.violation_bound)}, where epsilon allows {aim}.",
            f"They failed on {text.shares(self.violation)} of {self.outcomes:,} given outcomes.",
            f"That assumes that {unit} are independent of each other, that new problems and "
            "outcomes are drawn like these, and that the layer was not trained on these.",
        ]
        return "\n".join(lines + [CLUSTERED] * self.clustered)


def solve_with_margin(layer: Any, problem: Problem, margin: Array) -> Solution:
    check_is_problem(problem)
    problem = normalized(problem)
    x = jnp.zeros_like(problem.cost)
    if any(chance.A is not None for chance in problem.chance):
        # A condition's spread then depends on the decision. The one without a margin stands in.
        x = jnp.nan_to_num(without_errors(layer)(problem).x)
    return layer(with_margin(jnp, problem, margin, x))


def without_errors(layer: Any) -> Any:
    """The module with `throw=False` in every one of our layers that it holds."""

    def is_ours(node: Any) -> bool:
        return isinstance(node, AbstractLayer)

    def quiet(node: Any) -> Any:
        return replaced(node, throw=False) if is_ours(node) else node

    return jax.tree.map(quiet, layer, is_leaf=is_ours)
