"""The parts of a guess from which row generation starts: tail sizes, subsamples and margins."""

import numpy as np

from jaxcc.numerics import X, smallest_values, spread_indices
from jaxcc.program import Block, Program
from jaxcc.settings import GROWTH, PROBES, QUANTILE_PROBES, Speed

from .separation import Scan

SUBSAMPLE: Speed[int] = 4
"""A guess is the solution on one sample in this many. The value 1 turns guessing off."""
_DEEPEST_FURTHER: Speed[int] = 6
"""The most rows that a violated condition gets in a round, for its own worst samples."""


_SKETCHED_SAMPLES = 100
"""Up to this many samples for each degree of freedom, a sketch is quicker than a subsample."""
_USUAL_EPSILON = 0.1
"""The share of the samples that is assumed to be in the tail if t is not free, as in ALSO-X."""


def _tail_size(block: Block) -> float:
    """Roughly how many samples are neither safe with room to spare nor given up."""
    if block.threshold != "free":
        usual = _USUAL_EPSILON * len(block.samples)
        return max(usual, block.counts[0] * (block.threshold != "zero"))
    given_up = 0 if block.slopes is None else np.count_nonzero(block.slopes == 0)
    return float(block.counts[block.uncertain[: len(block.counts)].argmax()]) - given_up


def _long_tail(block: Block) -> float:
    """The largest tail in which each sample can still get a row of its own."""
    return block.conditions.long_tail(block.groups)


def is_long(block: Block, dense: bool = False) -> bool:
    """Whether the tail is too long for each of its samples to get a row.

    For a `dense` solver, whose rounds are dear, it says whether the samples are too many for that.
    """
    if dense:
        return (
            block.groups > 0
            and len(block.samples) * len(block.w) ** 2 > 3 * block.conditions.freedom
        )
    return block.groups > 0 and _tail_size(block) > _long_tail(block)


def depth_by_condition(block: Block) -> int:
    """How many rows a violated condition gets in a round, beside those of the violated items.

    A violated item gets only one row a round, for its highest piece. That takes too many rounds in
    a joint block with far more conditions than samples in its tail. Other blocks get zero.
    """
    tail = max(int(_tail_size(block)), 0) + 1
    wide = block.kind == "joint" and len(block.w) >= GROWTH * tail
    return min(tail, _DEEPEST_FURTHER) if wide else 0


def subsampled(block: Block, thinning: int, dense: bool = False) -> Block:
    """The block on one sample in `thinning`, or the block itself if its tail is short already.

    Samples that are given up, with a slope of zero, are left out and taken off the tail's count.
    The premium rises so that counts × premium, which is θN, shrinks only by the thinning.
    """
    if not block.groups or thinning == 1 or _tail_size(block) < 2 * _long_tail(block):
        return block
    size = len(block.samples)
    if dense and size < _SKETCHED_SAMPLES * max(block.conditions.freedom, 2 * PROBES):
        return block
    kept = np.arange(size) if block.slopes is None else np.flatnonzero(block.slopes)
    counts = block.counts - (size - len(kept))
    if counts.min() <= 0:
        return block
    chosen = kept[spread_indices(len(kept), max(len(kept) // thinning, 1))]
    return block._replace(
        samples=block.samples.take(chosen, 0),
        slopes=None if block.slopes is None else block.slopes[chosen],
        counts=np.maximum(counts * len(chosen) / len(kept), 1),
        premium=block.premium * block.counts / counts,
    )


def scan_at(program: Program, block: Block, products: np.ndarray | None, x: X | None) -> Scan:
    """A scan of the block's margins at the guess x.

    Without a guess, a block with `A` is scanned at the point nearest to zero within the bounds. For
    a block without `A`, y is chosen so that each condition fails on an equal share of the tail.
    """
    start = np.clip(0, program.lower, program.upper) if x is None else x
    scan = Scan(block, products, block.conditions.lift(block.w, start, np.zeros(block.groups)))
    if x is not None or block.conditions.lifted:
        return scan
    scan = scan._replace(point=scan.point._replace(y=np.zeros(len(block.w))))
    values = scan.margins(spread_indices(len(block.samples), QUANTILE_PROBES))
    share = max(_tail_size(block), 0) / len(block.samples) / block.uncertain.sum()
    rank = min(int(share * values.shape[1]), values.shape[1] - 1)
    return scan._replace(point=scan.point._replace(y=-smallest_values(values, rank + 1)[:, -1]))
