"""A block's sample rows, kept as products of the samples' features and a small matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcc.engine.formulation.program import Block
from jaxcc.support import Array

from .form import Pieces

_USUAL_FEATURE = 4
"""In spreads. A sample that lies further out than this makes its rows larger than the others."""


def pieces_of(
    block: Block,
    spreads: Float[Array, " K"],
    t: Float[Array, "G n+1"],
    offsets: Float[Array, "M n+1"],
    directions: Float[Array, "M K n+1"],
    scales: Float[Array, "G m"],
) -> Pieces:
    """t − κ_i (offset_m + direction_m·ξ_i), times `scales`. A piece with a scale of 0 is zero."""
    ones = jnp.ones((1, len(block.samples)))
    t = jnp.broadcast_to(t, offsets.shape)[:, None]
    features, terms = ones, -offsets[:, None]
    if block.A is not None:
        spread = jnp.where(spreads > 0, spreads, 1)[:, None]
        features = jnp.concatenate([ones, block.samples.T / spread])
        terms = jnp.concatenate([terms, -directions * spread], axis=1)
    constants = terms[..., -1] @ features
    if block.A is None:
        constants -= directions[..., -1] @ block.samples.T
    if block.slopes is None:
        terms = terms.at[:, :1].add(t)
    else:
        features, constants = (
            jnp.concatenate([ones, features * block.slopes]),
            constants * block.slopes,
        )
        terms = jnp.concatenate([t, terms], axis=1)

    def by_group(values: Array) -> Array:
        values = values.reshape(*scales.shape, *values.shape[1:])
        values *= scales.reshape(*scales.shape, *[1] * (values.ndim - 2))
        return jnp.concatenate([jnp.zeros_like(values[:, :1]), values], axis=1)

    lift = by_group(terms[..., :-1])
    factors = jnp.abs(jax.lax.stop_gradient(lift)).max(3)
    sizes, remoteness = jnp.maximum(factors.max(2, keepdims=True), 1), jnp.ones(())
    if block.A is not None:
        reached = factors @ jnp.abs(jax.lax.stop_gradient(features))
        remoteness = jnp.maximum(reached / (_USUAL_FEATURE * len(features) * sizes), 1)
    return Pieces(features, lift, by_group(constants), sizes, remoteness, 1 / block.counts)
