"""Passes over the samples of a block: where to pin each item, and which pins a solution breaks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .frame import live_groups
from .pieces import ZERO, reference_type
from .program import Block

_CHUNK = 2**16
_KEPT = 2**21
"""Up to this many margins, those of a block without `A` are computed only once."""
_NEVER = 1e300


class Pairs(NamedTuple):
    """Items, each with a piece other than its reference, and a number for each pair."""

    items: Int[np.ndarray, " n"]
    pieces: Int[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(self.items[chosen], self.pieces[chosen], self.values[chosen])


def join_pairs(parts: list[Pairs]) -> Pairs:
    return parts[0] if len(parts) == 1 else Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def ranks_within(labels: Int[np.ndarray, " n"], keys: Float[np.ndarray, " n"]) -> np.ndarray:
    """The place of each entry among those with its label, by increasing key."""
    order = np.lexsort((keys, labels))
    ordered, ranks = labels[order], np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return ranks


class Scanner:
    """Computes the weighted margins y_m + g_m·ξ_i, a cache-sized chunk of samples at a time."""

    def __init__(self, block: Block):
        self.kept = None
        if block.A is None and len(block.b0) * len(block.samples) <= _KEPT:
            self.kept = block.b @ block.samples.T
        self.block = block

    def margins(
        self, y: np.ndarray, g: np.ndarray | None, samples: slice | np.ndarray
    ) -> np.ndarray:
        """Shape (M, n). `g` is None where it is the constant w·b."""
        block = self.block
        if g is None and self.kept is not None:
            values = self.kept[:, samples] * block.w[:, None]
        else:
            values = (block.w[:, None] * block.b if g is None else g) @ block.samples[samples].T
        values += np.where(block.uncertain, y, _NEVER)[:, None]
        return values

    def least(self, margins: Float[np.ndarray, "M n"], samples: slice | np.ndarray) -> np.ndarray:
        """Shape (G, n): κ times the least margin in each group."""
        least = margins.min(0, keepdims=True) if self.block.kind == "joint" else margins
        return least if self.block.slopes is None else least * self.block.slopes[samples]

    def chunks(self, size: int) -> Iterator[slice]:
        step = max(_CHUNK // len(self.block.b0), 256)
        return (slice(start, min(start + step, size)) for start in range(0, size, step))

    def broken(
        self,
        y: Float[np.ndarray, " M"],
        g: Float[np.ndarray, "M K"] | None,
        t: Float[np.ndarray, " G"],
        reference: Int[np.ndarray, "G N"],
        allowance: Float[np.ndarray, "G N"],
    ) -> Pairs:
        """The items whose best piece beats their reference by more than their allowance."""
        block, size, found = self.block, len(self.block.samples), []
        for part in self.chunks(size):
            margins, own = self.margins(y, g, part), reference[:, part]
            best = t[:, None] - self.least(margins, part)
            excess = np.maximum(best, 0) - allowance[:, part]
            groups, places = np.nonzero(own != ZERO)
            pinned = margins[own[groups, places], places]
            if block.slopes is not None:
                pinned *= block.slopes[part][places]
            excess[groups, places] -= t[groups] - pinned
            groups, places = np.nonzero(excess > 0)
            pieces = margins[:, places].argmin(0) if block.kind == "joint" else groups
            pieces = np.where(best[groups, places] > 0, pieces, ZERO)
            found.append(Pairs(groups * size + part.start + places, pieces, excess[groups, places]))
        return join_pairs(found)


class Pinning(NamedTuple):
    """Each item's reference piece at a guess, and the pieces that are next to take over.

    Attributes:
        neighbours: Their values say how many items each pair stands for.
        walls: The furthest neighbours, weighted so that a solution does not run past them.
    """

    reference: Int[np.ndarray, "G N"]
    neighbours: Pairs
    walls: Pairs


def pin(scanner: Scanner, y: np.ndarray, g: np.ndarray | None, scaffolded: bool) -> Pinning:
    block, size = scanner.block, len(scanner.block.samples)
    count, live = len(block.b0), live_groups(block)
    least = np.concatenate(
        [scanner.least(scanner.margins(y, g, part), part) for part in scanner.chunks(size)], axis=1
    )
    pinned = np.minimum(block.counts.astype(int), size - 1)
    if block.threshold != "free":
        unsafe = (least < 0).sum(1)
        pinned = unsafe if block.threshold == "zero" else np.maximum(pinned, unsafe)
    pinned = pinned * live
    freedom = min(block.a.shape[1], count if block.A is None else count + block.b.size)
    near = _nearest(least, min(2 * int(pinned.max()) + 4 * freedom + 8, size))
    places, groups = np.arange(near.shape[1]), np.arange(block.groups)
    least = np.take_along_axis(least, near, 1)
    t = least[groups, np.minimum(pinned, len(places) - 1)] * live
    if block.threshold != "free":
        t = np.maximum(t, 0) * (block.threshold != "zero")
    inside, items = places < pinned[:, None], near + size * groups[:, None]
    if block.kind == "joint":
        margins = np.concatenate(
            [scanner.margins(y, g, near[0, part]) for part in scanner.chunks(len(places))], axis=1
        )
        nearest = margins.argmin(0)[None]
        if block.slopes is not None:
            margins *= block.slopes[near[0]]
    else:
        margins, nearest = least, np.broadcast_to(groups[:, None], near.shape)
    own = np.where(inside, nearest, ZERO)
    reference = np.full((block.groups, size), ZERO, reference_type(block))
    np.put_along_axis(reference, near, own, 1)

    # How far each piece is below the reference of its item.
    gaps = margins - np.where(inside, least, t[:, None])
    gaps[own == np.arange(count)[:, None]] = np.inf
    gaps[~block.uncertain] = np.inf
    movable = inside
    if block.slopes is not None:
        flat = block.slopes[near] == 0
        gaps[:, flat[0]], movable = np.inf, inside & ~flat
    numbers = np.bincount(own[movable], minlength=count)
    density = 2 + int(1.5 * freedom * (block.A is not None) / max(np.count_nonzero(numbers), 1))
    depths = np.minimum(numbers + np.where(numbers > 0, density, 1), len(places))
    ladder = _ladder(int(depths.max()), density if scaffolded else size)
    entering, last = _entering(gaps, np.broadcast_to(items, gaps.shape), depths, ladder)
    leaving = _leaving(gaps, t[:, None] - least, items, own, movable, ladder)
    # Without the first items outside the tail, nothing would stop t from growing.
    edge = (places >= pinned[:, None]) & (places < pinned[:, None] + 2) & live[:, None]
    boundary = Pairs(items[edge], nearest[edge], np.ones(edge.sum()))
    walls = last.take(last.values > 1)
    walls = walls._replace(values=np.full(len(walls.items), float(pinned.max())))
    return Pinning(reference, join_pairs([entering, leaving, boundary]), walls)


def _nearest(least: Float[np.ndarray, "G N"], count: int) -> Int[np.ndarray, "G count"]:
    if count == least.shape[1]:
        return np.argsort(least, axis=1)
    near = np.argpartition(least, count - 1, axis=1)[:, :count]
    return np.take_along_axis(near, np.argsort(np.take_along_axis(least, near, 1), axis=1), 1)


def _ladder(depth: int, density: int) -> Float[np.ndarray, " depth"]:
    """How many ranks each rank stands for: itself at first, then ever wider stretches or none."""
    weights, start = np.zeros(depth), min(2 * density, depth)
    weights[:start] = 1
    while start < depth:
        width = min(start // density, depth - start)
        weights[start + width // 2] = width
        start += width
    return weights


def _entering(
    gaps: Float[np.ndarray, "M n"], items: np.ndarray, depths: np.ndarray, ladder: np.ndarray
) -> tuple[Pairs, Pairs]:
    """For each condition, the items that it would take over next, and the last of these."""
    order = _nearest(gaps, len(ladder))
    reachable = (np.arange(len(ladder)) < depths[:, None]) & (ladder > 0)
    pieces, ranks = np.nonzero(reachable & (np.take_along_axis(gaps, order, 1) < np.inf))
    pairs = Pairs(items[pieces, order[pieces, ranks]], pieces, ladder[ranks])
    return pairs, pairs.take(np.diff(pieces, append=-1) != 0)


def _leaving(
    gaps: Float[np.ndarray, "M n"],
    heights: Float[np.ndarray, "G n"],
    items: Int[np.ndarray, "G n"],
    own: Int[np.ndarray, "G n"],
    movable: np.ndarray,
    ladder: np.ndarray,
) -> Pairs:
    """For each condition, the items that it would lose next, with their second-best pieces."""
    distance, pieces = heights[movable], np.full(movable.sum(), ZERO)
    if len(heights) < len(gaps):
        rivals = gaps[:, movable[0]]
        rival, gap = rivals.argmin(0), rivals.min(0)
        pieces, distance = np.where(gap < distance, rival, ZERO), np.minimum(gap, distance)
    weights = ladder[ranks_within(own[movable], distance)]
    return Pairs(items[movable], pieces, weights).take(weights > 0)
