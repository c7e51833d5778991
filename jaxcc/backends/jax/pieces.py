"""A block's sample rows, kept as products of the samples' features and a small matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcc.numerics import Array
from jaxcc.program import Scales, Tail

from .form import Pieces

_USUAL_FEATURE = 4
"""A sample's row counts as remote once its features average more than this many spreads."""


def pieces_of(
    tail: Tail, z: Float[Array, "width n+1"], spreads: Float[Array, " K"], scales: Scales
) -> Pieces:
    """Each piece t − κ_i (y_m + w_m direction_m·ξ_i), in the unit of its t.

    Args:
        z: The expression of each column of the layout.
        spreads: The unit of each entry of ξ.
    """
    _, block, place = tail
    conditions, ones = block.conditions, jnp.ones((1, len(block.samples)))
    # The features of a sample are 1, which multiplies y, and the entries of ξ that multiply g.
    count, width = conditions.pattern_of_g.shape
    spread = jnp.where(spreads > 0, spreads, 1)[:width, None]
    features = jnp.concatenate([ones, block.samples.T[:width] / spread])
    y, g = z[place.y.part, None], z[place.g.part].reshape(count, width, z.shape[1])
    t = jnp.broadcast_to(z[place.t.part, None], y.shape)
    terms = -jnp.concatenate([y, g * spread], 1)
    fixed = block.w[:, None] * conditions.fixed_products(jnp, block.samples)
    constants = terms[..., -1] @ features - fixed
    if block.slopes is None:
        terms = terms.at[:, :1].add(t)
    else:
        # κ multiplies all but t, which then needs a feature of its own.
        features = jnp.concatenate([ones, features * block.slopes])
        terms = jnp.concatenate([t, terms], 1)
        constants *= block.slopes
    units = scales.columns[place.t.part]
    factors = block.uncertain.reshape(block.groups, -1) / units[:, None]

    def by_group(values: Array) -> Array:
        """Arranges values for each condition as pieces: by group, in units, the zero piece first.

        A condition with no uncertainty gets a zero piece too.
        """
        values = values.reshape(*factors.shape, *values.shape[1:])
        values *= factors.reshape(*factors.shape, *[1] * (values.ndim - 2))
        return jnp.concatenate([jnp.zeros_like(values[:, :1]), values], axis=1)

    lift = by_group(terms[..., :-1])
    largest = jnp.abs(jax.lax.stop_gradient(lift)).max(3)
    sizes = jnp.maximum(largest.max(2, keepdims=True), 1)
    reached = largest @ jnp.abs(jax.lax.stop_gradient(features))
    remoteness = jnp.maximum(reached / (_USUAL_FEATURE * len(features) * sizes), 1)
    shares = units / scales.rows[place.risk_rows.part]
    return Pieces(features, lift, by_group(constants), sizes, remoteness, shares)


def merged(stack: Pieces) -> Pieces:
    """A stack's pieces as those of one block, which has the groups of all the members."""
    if stack.shares.ndim == 1:
        return stack
    features, *others = stack
    groups = (own.reshape(-1, *own.shape[2:]) for own in others)
    return Pieces(features.repeat(stack.shares.shape[1], 0), *groups)
