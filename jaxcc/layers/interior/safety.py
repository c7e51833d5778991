"""Checks a solved x against the program's own risk rows, on the terms of the samples in the tail.

The method judges its residuals on all rows at once, in units that were chosen before the solve. If
far samples have inflated those, it can stop at an unsafe x, which this check turns into `failed`.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcc.engine.formulation.program import TIE_BREAK, Block, Program
from jaxcc.support import Array
from jaxcc.support.arithmetic import norms
from jaxcc.support.outliers import tail_edges

from .accuracy import accuracy_of
from .units import Units

_NEAR_SPREADS = 100
"""Terms up to those of a sample this many spreads out may excuse a miss. Larger ones may not."""
_SHARE_OF_DEPTH = 0.05
"""Of the tail's depth. Whatever its terms, a larger miss would leave more samples unsafe."""


def meets_risk_rows(
    program: Program,
    units: Units,
    x: Float[Array, " L"],
    levels: Float[Array, " 3"],
    thresholds: list[Float[Array, " G"]],
) -> Bool[Array, ""]:
    """`thresholds` has each block's t. A block of the kind "quantile" has plain rows alone."""
    tests = [
        _meets(block, spreads, x, units.x, levels, t)
        for block, spreads, t in zip(program.blocks, units.samples, thresholds, strict=True)
        if block.groups and block.level_kind != TIE_BREAK
    ]
    return jnp.array(tests, bool).all()


def _meets(
    block: Block,
    spreads: Float[Array, " K"],
    x: Float[Array, " L"],
    x_units: Float[Array, " L"],
    levels: Float[Array, " 3"],
    t: Float[Array, " G"],
) -> Bool[Array, ""]:
    """Whether Σ_i max(0, t − κ_i min_m w_m h_im) / count − t + premium · norm ≤ level, nearly.

    The row may miss by `accepted` of its own terms, and by `cancelled` of the terms that
    cancel in the margins of the tail. With `A`, a far sample's margin can hang on digits that x
    does not have. Its rounding then counts against the row, and does not excuse it.
    """
    accuracy, by_group = accuracy_of(x.dtype), (block.groups, -1, len(block.samples))
    sizes, directions, direction_terms = jnp.abs(x) + x_units, block.b, jnp.abs(block.b)
    if block.A is not None:
        directions -= (block.A @ x).reshape(block.b.shape)
        direction_terms += (jnp.abs(block.A) @ sizes).reshape(block.b.shape)
    weights = block.w[:, None] * (1 if block.slopes is None else block.slopes)
    margins = weights * ((block.b0 - block.a @ x)[:, None] + directions @ block.samples.T)
    offset_terms = jnp.abs(block.b0) + jnp.abs(block.a) @ sizes
    terms = weights * (offset_terms[:, None] + direction_terms @ jnp.abs(block.samples).T)
    if block.A is not None:
        near_terms = weights * (offset_terms + _NEAR_SPREADS * direction_terms @ spreads)[:, None]
        margins -= accuracy.cancelled * jnp.maximum(terms - near_terms, 0)
        terms = jnp.minimum(terms, near_terms)

    margins = jnp.where(block.uncertain[:, None], margins, jnp.inf).reshape(by_group)
    least = margins.min(1)
    terms = jnp.where(margins == least[:, None], terms.reshape(by_group), 0).max(1)
    excesses = jnp.maximum(t[:, None] - least, 0)
    lengths = (block.w * norms(jnp, directions, block.order)).reshape(block.groups, -1).max(1)
    parts = jnp.stack([excesses.sum(1) / block.counts, -t, block.premium * lengths])
    level = levels[block.level_kind]

    # The worst sample counts even where it lies a hair outside the tail.
    in_tail = (excesses > 0) | (least == least.min(1, keepdims=True))
    cancelling = jnp.where(in_tail, terms, 0).sum(1) / jnp.maximum(in_tail.sum(1), 1)
    allowed = accuracy.accepted * (jnp.abs(parts).sum(0) + jnp.abs(level))
    excused = accuracy.cancelled * cancelling
    if block.A is not None:
        # Padding that is too small for `is_huge` moves the centre, which inflates all the terms.
        depths = tail_edges(jnp, least, (block.epsilon * len(block.samples)).astype(int))[1]
        excused = jnp.where(depths > 0, jnp.minimum(excused, _SHARE_OF_DEPTH * depths), excused)
    allowed += excused
    live = block.uncertain.reshape(block.groups, -1).any(1)
    return (~live | (parts.sum(0) - level <= allowed)).all()
