"""Choosing among the entries of long rows, which is most of the engine's work on the samples."""

import numpy as np
from jaxtyping import Float, Int

from .types import Indices

_GOLDEN_RATIO = 0.6180339887498949


def smallest(values: Float[np.ndarray, "m n"], count: int) -> Int[np.ndarray, "m count"]:
    """The places of each row's `count` smallest values, in increasing order of value."""
    if count == 1:
        return values.argmin(1)[:, None]
    rows, near = np.arange(len(values))[:, None], np.argpartition(values, count - 1, axis=1)
    return near[rows, np.argsort(values[rows, near[:, :count]], axis=1)]


def smallest_values(values: Float[np.ndarray, "m n"], count: int) -> Float[np.ndarray, "m count"]:
    """Each row's `count` smallest values in order, which is quicker than finding their places."""
    return np.sort(np.partition(values, count - 1, axis=1)[:, :count], axis=1)


def spread_indices(size: int, count: int) -> Int[np.ndarray, " count"]:
    """One index from each of `count` equal stretches of range(size).

    The place within a stretch varies by a fixed rule, because the data may be periodic.
    """
    if count >= size:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    jitter = np.arange(count) ** 2 * _GOLDEN_RATIO % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(int)


def ranks_within(labels: Indices, keys: Float[np.ndarray, " n"]) -> Indices:
    """The place of each entry among those with its label, by increasing key."""
    order = np.lexsort((keys, labels))
    ordered, ranks = labels[order], np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return ranks


def label_equal(*keys: np.ndarray) -> Indices:
    """A label from 0 for each entry. Two entries share a label if they agree in all the `keys`."""
    order = np.lexsort(keys)
    starts = np.zeros(len(order), bool)
    for key in keys:
        starts[1:] |= key[order[1:]] != key[order[:-1]]
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(starts)
    return labels
