"""Shifts each block's samples to a centre near its tail, so that margins suffer no cancellation.

Far samples, such as padding, do not affect the centre. Those so far out that the float type could
not resolve the others beside them are moved closer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcc.numerics import Array, inner_depths, is_far_above, is_huge, norms, tail_edges
from jaxcc.program import Block, FixedDirections

_DEEPEST_TAIL = 3000
"""A spread is at least the tail's depth divided by this.

A decision that covers an unsafe outlier is then not so many units away that the method fails.
"""


def about_tail(block: Block) -> tuple[Block, Float[Array, " K"]]:
    """The block in centred coordinates, and the spread of its near samples in each coordinate."""
    size = len(block.samples)
    rank = (jax.lax.stop_gradient(block.epsilon) * size).astype(int)
    fixed = isinstance(block.conditions, FixedDirections)
    return _in_distances(block, rank) if fixed else _about_mean(block, rank)


def _in_distances(block: Block, rank: Int[Array, ""]) -> tuple[Block, Float[Array, " M"]]:
    """`about_tail` without `A`, where each condition gets a coordinate of its own.

    Coordinate m is (b_m·ξ − edge_m) / ‖b_m‖*, where edge_m is the value of b_m·ξ at which the tail
    ends. So a sample can be in one condition's tail and far from another's.
    """
    _, b, b0, _, order, _ = block.conditions
    products, lengths = b @ block.samples.T, norms(jnp, b, order)
    fixed = jax.lax.stop_gradient(products)
    edges, depths = tail_edges(jnp, fixed, rank)
    deviations = jnp.abs(fixed - edges[:, None])
    far = is_far_above(deviations, 0 * edges, inner_depths(jnp, fixed, rank, depths))
    spreads = jnp.maximum(_mean(deviations, ~far, axis=1), depths / _DEEPEST_TAIL)
    if block.kind == "quantile":
        # A quantile may ignore the worst samples. So their depth must not make the spread larger
        # than the terms of the quantile's own row, which are the edge and b0.
        spreads = jnp.minimum(spreads, jnp.abs(edges) + jnp.abs(jax.lax.stop_gradient(b0)))
    # Each sample is capped at sizes/eps above the edge. One that far out stays out of the tail at
    # every x that the floats can resolve.
    sizes = depths + jnp.abs(edges) + jax.lax.stop_gradient(block.premium.min() * lengths)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
    products = jnp.minimum(products - edges[:, None], (sizes / _resolution(sizes))[:, None])
    divisors = jnp.where(lengths > 0, lengths, 1)
    # A condition with no uncertainty has no direction, and must not gain one in a derivative.
    samples = jnp.where(lengths > 0, products.T / divisors, 0)
    block = block.with_conditions(b=jnp.diag(lengths), b0=b0 + edges)
    return block._replace(samples=samples), spreads / jax.lax.stop_gradient(divisors)


def _about_mean(block: Block, rank: Int[Array, ""]) -> tuple[Block, Float[Array, " K"]]:
    """`about_tail` with `A`. The tail depends on x, so the centre is the near samples' mean."""
    fixed = jax.lax.stop_gradient(block.samples)
    near = ~is_huge(jnp, fixed, rank)
    centre = _mean(fixed, near, axis=0)
    deviations = jnp.abs(fixed - centre)
    spreads = _mean(deviations, near, axis=0)
    # If all of a sample's entries are over 1/eps times the usual size, only its direction matters.
    # Such a sample is scaled towards the centre until one entry is within that reach.
    reach = (spreads + jnp.abs(centre)) / _resolution(spreads)
    shares = jnp.where(reach > 0, reach / deviations, 0).max(1, keepdims=True)
    samples = (block.samples - centre) * jnp.where(shares > 0, jnp.minimum(shares, 1), 1)
    return block._replace(samples=samples, conditions=block.conditions.centred(centre)), spreads


def _mean(values: Array, counted: Array, axis: int) -> Array:
    return jnp.where(counted, values, 0).sum(axis) / jnp.maximum(counted.sum(axis), 1)


def _resolution(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps)
