"""The quadratic cost in JAX, given as a matrix or as a vector for a diagonal."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxcc.numerics import Array


def diagonal(quadratic: Array) -> Float[Array, " L"]:
    """The diagonal, clipped at zero, since rounding may have left a variance just below it."""
    return jnp.maximum(quadratic if quadratic.ndim == 1 else jnp.diag(quadratic), 0)


def symmetric_matrix(quadratic: Array) -> Float[Array, "L L"]:
    return jnp.diag(quadratic) if quadratic.ndim == 1 else (quadratic + quadratic.T) / 2


def dense_root(quadratic: Array) -> Float[Array, "L L"]:
    """An F for which FᵀF is the quadratic cost."""
    lengths = jnp.sqrt(diagonal(quadratic))
    if quadratic.ndim == 1:
        return jnp.diag(lengths)
    # Scaling to a unit diagonal keeps the digits of small variances beside large ones.
    safe = jnp.where(lengths > 0, lengths, 1)
    values, vectors = jnp.linalg.eigh(symmetric_matrix(quadratic) / safe / safe[:, None])
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * lengths
