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
"""A cut's log-weight is raised to at most this far below the largest, so that the ascent can still
bring the cut back. A cut with higher prices than the leading one may be further below."""
_SHARE_REACH: Search[float] = 0.3
"""A sample's first share in a condition is proportional to exp(−d / (this × `Tails.spread`)), where
d is how much safer the sample is in that condition than in its worst one."""
_BATCH_NODES: Search[int] = 16
"""The most nodes whose bounds are raised together, as one batch."""


Margins = list[Float[np.ndarray, " M"]]
"""For each constraint's `Tails`, a vector y: the distances of its (k + 1)-th worst samples."""


class Node(NamedTuple):
    """An open node of the tree. Nodes are ordered by their bounds.

    Attributes:
        bound: No safe decision in the node's boxes costs less.
        order: A serial number, which breaks ties in the heap.
        boxes: One box for each constraint's `Tails`.
        duals: The dual variables from which the next ascent starts.
        value: The bound that `duals` gave in their last box, before that was narrowed or split.
    """

    bound: float
    order: int
    boxes: tuple[Box, ...]
    duals: Duals
    value: float


class BoxTree:
    """A best-first tree, whose open nodes cover every safe decision cheaper than `ceiling`.

    Args:
        y, t: For each of the `tails`, the values at a good decision. They set the first dual
            variables and the first splits.
        bound: A lower bound that is known already.
    """

    def __init__(self, tails: list[Tails], cuts: Cuts, y: Margins, t: list[float], bound: float):
        self.tails, self.cuts, self.ceiling = tails, cuts, math.inf
        self._order = itertools.count()
        highest = (cuts.floors + cuts.prices @ np.concatenate(y)).argmax()
        prices = np.split(cuts.prices[highest], np.cumsum([len(own) for own in y])[:-1])
        lambdas = [_first_lambda(*each, cuts.unit) for each in zip(tails, prices, t, strict=True)]
        mixture = np.where(np.arange(len(cuts)) == highest, 0, -_FAINTEST_CUT)
        duals = Duals(mixture, np.log(lambdas), tuple(map(_first_shares, tails, y)))
        # Only the first constraint's t is split at the start. The others are split by branching.
        rest = list(map(whole_box, tails[1:]))
        boxes = first_boxes(tails[0], t[0])
        self.open = [Node(bound, next(self._order), (box, *rest), duals, bound) for box in boxes]

    @property
    def bound(self) -> float:
        return min([self.ceiling, *(node.bound for node in self.open[:1])])

    def grow(self, ceiling: float, effort: Effort) -> Margins | None:
        """Raises the bounds of a batch of the lowest nodes, and prunes, narrows or splits each one.

        `ceiling` is the cost to beat. The result is the soft minima's mean y in the visited node
        with the lowest bound, or None if all the visited nodes were pruned.
        """
        self.ceiling = ceiling = min(self.ceiling, ceiling)
        size = sum(each.e.size for each in self.tails)
        count = min(max(BATCH_ENTRIES // size, 1), _BATCH_NODES)
        nodes = [heapq.heappop(self.open) for _ in range(min(count, len(self.open)))]
        if not (nodes := [node for node in nodes if node.bound <= ceiling]):
            self.open.clear()
            return None
        by_tails = zip(*(node.boxes for node in nodes), strict=True)
        boxes = [Box(*map(np.stack, zip(*own, strict=True))) for own in by_tails]
        before = np.array([node.value for node in nodes])
        found = ascend(self.tails, self.cuts, boxes, self._duals(nodes), ceiling - before, effort)
        bounds, room = np.fmax([node.bound for node in nodes], found.best), ceiling - found.last
        parts = list(zip(self.tails, boxes, found.terms, strict=True))
        boxes = [narrowed(*part, room) for part in parts]
        splits = list(map(best_splits, self.tails, boxes, found.terms))
        # A node whose gap fell by more than two thirds in this visit is queued again without a
        # split.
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
        return (
            [each.likely_y[lowest] for each in found.terms] if bounds[lowest] <= ceiling else None
        )

    def _duals(self, nodes: list[Node]) -> Duals:
        mixtures, lambdas, shares = zip(*(node.duals for node in nodes), strict=True)
        by_tails = tuple(map(np.stack, zip(*shares, strict=True)))
        return Duals(np.stack(list(map(self._mixture, mixtures))), np.stack(lambdas), by_tails)

    def _mixture(self, logs: Float[np.ndarray, " p"]) -> Float[np.ndarray, " P"]:
        """A node's log-weights of the cuts, extended to the cuts that were added since its visit.

        A new cut starts with a small weight. The weight is smaller still if the cut's prices are
        higher than those of the node's leading cut, so that the mixed prices change little.
        """
        sizes = self.cuts.prices.sum(1)
        sizes = sizes + (sizes[sizes > 0].min() if sizes.any() else 1)
        scales = np.minimum(np.log(sizes[logs.argmax()] / sizes), 0)
        logs = np.append(logs - logs.max(), scales[len(logs) :] - _FAINTEST_CUT / 4)
        return np.maximum(logs, scales - _FAINTEST_CUT)


def _first_shares(tails: Tails, y: Float[np.ndarray, " M"]) -> Float[np.ndarray, "M k"]:
    """The first log-shares, which favour the condition in which a sample is least safe at y."""
    y = tails.cleared(y)
    further = tails.e[:, :-1] + y[:, None] - tails.distances(y)[tails.slots]
    return -np.minimum(further / (_SHARE_REACH * tails.spread), 4)


def _first_lambda(tails: Tails, prices: Float[np.ndarray, " M"], t: float, unit: float) -> float:
    """The first λ: an estimate of the cost that giving up one more sample saves.

    If each of the M conditions gives up k/M samples, one more lets y_m fall by the spacing of e
    near that rank, or by t/k if that is more. λ is the mean over the conditions of that fall times
    the price π_m. If all prices are zero, λ is the cost's `unit` over k.
    """
    (count, width), rank = tails.e.shape, max(tails.limit // len(prices), 1)
    ranks = np.arange(width) if tails.weights is None else np.geomspace(1, tails.limit, width)
    low, high = np.minimum(ranks.searchsorted([rank // 2, 2 * rank]), width - 1)
    steps = (tails.e[:, high] - tails.e[:, low]) / max(ranks[high] - ranks[low], 1)
    return float(prices @ np.maximum(steps, t / tails.limit)) / count or unit / tails.limit
