"""The rows that samples put in a program.

An item is one sample in one group of conditions, numbered `group * N + sample`. It adds to its
risk row the largest of its pieces: zero, and t − κ (y_m + g_m·ξ) for each condition m. Every item
has a reference piece, and these fold into one linear term.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxcc.support import HEURISTICS, sparse

from .core import group_of, live_groups
from .entries import Entries
from .layout import Place
from .program import Block

ZERO = -1
"""The index of the zero piece. The other pieces have the index of their condition."""
_SIGNS_OF_Y = np.array([-1.0, 1.0])
"""In a piece and in its reference."""
_LARGEST_INT8 = np.iinfo(np.int8).max


def reference_type(block: Block) -> type:
    """The narrowest integer for a piece, since there is one for every item."""
    return np.int8 if len(block.b0) <= _LARGEST_INT8 else np.int32


class PieceBasis(NamedTuple):
    """The piece that each item lies on, and the pieces that tie with these."""

    reference: Int[np.ndarray, "G N"]
    tied_items: Int[np.ndarray, " T"]
    tied_pieces: Int[np.ndarray, " T"]


class Fold(NamedTuple):
    """The sums of 1, κ and κξ over the items of each reference piece, κξ on b's pattern."""

    number: Float[np.ndarray, " M"]
    mass: Float[np.ndarray, " M"]
    moment: Float[np.ndarray, " directions"]


class Means(NamedTuple):
    """For each of some sets of items, the mean of κ. That of κξ is `slopes * table[places]`."""

    slopes: Float[np.ndarray, " n"]
    table: Float[np.ndarray, "_ K"]
    places: Int[np.ndarray, " n"]


class RiskRows(NamedTuple):
    """A block's risk rows times their counts, with every item on its reference piece."""

    entries: Entries
    sides: Float[np.ndarray, " G"]
    fold: Fold


class PairEntries(NamedTuple):
    """Rows piece − reference, each with as many entries: t, both y, and with `A` both g.

    Unused values are zero.
    """

    columns: Int[np.ndarray, "n width"]
    values: Float[np.ndarray, "n width"]


class PairRows(NamedTuple):
    """`PairEntries`, and the sides that make them piece − reference ≤ 0."""

    columns: Int[np.ndarray, "n width"]
    values: Float[np.ndarray, "n width"]
    sides: Float[np.ndarray, " n"]


def own_means(block: Block, items: Int[np.ndarray, " n"]) -> Means:
    """The means of items that are each alone."""
    indices = items % len(block.samples)
    slopes = np.ones(len(items)) if block.slopes is None else block.slopes[indices]
    return Means(slopes, block.samples, indices)


def sums(means: Means, labels: Int[np.ndarray, " n"], count: int) -> Float[np.ndarray, "count K"]:
    """The sum of κξ over the sets with each label."""
    slopes, table, places = means
    if count * len(labels) < HEURISTICS.dense_sums:
        return ((labels == np.arange(count)[:, None]) * slopes) @ table[places]
    return scipy.sparse.coo_array((slopes, (labels, places)), (count, len(table))) @ table


def fold(block: Block, reference: Int[np.ndarray, "G N"]) -> Fold:
    items, count = (reference.ravel() != ZERO).nonzero()[0], len(block.b0)
    labels, means = reference.ravel()[items].astype(np.intp), own_means(block, items)
    if scipy.sparse.issparse(block.b):
        entries, factors = sparse.window(np, block.b, labels[:, None], means.table, means.places)
        terms = factors * means.slopes[:, None, None]
        moment = np.bincount(entries.ravel(), terms.ravel(), block.b.size)
    else:
        moment = sums(means, labels, count).ravel()
    return Fold(np.bincount(labels, None, count), np.bincount(labels, means.slopes, count), moment)


def risk_rows(block: Block, place: Place, folded: Fold, level_column: int | None) -> RiskRows:
    entries = risk_entries(block, place, folded, level_column)
    return RiskRows(entries, risk_sides(block, folded), folded)


def risk_entries(block: Block, place: Place, folded: Fold, level_column: int | None) -> Entries:
    """The rows stay under the level, if it has a column, and otherwise under zero."""
    rows, groups = place.risk_rows.indices, group_of(block)
    number = np.bincount(groups, folded.number)
    parts = [(rows, place.t.indices, number - block.counts)]
    parts.append((rows[groups], place.y.indices, -folded.mass))
    if level_column is not None:
        parts.append((rows, np.full(len(rows), level_column), -block.counts))
    if block.A is not None:
        by_direction = sparse.along_rows(block.b, rows[groups])
        parts.append((by_direction, place.g.indices, -folded.moment))
        parts.append((rows, place.beta.indices, block.counts * block.premium))
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def risk_sides(block: Block, folded: Fold) -> Float[np.ndarray, " G"]:
    if block.A is not None:
        return np.where(live_groups(block), 0, np.inf)
    products = sparse.row_sums(np, block.b, sparse.stored(block.b) * folded.moment)
    margins = np.bincount(group_of(block), block.w * products)
    premiums = block.counts * block.premium * block.norm_term
    return np.where(live_groups(block), margins - premiums, np.inf)


def pair_entries(
    block: Block,
    place: Place,
    items: Int[np.ndarray, " n"],
    pieces: Int[np.ndarray, " n"],
    references: Int[np.ndarray, " n"],
    means: Means,
) -> PairEntries:
    both = np.array([pieces, references], np.intp).T
    signs, both = (both != ZERO) * _SIGNS_OF_Y, np.maximum(both, 0)
    columns = [place.t.start + items[:, None] // len(block.samples), place.y.start + both]
    values = [-signs[:, :1] - signs[:, 1:], signs * means.slopes[:, None]]
    if block.A is not None:
        entries, factors = sparse.window(np, block.b, both, means.table, means.places)
        shape = len(items), 2 * entries.shape[2]
        columns.append(place.g.start + entries.reshape(shape))
        values.append((values[1][:, :, None] * factors).reshape(shape))
    return PairEntries(np.concatenate(columns, axis=1), np.concatenate(values, axis=1))


def pair_sides(
    block: Block, place: Place, pairs: PairEntries, means: Means
) -> Float[np.ndarray, " n"]:
    if block.A is not None:
        return np.zeros(len(pairs.values))
    both, of_y = pairs.columns[:, 1:] - place.y.start, pairs.values[:, 1:]
    entries, factors = sparse.window(np, block.b, both, means.table, means.places)
    constants = (sparse.stored(block.b)[entries] * factors).sum(2)
    return -(of_y * block.w[both] * constants).sum(1)
