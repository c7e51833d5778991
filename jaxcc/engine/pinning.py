"""Pins every item to its best piece at a guess, and picks the near-ties to open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._threads import parallel_map
from .frame import live_groups
from .pieces import ZERO, reference_type
from .ranking import ranks_within, smallest
from .scan import Pairs, Scanner, join_pairs

_CHUNK = 2**24


class Pinning(NamedTuple):
    """Each item's reference piece at a guess, and the pieces that are next to take over.

    Attributes:
        neighbours: Their values say how many items each pair stands for.
        walls: The furthest neighbours, weighted so that a solution does not run past them.
    """

    reference: Int[np.ndarray, "G N"]
    neighbours: Pairs
    walls: Pairs


def pin(
    scanner: Scanner,
    y: Float[np.ndarray, " M"],
    g: Float[np.ndarray, "M K"] | None,
    scaffolded: bool,
    wide: bool,
) -> Pinning:
    """Without `scaffolded` every neighbour is a plain one. Without `wide`, only the nearest are."""
    block = scanner.block
    size, count, live = len(block.samples), len(block.b0), live_groups(block)
    parts = scanner.by_chunk(lambda part: scanner.least(scanner.margins(y, g, part), part), size)
    least = np.concatenate(parts, axis=1)
    pinned = np.minimum(block.counts.astype(int), size - 1)
    if block.threshold != "free":
        unsafe = (least < 0).sum(1)
        pinned = unsafe if block.threshold == "zero" else np.maximum(pinned, unsafe)
    pinned = pinned * live

    # The tail of each group and the next two items, without which nothing would stop t growing.
    near = smallest(least, min(pinned.max() + 2, size))
    groups, ranks = np.nonzero((np.arange(near.shape[1]) < pinned[:, None] + 2) & live[:, None])
    samples, inside = near[groups, ranks], ranks < pinned[groups]
    t, everyone = np.zeros(block.groups), np.arange(block.groups)
    if block.threshold != "zero":
        t = least[everyone, near[everyone, np.minimum(pinned, size - 1)]] * live
        t = t if block.threshold == "free" else np.maximum(t, 0)
    best, rivals, gaps = _two_best(
        scanner, y, g, groups, samples, t[groups] - least[groups, samples]
    )
    items = groups * size + samples
    reference = np.full((block.groups, size), ZERO, reference_type(block))
    reference.ravel()[items[inside]] = best[inside]
    boundary = Pairs(items, best, np.ones(len(items))).take(~inside)

    movable = inside if block.slopes is None else inside & (block.slopes[samples] > 0)
    numbers = np.bincount(best[movable], minlength=count)
    density = 2 + int(0.04 * np.sqrt(numbers.sum() / count))
    if block.A is not None:
        freedom = min(block.a.shape[1], count + block.b.size)
        density += int(1.5 * freedom / max(np.count_nonzero(numbers), 1))
    depths = np.where(numbers > 0, numbers + density, 1)
    if scaffolded and not wide:
        depths, scaffolded = np.minimum(depths, 2 * density), False
    elif scaffolded:
        depths += numbers + 2 * numbers.sum() // count
    depths = np.minimum(depths, size) * block.uncertain
    ladder = _ladder(depths.max(), density if scaffolded else size)
    ranks = ranks_within(best[movable], gaps[movable])
    weights = np.append(ladder, 0)[np.minimum(ranks, len(ladder))]
    leaving = Pairs(items[movable], rivals[movable], weights).take(weights > 0)
    entering = _entering(scanner, y, g, np.minimum(least, t[:, None]), reference, depths, ladder)
    walls = entering.take((np.diff(entering.pieces, append=-1) != 0) & scaffolded)
    walls = walls._replace(values=np.full(len(walls.items), float(max(pinned.max(), 2))))
    return Pinning(reference, join_pairs([entering, leaving, boundary]), walls)


def _two_best(
    scanner: Scanner,
    y: np.ndarray,
    g: np.ndarray | None,
    groups: np.ndarray,
    samples: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some items: the best condition, the second-best piece, and the gap between them."""
    block, rivals = scanner.block, np.full(len(samples), ZERO)
    if block.kind != "joint" or len(block.b0) == 1:
        return groups, rivals, heights
    best, gaps = np.empty(len(samples), int), np.empty(len(samples))

    def compare(part: slice) -> None:
        margins = scanner.margins(y, g, samples[part])
        places = np.arange(margins.shape[1])
        best[part] = margins.argmin(0)
        least, margins[best[part], places] = margins[best[part], places], np.inf
        rivals[part] = margins.argmin(0)
        gaps[part] = margins[rivals[part], places] - least

    scanner.by_chunk(compare, len(samples))
    if block.slopes is not None:
        gaps *= block.slopes[samples]
    closer = (gaps < heights) & block.uncertain[rivals]
    return best, np.where(closer, rivals, ZERO), np.where(closer, gaps, heights)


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
    scanner: Scanner,
    y: np.ndarray,
    g: np.ndarray | None,
    levels: Float[np.ndarray, "G N"],
    reference: Int[np.ndarray, "G N"],
    depths: Int[np.ndarray, " M"],
    ladder: Float[np.ndarray, " depth"],
) -> Pairs:
    """For each condition, the items that it would take over next as its margins fall."""
    block = scanner.block
    size, count, joint = len(block.samples), len(block.b0), block.kind == "joint"
    if block.slopes is not None:
        levels[:, block.slopes == 0] = -np.inf
    groups, samples = np.divmod(np.flatnonzero(reference != ZERO), size)
    owners, step = (
        reference[groups, samples].astype(int),
        max((_CHUNK if scanner.kept is None else _CHUNK // 64) // size, 1),
    )

    def nearest(start: int) -> Pairs:
        part = slice(start, start + step)
        gaps = scanner.margins(y, g, conditions=part)
        if block.slopes is not None:
            gaps *= block.slopes
        gaps -= levels if joint else levels[part]
        own = (owners >= start) & (owners < start + step)
        gaps[owners[own] - start, samples[own]] = np.inf
        order = smallest(gaps, len(ladder))
        rows, ranks = np.nonzero((np.arange(len(ladder)) < depths[part, None]) & (ladder > 0))
        chosen, pieces = order[rows, ranks], rows + start
        pairs = Pairs(chosen if joint else pieces * size + chosen, pieces, ladder[ranks])
        return pairs.take(gaps[rows, chosen] < np.inf)

    return join_pairs(parallel_map(nearest, range(0, count, step), scanner.threaded))
