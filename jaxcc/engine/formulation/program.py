"""The one convex program behind every layer.

Each chance constraint becomes a block, and each group of a block's conditions one risk row:

    Σ_i max(0, max_m (t − κ_i w_m h_im(x))) / count − t + premium · max_m w_m‖g_m(x)‖*  ≤  level

The level is zero for a constraint, and a variable to minimise for ALSO-X. The records here hold
NumPy arrays in the engine, and JAX arrays where the layers take derivatives.
"""

import enum
import itertools
import math
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.support.arithmetic import Array, dual_order, norms, tail_count, uncertain_conditions
from jaxcc.support.tolerances import TOLERANCES

SHORTFALL, VIOLATION, TIE_BREAK = range(3)
"""The levels: an elastic program's shortfall, ALSO-X's objective, and what breaks its ties."""
LEVELS = 3

Kind = Literal["joint", "separate", "quantile"]
Threshold = Literal["free", "zero", "nonnegative"]


class Code(enum.IntEnum):
    SUCCESSFUL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID = 3
    FAILED = 4


class Block(NamedTuple):
    """One chance constraint, approximated.

    Attributes:
        kind: "joint" has one risk row and "separate" one for each condition. "quantile" has
            none, and gives each condition the exact linear form of its own chance constraint.
        order: The dual norm's exponent.
        counts: εN for each group of conditions.
        premium: θ/ε for each group.
        w: The scaling factors, the largest being 1.
        uncertain: The other conditions are plain rows.
        norm_term: max_m w_m‖b_m‖*, a constant where `A` is None.
        threshold: What t may be.
    """

    kind: Kind
    samples: Float[Array, "N K"]
    a: Float[Array, "M L"]
    b: Float[Array, "M K"]
    b0: Float[Array, " M"]
    A: Float[Array, "M L K"] | None
    order: float
    counts: Float[Array, " G"]
    premium: Float[Array, " G"]
    w: Float[Array, " M"]
    uncertain: Bool[Array, " M"]
    norm_term: Float[Array, ""]
    slopes: Float[Array, " N"] | None = None
    threshold: Threshold = "free"
    level: int = SHORTFALL

    @property
    def groups(self) -> int:
        """The number of risk rows."""
        return {"joint": 1, "separate": len(self.b0), "quantile": 0}[self.kind]

    @property
    def curved(self) -> bool:
        """Whether the norm term needs a cone."""
        return self.A is not None and 1 < self.order < np.inf


class Program(NamedTuple):
    """Minimise the cost or, given a `budget` on the cost, the level `VIOLATION`.

    Attributes:
        elastic: Whether the blocks and the budget may be relaxed by the level `SHORTFALL`.
    """

    cost: Float[Array, " L"]
    lower: Float[Array, " L"]
    upper: Float[Array, " L"]
    A_ub: Float[Array, "U L"]
    b_ub: Float[Array, " U"]
    A_eq: Float[Array, "E L"]
    b_eq: Float[Array, " E"]
    blocks: tuple[Block, ...]
    budget: Float[Array, ""] | None = None
    smoothing: float = 0.0
    elastic: bool = False


def make_program(problem: Any, blocks: Any, **options: Any) -> Program:
    """The cost and polyhedron of `problem`, with the given blocks."""
    names = ("cost", "lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq")
    return Program(
        **{name: getattr(problem, name) for name in names}, blocks=tuple(blocks), **options
    )


def with_clearance(program: Program, amounts: list[Float[np.ndarray, " M"]]) -> Program:
    """The program in which the margins have to exceed `amounts`, and not just zero.

    There is one for each chance constraint. The blocks that break ALSO-X's ties repeat them.
    """
    pairs = zip(program.blocks, itertools.cycle(amounts))
    return program._replace(blocks=tuple(b._replace(b0=b.b0 - amount) for b, amount in pairs))


def joint_block(
    xp: ModuleType,
    chance: Any,
    log_w: Float[Array, " M"],
    *,
    slopes: Float[Array, " N"] | None = None,
    threshold: Threshold = "free",
    level: int = SHORTFALL,
) -> Block:
    """The worst-case CVaR or, with the threshold "zero", the worst-case expected violation."""
    size, uncertain = len(chance.samples), uncertain_conditions(chance.b, chance.A)
    w = _relative(xp, log_w, uncertain)
    counts = xp.full(1, float(size))
    if threshold != "zero":
        counts = tail_count(xp, chance.epsilon, size)[None]
    premium = chance.theta * size / counts
    if threshold == "free" and slopes is None:
        counts = _at_least_one(xp, counts)
    block = _block("joint", chance, counts, premium, w, uncertain)
    lengths = w * norms(xp, chance.b, block.order)
    return block._replace(
        norm_term=lengths[lengths.argmax()], slopes=slopes, threshold=threshold, level=level
    )


def bonferroni_block(xp: ModuleType, chance: Any, log_shares: Float[Array, " M"] | None) -> Block:
    """Each condition alone with its share of ε, or with all of ε if `log_shares` is None."""
    size, uncertain = len(chance.samples), uncertain_conditions(chance.b, chance.A)
    shares = ones = xp.ones(len(chance.b0))
    if log_shares is not None:
        shares = _relative(xp, log_shares, uncertain)
        shares = shares / xp.where(uncertain.any(), (shares * uncertain).sum(), 1)
    counts = tail_count(xp, chance.epsilon, size, shares)
    premium = chance.theta * size / counts
    if chance.A is None:
        return _block("quantile", chance, counts, premium, ones, uncertain)
    return _block("separate", chance, _at_least_one(xp, counts), premium, ones, uncertain)


def plainly_infeasible(program: Program) -> bool:
    """A side of −∞, or more zero slopes than θ = 0 allows unsafe samples."""
    if program.budget == -np.inf or (program.b_ub == -np.inf).any():
        return True
    return any(
        block.slopes is not None
        and block.premium[0] == 0
        and block.uncertain.any()
        and np.count_nonzero(block.slopes == 0) > block.counts[0]
        for block in program.blocks
    )


def most_unsafe(chance: Any) -> int:
    """How many samples a safe decision can leave unsafe."""
    count = float(tail_count(np, chance.epsilon, len(chance.samples)))
    return min(
        math.floor(count) if chance.theta == 0 else math.ceil(count) - 1, len(chance.samples) - 1
    )


def default_log_w(xp: ModuleType, chance: Any) -> Float[Array, " M"]:
    """The paper's w*, or equal weights where `A` is given."""
    if chance.A is not None:
        return xp.zeros(len(chance.b0))
    lengths = norms(xp, chance.b, dual_order(chance.norm))
    return -xp.log(xp.where(lengths > 0, lengths, 1))


def _relative(xp: ModuleType, logs: Array, uncertain: Array) -> Array:
    """Weights whose largest is 1. Certain conditions get 1."""
    largest = logs[xp.where(uncertain, logs, -xp.inf).argmax()]
    return xp.exp(xp.where(uncertain, xp.maximum(logs - largest, TOLERANCES.least_log_weight), 0))


def _at_least_one(xp: ModuleType, counts: Array) -> Array:
    # The mean of less than one worst sample is the worst sample, which is better conditioned.
    return xp.where(counts < 1, 1, counts)


def _block(kind: Kind, chance: Any, counts: Array, premium: Array, w: Array, mask: Array) -> Block:
    # With one uncertain quantity every norm is the absolute value, which needs no cone.
    order = dual_order(chance.norm) if chance.b.shape[1] > 1 else np.inf
    data = (chance.samples, chance.a, chance.b, chance.b0, chance.A)
    return Block(kind, *data, order, counts, premium, w, mask, np.zeros(()))
