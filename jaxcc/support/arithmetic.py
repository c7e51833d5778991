"""Arithmetic that the closed forms and the engine share, for NumPy or `jax.numpy` as `xp`."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from . import HEURISTICS, Array

_ULPS = 4


def whole_tolerance(epsilon: Array) -> float:
    """How near to a whole number εN must be, relatively, to be that number."""
    return _ULPS * float(np.finfo(epsilon.dtype).eps)


def tail_count(xp: ModuleType, epsilon: Array, size: int, shares: Array = 1.0) -> Array:
    """εN, or `shares` of it, with 0.29 · 100 read as 29."""
    wide = epsilon.astype(np.float64) if xp is np else epsilon
    count = wide * shares * size
    whole = xp.round(count)
    snap = xp.abs(count - whole) <= whole_tolerance(epsilon) * count
    if xp is np:
        return np.where(snap, whole, count)
    from jax.lax import stop_gradient

    return xp.where(snap, whole + (count - stop_gradient(count)), count)


def dual_order(p: float) -> float:
    """The q for which the q-norm is dual to the p-norm."""
    if p == 1:
        return math.inf
    return 1.0 if p == math.inf else p / (p - 1)


def norms(xp: ModuleType, rows: Array, order: float) -> Array:
    """Norms along the last axis, free of overflow and with finite derivatives at zero."""
    size = xp.abs(rows)
    if order == 1:
        return size.sum(-1)
    largest = size.max(-1)
    if order == math.inf:
        return largest
    nonzero = largest > 0
    ratios = rows / xp.where(nonzero, largest, 1)[..., None]
    if order == 2:
        powers = ratios * ratios
    else:
        powers = xp.where(ratios != 0, xp.where(ratios != 0, xp.abs(ratios), 1) ** order, 0)
    return largest * xp.where(nonzero, powers.sum(-1), 1) ** (1 / order)


def uncertain_conditions(b: Array, A: Array | None) -> Array:
    """Which conditions depend on ξ. The others belong to the polyhedron."""
    uncertain = (b != 0).any(-1)
    return uncertain if A is None else uncertain | (A != 0).any((-2, -1))


def project(directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """`directions @ samples.T`, in pieces that BLAS runs on one thread unless there is much to do.

    Waking its threads costs more than a modest product, and far more when the cores are busy.
    """
    size, step = len(samples), max(HEURISTICS.cache_chunk // directions.size, 16)
    if size <= step or size * directions.size > 16 * HEURISTICS.memory_chunk:
        return directions @ samples.T
    product, whole = np.empty((len(directions), size)), size - size % step
    pieces = product[:, :whole].reshape(len(directions), -1, step).transpose(1, 0, 2)
    chunks = samples[:whole].reshape(-1, step, samples.shape[1]).transpose(0, 2, 1)
    np.matmul(directions, chunks, out=pieces)
    product[:, whole:] = directions @ samples[whole:].T
    return product


def affine_margins(chance: Any, x: Array) -> tuple[Array, Array]:
    """The directions (M, K) and offsets (M,) for which the margins are `directions·ξ + offsets`."""
    directions = chance.b if chance.A is None else chance.b - x @ chance.A
    return directions, chance.b0 if chance.a is None else chance.b0 - chance.a @ x
