"""Makes a risk row's sum over the samples linear, once it is known where each sample lies.

An item is one sample in one group of conditions, and has the number `group * N + sample`. It adds
to its risk row the largest of its pieces: zero, and t − κ (y_m + w_m direction_m·ξ) for each
condition m. Every item has a reference piece. The reference pieces add up to one linear term, the
fold, and a pair row says how another piece of an item compares with its reference.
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
"""With fewer labels times items, a dense product adds them up faster than a sparse one."""


ZERO = -1
"""The index of the zero piece. The other pieces have the index of their condition."""
_LARGEST_INT8 = np.iinfo(np.int8).max


def reference_type(block: Block) -> type:
    """The narrowest integer type that holds a piece, since one is stored for every item."""
    return np.int8 if len(block.w) <= _LARGEST_INT8 else np.int32


class Fold(NamedTuple):
    """For each condition, the sums of 1, of κ and of κξ over the items that have it as reference.

    The sum of κξ is kept on b's pattern.
    """

    number: Float[Array, " M"]
    mass: Float[Array, " M"]
    moment: Float[Array, " entries"]


class Means(NamedTuple):
    """For each of n sets of items, the mean of κ. The mean of κξ is `slopes * table[places]`."""

    slopes: Float[Array, " n"]
    table: Float[Array, "_ K"]
    places: Int[Array, " n"]


class PairRows(NamedTuple):
    """The rows piece − reference ≤ 0. Each has entries for t, both y and both g, zero if unused.

    Attributes:
        conditions: Those of the piece and of the reference.
        constants: What each of the two adds to the row's side, for a weight of 1.
    """

    columns: Int[Array, "n width"]
    values: Float[Array, "n width"]
    conditions: Int[Array, "n 2"]
    constants: Float[Array, "n 2"]


def own_means(xp: Library, block: Block, items: Int[Array, " n"]) -> Means:
    """The means of sets that have one item each."""
    indices = items % len(block.samples)
    slopes = xp.ones(len(items)) if block.slopes is None else block.slopes[indices]
    return Means(slopes, block.samples, indices)


def sums(means: Means, labels: Indices, count: int) -> Float[np.ndarray, "count K"]:
    """For each label, the sum of κξ over the sets that have it."""
    slopes, table, places = means
    if count * len(labels) < _DENSE_SUMS:
        return ((labels == np.arange(count)[:, None]) * slopes) @ table[places]
    return scipy.sparse.coo_array((slopes, (labels, places)), (count, len(table))) @ table


def fold(block: Block, reference: Int[np.ndarray, "G N"]) -> Fold:
    """The fold in NumPy, which skips the items on the zero piece. They are most of all."""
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

    The sum over the samples is then number·t − mass·y − w direction·moment.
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
    """A row for each of the items, or for a set of items like it that has these `means`."""
    _, block, place = tail
    both = xp.array([pieces, references], int).T
    # The piece counts with a plus, and its reference with a minus.
    signs, both = (both != ZERO) * xp.array([1.0, -1.0]), xp.maximum(both, 0)
    window = sparse.window(xp, block.conditions.b, both, means.table, means.places)
    constants, entries, factors = block.conditions.sample_terms(xp, window)
    sloped, flat = signs * means.slopes[:, None], (len(items), 2 * entries.shape[2])
    t = place.t.start + items[:, None] // len(block.samples)
    columns = [t, place.y.start + both, place.g.start + entries.reshape(flat)]
    values = [signs.sum(1, keepdims=True), -sloped, (-sloped[..., None] * factors).reshape(flat)]
    return PairRows(xp.concatenate(columns, 1), xp.concatenate(values, 1), both, sloped * constants)


def tie_rows(xp: Library, tail: Tail, reference: Array, items: Array, tied: Array) -> PairRows:
    """The pair rows of single items, whose `tied` pieces are as high as their reference pieces."""
    means = own_means(xp, tail.block, items)
    return pair_rows(xp, tail, items, tied, reference.ravel()[items], means)


def pair_sides(w: Array, conditions: Int[Array, "n 2"], constants: Array) -> Float[Array, " n"]:
    """The sides of `PairRows` at the weights w."""
    return (w[conditions] * constants).sum(1)
