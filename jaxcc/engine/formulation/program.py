"""The one convex program behind every layer.

Each chance constraint becomes a block, and each group of a block's conditions one risk row:

    Σ_i max(0, max_m (t − κ_i w_m h_im(x))) / count − t + premium · max_m w_m‖g_m(x)‖*  ≤  level

The level is zero for a constraint, and a variable to minimise for ALSO-X. The records here hold
NumPy arrays in the engine, and JAX arrays where the layers take derivatives.
"""

import enum
import itertools
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.support import Array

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
        b, A: As from `sparse.by_direction`: the directions are `stored(b) − A @ x`, on b's pattern.
        order: The dual norm's exponent.
        counts: εN for each group of conditions.
        premium: θ/ε for each group.
        w: The scaling factors, the largest being 1.
        uncertain: The other conditions are plain rows.
        norm_term: max_m w_m‖b_m‖*, a constant where `A` is None.
        epsilon: The constraint's own. It tells which samples to take units from.
        slopes: The paper's κ, or None for all 1.
        threshold: What t may be.
        level_kind: Which level the risk rows stay under. `SHORTFALL` is zero, unless elastic.
    """

    kind: Kind
    samples: Float[Array, "N K"]
    a: Float[Array, "M L"]
    b: Float[Array, "M K"]
    b0: Float[Array, " M"]
    A: Float[Array, "directions L"] | None
    order: float
    counts: Float[Array, " G"]
    premium: Float[Array, " G"]
    w: Float[Array, " M"]
    uncertain: Bool[Array, " M"]
    norm_term: Float[Array, ""]
    epsilon: Float[Array, ""]
    slopes: Float[Array, " N"] | None = None
    threshold: Threshold = "free"
    level_kind: int = SHORTFALL

    @property
    def groups(self) -> int:
        """The number of risk rows."""
        return {"joint": 1, "separate": len(self.b0), "quantile": 0}[self.kind]

    @property
    def needs_cone(self) -> bool:
        """Whether the norm term needs a cone."""
        return self.A is not None and 1 < self.order < np.inf


class Program(NamedTuple):
    """Minimise the cost or, given a `budget` on the cost, the level `VIOLATION`.

    The cost is cost·x + ½ xᵀ quadratic x. `smoothing` adds a ridge that is no part of it.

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
    quadratic: Float[Array, "L L"] | Float[Array, " L"] | None = None
    integer: Bool[np.ndarray, " L"] | None = None
    budget: Float[Array, ""] | None = None
    smoothing: float = 0.0
    elastic: bool = False


def make_program(problem: Any, blocks: Any, **options: Any) -> Program:
    """The cost and polyhedron of `problem`, with the given blocks."""
    names = ("cost", "quadratic", "lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq")
    given = {name: getattr(problem, name) for name in names}
    whole = problem.integer is not None and problem.integer.any()
    integer = np.asarray(problem.integer) if whole else None
    return Program(**given, blocks=tuple(blocks), integer=integer, **options)


def with_clearance(program: Program, amounts: list[Float[np.ndarray, " M"]]) -> Program:
    """The program in which the margins have to exceed `amounts`, and not just zero.

    There is one for each chance constraint. The blocks that break ALSO-X's ties repeat them.
    """
    pairs = zip(program.blocks, itertools.cycle(amounts))
    return program._replace(blocks=tuple(b._replace(b0=b.b0 - amount) for b, amount in pairs))


def within_bounds(program: Program, x: Float[np.ndarray, " L"]) -> Float[np.ndarray, " L"]:
    return np.minimum(np.maximum(x, program.lower), program.upper)


def has_free_integers(given: Any) -> bool:
    """Whether a problem or a program needs branching."""
    return given.integer is not None and bool((given.lower < given.upper)[given.integer].any())


def held_bounds(given: Any, x: Float[np.ndarray, " L"]) -> dict[str, Array]:
    """The `lower` and `upper` that hold the integers of a problem or a program at those of x."""
    whole = np.round(x) + 0.0
    return {
        name: np.where(given.integer, whole, getattr(given, name)) for name in ("lower", "upper")
    }


def plainly_infeasible(program: Program) -> bool:
    """A side of −∞, crossed bounds, or more zero slopes than θ = 0 allows unsafe samples."""
    if (program.lower > program.upper).any():
        return True
    if program.budget == -np.inf or (program.b_ub == -np.inf).any():
        return True
    return any(
        block.slopes is not None
        and block.premium[0] == 0
        and block.uncertain.any()
        and np.count_nonzero(block.slopes == 0) > block.counts[0]
        for block in program.blocks
    )
