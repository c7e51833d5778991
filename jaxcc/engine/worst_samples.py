"""Finds each condition's worst samples, and from them the floors of a "quantile" block.

A floor η is the least offset at which one condition alone is safe. The floors are those of
`quantile_floors` in `program/statement.py`, but are found without sorting all the samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.numerics import Matrix, smallest, smallest_values, spread_indices
from jaxcc.numerics.arithmetic import project, quantile_roots
from jaxcc.program import Block
from jaxcc.runtime.threads import parallel_map
from jaxcc.settings import CACHE_CHUNK, MEMORY_CHUNK, QUANTILE_PROBES, THREADS_FROM, Speed

VERY_MANY_SAMPLES: Speed[int] = 200_000
"""With at least this many samples, a subsample is used to rule out those far from the tail."""


UNUSED = -1
"""Marks an empty place in the `members` and `owners` of a `QuantileBasis`."""


class QuantileBasis(NamedTuple):
    """The samples of which each condition's floor η is locally a linear function.

    Attributes:
        members: The safe samples among each condition's ⌊ε_m N⌋ worst. The ε_m add up to less than
            1, so N places hold them all.
        owners: The condition of each member, or `UNUSED`.
        boundary: Each condition's next worst sample, which has the weight ε_m N − ⌊ε_m N⌋.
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


def _products(b: Matrix, samples: np.ndarray) -> Iterator[Float[np.ndarray, "m N"]]:
    """b·ξ for a few conditions at a time, which bounds the memory."""
    step = max(MEMORY_CHUNK // len(samples), 1)
    return (project(b[start : start + step], samples) for start in range(0, b.shape[0], step))


def worst_samples(b: Matrix, samples: Float[np.ndarray, "N K"], depth: int) -> Worst:
    """The `depth` worst samples of each condition, for the fixed directions b."""
    parts = []
    for values in _products(b, samples):
        places = smallest(values, depth)
        parts.append((np.take_along_axis(values, places, 1), places))
    return Worst(*map(np.concatenate, zip(*parts, strict=True)))


def _worst_values(block: Block, depth: int) -> Float[np.ndarray, "M depth"]:
    """Each condition's `depth` least values of b_m·ξ, in order.

    With very many samples, a subsample gives each condition a threshold, and only the values under
    it are kept and sorted. If a threshold proves too low, all the values are searched.
    """
    size, count = len(block.samples), len(block.w)
    if size >= VERY_MANY_SAMPLES and 2 * depth < size:
        probes = block.samples.take(spread_indices(size, 4 * QUANTILE_PROBES), 0)
        rank = depth * len(probes) / size
        # The threshold lies four standard deviations beyond the rank expected in the subsample.
        rank = min(int(rank + 4 * np.sqrt(rank)) + 4, len(probes) - 1)
        cuts = np.partition(project(block.conditions.b, probes), rank, axis=1)[:, rank, None]
        step, many = max(CACHE_CHUNK // count, 1), count * size > THREADS_FROM

        def below(start: int) -> list[np.ndarray]:
            products = project(block.conditions.b, block.samples[start : start + step])
            kept = np.flatnonzero(products <= cuts)
            edges = np.searchsorted(kept, np.arange(1, count) * products.shape[1])
            return np.split(products.take(kept), edges)

        def worst(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            return np.sort(np.concatenate(parts))[:depth]

        chunks = parallel_map(below, range(0, size, step), many)
        rows = parallel_map(worst, zip(*chunks, strict=True), many)
        if all(len(row) == depth for row in rows):
            return np.array(rows)
    some = _products(block.conditions.b, block.samples)
    return np.concatenate([smallest_values(values, depth) for values in some])


class Floors(NamedTuple):
    """The floors of a block, and the ranks of the samples that determine them.

    Attributes:
        values: Each condition's η, which is 0 for a condition with no uncertainty.
        unsafe: How many of the condition's worst samples are unsafe at η.
        whole: ⌊ε_m N⌋, the number of samples that lie wholly in the condition's tail.
    """

    values: Float[np.ndarray, " M"]
    unsafe: Int[np.ndarray, " M"]
    whole: Int[np.ndarray, " M"]


class WorstSamples:
    """A cache of each condition's worst samples in order, so that new shares of ε cost little."""

    def __init__(self) -> None:
        self._values, self._indices = np.zeros((0, 0)), np.zeros((0, 0), int)

    def floors(self, block: Block) -> Floors:
        """Each condition's floor η, at the block's present counts and premium.

        At θ = 0, η makes the margin zero at the first sample that may not fail. Otherwise η solves
        Σ max(0, b_m·ξ_i + η) = θN‖b_m‖*, where the sum is over the ε_m N worst samples.
        """
        whole = np.minimum(block.counts.astype(int), len(block.samples) - 1) * block.uncertain
        depth = whole.max() + 1
        if depth > self._values.shape[1]:
            self._sort(block, min((2 if self._values.size else 1) * depth, len(block.samples)))
        values = self._values[:, :depth]
        if block.premium[0] == 0:
            return Floors(-values[np.arange(len(values)), whole], whole, whole)
        radii = block.radii(np)
        step = max(CACHE_CHUNK // depth, 1)
        parts = (slice(start, start + step) for start in range(0, len(values), step))
        roots = (quantile_roots(np, values[p], block.counts[p], radii[p]) for p in parts)
        found = ((own.min(1), own.argmin(1)) for own in roots)
        etas, unsafe = map(np.concatenate, zip(*found, strict=True))
        return Floors(np.where(block.uncertain, etas, 0), unsafe, whole)

    def basis(self, block: Block) -> QuantileBasis:
        _, unsafe, whole = self.floors(block)
        if self._indices.shape != self._values.shape:
            depth = self._values.shape[1]
            self._indices = worst_samples(block.conditions.b, block.samples, depth).samples
        ranks = np.arange(self._values.shape[1])
        owners, places = ((ranks >= unsafe[:, None]) & (ranks < whole[:, None])).nonzero()
        members, their_owners = listed = np.full((2, len(block.samples)), UNUSED, np.int32)
        listed[:, : len(owners)] = self._indices[owners, places], owners
        boundary = self._indices[np.arange(len(whole)), whole]
        return QuantileBasis(members, their_owners, boundary, whole)

    def _sort(self, block: Block, depth: int) -> None:
        """Caches each condition's `depth` least values of b_m·ξ.

        In a short tail the samples' indices, which derivatives need, cost little more and are
        cached too. Otherwise `basis` finds them when it is called.
        """
        if depth * len(block.w) > len(block.samples):
            self._values = _worst_values(block, depth)
        else:
            self._values, self._indices = worst_samples(block.conditions.b, block.samples, depth)
