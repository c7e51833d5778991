"""Checks a solved x against the program's own risk rows, on the terms of the samples in the tail.

The method judges its residuals on all rows at once, in units that were chosen before the solve. If
far samples have inflated those, it can stop at an unsafe x, which this check turns into `failed`.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcc.backends.stacks import alone, each
from jaxcc.interior.accuracy import Accuracy
from jaxcc.numerics import Array, tail_edges
from jaxcc.program import TIE_BREAK, Block, Program

from .frame import Frame

_NEAR_SPREADS = 100
"""With `A`, the tolerance grows with a sample's terms only up to this many spreads out."""
_SHARE_OF_DEPTH = 0.05
"""With `A`, the tolerance for cancellation is at most this share of the tail's depth.

A larger violation of a risk row would leave more samples unsafe.
"""


def meets_risk_rows(program: Program, frame: Frame, z: Float[Array, " width"]) -> Bool[Array, ""]:
    """Whether the x of z nearly meets every risk row, at the t and the levels of z."""
    x = z[: len(frame.x)]

    def met(block: Block, spreads: Array, own: Array) -> Bool[Array, ""]:
        layout = alone(program, block).layout
        level, t = own[layout.level(block.level)], own[layout.places[0].t.part]
        return _meets(block, spreads, x, frame.x, level, t)

    stacks = zip(program.blocks, frame.spreads, frame.by_stack(z), strict=True)
    tests = [
        each(met, block, *others).all()
        for block, *others in stacks
        if block.kind != "quantile" and block.level != TIE_BREAK
    ]
    return jnp.array(tests, bool).all()


def _meets(block: Block, spreads: Array, x: Array, x_units: Array, level: Array, t: Array) -> Array:
    """Whether Σ_i max(0, t − κ_i min_m w_m h_im) / count − t + premium · norm ≤ level, nearly.

    Here h_im is the margin of sample i in condition m. The row may be violated by the share
    `accepted` of its own terms, plus the share `cancelled` of the terms in the tail's margins.
    """
    accuracy, by_group = Accuracy(x.dtype), (block.groups, -1, len(block.samples))
    conditions, sizes = block.conditions, jnp.abs(x) + x_units
    weights = block.w[:, None] * (1 if block.slopes is None else block.slopes)
    margins = weights * conditions.margins(jnp, x, block.samples)
    terms = weights * conditions.magnitudes().margins(jnp, sizes, jnp.abs(block.samples))
    if conditions.lifted:
        # A far sample's margin can depend on digits that x does not have. So its possible rounding
        # error is taken off the margin, and is not added to the tolerance.
        near = _NEAR_SPREADS * spreads[None]
        near_terms = weights * conditions.magnitudes().margins(jnp, sizes, near)
        margins -= accuracy.cancelled * jnp.maximum(terms - near_terms, 0)
        terms = jnp.minimum(terms, near_terms)

    margins = jnp.where(block.uncertain[:, None], margins, jnp.inf).reshape(by_group)
    least = margins.min(1)
    terms = jnp.where(margins == least[:, None], terms.reshape(by_group), 0).max(1)
    excesses = jnp.maximum(t[:, None] - least, 0)
    lengths = block.largest_norms(jnp, x)
    parts = jnp.stack([excesses.sum(1) / block.counts, -t, block.premium * lengths])

    # The worst sample counts even where it lies a hair outside the tail.
    in_tail = (excesses > 0) | (least == least.min(1, keepdims=True))
    mean_terms = jnp.where(in_tail, terms, 0).sum(1) / jnp.maximum(in_tail.sum(1), 1)
    excused = accuracy.cancelled * mean_terms
    if conditions.lifted:
        # Padding that is too small for `is_huge` moves the centre, which inflates all the terms.
        # So the tolerance is capped by the tail's depth. Where the directions cancel to zero, that
        # is only noise, and the depth of their terms stands in, on the side without padding.
        whole = block._replace(conditions=conditions.magnitudes())
        signed = (weights * whole.conditions.margins(jnp, sizes, block.samples)).reshape(by_group)
        rows = jnp.concatenate([least, signed.mean(1), -signed.mean(1)])
        rank = (block.epsilon * len(block.samples)).astype(int)
        own, *of_terms = tail_edges(jnp, rows, rank)[1].reshape(3, -1)
        cancels = lengths <= accuracy.cancelled * whole.largest_norms(jnp, sizes)
        depths = jnp.where(cancels, jnp.minimum(*of_terms), own)
        excused = jnp.where(depths > 0, jnp.minimum(excused, _SHARE_OF_DEPTH * depths), excused)
    allowed = accuracy.accepted * (jnp.abs(parts).sum(0) + jnp.abs(level)) + excused
    return (~block.live | (parts.sum(0) - level <= allowed)).all()
