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
from .support import values_at_risk_of
from .terms import Span

LEAST_LOG_WEIGHT: Tolerance[int] = -80
"""The least logarithm of a weight over the largest weight. It keeps every weight positive in
float32."""


Name = Literal["cvar", "bonferroni", "also_x", "also_x_sharp", "relaxation"]

_NO_SHARE = -69.0
"""The log-weight of a condition with no uncertainty. The weight, 1e-30, is positive in float32."""
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Approximation:
    """Which convex program stands in for a problem. Layers and methods state theirs through this.

    Attributes:
        name: Which approximation it is. "relaxation" gives each condition all of ε, so it is not
            safe, and its optimum is a lower bound on the cost.
        log_weights: One for each condition of each chance constraint, in one vector. None means
            the default weights.
        slopes: For "cvar", the paper's κ: one for each sample of each constraint, in one vector.
        smoothing, elastic: As for `Program`.
    """

    name: Name = dataclasses.field(default="cvar", metadata=_STATIC)
    log_weights: Float[Array, " M"] | None = None
    slopes: Float[Array, " N"] | None = None
    smoothing: float = dataclasses.field(default=0.0, metadata=_STATIC)
    elastic: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def takes_budget(self) -> bool:
        """Whether the program caps the cost by a budget and minimises the violation."""
        return self.name in ("also_x", "also_x_sharp")

    @property
    def weights_name(self) -> str:
        """What users call the weights."""
        return "weights" if self.name == "bonferroni" else "w"

    def at(self, **fields: Any) -> "Approximation":
        """A copy with other values in the given fields."""
        return dataclasses.replace(self, **fields)

    def program(self, xp: Library, problem: Problem, budget: Any = None) -> Program:
        """The convex program that stands in for `problem`, with `budget` as its cap on the cost."""
        program = program_of(problem, self._blocks(xp, problem))
        return program._replace(budget=budget, smoothing=self.smoothing, elastic=self.elastic)

    def filled(self, xp: Library, problem: Problem) -> "Approximation":
        """A copy with explicit log-weights, shifted so that each constraint's largest is 0.

        A condition with no uncertainty gets `_NO_SHARE`, unless no condition of its constraint is
        uncertain.
        """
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
        """The log-weights of each chance constraint: the given ones, or else the default."""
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
            return [in_support(xp, bonferroni_block(xp, c, logs), c) for c, logs in pairs]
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
    given = {name: value for name, value in vars(problem).items() if name in Program._fields}
    whole = problem.integer is not None and problem.integer.any()
    given["integer"] = np.asarray(problem.integer) if whole else None
    return Program(**given, blocks=tuple(blocks))


def natural_log_w(xp: Library, chance: ChanceConstraint) -> Float[Array, " M"]:
    """The logarithms of the default weights, which are equal for a constraint with `A`.

    Without `A` they are the paper's w*_m = 1/‖b_m‖*, which turn margins into distances.
    """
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
    """A block with one risk row for all the conditions, which is their worst-case CVaR.

    With the threshold "zero", t is 0 and the tail is all N samples, so the row is the worst-case
    expected violation.
    """
    size, conditions = len(chance.samples), conditions_of(chance)
    w = _relative(xp, log_w, conditions.uncertain)
    counts = tail_count(xp, chance.epsilon, size)[None]
    counts = xp.full(1, float(size)) if threshold == "zero" else counts
    premium = chance.theta * size / counts
    if threshold == "free" and slopes is None:
        counts = _not_tiny(xp, counts, size)
    tail = counts, premium, chance.epsilon, conditions.constant_norm(xp, w)
    return Block("joint", conditions, chance.samples, w, *tail, slopes, threshold, level)


def bonferroni_block(
    xp: Library, chance: ChanceConstraint, log_shares: Float[Array, " M"] | None = None
) -> Block:
    """A block in which each condition has a chance constraint of its own, at a share of ε.

    The shares are proportional to exp(`log_shares`), and add up to 1 over the uncertain conditions.
    Without `log_shares`, each condition gets all of ε.

    Without `A`, a condition's own chance constraint is exactly a lower bound on its offset. With
    `A`, each condition gets a worst-case CVaR constraint.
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
    return block._replace(counts=_not_tiny(xp, counts, size)) if block.groups else block


def in_support(xp: Library, block: Block, chance: ChanceConstraint) -> Block:
    """A "quantile" block with each b0 raised by what the constraint's support saves it."""
    if chance.support is None:
        return block
    plain, least = values_at_risk_of(xp, chance, block.counts)
    return block.with_conditions(b0=block.conditions.b0 + (plain - least))


def linear_block(xp: Library, chance: ChanceConstraint) -> Block:
    """A linear relaxation of the constraint, in which each condition alone gets all of ε.

    A condition whose direction depends on x is dropped, by replacing it with 0 < 1.
    """
    block = bonferroni_block(xp, chance)
    (a, b, b0, A, order, uncertain), fixed = block.conditions, ~moving_conditions(chance)
    a, b, b0 = sparse.scaled_rows(a, fixed), sparse.scaled_rows(b, fixed), xp.where(fixed, b0, 1.0)
    conditions = FixedDirections(a, b, b0, A[:0], order, uncertain & fixed)
    return block._replace(kind="quantile", conditions=conditions)


def _relative(xp: Library, logs: Array, uncertain: Array) -> Array:
    """The weights exp(logs), scaled so that the largest among the uncertain conditions is 1.

    A condition with no uncertainty gets the weight 1.
    """
    largest = logs[xp.where(uncertain, logs, -xp.inf).argmax()]
    return xp.exp(xp.where(uncertain, xp.maximum(logs - largest, LEAST_LOG_WEIGHT), 0))


def _not_tiny(xp: Library, counts: Array, size: int) -> Array:
    """The tails' sizes, raised to at least 1, or to ½ if there is only one sample.

    The mean of a tail of at most one sample is the worst sample. So the larger size gives the same
    constraint, and a better conditioned one. A tail of all the samples would leave t unbounded.
    """
    least = min(1, size / 2)
    return xp.where(counts < least, least, counts)


def _split(xp: Library, name: str, joined: Array, sizes: list[int], of: str) -> list[Array]:
    spans, joined = spans_in(name, joined, sizes, of), xp.asarray(joined, dtype=float)
    return [joined[span.part] for span in spans]


def spans_in(name: str, joined: Array, sizes: list[int], of: str) -> list[Span]:
    """Where each chance constraint's part of a vector is, given the `sizes` of those parts.

    `name` and `of` are the words for the vector and for its entries in the error message.
    """
    if joined.shape != (sum(sizes),):
        raise ValueError(
            f"{name} has shape {joined.shape}; expected ({sum(sizes)},), one number for each of "
            f"the problem's {of}."
        )
    return [Span(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
