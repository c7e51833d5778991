"""Chooses a master's seed: each item's reference piece at a guess, and the first rows.

An item's reference is its highest piece at the guess. Its other pieces are ranked by their gap
below the reference, and those with the smallest gaps get rows. A piece "takes over" an item when it
becomes the item's highest piece.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.numerics import ranks_within, smallest, spread_indices
from jaxcc.program import ZERO, Block, join, reference_type
from jaxcc.runtime.threads import parallel_map
from jaxcc.settings import (
    CACHE_CHUNK,
    GROWTH,
    MEMORY_CHUNK,
    PROBES,
    QUANTILE_PROBES,
    THREADS_FROM,
    Speed,
)

from .guess import depth_by_condition
from .separation import Pairs, Scan

_WHOLE_SEED: Speed[int] = 128
"""If no more rows than this can bind at all, the first master gets all of them."""

_SEED_ROWS_PER_ROOT: Speed[float] = 0.04
"""A condition's rows for each doubling of rank grow by this times the root of its tail's size."""


Breadth = Literal["narrow", "wide", "whole"]
_DENSE_ROWS_PER_FREEDOM: Speed[dict[Breadth, float]] = {"narrow": 0.6, "wide": 10, "whole": np.inf}
"""For the solver `Dense`, the rows for each doubling of rank and each degree of freedom.

A "narrow" master is for a good guess, near which at most one sample ties for each freedom. With so
few rows the solution overshoots a bad guess, unless a quadratic cost holds it back. A "wide" one is
for a bad guess, and a "whole" one, with every row, for none.
"""


class Coverage(NamedTuple):
    """Which rows around the guess a seed has.

    Attributes:
        long: Whether the tails are too long for each of their samples to get a row.
        proxies: Whether, on long tails, pieces with larger gaps get proxy rows. Otherwise only the
            pieces with the smallest gaps get rows.
        dense: For the solver `Dense`, how far from the guess the rows reach. Otherwise None.
    """

    long: bool
    proxies: bool = True
    dense: Breadth | None = None

    @property
    def is_sketch(self) -> bool:
        """Whether the master is solved only once, in float32, to give the next master its guess."""
        return bool(self.dense and self.long and self.proxies)


class Seed(NamedTuple):
    """Each item's reference piece, and the pairs of an item and a piece that get the first rows.

    A pair's value says how many items it stands for. A pair with a value above 1 gets a proxy row.
    """

    reference: Int[np.ndarray, "G N"]
    pairs: Pairs


class _Ranking(NamedTuple):
    """What is needed to rank each condition's items by how near it is to taking them over.

    Attributes:
        floors: For each item, the value of κ times a margin below which that margin's piece becomes
            the highest. It is the lesser of t and κ times the item's least margin.
        depths: For each condition, how many of its nearest items are covered by rows or proxy rows.
    """

    scan: Scan
    reference: Int[np.ndarray, "G N"]
    floors: Float[np.ndarray, "G N"]
    depths: Int[np.ndarray, " M"]


def whole_seed(block: Block, products: Float[np.ndarray, "M N"] | None) -> Seed | None:
    """A seed with every row that can bind, or None if those are many or not known in advance.

    Without `A`, a condition's samples have the same order at every x. So only its worst ⌊εN⌋ + 2
    samples need rows, and every item can have the zero piece as its reference.
    """
    if products is None or block.slopes is not None or block.threshold != "free":
        return None
    conditions, size = np.flatnonzero(block.uncertain), len(block.samples)
    depth = min(int(block.counts[0]) + 2, size)
    if len(conditions) * depth > _WHOLE_SEED:
        return None
    items = smallest(products[conditions], depth).ravel()
    pairs = Pairs(items, conditions.repeat(depth), np.ones(len(items)))
    return Seed(np.full((1, size), ZERO, reference_type(block)), pairs)


def seed(scan: Scan, coverage: Coverage) -> Seed:
    """The seed at the scan's point, which is the guess."""
    block, size = scan.block, len(scan.block.samples)
    chunks = scan.by_chunk(lambda part: scan.least(scan.margins(part), part), size)
    least = np.concatenate(chunks, axis=1)
    groups, samples, inside, t = _tails(block, least)
    best, rivals, gaps = _two_best(scan, groups, samples, t[groups] - least[groups, samples])
    items = groups * size + samples
    reference: np.ndarray = np.full((block.groups, size), ZERO, reference_type(block))
    reference.ravel()[items[inside]] = best[inside]

    # Items in the tail get rows for their second-highest piece, in order of its gap. The two items
    # just outside each tail get rows for their highest condition.
    movable = inside if block.slopes is None else inside & (block.slopes[samples] > 0)
    numbers = np.bincount(best[movable], minlength=len(block.w))
    density, proxies = _density(block, numbers, coverage), coverage.long and coverage.proxies
    depths = _depths(block, numbers, density, coverage)
    weights = _rank_weights(depths.max(), density if proxies else size)
    ranks = np.minimum(ranks_within(best[movable], gaps[movable]), len(weights))
    leaving = Pairs(items[movable], rivals[movable], np.append(weights, 0)[ranks])
    outside = Pairs(items, best, np.ones(len(items))).take(~inside)
    pairs = [leaving.take(leaving.values > 0), outside]
    if depth_by_condition(block):
        # Among very many conditions the zero piece is seldom the highest, so it would get its row
        # last. Until then an item could count as negative, which relaxes every other condition.
        pairs.append(Pairs(items[inside], np.full(inside.sum(), ZERO), np.ones(inside.sum())))

    # Each condition also gets rows for the items that it is nearest to taking over. A sample with a
    # slope of zero has the same piece for every condition, and is left out.
    floors = np.minimum(least, t[:, None])
    if block.slopes is not None:
        floors[:, block.slopes == 0] = -np.inf
    ranking = _Ranking(scan, reference, floors, depths)
    pairs.append(_entering(ranking, weights))
    if proxies and not coverage.dense:
        # Every condition gets distant proxy rows, even one with no item in the tail. So each counts
        # as having an item when `_density` shares out the rows.
        pairs.append(_distant(ranking, _density(block, np.maximum(numbers, 1), coverage)))
    chosen = join(pairs)
    if scan.hidden is not None:
        far = scan.hidden[chosen.pieces, chosen.items % size] & (chosen.pieces != ZERO)
        chosen = chosen.take(~far)
    return Seed(reference, chosen)


def _tails(block: Block, least: Float[np.ndarray, "G N"]) -> tuple[np.ndarray, ...]:
    """The items in each group's tail and the next two, given κ times each item's least margin.

    Without rows for the next items, t could grow without bound in the master. Returns each item's
    group, its sample and whether it is in the tail, and then each group's t.
    """
    size, live = len(block.samples), block.live
    counts = np.minimum(block.counts.astype(int), size - 1)
    if block.threshold != "free":
        unsafe = (least < 0).sum(1)
        counts = unsafe if block.threshold == "zero" else np.maximum(counts, unsafe)
    counts = counts * live
    near = smallest(least, min(counts.max() + 2, size))
    groups, ranks = np.nonzero((np.arange(near.shape[1]) < counts[:, None] + 2) & live[:, None])
    t, everyone = np.zeros(block.groups), np.arange(block.groups)
    if block.threshold != "zero":
        t = least[everyone, near[everyone, np.minimum(counts, size - 1)]] * live
        t = t if block.threshold == "free" else np.maximum(t, 0)
    return groups, near[groups, ranks], ranks < counts[groups], t


def _density(block: Block, numbers: Int[np.ndarray, " M"], coverage: Coverage) -> int:
    """How many rows a condition gets for each doubling of rank.

    `numbers` has each condition's count of items in the tail. The density is two, plus a term
    in the square root of the mean count, plus an equal share of `seed_rows` among the conditions
    that have such items. That share keeps x from turning the directions too far.
    """
    shared = block.conditions.seed_rows(coverage.long) / (np.count_nonzero(numbers) or 1)
    if coverage.dense:
        freedom = block.conditions.freedom + len(block.w) + PROBES / 2
        rows = _DENSE_ROWS_PER_FREEDOM[coverage.dense if coverage.long else "whole"] * freedom
        # A round is dear, so a master that is to be the last also covers as much as its tail.
        rows = rows if coverage.proxies else max(rows, min(freedom, numbers.sum()))
        shared = min(rows / len(block.w), len(block.samples))
    return int(2 + _SEED_ROWS_PER_ROOT * np.sqrt(numbers.mean()) + shared)


def _depths(block: Block, numbers: np.ndarray, density: int, coverage: Coverage) -> np.ndarray:
    """For each condition, how many of its nearest items the seed covers with rows or proxy rows.

    `numbers` has each condition's count of items in the tail.
    """
    depths = np.where(numbers > 0, numbers + density, 1)
    if coverage.dense:
        depths[:] = len(block.samples) if coverage.is_sketch else 2 * density
    elif coverage.long and coverage.proxies:
        depths += min(int(numbers.mean()), 4 * QUANTILE_PROBES)
    elif coverage.long:
        depths = np.minimum(depths, 2 * density)
    return np.minimum(depths, len(block.samples)) * block.uncertain


def _two_best(
    scan: Scan, groups: np.ndarray, samples: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some items: the highest condition, the runner-up piece, and the gap between the two.

    `heights` has the value of each item's highest condition, which is its gap to the zero piece.
    """
    block, rivals = scan.block, np.full(len(samples), ZERO)
    if block.kind != "joint" or len(block.w) == 1:
        return groups, rivals, heights
    best, gaps = np.empty(len(samples), int), np.empty(len(samples))

    def compare(part: slice) -> None:
        margins = scan.margins(samples[part])
        places = np.arange(margins.shape[1])
        best[part] = margins.argmin(0)
        least, margins[best[part], places] = margins[best[part], places], np.inf
        rivals[part] = margins.argmin(0)
        gaps[part] = margins[rivals[part], places] - least

    scan.by_chunk(compare, len(samples))
    gaps = scan.sloped(gaps, samples)
    closer = (gaps < heights) & block.uncertain[rivals]
    return best, np.where(closer, rivals, ZERO), np.where(closer, gaps, heights)


def _rank_weights(depth: int, density: int) -> Float[np.ndarray, " depth"]:
    """For each rank below `depth`, how many ranks its row stands for. Zero means no row.

    The first 2·density ranks stand for themselves. Later ranks are cut into stretches of width
    rank/density, and the middle rank of each stretch stands for all of it.
    """
    weights, start = np.zeros(depth), min(2 * density, depth)
    weights[:start] = 1
    while start < depth:
        width = min(start // density, depth - start)
        weights[start + width // 2] = width
        start += width
    return weights


def _entering(ranking: _Ranking, weights: Float[np.ndarray, " depth"]) -> Pairs:
    """For each condition, the items that it would take over first as its margins fall.

    Each pair's value is the entry of `weights` for its rank.
    """
    scan, reference, floors, depths = ranking
    size, count, joint = reference.shape[1], len(depths), scan.block.kind == "joint"
    groups, samples = np.divmod(np.flatnonzero(reference != ZERO), size)
    owners = reference[groups, samples].astype(int)
    chunk = MEMORY_CHUNK if scan.products is None else CACHE_CHUNK
    step = max(chunk // size, 1)

    def nearest(start: int) -> Pairs:
        part = slice(start, start + step)
        gaps = scan.sloped(scan.margins(conditions=part))
        gaps -= floors if joint else floors[part]
        # A condition needs no row for an item that has it as the reference piece.
        own = (owners >= start) & (owners < start + step)
        gaps[owners[own] - start, samples[own]] = np.inf
        order = smallest(gaps, len(weights))
        rows, ranks = np.nonzero((np.arange(len(weights)) < depths[part, None]) & (weights > 0))
        chosen, pieces = order[rows, ranks], rows + start
        pairs = Pairs(chosen if joint else pieces * size + chosen, pieces, weights[ranks])
        return pairs.take(gaps[rows, chosen] < np.inf)

    threaded = count * size > THREADS_FROM
    return join(parallel_map(nearest, range(0, count, step), threaded))


def _distant(ranking: _Ranking, density: int) -> Pairs:
    """Proxy rows for the items beyond each condition's depth.

    The items are ranked on a subsample, in which each one stands for `stride` items.
    """
    scan, reference, floors, depths = ranking
    block, size = scan.block, reference.shape[1]
    probes = spread_indices(size, 4 * PROBES)
    gaps, stride = scan.sloped(scan.margins(probes), probes) - floors[:, probes], size / len(probes)
    gaps[reference[:, probes] == np.arange(len(depths))[:, None]] = np.inf
    weights = _rank_weights(len(probes), max(density // GROWTH, 1))
    beyond = np.arange(1, len(probes) + 1) * stride > depths[:, None]
    pieces, ranks = np.nonzero((weights > 0) & beyond)
    chosen = np.argsort(gaps, axis=1)[pieces, ranks]
    items = probes[chosen] + size * pieces * (block.kind != "joint")
    usable = (gaps[pieces, chosen] < np.inf) & block.uncertain[pieces]
    return Pairs(items, pieces, weights[ranks] * stride).take(usable)
