"""Choosing among the entries of long rows, which is most of the engine's work on the samples."""

import numpy as np
from jaxtyping import Float, Int

from .heuristics import HEURISTICS
from .threads import parallel_map

_GOLDEN_RATIO = 0.6180339887498949


def smallest(values: Float[np.ndarray, "m n"], count: int) -> Int[np.ndarray, "m count"]:
    """The places of each row's `count` smallest values, in increasing order of value."""
    rows = np.arange(len(values))[:, None]
    if count == 1:
        return values.argmin(1)[:, None]
    if values.size >= HEURISTICS.shortlist_from and values.shape[1] >= 8 * count:
        kept = np.flatnonzero(~(values > _cuts(values, count)))
        owners, places = np.divmod(kept, values.shape[1])
        slots = np.arange(len(owners)) - np.searchsorted(owners, rows[:, 0])[owners]
        shortlist = np.full((len(values), slots.max() + 1), np.inf)
        origins = np.zeros(shortlist.shape, int)
        shortlist[owners, slots] = np.fmin(values[owners, places], np.finfo(float).max)
        origins[owners, slots] = places
        return origins[rows, np.argsort(shortlist, axis=1)[:, :count]]
    near = np.argpartition(values, count - 1, axis=1)[:, :count]
    return near[rows, np.argsort(values[rows, near], axis=1)]


def smallest_values(values: Float[np.ndarray, "m n"], count: int) -> Float[np.ndarray, "m count"]:
    """Each row's `count` smallest values in order, which is quicker than finding their places."""
    if values.shape[1] < max(8 * count, HEURISTICS.long_row):
        return np.take_along_axis(values, smallest(values, count), 1)

    def of_row(row: np.ndarray) -> np.ndarray:
        return np.sort(row.compress(~(row > _cuts(row[None], count)[0])))[:count]

    return np.array(parallel_map(of_row, values, values.size > HEURISTICS.threads_from))


def _cuts(values: Float[np.ndarray, "m n"], count: int) -> Float[np.ndarray, "m 1"]:
    """For each row, a value that `count` entries or a few more do not exceed."""
    # A partition costs 30 times a minimum, so it runs on the minima of disjoint sets of places.
    sets, (height, width) = 2 * count, values.shape
    minima = values[:, : width - width % sets].reshape(height, -1, sets).min(1)
    return np.partition(minima, count - 1, axis=1)[:, count - 1, None]


def spread_indices(size: int, count: int) -> Int[np.ndarray, " count"]:
    """One index from each of `count` equal stretches, jittered because data may be periodic."""
    if count >= size:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    jitter = np.arange(count) ** 2 * _GOLDEN_RATIO % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(int)


def ranks_within(
    labels: Int[np.ndarray, " n"], keys: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """The place of each entry among those with its label, by increasing key."""
    order = np.lexsort((keys, labels))
    ordered, ranks = labels[order], np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return ranks


def label_equal(*keys: np.ndarray) -> Int[np.ndarray, " n"]:
    """Labels from 0, equal where all the keys are."""
    order = np.lexsort(keys)
    starts = np.zeros(len(order), bool)
    for key in keys:
        starts[1:] |= key[order[1:]] != key[order[:-1]]
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(starts)
    return labels
