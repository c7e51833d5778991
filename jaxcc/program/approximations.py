"""The paper's approximations of a chance constraint, each as the blocks of a `Program`.

Only this module knows how CVaR, Bonferroni and ALSO-X differ as programs.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxcc.model import ChanceConstraint, Problem, moving_conditions, uncertain_conditions
from jaxcc.model.checks import check_entries, concrete
from jaxcc.numerics import Array, Library, norms, sparse, tail_count
from jaxcc.numerics.arithmetic import dual_order
from jaxcc.settings import Tolerance

from .conditions import FixedDirections, conditions_of
from .layout import SHORTFALL, TIE_BREAK, VIOLATION
from .program import Block, Program, Threshold

LEAST_LOG_WEIGHT: Tolerance[int] = -80
"""No weight is smaller than this beside the largest, so that it stays positive in float32."""


Name = Literal["cvar", "bonferroni", "also_x", "also_x_sharp", "relaxation"]

_NO_SHARE = -69.0
"""The log-weight of a condition with no uncertainty. The weight, 1e-30, is positive in float32."""
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Approximation:
    """Which convex program stands in for a problem. Layers and methods state theirs through this.

    Attributes:
        name: "relaxation" gives each condition all of ε. That is not safe, and bounds the cost.
        log_weights: One for each condition, the constraints joined. None means the default.
        slopes: For "cvar", the paper's κ: one for each sample, the constraints joined.
        smoothing, elastic: As for `Program`.
    """

    name: Name = dataclasses.field(default="cvar", metadata=_STATIC)
    log_weights: Float[Array, " M"] | None = None
    slopes: Float[Array, " N"] | None = None
    smoothing: float = dataclasses.field(default=0.0, metadata=_STATIC)
    elastic: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def takes_budget(self) -> bool:
        return self.name in ("also_x", "also_x_sharp")

    @property
    def weights_name(self) -> str:
        """What users call the weights."""
        return "weights" if self.name == "bonferroni" else "w"

    def at(self, **fields: Any) -> "Approximation":
        return dataclasses.replace(self, **fields)

    def program(self, xp: Library, problem: Problem, budget: Any = None) -> Program:
        program = program_of(problem, self._blocks(xp, problem))
        return program._replace(budget=budget, smoothing=self.smoothing, elastic=self.elastic)

    def filled(self, xp: Library, problem: Problem) -> "Approximation":
        """With explicit log-weights, of which the largest in each constraint is 0."""
        joined = []
        for chance, logs in zip(problem.chance, self._logs(xp, problem), strict=True):
            uncertain = uncertain_conditions(chance)
            uncertain = uncertain | ~uncertain.any()
            largest = xp.where(uncertain, logs, -xp.inf).max()
            joined.append(xp.where(uncertain, logs - largest, _NO_SHARE))
        return self.at(log_weights=xp.concatenate(joined))

    def check_values(self) -> None:
        """Raises for a weight or a slope that cannot be used, unless it is traced."""
        if (logs := concrete(self.log_weights)) is not None:
            check_entries(f"log {self.weights_name}", logs, np.isfinite(logs), "a finite number")
        if (slopes := concrete(self.slopes)) is not None:
            check_entries("slopes", slopes, (slopes >= 0) & (slopes <= 1), "a number in [0, 1]")

    def _logs(self, xp: Library, problem: Problem) -> list[Array]:
        sizes = [len(chance.b0) for chance in problem.chance]
        if self.log_weights is not None:
            return _split(xp, self.weights_name, self.log_weights, sizes, "conditions")
        if self.name in ("cvar", "also_x_sharp"):
            return [natural_log_w(xp, chance) for chance in problem.chance]
        return [xp.zeros(size) for size in sizes]

    def _blocks(self, xp: Library, problem: Problem) -> list[Block]:
        if self.name == "relaxation":
            return [linear_block(xp, chance) for chance in problem.chance]
        pairs = list(zip(problem.chance, self._logs(xp, problem), strict=True))
        if self.name == "bonferroni":
            return [bonferroni_block(xp, *pair) for pair in pairs]
        if self.name == "cvar":
            slopes: Sequence[Array | None] = [None] * len(pairs)
            if self.slopes is not None:
                sizes = [len(chance.samples) for chance in problem.chance]
                slopes = _split(xp, "slopes", self.slopes, sizes, "samples")
            return [_joint_block(xp, *pair, own) for pair, own in zip(pairs, slopes, strict=True)]
        # ALSO-X minimises the expected violation, and ALSO-X# the CVaR at a threshold t ≥ 0.
        threshold: Threshold = "zero" if self.name == "also_x" else "nonnegative"
        blocks = [_joint_block(xp, *pair, None, threshold, VIOLATION) for pair in pairs]
        if not self.smoothing:
            # Without a ridge there may be many optima, and the least CVaR chooses among them.
            blocks += [_joint_block(xp, *pair, level=TIE_BREAK) for pair in pairs]
        return blocks


def program_of(problem: Problem, blocks: Iterable[Block]) -> Program:
    """The cost and the polyhedron of `problem`, with the given blocks."""
    names = ("cost", "quadratic", "lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq")
    given = {name: getattr(problem, name) for name in names}
    whole = problem.integer is not None and problem.integer.any()
    integer = np.asarray(problem.integer) if whole else None
    return Program(**given, blocks=tuple(blocks), integer=integer)


def natural_log_w(xp: Library, chance: ChanceConstraint) -> Float[Array, " M"]:
    """The paper's w* = 1/‖b_m‖, which makes margins distances. With `A`, equal weights."""
    if chance.A is not None:
        return xp.zeros(len(chance.b0))
    lengths = norms(xp, chance.b, dual_order(chance.norm))
    return -xp.log(xp.where(lengths > 0, lengths, 1))


def _joint_block(
    xp: Library,
    chance: ChanceConstraint,
    log_w: Float[Array, " M"],
    slopes: Float[Array, " N"] | None = None,
    threshold: Threshold = "free",
    level: int = SHORTFALL,
) -> Block:
    """The worst-case CVaR or, with the threshold "zero", the worst-case expected violation."""
    size, conditions = len(chance.samples), conditions_of(chance)
    w = _relative(xp, log_w, conditions.uncertain)
    counts = tail_count(xp, chance.epsilon, size)[None]
    counts = xp.full(1, float(size)) if threshold == "zero" else counts
    premium = chance.theta * size / counts
    if threshold == "free" and slopes is None:
        counts = _at_least_one(xp, counts)
    tail = counts, premium, chance.epsilon, conditions.constant_norm(xp, w)
    return Block("joint", conditions, chance.samples, w, *tail, slopes, threshold, level)


def bonferroni_block(
    xp: Library, chance: ChanceConstraint, log_shares: Float[Array, " M"] | None = None
) -> Block:
    """Each condition alone, with its share of ε or, without `log_shares`, with all of ε.

    With a fixed direction, a condition's own chance constraint is exactly a floor under its offset.
    Otherwise the condition gets a worst-case CVaR constraint.
    """
    size, conditions = len(chance.samples), conditions_of(chance)
    shares = ones = xp.ones(len(chance.b0))
    if log_shares is not None:
        uncertain = conditions.uncertain
        shares = _relative(xp, log_shares, uncertain)
        shares = shares / xp.where(uncertain.any(), (shares * uncertain).sum(), 1)
    counts = tail_count(xp, chance.epsilon, size, shares)
    premium = chance.theta * size / counts
    block = Block(
        conditions.alone, conditions, chance.samples, ones, counts, premium, chance.epsilon
    )
    return block._replace(counts=_at_least_one(xp, counts)) if block.groups else block


def linear_block(xp: Library, chance: ChanceConstraint) -> Block:
    """A relaxation: each condition with a fixed direction at all of ε, and no other condition."""
    block = bonferroni_block(xp, chance)
    (a, b, b0, A, order, uncertain), fixed = block.conditions, ~moving_conditions(chance)
    a, b, b0 = sparse.scaled_rows(a, fixed), sparse.scaled_rows(b, fixed), xp.where(fixed, b0, 1.0)
    conditions = FixedDirections(a, b, b0, A[:0], order, uncertain & fixed)
    return block._replace(kind="quantile", conditions=conditions)


def _relative(xp: Library, logs: Array, uncertain: Array) -> Array:
    """Weights of which the largest is 1. A condition with no uncertainty also gets 1."""
    largest = logs[xp.where(uncertain, logs, -xp.inf).argmax()]
    return xp.exp(xp.where(uncertain, xp.maximum(logs - largest, LEAST_LOG_WEIGHT), 0))


def _at_least_one(xp: Library, counts: Array) -> Array:
    """A tail of less than one sample has the worst sample as its mean, as a tail of one does.

    So the count 1 gives the same constraint, and one that is better conditioned.
    """
    return xp.where(counts < 1, 1, counts)


def _split(xp: Library, name: str, joined: Array, sizes: list[int], of: str) -> list[Array]:
    """Each chance constraint's part of a vector that has them all."""
    if joined.shape != (sum(sizes),):
        raise ValueError(
            f"{name} has shape {joined.shape}; expected ({sum(sizes)},), one number for each of "
            f"the problem's {of}."
        )
    joined, edges = xp.asarray(joined, dtype=float), itertools.accumulate(sizes, initial=0)
    return [joined[start:stop] for start, stop in itertools.pairwise(edges)]
