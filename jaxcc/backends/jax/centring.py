"""Restates each block about its tail, so that its margins come about without cancellation.

Far samples have no say in the centre, and those beyond the range of a float's digits are pulled in.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcc.numerics import Array, inner_depths, is_far_above, is_huge, norms, tail_edges
from jaxcc.program import Block, FixedDirections

_DEEPEST_TAIL = 3000
"""In spreads. A decision that covers an unsafe outlier has to stay within the method's reach."""


def about_tail(block: Block) -> tuple[Block, Float[Array, " K"]]:
    """The same margins in other coordinates, and how far the near samples spread in each."""
    size = len(block.samples)
    rank = (jax.lax.stop_gradient(block.epsilon) * size).astype(int)
    fixed = isinstance(block.conditions, FixedDirections)
    return _in_distances(block, rank) if fixed else _about_mean(block, rank)


def _in_distances(block: Block, rank: Int[Array, ""]) -> tuple[Block, Float[Array, " M"]]:
    """Without `A`, condition m gets a coordinate of its own: (b_m·ξ − its tail's edge) / ‖b_m‖*.

    So a sample can be in one condition's tail and far from another's.
    """
    _, b, b0, _, order, _ = block.conditions
    products, lengths = b @ block.samples.T, norms(jnp, b, order)
    fixed = jax.lax.stop_gradient(products)
    edges, depths = tail_edges(jnp, fixed, rank)
    deviations = jnp.abs(fixed - edges[:, None])
    far = is_far_above(deviations, 0 * edges, inner_depths(jnp, fixed, rank, depths))
    spreads = jnp.maximum(_mean(deviations, ~far, axis=1), depths / _DEEPEST_TAIL)
    if block.kind == "quantile":
        # A quantile passes over the worst samples, so they must not outweigh its own terms.
        spreads = jnp.minimum(spreads, jnp.abs(edges) + jnp.abs(jax.lax.stop_gradient(b0)))
    # A sample this far above the edge stays out of the tail at every x that the floats can resolve.
    sizes = depths + jnp.abs(edges) + jax.lax.stop_gradient(block.premium.min() * lengths)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
    products = jnp.minimum(products - edges[:, None], (sizes / _resolution(sizes))[:, None])
    divisors = jnp.where(lengths > 0, lengths, 1)
    # A condition with no uncertainty has no direction, and must not gain one in a derivative.
    samples = jnp.where(lengths > 0, products.T / divisors, 0)
    block = block.with_conditions(b=jnp.diag(lengths), b0=b0 + edges)
    return block._replace(samples=samples), spreads / jax.lax.stop_gradient(divisors)


def _about_mean(block: Block, rank: Int[Array, ""]) -> tuple[Block, Float[Array, " K"]]:
    """With `A` the tail depends on x, so the centre is the mean of the entries of usual size."""
    fixed = jax.lax.stop_gradient(block.samples)
    near = ~is_huge(jnp, fixed, rank)
    centre = _mean(fixed, near, axis=0)
    deviations = jnp.abs(fixed - centre)
    spreads = _mean(deviations, near, axis=0)
    # Only the direction of a sample counts once all its entries are beyond the floats' digits.
    reach = (spreads + jnp.abs(centre)) / _resolution(spreads)
    shares = jnp.where(reach > 0, reach / deviations, 0).max(1, keepdims=True)
    samples = (block.samples - centre) * jnp.where(shares > 0, jnp.minimum(shares, 1), 1)
    return block._replace(samples=samples, conditions=block.conditions.centred(centre)), spreads


def _mean(values: Array, counted: Array, axis: int) -> Array:
    return jnp.where(counted, values, 0).sum(axis) / jnp.maximum(counted.sum(axis), 1)


def _resolution(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps)
