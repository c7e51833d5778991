"""Tells the samples near a constraint's tail from far ones, such as padding or the code −9999.

Centres and units have to come from the near samples. A mean over all of them would follow the far
ones, and every tolerance would then be too wide to see the tail. Nothing here changes a program.
"""

import math
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float, Int

from . import HEURISTICS, Array
from .arithmetic import norms, project
from .ranking import spread_indices

_FAR = 30
"""A sample is far if it lies this many times further out than the near ones."""
_STEADY_RANK = 3
"""The gap between the two worst samples can be tiny by chance. That up to this rank is not."""
_TAIL_PROBES = 8
"""A subsample needs about this many samples of the tail to show how deep that is."""


def tail_edges(
    xp: ModuleType, products: Float[Array, "M N"], rank: Int[Array, ""] | int
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """For each row of b·ξ, its value of this rank, and how far the least value is below that."""
    ordered, last = xp.sort(products, axis=1), products.shape[1] - 1
    least, edge, steady = (
        ordered[:, xp.minimum(xp.maximum(own, lowest), last)]
        for own, lowest in ((0, 0), (rank, 1), (rank, _STEADY_RANK))
    )
    return edge, xp.minimum(steady - least, _FAR * (edge - least))


def inner_depths(
    xp: ModuleType,
    products: Float[Array, "M N"],
    rank: Int[Array, ""] | int,
    depths: Float[Array, " M"],
) -> Float[Array, " M"]:
    """The tails' depths, cut down where an unsafe outlier dwarfs the gaps just above the tail."""
    ordered, steady = xp.sort(products, axis=1), xp.maximum(rank, _STEADY_RANK)
    low, high = (ordered[:, xp.minimum(own, products.shape[1] - 1)] for own in (steady, 2 * steady))
    return xp.where(high > low, xp.minimum(depths, _FAR * (high - low)), depths)


def is_far_above(
    products: Float[Array, "M N"], edges: Float[Array, " M"], depths: Float[Array, " M"]
) -> Bool[Array, "M N"]:
    """Which samples are far on each condition's safe side, given its `tail_edges`."""
    return products > (edges + _FAR * depths)[:, None]


def is_huge(
    xp: ModuleType, samples: Float[Array, "N K"], rank: Int[Array, ""] | int
) -> Bool[Array, "N K"]:
    """Which entries dwarf the others in their column, of which there must be more than `rank`.

    With `A` the safe side depends on x, so size is all that can mark a sample as far.
    """
    sizes, last = xp.abs(samples), len(samples) - 1
    ordered, zeros = xp.sort(sizes, axis=0), (sizes == 0).sum(0)

    def at(places: Int[Array, " K"]) -> Float[Array, " K"]:
        return xp.take_along_axis(ordered, xp.minimum(places, last)[None], axis=0)[0]

    # Most entries may be padding, so the median is taken among those within reach of a small one.
    small = at(zeros + xp.maximum(rank, 1))
    within_reach = (sizes <= _FAR**2 * small).sum(0)
    return sizes > _FAR * at((zeros + within_reach) // 2)


def without_far(
    samples: Float[np.ndarray, "N K"], b: Array | None, rank: int, premium: float
) -> Float[np.ndarray, "N K"]:
    """The samples, with near entries of the same column in place of the far ones.

    Args:
        b: The directions, or None if they depend on x.
        rank: That of the sample at which the tail ends.
        premium: θ/ε. A sample within a few times this distance of the tail is never far.
    """
    if b is None:
        far = is_huge(np, samples, rank)
    else:
        products = project(b, samples)
        edges, depths = tail_edges(np, products, rank)
        above = is_far_above(products, edges, depths)
        if not above.any():
            return samples
        above = is_far_above(products, edges, np.maximum(depths, premium * norms(np, b, np.inf)))
        far = (abs(b).T @ above.astype(float)).T > 0
    near_counts = (~far).sum(0)
    far &= near_counts > 0
    if not far.any():
        return samples
    near_first = np.take_along_axis(samples, np.argsort(far, axis=0, kind="stable"), 0)
    turns = np.arange(len(samples))[:, None] % np.maximum(near_counts, 1)
    return np.where(far, np.take_along_axis(near_first, turns, 0), samples)


@np.errstate(all="ignore")
def typical_samples(
    samples: Float[np.ndarray, "N K"], b: Array | None, epsilon: float, premium: float
) -> Float[np.ndarray, "probes K"]:
    """A few samples from all over the table, `without_far` entries."""
    size, width = len(samples), max(samples.shape[1:] if b is None else b.shape)
    most = min(HEURISTICS.quantile_probes, HEURISTICS.memory_chunk // width)
    count = math.ceil(min(_TAIL_PROBES / epsilon, most))
    chosen = spread_indices(size, HEURISTICS.probes)
    if count + len(chosen) >= size:
        return without_far(samples, b, int(epsilon * size), premium)[chosen]
    # A subsample may have less of the tail than its share, so only half of that is counted on.
    probes = samples[np.append(chosen, spread_indices(size, count))]
    return without_far(probes, b, int(epsilon * len(probes) / 2), premium)[: len(chosen)]
