"""A few typical samples of a block, called probes, from which its centre and units are taken.

A mean over all samples would follow far ones, such as padding, and every tolerance would then be
too wide to resolve the tail. So each far entry of a probe is replaced by a near one.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array, spread_indices
from jaxcc.settings import MEMORY_CHUNK, PROBES, QUANTILE_PROBES, Speed

from .program import Block

FAR_FROM_ZERO: Speed[int] = 25
"""A column of the samples is centred if its median is this many times its range from zero. The
engine also shifts an x that is this many of its units from zero."""


_TAIL_PROBES = 8
"""A subsample needs about this many samples of the tail to show how deep the tail is."""


@np.errstate(all="ignore")
def probes_of(block: Block) -> Float[np.ndarray, "probes K"]:
    """Up to `PROBES` samples from all over the table, with their far entries replaced.

    Which entries are far is judged on a larger subsample, which has enough of the tail.
    """
    samples, epsilon, size = block.samples, float(block.epsilon), len(block.samples)
    most = min(QUANTILE_PROBES, MEMORY_CHUNK // max(block.conditions.b.shape))
    count, chosen = math.ceil(min(_TAIL_PROBES / epsilon, most)), spread_indices(size, PROBES)
    if count + len(chosen) >= size:
        return without_far(block, samples, int(epsilon * size))[chosen]
    # By chance a subsample may have fewer than its share ε of tail samples, so the tail is taken to
    # end at half that rank.
    probes = samples[np.append(chosen, spread_indices(size, count))]
    return without_far(block, probes, int(epsilon * len(probes) / 2))[: len(chosen)]


def without_far(block: Block, samples: np.ndarray, rank: int) -> Float[np.ndarray, "N K"]:
    """The given samples, with each far entry replaced by a near entry of the same column.

    `rank` is the place among these samples at which the tail ends, counted from the worst.
    """
    far = block.conditions.far_entries(samples, rank, block.premium.min())
    if not far.any():
        return samples
    near_counts = (~far).sum(0)
    near_first = np.take_along_axis(samples, np.argsort(far, axis=0, kind="stable"), 0)
    # The far entries of a column take its near entries in rotation.
    turns = np.arange(len(samples))[:, None] % np.maximum(near_counts, 1)
    return np.where(far & (near_counts > 0), np.take_along_axis(near_first, turns, 0), samples)


def centre_of(probes: Float[np.ndarray, "probes K"], premium: float) -> Float[np.ndarray, " K"]:
    """The point to subtract from the samples: each column's median if that is large, or else 0.

    A median is large if its size exceeds `FAR_FROM_ZERO` · (the column's range + `premium`).
    """
    probes = np.sort(probes, axis=0)
    median, spread = probes[len(probes) // 2], probes[-1] - probes[0] + premium
    size = np.abs(median)
    far = (size > FAR_FROM_ZERO * spread) & (size < np.finfo(np.float32).max)
    # The centre is rounded to float32, so that it reaches JAX unchanged with x64 on or off.
    return np.where(far, median, 0).astype(np.float32).astype(float)


def centred(block: Block, centre: Float[Array, " K"]) -> Block:
    """The same block in terms of ξ − centre."""
    conditions = block.conditions.centred(centre)
    return block._replace(samples=block.samples - centre, conditions=conditions)
