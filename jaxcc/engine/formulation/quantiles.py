"""Bonferroni's η: the least offset at which a condition alone passes Theorem 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.support.arithmetic import norms, project
from jaxcc.support.ranking import smallest, smallest_values

from .program import Block

_CHUNK = 2**24


class Tails(NamedTuple):
    """The samples that η is linear in.

    Attributes:
        members: The safe samples among the ⌊ε_m N⌋ worst.
        boundary: The next sample, which counts with the fraction that is left.
        whole: ⌊ε_m N⌋.
    """

    members: Bool[np.ndarray, "M N"]
    boundary: Int[np.ndarray, " M"]
    whole: Int[np.ndarray, " M"]


def _by_condition(choose: Callable, block: Block, depth: int) -> np.ndarray:
    step = max(_CHUNK // len(block.samples), 1)
    chunks = (block.b[start : start + step] for start in range(0, len(block.b), step))
    return np.concatenate([choose(project(b, block.samples), depth) for b in chunks])


def worst_samples(block: Block, depth: int) -> Int[np.ndarray, "M depth"]:
    """For each condition, the samples with the least b_m·ξ, in order."""
    return _by_condition(smallest, block, depth)


def worst_values(block: Block, depth: int) -> Float[np.ndarray, "M depth"]:
    return _by_condition(smallest_values, block, depth)


class Quantiles:
    """Keeps each condition's worst samples in order, so that new shares of ε cost little."""

    def __init__(self) -> None:
        self.values, self.indices = np.zeros((0, 0)), np.zeros((0, 0), int)

    def floors(self, block: Block) -> Float[np.ndarray, " M"]:
        size = len(block.samples)
        self.whole = np.minimum(block.counts.astype(int), size - 1)
        depth = self.whole[block.uncertain].max(initial=0) + 1
        self.whole = np.minimum(self.whole, depth - 1)
        if depth > self.values.shape[1]:
            room = 2 if self.values.size else 1
            self._sort(block, min(room * depth, size))
        values = self.values[:, :depth]
        if block.premium[0] == 0:
            self.unsafe = self.whole
            return -values[np.arange(len(values)), self.whole]
        # The sum of clipped margins is the largest of the sums that leave out the j worst
        # samples, so its root is the smallest of their roots.
        masses = block.counts[:, None] - np.arange(depth)
        sums = np.cumsum((np.clip(masses, 0, 1) * values)[:, ::-1], axis=1)[:, ::-1]
        budgets = block.counts * block.premium * norms(np, block.b, block.order)
        roots = np.full(values.shape, np.inf)
        np.divide(budgets[:, None] - sums, masses, out=roots, where=masses > 0)
        self.unsafe = roots.argmin(1)
        return roots.min(1)

    def _sort(self, block: Block, depth: int) -> None:
        """Derivatives need the samples' places too, which cost little more in a short tail."""
        if depth * len(block.b) > len(block.samples):
            self.values = worst_values(block, depth)
        else:
            self.indices = worst_samples(block, depth)
            self.values = np.einsum("mnk,mk->mn", block.samples[self.indices], block.b)

    def tails(self, block: Block) -> Tails:
        if self.indices.shape != self.values.shape:
            self.indices = worst_samples(block, self.values.shape[1])
        places = np.arange(self.values.shape[1])
        inside = (places >= self.unsafe[:, None]) & (places < self.whole[:, None])
        members = np.zeros((len(block.b), len(block.samples)), bool)
        np.put_along_axis(members, self.indices, inside, 1)
        return Tails(members, self.indices[np.arange(len(members)), self.whole], self.whole)
