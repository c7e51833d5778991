"""Where a solve starts from when it has nothing better."""

import numpy as np

from jaxcc.engine.formulation.program import Block, Program
from jaxcc.engine.formulation.units import spread_indices
from jaxcc.support.arithmetic import affine_margins
from jaxcc.support.ranking import smallest

from .separation import Scanner

_THINNING = 4


def _tail_size(block: Block) -> float:
    """Roughly how many samples are neither safe with room to spare nor given up."""
    if block.threshold != "free":
        return max(0.1 * len(block.samples), block.counts[0] * (block.threshold != "zero"))
    given_up = 0 if block.slopes is None else np.count_nonzero(block.slopes == 0)
    return float(block.counts[block.uncertain[: len(block.counts)].argmax()]) - given_up


def _freedom(block: Block) -> float:
    """In how many directions a group's margins can move."""
    return min(block.b.size / block.groups, block.a.shape[1])


def is_long(block: Block) -> bool:
    """Whether the tail is too long to open whole."""
    if not block.groups:
        return False
    if block.A is None:
        return _tail_size(block) > max(4 * len(block.b0), 60)
    return _tail_size(block) > max(_freedom(block), 20)


def thinned(block: Block) -> Block:
    """The block on a subsample, or itself if it is small enough to start from nothing."""
    size = len(block.samples)
    if not block.groups:
        return block
    if block.A is None:
        if _tail_size(block) < max(8 * len(block.b0), 200):
            return block
    elif _tail_size(block) < 2 * max(_freedom(block), 12):
        return block
    kept = np.arange(size) if block.slopes is None else np.flatnonzero(block.slopes)
    counts = block.counts - (size - len(kept))
    if counts.min() <= 0:
        return block
    chosen = kept[spread_indices(len(kept), max(len(kept) // _THINNING, 1))]
    return block._replace(
        samples=block.samples[chosen],
        slopes=None if block.slopes is None else block.slopes[chosen],
        counts=np.maximum(counts * len(chosen) / len(kept), 1),
        premium=block.premium * block.counts / counts,
    )


def lifted(
    scanner: Scanner, program: Program, x: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """y and g at the guess x. Without one, the conditions share the tail equally."""
    block = scanner.block
    if block.A is None and x is None:
        probes = spread_indices(len(block.samples), 4096)
        values = scanner.margins(np.zeros(len(block.b0)), None, probes)
        share = max(_tail_size(block), 0) / len(block.samples) / block.uncertain.sum()
        rank = min(int(share * len(probes)), len(probes) - 1)
        return -values[np.arange(len(values)), smallest(values, rank + 1)[:, rank]], None
    x = np.clip(0, program.lower, program.upper) if x is None else x
    directions, offsets = affine_margins(block, x)
    return block.w * offsets, None if block.A is None else block.w[:, None] * directions
