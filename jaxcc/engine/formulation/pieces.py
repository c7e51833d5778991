"""The rows that samples put in a program.

An item is one sample in one group of conditions, numbered `group * N + sample`. It adds to its
risk row the largest of its pieces: zero, and t − κ (y_m + g_m·ξ) for each condition m. Every item
has a reference piece, and these fold into one linear term.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxcc.support import HEURISTICS

from .core import group_of, live_groups
from .entries import Entries
from .layout import Place
from .program import Block

ZERO = -1
"""The index of the zero piece. The other pieces have the index of their condition."""


def reference_type(block: Block) -> type:
    """The narrowest integer for a piece, since there is one for every item."""
    return np.int8 if len(block.b0) <= np.iinfo(np.int8).max else np.int32


class PieceBasis(NamedTuple):
    """The piece that each item lies on, and the pieces that tie with these."""

    reference: Int[np.ndarray, "G N"]
    tied_items: Int[np.ndarray, " T"]
    tied_pieces: Int[np.ndarray, " T"]


class Fold(NamedTuple):
    """The sums of 1, κ and κξ over sets of items, such as those of each reference piece."""

    number: Float[np.ndarray, " M"]
    mass: Float[np.ndarray, " M"]
    moment: Float[np.ndarray, "M K"]


class Means(NamedTuple):
    """For each of some sets of items, the means of κ and of κξ."""

    slopes: Float[np.ndarray, " n"]
    samples: Float[np.ndarray, "n K"]


class RiskRows(NamedTuple):
    """A block's risk rows times their counts, with every item on its reference piece."""

    entries: Entries
    sides: Float[np.ndarray, " G"]
    fold: Fold


class PairRows(NamedTuple):
    """Rows piece − reference ≤ 0, each with as many entries. Unused values are zero."""

    columns: Int[np.ndarray, "n width"]
    values: Float[np.ndarray, "n width"]
    sides: Float[np.ndarray, " n"]


def own_means(block: Block, items: Int[np.ndarray, " n"]) -> Means:
    """The means of items that are each alone."""
    indices = items % len(block.samples)
    if block.slopes is None:
        return Means(np.ones(len(items)), block.samples[indices])
    return Means(block.slopes[indices], block.slopes[indices, None] * block.samples[indices])


def sums(
    block: Block, items: Int[np.ndarray, " n"], labels: Int[np.ndarray, " n"], count: int
) -> Fold:
    """The sums over the items with each label."""
    indices = items % len(block.samples)
    slopes = np.ones(len(items)) if block.slopes is None else block.slopes[indices]
    if count * len(items) < HEURISTICS.long_row:
        moment = ((labels == np.arange(count)[:, None]) * slopes) @ block.samples[indices]
    else:
        shape = count, len(block.samples)
        moment = scipy.sparse.coo_array((slopes, (labels, indices)), shape=shape) @ block.samples
    return Fold(np.bincount(labels, None, count), np.bincount(labels, slopes, count), moment)


def fold(block: Block, reference: Int[np.ndarray, "G N"]) -> Fold:
    items = np.flatnonzero(reference != ZERO)
    return sums(block, items, reference.ravel()[items], len(block.b0))


def risk_rows(block: Block, place: Place, folded: Fold, level_column: int | None) -> RiskRows:
    """The rows stay under the level, if it has a column, and otherwise under zero."""
    rows, groups = place.risk_rows.indices, group_of(block)
    number = np.bincount(groups, folded.number)
    parts = [(rows, place.t.indices, number - block.counts)]
    parts.append((rows[groups], place.y.indices, -folded.mass))
    if level_column is not None:
        parts.append((rows, np.full(len(rows), level_column), -block.counts))
    sides: np.ndarray
    if block.A is None:
        sides = np.bincount(groups, block.w * (block.b * folded.moment).sum(1))
        sides -= block.counts * block.premium * block.norm_term
    else:
        sides = np.zeros(len(rows))
        by_direction = np.repeat(rows[groups], block.b.shape[1])
        parts.append((by_direction, place.g.indices, -folded.moment.ravel()))
        parts.append((rows, place.beta.indices, block.counts * block.premium))
    entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    return RiskRows(entries, np.where(live_groups(block), sides, np.inf), folded)


def pair_rows(
    block: Block,
    place: Place,
    items: Int[np.ndarray, " n"],
    pieces: Int[np.ndarray, " n"],
    references: Int[np.ndarray, " n"],
    means: Means,
    support: np.ndarray | None = None,
) -> PairRows:
    """`support` marks the entries of g that can differ from zero."""
    both = np.stack([pieces, references], axis=1)
    signs = (both != ZERO) * np.array([-1.0, 1.0])
    both = np.maximum(both, 0)
    columns = [place.t.start + items[:, None] // len(block.samples), place.y.start + both]
    values = [-signs.sum(1, keepdims=True), signs * means.slopes[:, None]]
    if block.A is None:
        constants = np.einsum("npk,nk->np", block.b[both], means.samples)
        sides = -(signs * block.w[both] * constants).sum(1)
    else:
        sides, shape = np.zeros(len(items)), (len(items), 2 * block.b.shape[1])
        entries = signs[:, :, None] * means.samples[:, None]
        columns.append(place.g.indices.reshape(block.b.shape)[both].reshape(shape))
        values.append((entries if support is None else entries * support[both]).reshape(shape))
    return PairRows(np.concatenate(columns, axis=1), np.concatenate(values, axis=1), sides)
