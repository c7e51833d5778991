"""Bonferroni's η: the least offset at which a condition alone passes Theorem 1."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.support import HEURISTICS
from jaxcc.support.arithmetic import norms, project
from jaxcc.support.ranking import smallest, smallest_values, spread_indices
from jaxcc.support.threads import parallel_map

from .program import Block

UNUSED = -1


class QuantileBasis(NamedTuple):
    """The samples that η is linear in.

    Attributes:
        members: The safe samples among each condition's ⌊ε_m N⌋ worst. The ε_m add up to less
            than 1, so N places hold them all.
        owners: The condition of each member, or `UNUSED`.
        boundary: The next sample, which counts with the fraction that is left.
        whole: ⌊ε_m N⌋.
    """

    members: Int[np.ndarray, " N"]
    owners: Int[np.ndarray, " N"]
    boundary: Int[np.ndarray, " M"]
    whole: Int[np.ndarray, " M"]


class Worst(NamedTuple):
    """For each condition, the least values of b_m·ξ in order, and the samples that have them."""

    values: Float[np.ndarray, "M depth"]
    samples: Int[np.ndarray, "M depth"]


def _products(block: Block) -> Iterator[Float[np.ndarray, "m N"]]:
    step = max(HEURISTICS.memory_chunk // len(block.samples), 1)
    for start in range(0, len(block.b0), step):
        yield project(block.b[start : start + step], block.samples)


def worst_samples(block: Block, depth: int) -> Worst:
    parts = []
    for products in _products(block):
        places = smallest(products, depth)
        parts.append((np.take_along_axis(products, places, 1), places))
    return Worst(*map(np.concatenate, zip(*parts, strict=True)))


def _worst_values(block: Block, depth: int) -> Float[np.ndarray, "M depth"]:
    """With many samples, only the products under a cut from a subsample are ever kept."""
    size, count = len(block.samples), len(block.b0)
    if size >= HEURISTICS.screen_from and 2 * depth < size:
        probes = block.samples.take(spread_indices(size, HEURISTICS.cut_probes), 0)
        rank = depth * len(probes) / size
        rank = min(int(rank + 4 * np.sqrt(rank)) + 4, len(probes) - 1)
        cuts = np.partition(project(block.b, probes), rank, axis=1)[:, rank, None]
        step, many = max(HEURISTICS.cache_chunk // count, 1), count * size > HEURISTICS.threads_from

        def below(start: int) -> list[np.ndarray]:
            products = project(block.b, block.samples[start : start + step])
            kept = np.flatnonzero(products <= cuts)
            edges = np.searchsorted(kept, np.arange(1, count) * products.shape[1])
            return np.split(products.take(kept), edges)

        def worst(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            return np.sort(np.concatenate(parts))[:depth]

        chunks = parallel_map(below, range(0, size, step), many)
        rows = parallel_map(worst, zip(*chunks, strict=True), many)
        if all(len(row) == depth for row in rows):
            return np.array(rows)
    return np.concatenate([smallest_values(products, depth) for products in _products(block)])


class Floors(NamedTuple):
    """η, which is 0 for a condition with no uncertainty, and the ranks that it is linear in."""

    values: Float[np.ndarray, " M"]
    unsafe: Int[np.ndarray, " M"]
    whole: Int[np.ndarray, " M"]


def _roots(values: Float[np.ndarray, "m depth"], counts: np.ndarray, radii: np.ndarray) -> tuple:
    """η for some conditions, and how many samples each leaves unsafe."""
    # The sum of clipped margins is the largest of the sums that leave out the j worst samples,
    # so its root is the smallest of their roots.
    masses = counts[:, None] - np.arange(values.shape[1])
    sums = np.cumsum((np.clip(masses, 0, 1) * values)[:, ::-1], axis=1)[:, ::-1]
    roots = np.full(values.shape, np.inf)
    np.divide(radii[:, None] - sums, masses, out=roots, where=masses > 0)
    return roots.min(1), roots.argmin(1)


class WorstSamples:
    """A cache of each condition's worst samples in order, so that new shares of ε cost little."""

    def __init__(self) -> None:
        self._values, self._indices = np.zeros((0, 0)), np.zeros((0, 0), int)

    def floors(self, block: Block) -> Floors:
        whole = np.minimum(block.counts.astype(int), len(block.samples) - 1) * block.uncertain
        depth = whole.max() + 1
        if depth > self._values.shape[1]:
            self._sort(block, min((2 if self._values.size else 1) * depth, len(block.samples)))
        values = self._values[:, :depth]
        if block.premium[0] == 0:
            return Floors(-values[np.arange(len(values)), whole], whole, whole)
        radii = block.counts * block.premium * norms(np, block.b, block.order)
        step = max(HEURISTICS.cache_chunk // depth, 1)
        parts = (slice(start, start + step) for start in range(0, len(values), step))
        found = (_roots(values[part], block.counts[part], radii[part]) for part in parts)
        roots, unsafe = map(np.concatenate, zip(*found, strict=True))
        return Floors(np.where(block.uncertain, roots, 0), unsafe, whole)

    def basis(self, block: Block) -> QuantileBasis:
        _, unsafe, whole = self.floors(block)
        if self._indices.shape != self._values.shape:
            self._indices = worst_samples(block, self._values.shape[1]).samples
        ranks = np.arange(self._values.shape[1])
        owners, places = ((ranks >= unsafe[:, None]) & (ranks < whole[:, None])).nonzero()
        members, their_owners = listed = np.full((2, len(block.samples)), UNUSED, np.int32)
        listed[:, : len(owners)] = self._indices[owners, places], owners
        boundary = self._indices[np.arange(len(whole)), whole]
        return QuantileBasis(members, their_owners, boundary, whole)

    def _sort(self, block: Block, depth: int) -> None:
        """Derivatives need the samples' places too, which cost little more in a short tail."""
        if depth * len(block.b0) > len(block.samples):
            self._values = _worst_values(block, depth)
        else:
            self._values, self._indices = worst_samples(block, depth)
