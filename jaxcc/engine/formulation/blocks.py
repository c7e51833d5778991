"""From a chance constraint and its weights to a block, in NumPy or in JAX as `xp`."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.support import TOLERANCES, Array
from jaxcc.support.arithmetic import dual_order, norms, tail_count, uncertain_conditions
from jaxcc.support.sparse import by_direction

from .program import SHORTFALL, Block, Kind, Threshold


def joint_block(
    xp: ModuleType,
    chance: Any,
    log_w: Float[Array, " M"],
    *,
    slopes: Float[Array, " N"] | None = None,
    threshold: Threshold = "free",
    level_kind: int = SHORTFALL,
) -> Block:
    """The worst-case CVaR or, with the threshold "zero", the worst-case expected violation."""
    size, uncertain = len(chance.samples), uncertain_conditions(chance.b, chance.A)
    w = _relative(xp, log_w, uncertain)
    if threshold == "zero":
        counts = xp.full(1, float(size))
    else:
        counts = tail_count(xp, chance.epsilon, size)[None]
    premium = chance.theta * size / counts
    if threshold == "free" and slopes is None:
        counts = _at_least_one(xp, counts)
    block = _block("joint", chance, counts, premium, w, uncertain)
    lengths = w * norms(xp, block.b, block.order)
    longest = lengths[lengths.argmax()]
    return block._replace(
        norm_term=longest, slopes=slopes, threshold=threshold, level_kind=level_kind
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
    b, A = by_direction(chance.b, chance.A)
    data = (chance.samples, chance.a, b, chance.b0, A)
    return Block(kind, *data, order, counts, premium, w, mask, np.zeros(()), chance.epsilon)
