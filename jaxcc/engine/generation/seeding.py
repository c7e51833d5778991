"""Pins every item to its best piece at a guess, and picks the near-ties to open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.formulation.core import live_groups
from jaxcc.engine.formulation.pieces import ZERO, reference_type
from jaxcc.engine.formulation.program import Block
from jaxcc.engine.formulation.units import spread_indices
from jaxcc.support.ranking import ranks_within, smallest
from jaxcc.support.threads import parallel_map

from .separation import Pairs, Scanner, join_pairs

_CHUNK = 2**24
_PROBES = 256


class Reach(NamedTuple):
    """How much of the guess's surroundings a model gets.

    Attributes:
        long: The tails are too long to open whole.
        scaffolded: Pairs further off stand in for many. Otherwise only the nearest are opened.
        detail: A factor on how many pairs are opened.
    """

    long: bool
    scaffolded: bool = True
    detail: float = 1.0


class Pinning(NamedTuple):
    """Each item's reference piece at a guess, and the pieces that are next to take over.

    The value of each of the `neighbours` says how many items it stands for.
    """

    reference: Int[np.ndarray, "G N"]
    neighbours: Pairs


def pin(
    scanner: Scanner, y: Float[np.ndarray, " M"], g: Float[np.ndarray, "M K"] | None, reach: Reach
) -> Pinning:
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
    reference: np.ndarray = np.full((block.groups, size), ZERO, reference_type(block))
    reference.ravel()[items[inside]] = best[inside]
    boundary = Pairs(items, best, np.ones(len(items))).take(~inside)

    movable = inside if block.slopes is None else inside & (block.slopes[samples] > 0)
    numbers = np.bincount(best[movable], minlength=count)
    density, depths = _extent(block, numbers, reach)
    scaffolded = reach.long and reach.scaffolded
    ladder = _ladder(depths.max(), density if scaffolded else size)
    ranks = ranks_within(best[movable], gaps[movable])
    weights = np.append(ladder, 0)[np.minimum(ranks, len(ladder))]
    neighbours = [Pairs(items[movable], rivals[movable], weights).take(weights > 0), boundary]
    levels = np.minimum(least, t[:, None])
    if block.slopes is not None:
        levels[:, block.slopes == 0] = -np.inf
    neighbours.append(_entering(scanner, y, g, levels, reference, depths, ladder))
    if scaffolded:
        # These are for every condition, so they share what only the binding ones share above.
        shared = _extent(block, np.maximum(numbers, 1), reach)[0]
        neighbours.append(_distant(scanner, y, g, levels, reference, depths, shared))
    return Pinning(reference, join_pairs(neighbours))


def _extent(
    block: Block, numbers: Int[np.ndarray, " M"], reach: Reach
) -> tuple[int, Int[np.ndarray, " M"]]:
    """How many pairs to open for each doubling of rank, and each condition's last rank."""
    count = len(numbers)
    density = 2 + 0.04 * np.sqrt(numbers.sum() / count)
    if block.A is not None:
        freedom = min(block.a.shape[1], count + block.b.size)
        density += (1.5 * freedom + 16 * reach.long) / max(np.count_nonzero(numbers), 1)
    density = int(density * reach.detail)
    depths = np.where(numbers > 0, numbers + density, 1)
    if reach.long and reach.scaffolded:
        depths += np.minimum(numbers.sum() // count, 2**14)
    elif reach.long:
        depths = np.minimum(depths, 2 * density)
    return density, np.minimum(depths, len(block.samples)) * block.uncertain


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


def _distant(
    scanner: Scanner,
    y: np.ndarray,
    g: np.ndarray | None,
    levels: Float[np.ndarray, "G N"],
    reference: Int[np.ndarray, "G N"],
    depths: Int[np.ndarray, " M"],
    density: int,
) -> Pairs:
    """Scaffolds for all the items beyond `depths`, ranked on a subsample."""
    block, size = scanner.block, len(scanner.block.samples)
    probes = spread_indices(size, _PROBES)
    conditions, stride = np.arange(len(block.b0))[:, None], size / len(probes)
    gaps = scanner.margins(y, g, probes)
    if block.slopes is not None:
        gaps *= block.slopes[probes]
    gaps -= levels[:, probes]
    gaps[reference[:, probes] == conditions] = np.inf
    order, ladder = np.argsort(gaps, axis=1), _ladder(len(probes), max(density // 4, 1))
    pieces, ranks = np.nonzero(
        (ladder > 0) & (np.arange(1, len(probes) + 1) * stride > depths[:, None])
    )
    chosen = order[pieces, ranks]
    items = probes[chosen] + size * pieces * (block.kind != "joint")
    usable = (gaps[pieces, chosen] < np.inf) & block.uncertain[pieces]
    return Pairs(items, pieces, ladder[ranks] * stride).take(usable)
