"""Arithmetic that the closed forms and the engine share, for NumPy or `jax.numpy` as `xp`."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import issparse

from . import HEURISTICS, Array, sparse

_ULPS = 4
_QUICK_COPY = 2**12
"""So many numbers are quicker to compare as bytes."""


def same_numbers(new: np.ndarray, old: np.ndarray) -> bool:
    """For arrays of one shape and type. It may tell −0 from 0."""
    if new is old:
        return True
    return new.tobytes() == old.tobytes() if new.size <= _QUICK_COPY else bool((new == old).all())


def whole_tolerance(epsilon: Array) -> float:
    """How near to a whole number εN must be, relatively, to be that number."""
    return _ULPS * float(np.finfo(epsilon.dtype).eps)


def tail_count(xp: ModuleType, epsilon: Array, size: int, shares: Array = 1.0) -> Array:
    """εN, or `shares` of it, with 0.29 · 100 read as 29."""
    wide = epsilon.astype(np.float64) if xp is np else epsilon
    count = wide * shares * size
    whole = xp.rint(count)
    snap = xp.abs(count - whole) <= whole_tolerance(epsilon) * count
    if xp is np:
        return np.where(snap, whole, count)
    from jax.lax import stop_gradient

    return xp.where(snap, whole + (count - stop_gradient(count)), count)


def tail_weights(xp: ModuleType, size: int, count: Array) -> Array:
    """Ones for the first ⌊count⌋ places, then the fraction, then zeros."""
    place, whole = xp.arange(size), xp.floor(count)
    return xp.where(place < whole, 1, xp.where(place == whole, count - whole, 0))


def values_at_risk(xp: ModuleType, products: Array, counts: Array, radii: Array) -> Array:
    """For each row of b·ξ, the least η at which its `counts` least clipped margins sum to its
    radius, which is θN‖b‖*."""
    ordered, size = xp.sort(products, axis=-1), products.shape[-1]
    # The sum of clipped margins is the largest of the sums that leave out the j worst samples,
    # so its root is the smallest of their roots.
    weights = tail_weights(xp, size, counts[:, None])
    masses, sums = (xp.cumsum(v[:, ::-1], -1)[:, ::-1] for v in (weights, weights * ordered))
    roots = (radii[:, None] - sums) / xp.where(masses > 0, masses, 1)
    positive = xp.where(masses > 0, roots, xp.inf).min(-1)
    first_kept = xp.minimum(xp.floor(counts), size - 1).astype(int)
    # The radii are zero where this is used. They are added for the derivative in θ.
    at_zero = radii - xp.take_along_axis(ordered, first_kept[:, None], -1)[:, 0]
    return xp.where(radii > 0, positive, at_zero)


def dual_order(p: float) -> float:
    """The q for which the q-norm is dual to the p-norm."""
    if p == 1:
        return math.inf
    return 1.0 if p == math.inf else p / (p - 1)


def norms(xp: ModuleType, rows: Array, order: float) -> Array:
    """Norms along the last axis of a vector or a matrix, which may be sparse."""
    if rows.ndim == 1:
        return row_norms(xp, rows[None], rows, order)[0]
    return row_norms(xp, rows, xp.asarray(sparse.stored(rows)), order)


def row_norms(xp: ModuleType, pattern: Array, values: Array, order: float) -> Array:
    """Free of overflow, and with finite derivatives at zero."""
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


def uncertain_conditions(b: Array, A: Array | None) -> Array:
    """Which conditions depend on ξ. The others belong to the polyhedron."""
    uncertain = sparse.row_counts(b) > 0 if issparse(b) else (b != 0).any(-1)
    return uncertain if A is None else uncertain | moving_conditions(A)


def moving_conditions(A: Array) -> Array:
    """Which conditions have a direction that depends on x."""
    if issparse(A):
        return np.bincount(A.coords[0], minlength=A.shape[0]) > 0
    return (A != 0).any((-2, -1))


def project(directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """`directions @ samples.T`, in pieces that BLAS runs on one thread unless there is much to do.

    Waking its threads costs more than a modest product, and far more when the cores are busy.
    """
    if issparse(directions):
        return directions @ samples.T
    size, step = len(samples), max(HEURISTICS.cache_chunk // directions.size, 16)
    if size <= step or size * directions.size > 16 * HEURISTICS.memory_chunk:
        return directions @ samples.T
    product, whole = np.empty((len(directions), size)), size - size % step
    pieces = product[:, :whole].reshape(len(directions), -1, step).transpose(1, 0, 2)
    chunks = samples[:whole].reshape(-1, step, samples.shape[1]).transpose(0, 2, 1)
    np.matmul(directions, chunks, out=pieces)
    product[:, whole:] = directions @ samples[whole:].T
    return product


def affine_margins(given: Any, x: np.ndarray) -> tuple[Array, np.ndarray]:
    """The directions (M, K) and offsets (M,) for which the margins are `directions·ξ + offsets`.

    `given` is a chance constraint, or a block of the engine. The directions may be sparse.
    """
    b, A, offsets = given.b, given.A, given.b0 - given.a @ x
    if A is None:
        return b, offsets
    if A.ndim == 3 and not issparse(A):
        return sparse.dense(b) - x @ A, offsets
    b, A = sparse.by_direction(b, A) if A.ndim == 3 else (b, A)
    return sparse.with_values(b, sparse.stored(b) - A @ x), offsets


def relative_gap(cost: float, bound: float) -> float:
    """(cost − bound) / |cost|: the most that a better decision could save."""
    if cost <= bound:
        return 0.0
    return (cost - bound) / abs(cost) if 0 < abs(cost) < math.inf else math.inf
