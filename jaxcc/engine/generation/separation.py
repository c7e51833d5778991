"""Passes over the samples of a block, to find the pins that a solution breaks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.formulation.pieces import ZERO
from jaxcc.engine.formulation.program import Block
from jaxcc.support.arithmetic import project
from jaxcc.support.threads import parallel_map

_CHUNK = 2**18
_KEPT = 2**22
"""Without `A`, b·ξ is computed once if it has at most this many entries, or twice the samples'."""
_NEVER = 1e300


class Pairs(NamedTuple):
    """Items, each with a piece other than its reference, and a number for each pair."""

    items: Int[np.ndarray, " n"]
    pieces: Int[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray | slice) -> "Pairs":
        return Pairs(self.items[chosen], self.pieces[chosen], self.values[chosen])


_NONE = Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    return parts[0] if len(parts) == 1 else Pairs(*map(np.concatenate, zip(*parts, strict=True)))


class Scanner:
    """Computes the weighted margins y_m + g_m·ξ_i, a cache-sized chunk of samples at a time."""

    def __init__(self, block: Block):
        self.kept = None
        if block.A is None and len(block.b0) * len(block.samples) <= max(
            _KEPT, 2 * block.samples.size
        ):
            self.kept = project(block.b, block.samples)
        self.threaded = len(block.b0) * len(block.samples) > 16 * _CHUNK
        self.block = block

    def margins(
        self,
        y: Float[np.ndarray, " M"],
        g: Float[np.ndarray, "M K"] | None,
        samples: slice | np.ndarray = slice(None),
        conditions: slice = slice(None),
    ) -> Float[np.ndarray, "m n"]:
        """`g` is None where it is the constant w·b."""
        block, w = self.block, self.block.w[conditions, None]
        if g is None and self.kept is not None:
            values = self.kept[conditions, samples] * w
        else:
            values = project(
                w * block.b[conditions] if g is None else g[conditions], block.samples[samples]
            )
        values += np.where(block.uncertain, y, _NEVER)[conditions, None]
        return values

    def least(self, margins: Float[np.ndarray, "M n"], samples: slice | np.ndarray) -> np.ndarray:
        """Shape (G, n): κ times the least margin in each group."""
        least = margins.min(0, keepdims=True) if self.block.kind == "joint" else margins
        return least if self.block.slopes is None else least * self.block.slopes[samples]

    def by_chunk(self, function: Callable[[slice], Any], size: int) -> list[Any]:
        step = max(_CHUNK // len(self.block.b0), 256)
        parts = (slice(start, min(start + step, size)) for start in range(0, size, step))
        return parallel_map(function, parts, self.threaded)

    def total(
        self, y: np.ndarray, g: np.ndarray | None, t: Float[np.ndarray, " G"]
    ) -> Float[np.ndarray, " G"]:
        """The sum of every item's best piece."""

        def add(part: slice) -> np.ndarray:
            return np.maximum(t[:, None] - self.least(self.margins(y, g, part), part), 0).sum(1)

        return np.sum(self.by_chunk(add, len(self.block.samples)), axis=0)

    def broken(
        self,
        y: Float[np.ndarray, " M"],
        g: Float[np.ndarray, "M K"] | None,
        t: Float[np.ndarray, " G"],
        reference: Int[np.ndarray, "G N"],
        allowance: Float[np.ndarray, "G N"],
    ) -> tuple[Pairs, Pairs]:
        """Pieces that beat their item's reference by more than its allowance.

        The first are each such item's best piece. The second are each condition's worst item.
        """
        block, size = self.block, len(self.block.samples)

        def scan(part: slice) -> tuple[Pairs, Pairs]:
            others = _NONE
            margins, own = self.margins(y, g, part), reference[:, part].ravel()
            length = margins.shape[1]
            best = (t[:, None] - self.least(margins, part)).ravel()
            modelled, items = allowance[:, part].flatten(), np.flatnonzero(own != ZERO)
            groups, places = np.divmod(items, length)
            pinned = margins[own[items], places]
            modelled[items] += t[groups] - (
                pinned if block.slopes is None else pinned * block.slopes[part][places]
            )
            items = np.flatnonzero(np.maximum(best, 0) > modelled)
            best, modelled = best[items], modelled[items]
            groups, places = np.divmod(items, length)
            items, pieces = groups * size + part.start + places, groups
            if block.kind == "joint" and len(margins) > 1 and len(items):
                margins = margins[:, places]
                pieces = margins.argmin(0)
                if block.slopes is not None:
                    margins *= block.slopes[part][places]
                excess = t - margins - modelled
                worst, everyone = excess.argmax(1), np.arange(len(excess))
                extra = Pairs(items[worst], everyone, excess[everyone, worst])
                others = extra.take(
                    (extra.values > 0) & (pieces[worst] != everyone) & block.uncertain
                )
            return Pairs(
                items, np.where(best > 0, pieces, ZERO), np.maximum(best, 0) - modelled
            ), others

        best, others = zip(*self.by_chunk(scan, size), strict=True)
        return join_pairs(best), join_pairs(others)
