"""Makes a risk row's sum over the samples linear, given which linear piece each sample is on.

An item is one sample in one group of conditions, and has the number `group * N + sample`. It adds
to its risk row the largest of its pieces: zero, and t − κ (y_m + w_m direction_m·ξ) for each
condition m. Every item has one piece as its reference. The sum of the reference pieces is one
linear term, called the fold. A pair row compares another piece of an item with its reference.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxcc.numerics import Array, Indices, Library, issparse, sparse
from jaxcc.settings import Speed

from .program import Block
from .statement import Tail
from .terms import Rows, term

_DENSE_SUMS: Speed[int] = 2**14
"""If the number of labels times the number of items is below this, `sums` uses a dense matrix
product, which is then faster than a sparse one."""


ZERO = -1
"""The index of the zero piece. The other pieces have the index of their condition."""
_LARGEST_INT8 = np.iinfo(np.int8).max


def reference_type(block: Block) -> type:
    """The integer type for the indices of pieces. It is narrow, since every item stores one."""
    return np.int8 if len(block.w) <= _LARGEST_INT8 else np.int32


class Fold(NamedTuple):
    """For each condition, three sums over the items whose reference piece is that condition's.

    Attributes:
        number: How many such items there are.
        mass: The sum of their slopes κ.
        moment: The sum of κξ, on b's pattern.
    """

    number: Float[Array, " M"]
    mass: Float[Array, " M"]
    moment: Float[Array, " entries"]


class Means(NamedTuple):
    """The means of κ and of κξ over each of n sets of items.

    The mean of κ is `slopes[i]` for set i, and the mean of κξ is `slopes[i] * table[places[i]]`. So
    single items can use the samples as the table, with no copy.
    """

    slopes: Float[Array, " n"]
    table: Float[Array, "_ K"]
    places: Int[Array, " n"]


class PairRows(NamedTuple):
    """The n rows piece − reference ≤ 0, in a table of equal width.

    Each row has entries for t, and for the y and the g of both pieces. An unused entry is zero.

    Attributes:
        columns, values: The column and the factor of each entry.
        conditions: The condition of the piece and that of the reference, or 0 for a zero piece.
        constants: What each of the two pieces adds to the right-hand side, at a weight w of 1.
    """

    columns: Int[Array, "n width"]
    values: Float[Array, "n width"]
    conditions: Int[Array, "n 2"]
    constants: Float[Array, "n 2"]


def own_means(xp: Library, block: Block, items: Int[Array, " n"]) -> Means:
    """The `Means` in which each of the `items` is a set by itself."""
    indices = items % len(block.samples)
    slopes = xp.ones(len(items)) if block.slopes is None else block.slopes[indices]
    return Means(slopes, block.samples, indices)


def sums(means: Means, labels: Indices, count: int) -> Float[np.ndarray, "count K"]:
    """For each of `count` labels, the sum of the means of κξ over the sets with that label."""
    slopes, table, places = means
    if count * len(labels) < _DENSE_SUMS:
        return ((labels == np.arange(count)[:, None]) * slopes) @ table[places]
    return scipy.sparse.coo_array((slopes, (labels, places)), (count, len(table))) @ table


def fold(block: Block, reference: Int[np.ndarray, "G N"]) -> Fold:
    """The `Fold` of the given reference pieces, in NumPy.

    It skips the items on the zero piece, which are the great majority.
    """
    items, count, b = (reference.ravel() != ZERO).nonzero()[0], len(block.w), block.conditions.b
    labels, means = reference.ravel()[items].astype(np.intp), own_means(np, block, items)
    if issparse(b):
        entries, factors = sparse.window(np, b, labels[:, None], means.table, means.places)
        terms = factors * means.slopes[:, None, None]
        moment = np.bincount(entries.ravel(), terms.ravel(), b.size)
    else:
        moment = sums(means, labels, count).ravel()
    return Fold(np.bincount(labels, None, count), np.bincount(labels, means.slopes, count), moment)


def folded_rows(xp: Library, tail: Tail, folded: Fold) -> Rows:
    """The risk rows with every item on its reference piece.

    The sum over the samples is then Σ_m (number_m t − mass_m y_m − w_m direction_m·moment_m), over
    the conditions m of the row's group.
    """
    rows, block, place = tail
    constants, factors = block.conditions.moment_terms(xp, folded.moment)
    number = folded.number.reshape(block.groups, -1).sum(1)
    constant = (block.w * constants).reshape(block.groups, -1).sum(1)
    groups = block.group_of
    terms = {
        "t": term(place.t.indices, rows.terms["t"].values + number),
        "y": term(place.y.indices, -folded.mass, groups),
        "g": term(
            place.g.indices, -factors, sparse.along_rows(block.conditions.pattern_of_g, groups)
        ),
    }
    return Rows(rows.span, rows.terms | terms, rows.sides + constant)


def pair_rows(
    xp: Library, tail: Tail, items: Array, pieces: Array, references: Array, means: Means
) -> PairRows:
    """The row piece − reference ≤ 0 for each of the `items`.

    The row takes κ and κξ from `means`, so it can stand for a whole set of items with the same
    group, piece and reference.
    """
    _, block, place = tail
    both = xp.array([pieces, references], int).T
    # The piece counts with a plus, and its reference with a minus.
    signs, both = (both != ZERO) * xp.array([1.0, -1.0]), xp.maximum(both, 0)
    sloped = signs * means.slopes[:, None]
    # In a group of one condition, one of the two pieces is zero. So g needs only half the entries.
    single = block.groups == len(block.w) and block.conditions.lifted
    owners = both.max(1, keepdims=True) if single else both
    window = sparse.window(xp, block.conditions.b, owners, means.table, means.places)
    constants, entries, factors = block.conditions.sample_terms(xp, window)
    of_g = -(sloped.sum(1, keepdims=True) if single else sloped)[..., None] * factors
    flat = len(items), owners.shape[1] * entries.shape[2]
    t = place.t.start + items[:, None] // len(block.samples)
    columns = [t, place.y.start + both, place.g.start + entries.reshape(flat)]
    values = [signs.sum(1, keepdims=True), -sloped, of_g.reshape(flat)]
    return PairRows(xp.concatenate(columns, 1), xp.concatenate(values, 1), both, sloped * constants)


def tie_rows(xp: Library, tail: Tail, reference: Array, items: Array, tied: Array) -> PairRows:
    """The pair rows of single items, whose `tied` pieces are as high as their reference pieces."""
    means = own_means(xp, tail.block, items)
    return pair_rows(xp, tail, items, tied, reference.ravel()[items], means)


def pair_sides(w: Array, conditions: Int[Array, "n 2"], constants: Array) -> Float[Array, " n"]:
    """The right-hand sides of `PairRows` at the weights w."""
    return (w[conditions] * constants).sum(1)
