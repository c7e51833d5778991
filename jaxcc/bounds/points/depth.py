"""Finds deep points: those at which a condition must hold although some samples may fail it.

Split the samples into r + 1 groups. If at most r samples are nearer than δ to a condition's unsafe
side, one group has none of them. A margin is affine in ξ, so the condition then holds with δ to
spare at every point that lies in the convex hulls of all the groups.
"""

from collections.abc import Iterator

import highspy
import numpy as np
from jaxtyping import Float

from jaxcc.engine import Meter
from jaxcc.engine.meter import WORK_OF_A_SORTED_ENTRY
from jaxcc.engine.solvers import highs
from jaxcc.engine.solvers.simplex import PRIMAL_PIVOTS
from jaxcc.numerics import Indices
from jaxcc.settings import COARSE, RESOLUTION, ROUNDING_ONLY, TRIES, Search

from .constraint import MOST_PACKED, Constraint

_MOST_DEALS: Search[int] = 16
"""The samples are dealt to the groups at most so many times in the search for one point."""
_STIFFENING: Search[float] = 1.2
"""While the groups miss their common point, the penalty grows by at least this factor at a deal."""


def deep_points(
    own: Constraint, slack: Float[np.ndarray, "M n"], samples: Indices, allowed: int, thorough: bool
) -> Iterator[tuple[int, Float[np.ndarray, " K"]]]:
    """Yields conditions, each with a deep point at which its `slack` is negative.

    Args:
        slack: By how much each of the `samples` exceeds what is asked of it, at some x.
        allowed: r, the most samples that may fall short.
        thorough: Whether to try a few conditions that need a linear program.
    """
    own.meter.work += WORK_OF_A_SORTED_ENTRY * slack.size
    depths = np.partition(slack, allowed, axis=1)[:, allowed] / own.units
    tries = 2 * TRIES * thorough
    order = np.lexsort((depths, own.misses))
    for m in order[depths[order] < 0].tolist():
        features, weights = own.features(m)[samples], np.zeros(len(samples))
        width, moves = features.shape[1], own.moves(m)
        if width == 1 and (not moves or len(samples) > 2 * allowed):
            # On a line, the (r + 1)-th sample from either end is deep. A fixed direction always
            # has its worst samples at the lower end.
            ends = np.argsort(features[:, 0])[[allowed, -1 - allowed][: 1 + moves]]
            weights[ends[slack[m, ends].argmin()]] = 1
        elif tries and (allowed + 1) * (width + 1) <= min(len(samples), MOST_PACKED):
            tries -= 1
            weights = _deep_weights(features, slack[m], allowed + 1, own.meter)
            own.misses[m] = 0 if weights @ slack[m] < 0 else own.misses[m] + 1
            if weights.any() and features.shape == own.samples.shape:
                own.deep = np.vstack([own.deep, weights @ own.samples])
        if weights @ slack[m] < 0:
            yield m, weights @ own.samples[samples]


def _deep_weights(
    features: Float[np.ndarray, "N d"], margins: Float[np.ndarray, " N"], groups: int, meter: Meter
) -> Float[np.ndarray, " N"]:
    """Convex weights on the samples that give a deep point with a low margin, or else zeros.

    Args:
        features: The samples, in coordinates of which the condition's margin is an affine function.
        margins: That function at some x.
    """
    size, ones = len(features), np.ones(len(features))
    centred = features - np.median(features, 0)
    spread = np.abs(centred).mean(0)
    centred /= np.where(spread > 0, spread, 1)
    # The penalty works best in coordinates in which the samples are uncorrelated.
    whitened = np.linalg.qr(centred)[0] * np.sqrt(size)
    costs = (margins - margins.mean()) / (margins.std() or 1)
    owners = np.empty(size, int)
    owners[np.argsort(margins, kind="stable")] = np.arange(size) % groups
    program = _Hulls(np.column_stack([whitened, ones]), costs, groups)
    program.deal(np.arange(size), owners)
    best, penalty, before = np.zeros(size), 1.0, np.inf
    for _ in range(_MOST_DEALS):
        if not program.solve(penalty, meter):
            break
        weights, gains = program.weights(), program.gains()
        value = costs @ weights / groups
        settled = before - value < COARSE
        if (found := _checked(np.column_stack([centred, ones]), weights, owners, groups)).any():
            best = found
        else:
            penalty *= 2 if settled else _STIFFENING
        moved = np.flatnonzero((weights == 0) & (gains.max(1) > RESOLUTION))
        if found.any() and (settled or not len(moved)):
            break
        owners[moved], before = gains[moved].argmax(1), value
        program.deal(moved, owners[moved])
    return best


class _Hulls:
    """The linear program for a point v of low cost that lies in the hull of every group.

    Its columns are v, and a weight λ_i ≥ 0 for each sample in each group that it has been in. Each
    group has the rows Σ λ_i (ξ_i, 1) = (v, 1), but may miss v at a penalty. While that is low, many
    groups miss v, and their multipliers all say which samples they lack. Without the penalty only a
    few groups would have multipliers, and dealing the samples anew would gain little.
    """

    def __init__(self, columns: np.ndarray, costs: np.ndarray, groups: int):
        self._highs = highs.new_highs({"presolve": "off"} | PRIMAL_PIVOTS)
        self._columns, self._costs, self._groups = columns, costs, groups
        self._places, self._width = np.full(len(costs), -1), columns.shape[1]
        free = np.full(self._width - 1, highspy.kHighsInf)
        self._highs.addVars(len(free), -free, free)
        on_v = np.tile(np.arange(self._width), groups)
        is_sum = on_v == self._width - 1
        starts, entries = np.cumsum(~is_sum) - ~is_sum, on_v[~is_sum]
        sides = 1.0 * is_sum, 1.0 * is_sum
        self._highs.addRows(
            len(on_v), *sides, len(entries), starts, entries, -np.ones(len(entries))
        )
        rows, signs = np.tile(np.flatnonzero(~is_sum), 2), np.repeat([1.0, -1.0], len(entries))
        self._add_columns(np.zeros(len(rows)), rows[:, None], signs[:, None])
        self._misses = len(free) + np.arange(len(rows))

    def solve(self, penalty: float, meter: Meter) -> bool:
        count = len(self._misses)
        self._highs.changeColsCost(count, self._misses, np.full(count, penalty))
        return highs.run(self._highs, meter, 2 * highs.CRAWL_SECONDS) == highs.Status.kOptimal

    def _add_columns(self, costs: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        """Adds a column ≥ 0 for each line of the tables `rows` and `values`."""
        (count, length), zeros = rows.shape, np.zeros(len(rows))
        entries = rows.size, np.arange(count) * length, rows.ravel(), values.ravel()
        self._highs.addCols(count, costs, zeros, zeros + np.inf, *entries)

    def deal(self, samples: Indices, owners: Indices) -> None:
        """Puts the samples in these groups, and takes them out of those that they were in."""
        old, count, zeros = self._places[samples], len(samples), np.zeros(len(samples))
        if (old >= 0).all():
            self._highs.changeColsBounds(count, old, zeros, zeros)
        self._places[samples] = self._highs.getNumCol() + np.arange(count)
        rows = owners[:, None] * self._width + np.arange(self._width)
        self._add_columns(self._costs[samples], rows, self._columns[samples])

    def weights(self) -> Float[np.ndarray, " N"]:
        return np.maximum(np.array(self._highs.getSolution().col_value)[self._places], 0)

    def gains(self) -> Float[np.ndarray, "N groups"]:
        """Minus the reduced cost that each sample would have in each group."""
        duals = np.reshape(self._highs.getSolution().row_dual, (self._groups, self._width))
        return self._columns @ duals.T - self._costs[:, None]


def _checked(
    columns: np.ndarray, weights: np.ndarray, owners: Indices, groups: int
) -> Float[np.ndarray, " N"]:
    """The first group's weights if all groups give the same point, up to rounding. Else zeros."""
    terms = columns * (weights / np.bincount(owners, weights, groups)[owners])[:, None]
    points = np.stack([np.bincount(owners, own, groups) for own in terms.T], 1)
    agree = np.abs(points - points[0]).max() <= ROUNDING_ONLY * np.abs(terms).sum()
    return np.where(agree & (owners == 0), terms[:, -1], 0)
