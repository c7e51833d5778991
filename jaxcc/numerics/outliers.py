"""Tells the samples near a constraint's tail from far ones, such as padding or the code −9999.

Centres and units have to come from the near samples. A mean over all of them would follow the far
ones, and every tolerance would then be too wide to see the tail. Nothing here changes a program.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .arithmetic import norms, project
from .types import Array, Library, Matrix

Rank = Int[Array, ""] | int
"""A place among the sorted samples, counted from the worst."""
_FAR = 30
"""A sample is far if it lies this many times further out than the near ones."""
_STEADY_RANK = 3
"""The gap between the two worst samples can be tiny by chance. That up to this rank is not."""


def tail_edges(
    xp: Library, products: Float[Array, "M N"], rank: Rank
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """For each row of b·ξ, its value of this rank, and how far the least value is below that."""
    ordered, last = xp.sort(products, axis=1), products.shape[1] - 1
    edge, steady = (ordered[:, xp.minimum(xp.maximum(rank, k), last)] for k in (1, _STEADY_RANK))
    least = ordered[:, 0]
    return edge, xp.minimum(steady - least, _FAR * (edge - least))


def inner_depths(
    xp: Library,
    products: Float[Array, "M N"],
    rank: Rank,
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


def is_huge(xp: Library, samples: Float[Array, "N K"], rank: Rank) -> Bool[Array, "N K"]:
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


def is_far_on_safe_side(
    samples: Float[np.ndarray, "N K"], b: Matrix, rank: int, premium: float
) -> Bool[np.ndarray, "N K"]:
    """Which entries put their sample far on the safe side of a condition with the direction b_m.

    A tail counts as at least `premium`, θ/ε, deep, since the adversary moves samples that far.
    """
    values = project(b, samples)
    edges, depths = tail_edges(np, values, rank)
    if not is_far_above(values, edges, depths).any():
        return np.zeros(samples.shape, bool)
    above = is_far_above(values, edges, np.maximum(depths, premium * norms(np, b, np.inf)))
    return (abs(b).T @ above.astype(float)).T > 0
