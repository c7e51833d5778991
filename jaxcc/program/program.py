"""The record of a convex program: a cost, a polyhedron, and a block for each chance constraint.

Each group of a block's conditions has one risk row. With h_im the margin of sample i in condition
m, and with m running over the group, that row is

    Σ_i max(0, max_m (t − κ_i w_m h_im)) / count − t + premium · max_m w_m ‖direction_m‖  ≤  level.

The records hold NumPy arrays in the engine, and JAX arrays where derivatives are taken.
"""

import enum
import itertools
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Array, Indices, Library, Matrix, X, cost_at, norms, sparse, with_values

from .conditions import Conditions
from .layout import SHORTFALL, VIOLATION, Layout, shared_layout

Kind = Literal["joint", "separate", "quantile"]
Threshold = Literal["free", "zero", "nonnegative"]


class Code(enum.IntEnum):
    """How the solve of a program ended."""

    SUCCESSFUL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID = 3
    FAILED = 4


class Block(NamedTuple):
    """One chance constraint, approximated.

    A group is a set of its conditions that share one risk row; see the formula above. In that row
    t is the margin at which the tail ends, and y stands for a condition's weighted offset.

    Attributes:
        kind: A "joint" block is one group, and a "separate" one has a group for each condition. A
            "quantile" block has no group: each condition's samples only set a floor under its y.
        w: The scaling factors, of which the largest is 1.
        counts: The size of the tail, εN, for each group or floor.
        premium: The price of the norm, θ/ε, for each group or floor.
        epsilon: The ε of the whole constraint. It is used to find the samples near the tail, from
            which the units are taken.
        norm_term: max_m w_m ‖direction_m‖ as a constant, or None if the column β stands for it.
        slopes: The paper's κ. None means that all are 1.
        threshold: What values t may take.
        level: The level that the risk rows stay under. `SHORTFALL` is zero unless it is minimised.
    """

    kind: Kind
    conditions: Conditions
    samples: Float[Array, "N K"]
    w: Float[Array, " M"]
    counts: Float[Array, " G"]
    premium: Float[Array, " G"]
    epsilon: Float[Array, ""]
    norm_term: Float[Array, ""] | None = None
    slopes: Float[Array, " N"] | None = None
    threshold: Threshold = "free"
    level: int = SHORTFALL

    @property
    def uncertain(self) -> Bool[Array, " M"]:
        return self.conditions.uncertain

    @property
    def groups(self) -> int:
        """The number of risk rows."""
        return len(self.w) if self.kind == "separate" else int(self.kind == "joint")

    @property
    def group_of(self) -> Int[np.ndarray, " M"]:
        """The group of each condition."""
        return np.zeros(len(self.w), int) if self.kind == "joint" else np.arange(len(self.w))

    @property
    def live(self) -> Bool[Array, " G"]:
        """Which groups have an uncertain condition. The risk rows of the others are off."""
        if self.kind == "joint":
            return self.uncertain.max(keepdims=True)
        return self.uncertain[: self.groups]

    def radii(self, xp: Library) -> Float[Array, " M"]:
        """θN‖b_m‖* for each condition m of a "quantile" block.

        The condition is safe if its `counts[m]` least margins, clipped at zero, add up to this.
        """
        return self.counts * self.premium * norms(xp, self.conditions.b, self.conditions.order)

    def largest_norms(self, xp: Library, x: Array) -> Float[Array, " G"]:
        """max_m w_m ‖direction_m‖ at x, over each group. The column β stands for this."""
        return (self.w * self.conditions.norms(xp, x)).reshape(self.groups, -1).max(1)

    def with_conditions(self, **arrays: Any) -> "Block":
        """The block with other values for some arrays of its conditions."""
        return self._replace(conditions=self.conditions._replace(**arrays))

    def giving_up(self, samples: Indices) -> "Block":
        """The block with a slope of 0 for these samples, and of 1 for all the others."""
        slopes = np.ones(len(self.samples))
        slopes[samples] = 0
        return self._replace(slopes=slopes)


class Program(NamedTuple):
    """A convex program: a cost, a polyhedron and blocks.

    It minimises the cost, cost·x + ½ xᵀ quadratic x. With a `budget`, it instead keeps the cost
    within that budget and minimises the level `VIOLATION`.

    Attributes:
        smoothing: The γ of a ridge γ/2·‖x‖² in the objective. The ridge is no part of the cost.
        elastic: Whether the blocks and the budget may be relaxed by the level `SHORTFALL`.
    """

    cost: Float[Array, " L"]
    lower: Float[Array, " L"]
    upper: Float[Array, " L"]
    A_ub: Float[Matrix, "U L"]
    b_ub: Float[Array, " U"]
    A_eq: Float[Matrix, "E L"]
    b_eq: Float[Array, " E"]
    blocks: tuple[Block, ...]
    quadratic: Float[Matrix, "L L"] | Float[Array, " L"] | None = None
    integer: Bool[np.ndarray, " L"] | None = None
    budget: Float[Array, ""] | None = None
    smoothing: float = 0.0
    elastic: bool = False

    @property
    def layout(self) -> Layout:
        shapes = (b.conditions.shape(n := b.groups, n * (b.norm_term is None)) for b in self.blocks)
        return shared_layout(len(self.cost), len(self.b_ub), len(self.b_eq), *shapes)

    @property
    def needs_cone(self) -> bool:
        return any(block.conditions.needs_cone for block in self.blocks)

    def with_blocks(self, blocks: Iterable[Block]) -> "Program":
        return self._replace(blocks=tuple(blocks))

    def with_clearance(self, amounts: list[Float[np.ndarray, " M"]]) -> "Program":
        """The program in which the margins have to exceed `amounts`, and not just zero.

        `amounts` has one vector for each chance constraint. A block that breaks ties gets the
        vector of the constraint that it repeats.
        """
        pairs = zip(self.blocks, itertools.cycle(amounts))
        return self.with_blocks(b.with_conditions(b0=b.conditions.b0 - own) for b, own in pairs)

    def with_norm_variables(self) -> "Program":
        """The program with a column β for every norm term, even where that term is a constant."""
        return self.with_blocks(block._replace(norm_term=None) for block in self.blocks)

    def about(self, x: X) -> "Program":
        """The program with the step from x as its variable. Its cost is left as it is."""
        blocks = []
        for block in self.blocks:
            b = with_values(block.conditions.b, block.conditions.directions(np, x))
            blocks.append(block.with_conditions(b=b, b0=block.conditions.offsets(np, x)))
        moved = self._replace(lower=self.lower - x, upper=self.upper - x, blocks=tuple(blocks))
        return moved._replace(b_ub=self.b_ub - self.A_ub @ x, b_eq=self.b_eq - self.A_eq @ x)

    def with_more_x(self, cost: Array, upper: Array, blocks: Iterable[Block]) -> "Program":
        """The program with further entries of x, in [0, upper], which only the new `blocks` use.

        The new entries have this `cost`. The old ones cost nothing, and need not be whole.
        """
        count, cost = len(cost), np.append(np.zeros(len(self.cost)), cost)
        lower, upper = np.append(self.lower, np.zeros(count)), np.append(self.upper, upper)
        A_ub, A_eq = sparse.padded(self.A_ub, count), sparse.padded(self.A_eq, count)
        return Program(cost, lower, upper, A_ub, self.b_ub, A_eq, self.b_eq, tuple(blocks))

    def within_bounds(self, x: X) -> Float[np.ndarray, " L"]:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def value(self, xp: Library, x: Array, levels: Array) -> Float[Array, ""]:
        """What a layer reports: the cost or, under a budget, the violation."""
        return cost_at(self, x, xp) if self.budget is None else levels[VIOLATION]

    def is_plainly_infeasible(self) -> Bool[Array, ""]:
        """Whether the program can be seen to be infeasible without solving it.

        That is so if a lower bound is above its upper bound, if the budget or an entry of `b_ub` is
        −∞, or if θ = 0 and more than εN samples of a block have the slope 0.
        """
        found = (self.lower > self.upper).any() | (self.b_ub == -np.inf).any()
        found |= self.budget is not None and self.budget == -np.inf
        for block in self.blocks:
            if block.slopes is not None:
                too_many = (block.slopes == 0).sum() > block.counts[0]
                found |= too_many & (block.premium[0] == 0) & block.uncertain.any()
        return found
