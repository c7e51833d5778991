"""Makes, narrows and splits the boxes of t and the cut-offs on which `tree.py` branches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine import Ranges
from jaxcc.settings import OPTIMAL, RESOLUTION, SMALL_SHARE, Search

from .ascent import Terms
from .ramps import COVERS, EITHER, T_TANGENT, USUAL, Box
from .tails import Tails

_FIRST_T_CUTS: Search[tuple[float, ...]] = (1 / 8, 1 / 3, 1 / 1.5, 1.5, 3, 8)
"""The range of t is first split at these multiples of the t of a good decision."""
_SPLIT_EDGE: Search[float] = 0.1
"""A cut-off's range is split at least this share of its width from either end.

The same number sets a floor under each split's score, so that a wide range is split in the end.
"""


T_AXIS = -1
"""Stands for t as the axis of a split. The axis of a cut-off is the index of its condition."""


def whole_box(tails: Tails) -> Box:
    """The root box: all of t's range, and each cut-off from its condition's least e to zero."""
    may_cover = np.zeros(len(tails.e), bool) if tails.covers is None else tails.covers < np.inf
    return Box(tails.t_range, tails.e[:, 0], tails.e[:, -1], np.where(may_cover, EITHER, USUAL))


def first_boxes(tails: Tails, t: float) -> list[Box]:
    """The root box, split along t into ranges that are narrow near a good decision's `t`."""
    (low, high), whole = tails.t_range, whole_box(tails)
    cuts = t * np.array(_FIRST_T_CUTS)
    edges = np.concatenate([[low], cuts[(low < cuts) & (cuts < high)], [high]])
    return [whole._replace(t=edges[k : k + 2]) for k in range(len(edges) - 1)]


def narrowed(tails: Tails, boxes: Box, terms: Terms, room: Float[np.ndarray, " B"]) -> Box:
    """The boxes, without the outer parts of their ranges that cannot hold a cheaper decision.

    `room` is how far each box's bound is below the cost to beat. A value of t or of a cut-off is
    ruled out if fixing it would raise the bound by more than that, as in reduced-cost fixing. A box
    whose `room` is not finite stays as it is.
    """
    rises = terms.ends - terms.ends.min(1, keepdims=True) - np.maximum(room, 0)[:, None]
    excess, concave = (terms.excess + rises[..., None, None]).min(1), tails.theta_N > 0
    t, (low, high) = boxes.t, _crossings(terms.cutoffs, excess, concave)
    if concave:
        t = np.clip(1 / np.stack(_crossings(1 / t, rises, concave), 1), t[:, :1], t[:, 1:])
    choices = boxes.choices
    if terms.cover:
        dear = (terms.cover.excess + rises[..., None]).min(1) > 0
        settled = np.select([dear, excess.min(-1) > 0], [USUAL, COVERS], EITHER)
        choices = np.where(choices == EITHER, settled, choices)
    sound, fields = np.isfinite(room)[:, None], (t, low, high, choices)
    return Box(*(np.where(sound, *pair) for pair in zip(fields, boxes, strict=True)))


def _crossings(points: np.ndarray, excess: np.ndarray, concave: bool) -> list[np.ndarray]:
    """The ends of the interval outside which `excess` is known to be positive.

    `excess` has a function's values at `points`, along the last axis. If the function is `concave`
    between the points, it lies above its chords, so each end is where a chord crosses zero, moved
    slightly outwards. Otherwise the ends are the first and last points with an excess of at most
    zero.
    """
    found = []
    for order in (1, -1):
        own, heights = points[..., ::order], excess[..., ::order]
        inside = (heights <= 0).argmax(-1)[..., None]
        pair = np.concatenate([inside, np.maximum(inside - 1, 0)], -1)
        point, other = np.moveaxis(np.take_along_axis(own, pair, -1), -1, 0)
        below, above = np.moveaxis(np.take_along_axis(heights, pair, -1), -1, 0)
        share = np.where(above > 0, below / (below - above), 0) + OPTIMAL
        crossing = np.where(share < 1, point + share * (other - point), other)
        found.append(crossing if concave else point)
    return found


class Splits(NamedTuple):
    """The best split of each box in a batch.

    Attributes:
        scores: An estimate, in cost, of how much the two halves differ.
        axes: The condition whose cut-off is split, or `T_AXIS`.
        points: The value at which the range is split.
    """

    scores: Float[np.ndarray, " B"]
    axes: Int[np.ndarray, " B"]
    points: Float[np.ndarray, " B"]


def best_splits(tails: Tails, boxes: Box, terms: Terms) -> Splits:
    """Chooses for each box the range to split, and where.

    A bound stays low when its soft minima average over values that are far apart. So a cut-off
    scores its price π_m times its standard deviation under `terms.odds`, and is split at its mean.
    The range of t scores likewise, and is split at its geometric mean. It is always chosen if it is
    so wide that the tangent to t is poor.
    """
    odds, cutoffs, by_end = terms.odds, terms.cutoffs[:, None], terms.odds.sum(-1)
    moments = (odds * cutoffs).sum(-1)
    means = moments / np.maximum(by_end, np.finfo(float).tiny)
    deviations = np.sqrt((odds * (cutoffs - means[..., None]) ** 2).sum((1, 3)))
    widths, edge = boxes.high - boxes.low, _SPLIT_EDGE
    scores = terms.prices * (np.minimum(deviations, widths) + edge**2 * widths)
    middles = moments.sum(1)
    if terms.cover:
        # A condition that may or may not cover its support is split on that.
        covering, middles = terms.cover.odds.sum(1), middles / np.maximum(by_end.sum(1), RESOLUTION)
        doubts = np.sqrt(np.abs(covering * (1 - covering))) * terms.prices
        apart = np.abs(boxes.t.mean(1, keepdims=True) - middles - terms.cover.y)
        scores = (boxes.choices != COVERS) * (scores + doubts * apart)
        by_end = by_end + terms.cover.odds
    chosen = np.arange(len(scores)), scores.argmax(1)
    points = np.clip(middles, boxes.low + edge * widths, boxes.high - edge * widths)
    found = Splits(scores[chosen], chosen[1], points[chosen])
    if not tails.theta_N:
        return found
    (low, high), mixed = boxes.t.T, np.sqrt(by_end[:, 0, 0] * by_end[:, 1, 0])
    score = terms.prices.sum(1) * (high - low) * np.maximum(mixed, edge)
    better = (score > found.scores) | (high > T_TANGENT**2 * low)
    by_t = Splits(np.maximum(score, found.scores), np.array(T_AXIS), np.sqrt(low) * np.sqrt(high))
    return Splits(*(np.where(better, *pair) for pair in zip(by_t, found, strict=True)))


def halves(tails: Tails, box: Box, axis: int, point: float) -> list[Box]:
    """The two boxes into which `point` splits `box` along `axis`, or `box` if it is flat there."""
    if axis == T_AXIS:
        return [box._replace(t=np.array(t)) for t in ((box.t[0], point), (point, box.t[1]))]
    if box.choices[axis] == EITHER:
        here = np.arange(len(box.choices)) == axis
        return [box._replace(choices=np.where(here, own, box.choices)) for own in (USUAL, COVERS)]
    if box.low[axis] == box.high[axis] or box.choices[axis] == COVERS:
        return [box]
    low, high = box.low.copy(), box.high.copy()
    low[axis] = high[axis] = point
    if not tails.theta_N:
        # At θ = 0 the minima are at the samples' values of e. So the halves end at the samples on
        # either side of the point, and leave out the interval between those two.
        place = tails.e[axis, :-1].searchsorted(point, "right")
        high[axis], low[axis] = tails.e[axis, place - 1 : place + 1]
    return [box._replace(high=high), box._replace(low=low)]


def hull(tails: Tails, boxes: list[Box], count: int) -> Ranges:
    """The ranges of t and of each y that cover all the `boxes`, for the mixed-integer program.

    The constraint has `count` conditions. Those that are not in `tails` only get y ≥ the least t.
    """
    t, low, high, _ = map(np.array, zip(*boxes, strict=True))
    least, most = (t[:, :1] - high).min(0), (t[:, 1:] - low).max(0)
    if not tails.theta_N:
        # At θ = 0 a cut-off v is the e of the first safe sample. The same samples are unsafe for
        # every y from −v up to −e of the sample before, so the upper end is put halfway between.
        before = np.where(tails.e < -most[:, None], tails.e, -np.inf).max(1)
        most = (most - before) / 2
    # A cut-off at the worst sample stands for all lower ones too, so y then has no upper limit.
    most[low.min(0) <= tails.e[:, 0]] = np.inf
    slack = RESOLUTION * tails.spread + 4 * tails.lift
    # At θ > 0 narrowing can make a range too thin for a solver's tolerances, so it is widened.
    wider = SMALL_SHARE * bool(tails.theta_N)
    ends = np.clip([t.min() * (1 - wider), t.max() * (1 + wider)], *tails.t_range)
    lows, highs, padding = np.full(count, ends[0]), np.full(count, np.inf), wider * ends[0] + slack
    lows[tails.conditions], highs[tails.conditions] = least - padding, most + padding
    return Ranges(ends, lows, highs, 2 * slack)
