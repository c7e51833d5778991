"""Passes over the samples of a block, to find the pieces that a master's solution violates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation.layout import Lifted
from jaxcc.engine.formulation.pieces import ZERO
from jaxcc.engine.formulation.preparation import probes_of
from jaxcc.engine.formulation.program import Block
from jaxcc.support import HEURISTICS
from jaxcc.support.arithmetic import affine_margins, project
from jaxcc.support.ranking import smallest
from jaxcc.support.sparse import row_counts, scaled_rows, stored, with_values
from jaxcc.support.threads import parallel_map

_NEVER = 1e300
"""The margin of a condition with no uncertainty. Infinity times a slope of zero would be NaN."""


class Pairs(NamedTuple):
    """Items, each with a piece and a value: its excess in separation, its weight in seeding."""

    items: Int[np.ndarray, " n"]
    pieces: Int[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray | slice) -> "Pairs":
        return Pairs(self.items[chosen], self.pieces[chosen], self.values[chosen])


NO_PAIRS = Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    return parts[0] if len(parts) == 1 else Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def kept_products(block: Block) -> Float[np.ndarray, "M N"] | None:
    """b·ξ, if the directions are constant and it takes little memory."""
    size = len(block.b0) * len(block.samples)
    small = size <= max(HEURISTICS.kept_products, 2 * block.samples.size)
    return project(block.b, block.samples) if block.A is None and small else None


def far_pairs(block: Block) -> Bool[np.ndarray, "M N"] | None:
    """With `A`, where a huge entry of a sample, such as padding, meets a condition. Mostly nowhere.

    Such a row would have entries that no solver takes, and at the optimum it is rarely needed. So
    it is left out of the seed, and generated only once nothing else is violated.
    """
    if block.A is None:
        return None
    sizes = np.abs(probes_of(block)).max(0)
    limits = np.where(sizes > 0, HEURISTICS.huge_entry * sizes, np.inf)
    if not (huge := (block.samples > limits) | (block.samples < -limits)).any():
        return None
    used = with_values(block.b, 1.0 * ((stored(block.b) != 0) | (row_counts(block.A) > 0)))
    far = project(used, 1.0 * huge) > 0
    # A seed needs each condition's tail and the next two samples.
    enough = (~far).sum(1) >= int(block.epsilon * len(block.samples)) + 2
    return far & enough[:, None]


def lifted_at(block: Block, x: Float[np.ndarray, " L"], t: Float[np.ndarray, " G"]) -> Lifted:
    directions, offsets = affine_margins(block, x)
    g = None if block.A is None else stored(scaled_rows(directions, block.w))
    return Lifted(block.w * offsets, g, t)


class Scan(NamedTuple):
    """A block's weighted margins y_m + g_m·ξ_i at one point, a cache-sized chunk at a time.

    Attributes:
        hidden: The margins that count as infinite, if there are any.
    """

    block: Block
    products: Float[np.ndarray, "M N"] | None
    point: Lifted
    hidden: Bool[np.ndarray, "M N"] | None = None

    def margins(
        self, samples: slice | np.ndarray = slice(None), conditions: slice = slice(None)
    ) -> Float[np.ndarray, "m n"]:
        block, g, w = self.block, self.point.g, self.block.w[conditions, None]
        if g is None and self.products is not None:
            values = self.products[conditions, samples] * w
        else:
            directions = block.b if g is None else with_values(block.b, g)
            directions = directions if conditions == slice(None) else directions[conditions]
            directions = scaled_rows(directions, w[:, 0]) if g is None else directions
            values = project(directions, block.samples[samples])
        values += np.where(block.uncertain, self.point.y, _NEVER)[conditions, None]
        if self.hidden is not None:
            values[self.hidden[conditions, samples]] = _NEVER
        return values

    def sloped(self, values: Float[np.ndarray, "*m n"], samples: Any = slice(None)) -> np.ndarray:
        """`values` times the slopes κ of their samples."""
        return values if self.block.slopes is None else values * self.block.slopes[samples]

    def least(self, margins: Float[np.ndarray, "M n"], samples: slice) -> Float[np.ndarray, "G n"]:
        """κ times the least margin in each group."""
        joint = self.block.kind == "joint"
        return self.sloped(margins.min(0, keepdims=True) if joint else margins, samples)

    def by_chunk(self, function: Callable[[slice], Any], size: int) -> list[Any]:
        count = len(self.block.b0)
        step = max(HEURISTICS.cache_chunk // count, HEURISTICS.probes)
        parts = (slice(start, min(start + step, size)) for start in range(0, size, step))
        return parallel_map(function, parts, count * size > HEURISTICS.threads_from)

    def total(self) -> Float[np.ndarray, " G"]:
        """The sum of every item's highest piece."""

        def add(part: slice) -> np.ndarray:
            heights = self.point.t[:, None] - self.least(self.margins(part), part)
            return np.maximum(heights, 0).sum(1)

        return np.sum(self.by_chunk(add, len(self.block.samples)), axis=0)

    def violated(self, reference: Int[np.ndarray, "G N"], slack: Float[np.ndarray, "G N"]) -> Pairs:
        """Each item's highest piece, if it exceeds the reference and `slack`, and by how much."""
        block, t, size = self.block, self.point.t, len(self.block.samples)

        def scan(part: slice) -> Pairs:
            margins, own = self.margins(part), reference[:, part].ravel()
            highest, length = (t[:, None] - self.least(margins, part)).ravel(), margins.shape[1]
            modelled, items = slack[:, part].flatten(), (own != ZERO).nonzero()[0]
            groups, places = np.divmod(items, length)
            own_margins = self.sloped(margins[own[items], places], part.start + places)
            modelled[items] += t[groups] - own_margins
            items = (np.maximum(highest, 0) > modelled).nonzero()[0]
            if not len(items):
                return NO_PAIRS
            highest, modelled = highest[items], modelled[items]
            groups, places = np.divmod(items, length)
            pieces = margins[:, places].argmin(0) if block.kind == "joint" else groups
            items, pieces = groups * size + part.start + places, np.where(highest > 0, pieces, ZERO)
            return Pairs(items, pieces, np.maximum(highest, 0) - modelled)

        return join_pairs(self.by_chunk(scan, size))

    def heights(self, samples: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """In a joint block, the highest piece of some samples, but for zero."""
        return self.point.t - self.sloped(self.margins(samples).min(0), samples)

    def worst_of_conditions(self, heights: Float[np.ndarray, " N"], depth: int) -> Pairs:
        """In a joint block, the worst samples of each condition that rises above the `heights`."""
        size, step = len(heights), max(HEURISTICS.memory_chunk // len(heights), 1)
        parts = []
        for start in range(0, len(self.block.b0), step):
            own = self.point.t - self.sloped(self.margins(conditions=slice(start, start + step)))
            if self.block.slopes is not None:
                own[:, self.block.slopes == 0] = -np.inf
            broken = np.flatnonzero((own > heights).any(1))
            if len(broken):
                items = smallest(-own[broken], min(depth, size))
                values = np.take_along_axis(own[broken], items, 1)
                pairs = Pairs(items.ravel(), start + broken.repeat(items.shape[1]), values.ravel())
                parts.append(pairs.take(pairs.values > -np.inf))
        return join_pairs([NO_PAIRS, *parts])
