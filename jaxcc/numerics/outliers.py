"""Tells the samples near a constraint's tail from far ones, such as padding or the code −9999.

Centres and units have to come from the near samples. A mean over all samples would follow the far
ones, and every tolerance would then be too wide to resolve the tail. Nothing here changes a
program.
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
"""A tail's depth is measured up to at least this rank, since the gap between the two worst samples
can be tiny by chance."""


def tail_edges(
    xp: Library, products: Float[Array, "M N"], rank: Rank
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The edge and the depth of each condition's tail, from its row of products b_m·ξ_i.

    The edge is the sorted row's value at `rank`, or at 1 if `rank` is 0. The depth is the edge
    minus the least value. For a rank below `_STEADY_RANK`, the depth is measured up to that rank
    instead, but is at most `_FAR` times the edge minus the least value.
    """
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
    """The tails' `depths`, capped so that an outlier on the unsafe side cannot inflate them.

    The cap is `_FAR` times the gap between the sorted products at the ranks r and 2r, where r is
    the larger of `rank` and `_STEADY_RANK`. A gap of zero sets no cap.
    """
    ordered, steady = xp.sort(products, axis=1), xp.maximum(rank, _STEADY_RANK)
    low, high = (ordered[:, xp.minimum(own, products.shape[1] - 1)] for own in (steady, 2 * steady))
    return xp.where(high > low, xp.minimum(depths, _FAR * (high - low)), depths)


def is_far_above(
    products: Float[Array, "M N"], edges: Float[Array, " M"], depths: Float[Array, " M"]
) -> Bool[Array, "M N"]:
    """Which products are more than `_FAR` depths above the edge of their condition's tail.

    Such a sample is far on the condition's safe side. `tail_edges` gives the edges and depths.
    """
    return products > (edges + _FAR * depths)[:, None]


def is_huge(xp: Library, samples: Float[Array, "N K"], rank: Rank) -> Bool[Array, "N K"]:
    """Which entries are over `_FAR` times the median size of their column's ordinary entries.

    With `A` the safe side depends on x, so size is all that can mark a sample as far. A column is
    assumed to have more than `rank` ordinary entries that are not zero.
    """
    sizes, last = xp.abs(samples), len(samples) - 1
    ordered, zeros = xp.sort(sizes, axis=0), (sizes == 0).sum(0)

    def at(places: Int[Array, " K"]) -> Float[Array, " K"]:
        return xp.take_along_axis(ordered, xp.minimum(places, last)[None], axis=0)[0]

    # Most entries may be padding, so the median is taken only over the nonzero sizes that are at
    # most `_FAR`² times a small one, which is the nonzero size of this rank.
    small = at(zeros + xp.maximum(rank, 1))
    within_reach = (sizes <= _FAR**2 * small).sum(0)
    return sizes > _FAR * at((zeros + within_reach) // 2)


def is_far_on_safe_side(
    samples: Float[np.ndarray, "N K"], b: Matrix, rank: int, premium: float
) -> Bool[np.ndarray, "N K"]:
    """Which entries put their sample far on the safe side of a condition with the direction b_m.

    An entry is marked if a condition for which its sample is far has a nonzero b_m in its column.
    A tail's depth counts as at least `premium`, θ/ε, since the adversary moves samples that far.
    """
    values = project(b, samples)
    edges, depths = tail_edges(np, values, rank)
    if not is_far_above(values, edges, depths).any():
        return np.zeros(samples.shape, bool)
    above = is_far_above(values, edges, np.maximum(depths, premium * norms(np, b, np.inf)))
    return (abs(b).T @ above.astype(float)).T > 0
