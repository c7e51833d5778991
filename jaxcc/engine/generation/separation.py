"""Passes over the samples of a block, to find the pieces that a master's solution violates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Indices, Matrix, smallest, with_values
from jaxcc.numerics.arithmetic import project
from jaxcc.program import ZERO, Block, Lifted, join
from jaxcc.program.probes import probes_of
from jaxcc.runtime.threads import parallel_map
from jaxcc.settings import CACHE_CHUNK, LEEWAY, MEMORY_CHUNK, PROBES, THREADS_FROM

_NEVER = 1e300
"""The margin given to a condition with no uncertainty, or to a hidden pair, so that it never binds.

It is finite because infinity times a slope of zero would be NaN.
"""


class Pairs(NamedTuple):
    """Items, each with one piece and a value.

    In separation the value is how far the piece exceeds the master's value for the item. In seeding
    it is the number of items that the pair stands for.
    """

    items: Indices
    pieces: Indices
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray | slice) -> "Pairs":
        return Pairs(self.items[chosen], self.pieces[chosen], self.values[chosen])


NO_PAIRS = Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def kept_products(block: Block) -> Float[np.ndarray, "M N"] | None:
    """b·ξ for every condition and sample, to be kept between passes.

    The result is None if the directions depend on x, or if the table would take too much memory.
    """
    small = len(block.w) * len(block.samples) <= max(MEMORY_CHUNK // 4, 2 * block.samples.size)
    return block.conditions.constant_products(block.samples) if small else None


def far_pairs(block: Block) -> Bool[np.ndarray, "M N"] | None:
    """For each condition, the samples that have a huge entry, such as padding, which it uses.

    The row of such a pair would have entries that no solver takes, and is rarely needed at the
    optimum. So it is left out of the seed, and generated only once nothing else is violated. The
    result is None if there is no huge entry, or no `A`, without which samples only enter the sides.
    """
    if not block.conditions.lifted:
        return None
    sizes = np.abs(probes_of(block)).max(0)
    limits = np.where(sizes > 0, LEEWAY * sizes, np.inf)
    if not (huge := (block.samples > limits) | (block.samples < -limits)).any():
        return None
    used = with_values(block.conditions.b, 1.0 * block.conditions.live_entries())
    far = project(used, 1.0 * huge) > 0
    # A seed needs each condition's tail and the next two samples, so a condition with fewer
    # ordinary samples than that has none left out.
    enough = (~far).sum(1) >= int(block.epsilon * len(block.samples)) + 2
    return far & enough[:, None]


class Scan(NamedTuple):
    """Computes a block's weighted margins y_m + g_m·ξ_i at one point, in cache-sized chunks.

    Attributes:
        products: The block's `kept_products`, or None to compute the products in each pass.
        hidden: The pairs of a condition and a sample whose margins count as infinite, if any.
    """

    block: Block
    products: Float[np.ndarray, "M N"] | None
    point: Lifted
    hidden: Bool[np.ndarray, "M N"] | None = None

    @property
    def directions(self) -> Float[Matrix, "M K"]:
        """The weighted directions w_m (b_m − A_mᵀx), with a row for each condition."""
        conditions = self.block.conditions
        return with_values(conditions.b, conditions.weighted_directions(self.block.w, self.point.g))

    def margins(
        self, samples: slice | np.ndarray = slice(None), conditions: slice = slice(None)
    ) -> Float[np.ndarray, "m n"]:
        block = self.block
        if self.products is not None:
            values = self.products[conditions, samples] * block.w[conditions, None]
        else:
            whole = conditions == slice(None)
            directions = self.directions if whole else self.directions[conditions]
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
        """The results of `function` on consecutive slices of `size` samples, in threads if many."""
        count = len(self.block.w)
        step = max(CACHE_CHUNK // count, PROBES)
        parts = (slice(start, min(start + step, size)) for start in range(0, size, step))
        return parallel_map(function, parts, count * size > THREADS_FROM)

    def total(self) -> Float[np.ndarray, " G"]:
        """For each group, the sum of its items' highest pieces: the sum in its risk row."""

        def add(part: slice) -> np.ndarray:
            heights = self.point.t[:, None] - self.least(self.margins(part), part)
            return np.maximum(heights, 0).sum(1)

        return np.sum(self.by_chunk(add, len(self.block.samples)), axis=0)

    def violated(self, reference: Int[np.ndarray, "G N"], slack: Float[np.ndarray, "G N"]) -> Pairs:
        """The items whose highest piece is above their reference piece plus their `slack`.

        Each pair has the item, its highest piece, and the amount by which that piece is above.
        """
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

        return join(self.by_chunk(scan, size))

    def heights(self, samples: Indices) -> Float[np.ndarray, " n"]:
        """In a joint block, each sample's highest piece other than zero: t − κ · least margin."""
        return self.point.t - self.sloped(self.margins(samples).min(0), samples)

    def worst_of_conditions(self, heights: Float[np.ndarray, " N"], depth: int) -> Pairs:
        """In a joint block, the `depth` worst samples of each condition that is violated.

        A condition is violated if its piece is above `heights` at some sample. Samples with a slope
        of zero are left out.
        """
        size, step = len(heights), max(MEMORY_CHUNK // len(heights), 1)
        parts = []
        for start in range(0, len(self.block.w), step):
            own = self.point.t - self.sloped(self.margins(conditions=slice(start, start + step)))
            if self.block.slopes is not None:
                own[:, self.block.slopes == 0] = -np.inf
            broken = np.flatnonzero((own > heights).any(1))
            if len(broken):
                items = smallest(-own[broken], min(depth, size))
                values = np.take_along_axis(own[broken], items, 1)
                pairs = Pairs(items.ravel(), start + broken.repeat(items.shape[1]), values.ravel())
                parts.append(pairs.take(pairs.values > -np.inf))
        return join([NO_PAIRS, *parts])
