"""Branch and bound on t and the cut-offs, with the shared-samples bound at each node."""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.search import Effort
from jaxcc.settings import Search

from .ascent import Duals, ascend
from .boxes import best_splits, first_boxes, halves, narrowed, whole_box
from .cuts import Cuts
from .ramps import Box
from .tails import BATCH_ENTRIES, Tails

_FAINTEST_CUT: Search[int] = 10
"""No cut's log-weight falls more than this below the largest, so that the cut can come back."""
_SHARE_REACH: Search[float] = 0.3
"""A sample's first share in a condition falls by a factor e over this part of the tail's depth."""
_BATCH_NODES: Search[int] = 16
"""The most nodes that ascend together."""


Margins = list[Float[np.ndarray, " M"]]
"""A y for each of the tails."""


class Node(NamedTuple):
    """A box for each of the tails. `value` is the bound of `duals`, in the box that they had."""

    bound: float
    order: int
    boxes: tuple[Box, ...]
    duals: Duals
    value: float


class BoxTree:
    """Its open nodes hold every safe decision that costs less than `ceiling`.

    Args:
        y, t: Those of a good decision.
        bound: One that is known already.
    """

    def __init__(self, tails: list[Tails], cuts: Cuts, y: Margins, t: list[float], bound: float):
        self.tails, self.cuts, self.ceiling = tails, cuts, math.inf
        self._order = itertools.count()
        highest = (cuts.floors + cuts.prices @ np.concatenate(y)).argmax()
        prices = np.split(cuts.prices[highest], np.cumsum([len(own) for own in y])[:-1])
        lambdas = [_first_lambda(*each, cuts.unit) for each in zip(tails, prices, t, strict=True)]
        mixture = np.where(np.arange(len(cuts)) == highest, 0, -_FAINTEST_CUT)
        duals = Duals(mixture, np.log(lambdas), tuple(map(_first_shares, tails, y)))
        # The other constraints get their t split as the tree grows.
        rest = list(map(whole_box, tails[1:]))
        boxes = first_boxes(tails[0], t[0])
        self.open = [Node(bound, next(self._order), (box, *rest), duals, bound) for box in boxes]

    @property
    def bound(self) -> float:
        return min([self.ceiling, *(node.bound for node in self.open[:1])])

    def grow(self, ceiling: float, effort: Effort) -> Margins | None:
        """Visits the lowest nodes. Gives the mean y of the lowest one, if any stays open."""
        self.ceiling = ceiling = min(self.ceiling, ceiling)
        size = sum(each.e.size for each in self.tails)
        count = min(max(BATCH_ENTRIES // size, 1), _BATCH_NODES)
        nodes = [heapq.heappop(self.open) for _ in range(min(count, len(self.open)))]
        if not (nodes := [node for node in nodes if node.bound <= ceiling]):
            self.open.clear()
            return None
        boxes, before = self._boxes(nodes), np.array([node.value for node in nodes])
        found = ascend(self.tails, self.cuts, boxes, self._duals(nodes), ceiling - before, effort)
        bounds, room = np.fmax([node.bound for node in nodes], found.best), ceiling - found.last
        parts = list(zip(self.tails, boxes, found.terms, strict=True))
        boxes = [narrowed(*part, room) for part in parts]
        splits = list(map(best_splits, self.tails, boxes, found.terms))
        rising = found.last - before > 2 * room
        for b in np.flatnonzero(bounds <= ceiling):
            own = [Box(*(field[b] for field in box)) for box in boxes]
            mixture, lambdas, shares = found.duals
            duals = Duals(mixture[b], lambdas[b], tuple(each[b] for each in shares))
            j = int(np.argmax([each.scores[b] for each in splits]))
            split = self.tails[j], own[j], int(splits[j].axes[b]), float(splits[j].points[b])
            for box in [own[j]] if rising[b] else halves(*split):
                child = (*own[:j], box, *own[j + 1 :])
                node = Node(float(bounds[b]), next(self._order), child, duals, found.last[b])
                heapq.heappush(self.open, node)
        lowest = bounds.argmin()
        return [each.y[lowest] for each in found.terms] if bounds[lowest] <= ceiling else None

    @staticmethod
    def _boxes(nodes: list[Node]) -> list[Box]:
        by_tails = zip(*(node.boxes for node in nodes), strict=True)
        return [Box(*map(np.stack, zip(*boxes, strict=True))) for boxes in by_tails]

    def _duals(self, nodes: list[Node]) -> Duals:
        mixtures, lambdas, shares = zip(*(node.duals for node in nodes), strict=True)
        by_tails = tuple(map(np.stack, zip(*shares, strict=True)))
        return Duals(np.stack(list(map(self._mixture, mixtures))), np.stack(lambdas), by_tails)

    def _mixture(self, logs: Float[np.ndarray, " p"]) -> Float[np.ndarray, " P"]:
        """With a little weight for the cuts that have come since: the less, the steeper."""
        sizes = self.cuts.prices.sum(1)
        sizes = sizes + (sizes[sizes > 0].min() if sizes.any() else 1)
        scales = np.minimum(np.log(sizes[logs.argmax()] / sizes), 0)
        logs = np.append(logs - logs.max(), scales[len(logs) :] - _FAINTEST_CUT / 4)
        return np.maximum(logs, scales - _FAINTEST_CUT)


def _first_shares(tails: Tails, y: Float[np.ndarray, " M"]) -> Float[np.ndarray, "M k"]:
    """Mostly for the condition in which a sample is nearest to unsafe at y."""
    further = tails.e[:, :-1] + y[:, None] - tails.distances(y)[tails.slots]
    return -np.minimum(further / (_SHARE_REACH * tails.spread), 4)


def _first_lambda(tails: Tails, prices: Float[np.ndarray, " M"], t: float, unit: float) -> float:
    """What giving up a sample saves, where the conditions share the k samples equally."""
    (count, width), rank = tails.e.shape, max(tails.limit // len(prices), 1)
    ranks = np.arange(width) if tails.weights is None else np.geomspace(1, tails.limit, width)
    low, high = np.minimum(ranks.searchsorted([rank // 2, 2 * rank]), width - 1)
    steps = (tails.e[:, high] - tails.e[:, low]) / max(ranks[high] - ranks[low], 1)
    return float(prices @ np.maximum(steps, t / tails.limit)) / count or unit / tails.limit
