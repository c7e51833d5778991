"""Finds the conditions whose directions have low rank, and restates them in few entries.

Under affine recourse A_m is a sum of a few outer products. The direction g_m = b_m − A_mᵀx then
stays in a small subspace, so that g_m = E_m g'_m for a fixed matrix E_m and a short vector g'_m,
which is affine in x too. Since g_m·ξ = g'_m·(E_mᵀξ), the condition is an ordinary one in the
direction g'_m and the samples E_mᵀξ. At θ > 0, E_m is also chosen so that ‖g'_m‖ = ‖g_m‖.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxcc.numerics import Indices, sparse
from jaxcc.program import Block, Conditions, Entries, entries_of, join
from jaxcc.settings import MEMORY_CHUNK, ROUNDING_ONLY, Speed

_MOST_RANK: Speed[int] = 8
"""A direction that needs more entries than this is left as it is."""
_MOST_HULL_RANK: Speed[int] = 4
"""Convex hulls in more dimensions than this are slow to find, and have few inner points."""


class Factors(NamedTuple):
    """The product expansion @ rows, which equals one condition's matrix [b_m | A_mᵀ].

    Attributes:
        slots: For each of the `rows`, an entry of the direction. The expansion is invertible on
            these entries. In the ∞-norm at θ > 0, the rows are those very entries.
    """

    expansion: Float[np.ndarray, "K r"]
    rows: Float[np.ndarray, "r columns"]
    slots: Indices


class Reduction(NamedTuple):
    """A block's conditions in few entries g', from which the entries g are `expansion @ g'`.

    Attributes:
        conditions, samples: What replaces the block's own. There is a column of samples for each
            entry of g'.
        slots: The `slots` of all the conditions, as indices among the entries of g.
    """

    conditions: Conditions
    samples: Float[np.ndarray, "N few"]
    expansion: csr_array
    slots: Indices


def reduced(block: Block) -> Reduction | None:
    """The block's `Reduction`, or None if that would not halve its entries, or is too large."""
    conditions, priced = block.conditions, bool(block.premium.max() > 0)
    # The other norms add up powers of all the entries, and no shorter vector has the same sum.
    if priced and conditions.order not in (2, np.inf):
        return None
    b, starts = conditions.b, sparse.row_starts(conditions.b)
    expansions, matrices, slots, counts = [], [], [], [0]
    # Models with several periods repeat each condition's matrix, on other entries of x and ξ.
    factorise = functools.cache(functools.partial(_factors, conditions.order if priced else None))
    for start, stop in itertools.pairwise(starts):
        own = sparse.stored(b)[start:stop], entries_of(conditions.A[start:stop])
        expansion, matrix, kept = _restated(*own, factorise)
        expansions.append(expansion.transposed().shifted(counts[-1]).transposed().shifted(start))
        matrices.append(matrix.shifted(counts[-1]))
        slots.append(start + kept)
        counts.append(counts[-1] + len(kept))
    few, room = counts[-1], max(2 * MEMORY_CHUNK, block.samples.size)
    if 2 * few > b.size or few * len(block.samples) > room:
        return None
    expansion = join(expansions).to_scipy(b.size, few).tocsr()
    matrix = join(matrices).to_scipy(few, 1 + conditions.A.shape[1]).tocsr()
    entries, places, factors = entries_of(expansion)
    features = csr_array((factors, (places, sparse.columns_of(b)[entries])), (few, b.shape[1]))
    samples = np.ascontiguousarray((features @ block.samples.T).T)
    if not np.isfinite(samples).all():
        return None
    pattern = csr_array((matrix[:, 0].toarray(), np.arange(few), counts), (b.shape[0], few))
    short = conditions._replace(b=pattern, A=matrix[:, 1:])
    return Reduction(short, samples, expansion, np.concatenate(slots))


def direction_basis(conditions: Conditions, entries: slice) -> csr_array:
    """A matrix whose columns, few if possible, span every direction of one condition."""
    b, A = sparse.stored(conditions.b)[entries], entries_of(conditions.A[entries])
    expansion, matrix, slots = _restated(b, A, functools.partial(_factors, None))
    return expansion.to_scipy(len(b), len(slots))[:, np.unique(matrix.rows)]


def _restated(b: np.ndarray, A: Entries, factorise: Callable) -> tuple[Entries, Entries, Indices]:
    """The `Factors` of one condition as sparse entries. They are trivial if its rank is not low."""
    size, most = len(b), min(len(b) // 2, _MOST_RANK)
    own = join([entries_of(b[:, None]), A._replace(columns=A.columns + 1)])
    # Rows that begin in different columns are independent, which rules out most full ranks cheaply.
    leading = A.columns[np.diff(A.rows, prepend=-1) > 0]
    if len(own.rows) and len(set(leading.tolist())) <= most:
        used, places = np.unique(np.append([0], own.columns), return_inverse=True)
        matrix = np.zeros((size, len(used)))
        matrix[own.rows, places[1:]] = own.values
        if found := factorise(matrix.tobytes(), size, most):
            rows, columns, values = entries_of(found.rows)
            return entries_of(found.expansion), Entries(rows, used[columns], values), found.slots
    everyone = np.arange(size)
    return Entries(everyone, everyone, np.ones(size)), own, everyone


def _factors(order: float | None, stored: bytes, size: int, most: int) -> Factors | None:
    """The factors of a matrix with `size` rows, which keep the norm of this `order`, if any."""
    found = _eliminated(matrix := np.frombuffer(stored).reshape(size, -1), most)
    return found if found is None or order is None else _with_equal_norm(found, matrix, order)


def _eliminated(matrix: Float[np.ndarray, "K columns"], most: int) -> Factors | None:
    """The factors from Gaussian elimination with complete pivoting, if `most` steps are enough.

    Each entry has to be matched up to the rounding of its own terms. So the rank does not depend on
    the units of x or of ξ, and a small term is never taken for noise.
    """
    largest = np.abs(matrix).max(0)
    weights = 1 / np.where(largest > 0, largest, 1)
    # Column 0 is b. It is eliminated last, so that its row is a constant with no entries in x.
    weights[0] *= ROUNDING_ONLY**2
    rest, terms, steps = matrix, np.abs(matrix), list[tuple]()
    while rest.any() and len(steps) < most:
        slot, column = np.unravel_index((np.abs(rest) * weights).argmax(), rest.shape)
        steps.append((rest[:, column] / rest[slot, column], rest[slot], slot))
        product = np.outer(*steps[-1][:2])
        rest, terms = rest - product, terms + np.abs(product)
        rest[np.abs(rest) <= ROUNDING_ONLY / _MOST_RANK * terms] = 0
    if rest.any():
        return None
    columns, rows, slots = map(np.array, zip(*steps, strict=True))
    return Factors(columns.T, rows, slots)


def _with_equal_norm(found: Factors, matrix: np.ndarray, order: float) -> Factors | None:
    """Other factors of `matrix`, whose rows give a vector with the norm of the whole direction.

    In the 2-norm the expansion is made orthonormal. In the ∞-norm the largest entry is a linear
    function's maximum over the points ±expansion[k], so only the vertices of their hull are kept.
    """
    expansion, rows, slots = found
    if order == 2:
        orthonormal, triangle = np.linalg.qr(expansion)
        return Factors(orthonormal, triangle @ rows, slots)
    # With rank one, the pivot is the largest entry at every x.
    if len(slots) == 1:
        return found
    if len(slots) > _MOST_HULL_RANK:
        return None
    from scipy.spatial import ConvexHull

    # Pivoting has left the expansion well conditioned, so the hull is never flat.
    slots = np.unique(ConvexHull(np.vstack([expansion, -expansion])).vertices % len(expansion))
    expansion = expansion @ np.linalg.pinv(expansion[slots])
    expansion[slots] = np.eye(len(slots))
    return Factors(expansion, matrix[slots], slots)
