"""Arithmetic that the closed forms and the engine share, for NumPy or `jax.numpy` as `xp`."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcc.settings import CACHE_CHUNK, MEMORY_CHUNK

from . import sparse
from .types import Array, Library, Matrix, Scalar, issparse

ULP = 2.0**-52
"""The spacing of float64 numbers at 1."""
_ULPS = 4
"""εN counts as a whole number if it is within this many roundings of one."""
_QUICK_COPY = 2**12
"""Arrays of up to this many numbers are quicker to compare as bytes."""


def same_numbers(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether two arrays of the same shape and type are equal. −0 and 0 may count as different."""
    if new is old:
        return True
    return new.tobytes() == old.tobytes() if new.size <= _QUICK_COPY else bool((new == old).all())


def whole_tolerance(epsilon: Array) -> float:
    """The relative distance from a whole number within which εN is read as that number."""
    return _ULPS * float(np.finfo(epsilon.dtype).eps)


def tail_count(xp: Library, epsilon: Array, size: int, shares: Scalar = 1.0) -> Array:
    """The size of the tail, ε · shares · N, where N is `size`.

    A result within `whole_tolerance` of a whole number is rounded to it, so 0.29 · 100 gives 29.
    """
    wide = epsilon.astype(np.float64) if xp is np else epsilon
    count = wide * shares * size
    whole = xp.rint(count)
    snap = xp.abs(count - whole) <= whole_tolerance(epsilon) * count
    if xp is np:
        return np.where(snap, whole, count)
    # The term in brackets is zero, and gives the rounded count the derivative of the unrounded one.
    return xp.where(snap, whole + (count - jax.lax.stop_gradient(count)), count)


def largest_t(radius: Scalar, count: Scalar, limit: Scalar) -> Any:
    """θN/(εN − k), from θN, εN and k. Theorem 1 never needs a larger distance t.

    At most k samples are unsafe, so the theorem holds once the (k + 1)-th nearest is this far.
    """
    return radius / (count - limit)


def t_range(radius: float, count: float, limit: int) -> Float[np.ndarray, " 2"]:
    """The least and the greatest t that Theorem 1 can need: θ/ε and `largest_t`."""
    return largest_t(radius, count, np.array([0, limit])) if radius else np.zeros(2)


def tail_weights(xp: Library, size: int, count: Array) -> Array:
    """The weights with which `size` sorted values count in the sum of the `count` smallest.

    They are ones for the first ⌊count⌋ places, then the fraction that is left, and then zeros.
    """
    place, whole = xp.arange(size), xp.floor(count)
    return xp.where(place < whole, 1, xp.where(place == whole, count - whole, 0))


def quantile_roots(
    xp: Library, ordered: Float[Array, "M n"], counts: Array, radii: Array
) -> Float[Array, "M n"]:
    """Candidates for the η that solves Σ_i weight_i · max(0, ordered_i + η) = radius, in each row.

    Each row of `ordered` is sorted, and the weights are the `tail_weights` of the row's count.
    Candidate j solves the linear equation Σ_{i ≥ j} weight_i · (ordered_i + η) = radius. The sum
    with the clipping is the largest of these linear sums, so its root is the least candidate.
    """
    weights = tail_weights(xp, ordered.shape[1], counts[:, None])
    masses, sums = (xp.cumsum(v[:, ::-1], -1)[:, ::-1] for v in (weights, weights * ordered))
    return xp.where(masses > 0, (radii[:, None] - sums) / xp.where(masses > 0, masses, 1), xp.inf)


def values_at_risk(
    xp: Library, values: Float[Array, "M N"], counts: Array, radii: Array
) -> Float[Array, " M"]:
    """For each row of `values`, b·ξ, the least offset η at which that condition passes Theorem 1.

    `counts` has each row's εN, and `radii` its θN‖b‖*.
    """
    ordered = xp.sort(values, axis=-1)
    first_kept = xp.minimum(xp.floor(counts), values.shape[-1] - 1).astype(int)
    # At θ = 0, η just covers the first sample that may not fail. Adding the radius, which is zero
    # there, gives η its derivative in θ.
    at_zero = radii - xp.take_along_axis(ordered, first_kept[:, None], -1)[:, 0]
    return xp.where(radii > 0, quantile_roots(xp, ordered, counts, radii).min(-1), at_zero)


def dual_order(p: float) -> float:
    """The q for which the q-norm is dual to the p-norm."""
    if p == 1:
        return math.inf
    return 1.0 if p == math.inf else p / (p - 1)


def norms(xp: Library, rows: Array, order: float) -> Array:
    """Norms along the last axis of a vector or a matrix, which may be sparse."""
    if rows.ndim == 1:
        return row_norms(xp, rows[None], rows, order)[0]
    return row_norms(xp, rows, xp.asarray(sparse.stored(rows)), order)


def row_norms(xp: Library, pattern: Array, values: Array, order: float) -> Array:
    """The norm of each row of the matrix that has these `values` on the `pattern`.

    Each row is divided by its largest entry first, so that no power overflows. The derivatives are
    finite at zero.
    """
    if order == 1:
        return sparse.row_sums(xp, pattern, xp.abs(values))
    largest = sparse.row_maxima(xp, pattern, xp.abs(values))
    if order == math.inf:
        return largest
    nonzero = largest > 0
    ratios = values / sparse.along_rows(pattern, xp.where(nonzero, largest, 1))
    if order == 2:
        powers = ratios * ratios
    else:
        powers = xp.where(ratios != 0, xp.where(ratios != 0, xp.abs(ratios), 1) ** order, 0)
    return largest * xp.where(nonzero, sparse.row_sums(xp, pattern, powers), 1) ** (1 / order)


def norm_gradients(pattern: Matrix, values: np.ndarray, order: float) -> np.ndarray:
    """For each row g of the matrix with these `values`, a u of dual norm ≤ 1 with u·g = ‖g‖."""
    lengths = sparse.along_rows(pattern, row_norms(np, pattern, values, order))
    ratios = np.abs(values) / np.where(lengths > 0, lengths, 1)
    if order < math.inf:
        return np.sign(values) * ratios ** (order - 1)
    ties = sparse.along_rows(pattern, sparse.row_sums(np, pattern, ratios == 1))
    return np.sign(values) * (ratios == 1) / np.maximum(ties, 1)


def project(directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """`directions @ samples.T`, in chunks that BLAS runs on one thread, unless it is very large.

    Waking BLAS's threads costs more than a modest product, and far more when the cores are busy.
    """
    if issparse(directions):
        return directions @ samples.T
    size, step = len(samples), max(CACHE_CHUNK // directions.size, 16)
    if size <= step or size * directions.size > 16 * MEMORY_CHUNK:
        return directions @ samples.T
    product, whole = np.empty((len(directions), size)), size - size % step
    pieces = product[:, :whole].reshape(len(directions), -1, step).transpose(1, 0, 2)
    chunks = samples[:whole].reshape(-1, step, samples.shape[1]).transpose(0, 2, 1)
    np.matmul(directions, chunks, out=pieces)
    product[:, whole:] = directions @ samples[whole:].T
    return product


def products(xp: Library, pattern: Matrix, values: Array, samples: Array) -> Float[Array, "M N"]:
    """Each direction times each sample, for directions with these `values` on a `pattern`."""
    if xp is np:
        return project(sparse.with_values(pattern, values), samples)
    if not issparse(pattern):
        return values.reshape(pattern.shape) @ samples.T
    terms = values[:, None] * samples.T[sparse.columns_of(pattern)]
    return jax.ops.segment_sum(terms, sparse.owners(pattern), pattern.shape[0])


def largest_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` labels, the largest of 0 and the values that have the label."""
    largest = np.zeros(count)
    np.maximum.at(largest, labels, values)
    return largest


def relative_gap(cost: float, bound: float) -> float:
    """(cost − bound) / |cost|: the largest share of the cost that a better decision could save."""
    if cost <= bound:
        return 0.0
    return (cost - bound) / abs(cost) if 0 < abs(cost) < math.inf else math.inf


def library_of(*arrays: Any) -> Library:
    """`numpy` if all of these are its arrays or scalars, and otherwise `jax.numpy`."""
    return np if all(isinstance(own, np.ndarray | np.generic) for own in arrays) else jax.numpy
