"""Finds the units of x and of the cost, for sparse matrices of any size.

Balancing scales the columns so that the entries of each row have similar sizes. That leaves one
common factor open in each connected part of the matrix, which the right-hand sides then settle.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxcc.numerics.arithmetic import largest_by, project
from jaxcc.program import Block, Entries, Program, Units, entries_of, join
from jaxcc.program.units import Hints, Spread, hints_of, units_from
from jaxcc.runtime.store import Store
from jaxcc.settings import DWARFING, FAINT, NOISE, SMALL_SHARE, Speed

_BALANCING_SWEEPS: Speed[int] = 24
"""The most sweeps of the least squares that balances the matrix."""


Parts = tuple[int, np.ndarray]
"""The number of connected parts, and a label for each row and then each column."""
_known = Store[tuple[np.ndarray, Parts]](2**16)
"""Recent results of `_balanced_parts`, keyed by the matrix."""


def _typical(values: np.ndarray) -> float:
    """The median of the positive values, kept from falling far below the largest."""
    positive = np.sort(values[values > 0])
    if not len(positive):
        return 1.0
    return max(positive[len(positive) // 2], positive[-1] / DWARFING)


def find_units(program: Program, probes: list[Float[np.ndarray, "probes K"]]) -> Units:
    """The typical sizes of x, the rows and the cost, whatever units the data are in.

    `probes` has a few typical samples of each block.
    """
    hints = hints_of(np, program, list(map(_spread, program.blocks, probes)))
    starts = np.cumsum([0] + [matrix.shape[0] for matrix in hints.matrices])
    matrices = map(entries_of, hints.matrices)
    rows, columns, values = join(list(map(Entries.shifted, matrices, starts)))
    entries = Entries(rows, columns, np.abs(values))
    x, parts = _balanced_parts(entries, starts[-1], len(program.cost))
    x = x * _magnitudes(program, entries, x, parts, hints)
    # A variable in no row has no unit of its own, so it gets the one at which its cost is typical.
    alone = np.bincount(columns, minlength=len(x)) == 0
    bends = 0 * x if program.quadratic is None else program.quadratic.diagonal() / 2
    cost = _typical((np.abs(program.cost * x) + bends * x * x)[~alone])
    priced, curved = alone & (program.cost != 0), alone & (bends > 0)
    x[priced] = cost / np.abs(program.cost[priced])
    x[curved] = np.sqrt(cost / bends[curved])
    return units_from(np, hints, x, largest_by(rows, entries.values * x[columns], starts[-1]), cost)


def _spread(block: Block, probes: Float[np.ndarray, "probes K"]) -> Spread:
    """Summarises a block's typical samples: the mean and the mean deviation of b·ξ, and |ξ|."""
    values = project(block.conditions.b, probes)
    mean = values.mean(1)
    # The premium is the median one, since one tiny share of ε must not set the units for all.
    premium = np.sort(block.premium)[len(block.premium) // 2]
    return Spread(mean, np.abs(values - mean[:, None]).mean(1), np.abs(probes).mean(0), premium)


def _balanced_parts(entries: Entries, height: int, width: int) -> tuple[np.ndarray, Parts]:
    """The column scales and the connected parts of the matrix.

    Both are cached, since they depend on the matrix alone, and in training the matrix seldom
    changes.
    """
    key = height, width, *(field.tobytes() for field in entries)
    if not (found := _known.take(key)):
        found = _balance(entries, height, width), _connected_parts(entries, height, width)
    _known.put(key, found, len(entries.rows) + height + width)
    return found


def _balance(entries: Entries, height: int, width: int) -> Float[np.ndarray, " L"]:
    """Column scales that bring the entries near 1, by least squares on their logarithms."""
    rows, columns, values = entries
    logs, row_logs, column_logs = np.log(values), np.zeros(height), np.zeros(width)
    weights = np.ones(len(logs))
    for _ in range(_BALANCING_SWEEPS):
        row_logs = _mean_by(rows, logs - column_logs[columns], weights, height)
        previous = column_logs
        column_logs = _mean_by(columns, logs - row_logs[rows], weights, width)
        if np.abs(column_logs - previous).max() < 1 / 3:
            # Entries that are still tiny after balancing are rounding noise, and say nothing about
            # units. They get a tiny weight, and the sweeps go on.
            balanced = logs - row_logs[rows] - column_logs[columns]
            noise = (balanced < np.log(NOISE)) & (weights == 1)
            if not noise.any():
                break
            weights[noise] = SMALL_SHARE**2
    return np.exp(-column_logs)


def _mean_by(labels: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The weighted mean of the values of each label, or 0 for a label that has none."""
    totals = np.bincount(labels, weights, count)
    return np.bincount(labels, weights * values, count) / np.where(totals > 0, totals, 1)


def _connected_parts(entries: Entries, height: int, width: int) -> Parts:
    """The connected parts of the graph in which each entry joins its row to its column."""
    (rows, columns, values), reached = entries, np.arange(height) == height - 1
    # Most matrices are connected. Two sweeps outward from the last row often show that, in less
    # time than SciPy takes to build its graph.
    for _ in range(2):
        touched = np.bincount(columns, reached[rows], width) > 0
        reached = np.bincount(rows, touched[columns], height) > 0
    if reached.all() and np.bincount(columns, minlength=width).all():
        return 1, np.zeros(height + width, int)
    pointers = np.searchsorted(rows, np.arange(height + width + 1))
    graph = scipy.sparse.csr_array((values, columns + height, pointers), (height + width,) * 2)
    return connected_components(graph, directed=False)


def _magnitudes(
    program: Program, entries: Entries, x: np.ndarray, parts: Parts, hints: Hints
) -> Float[np.ndarray, " L"]:
    """For each column, the common factor that balancing leaves open in its connected part.

    The factor comes from how far the uncertainty moves the rows, and from how large the sides and
    bounds force x to be. Limits on how large x may be are used only if there is nothing else,
    because people write 1e9 for no limit.
    """
    rows, columns, values = entries
    height, (count, labels), first_margin = len(hints.noise), parts, program.layout.eq_rows.stop
    row_labels, column_labels = labels[:height], labels[height:]
    sizes = largest_by(rows, values * x[columns], height)
    noise, forced, limit = hints[1:] / np.where(sizes > 0, sizes, np.inf)
    away = np.maximum(np.maximum(program.lower, -program.upper), 0) / x
    forced = largest_by(labels, np.concatenate([forced, away]), count)
    # A row that would need a vastly larger x than any that is forced has only rounding errors for
    # entries, as the row of a line that no unit affects.
    spurious = (forced[row_labels] > 0) & (FAINT * noise > forced[row_labels])
    noise = largest_by(row_labels, np.where(spurious, 0, noise), count)
    # The unit is the size of the noise, so that solvers resolve it even beside a large mean. To
    # keep precision, the unit is still at least `SMALL_SHARE` of the size that is forced on x.
    factors = np.where(noise > 0, np.maximum(noise, SMALL_SHARE * forced), forced)
    if not factors.all():
        bounds = np.abs([program.lower, program.upper])
        bounds = np.where(np.isfinite(bounds), bounds, 0).max(0) / x
        limits = np.concatenate([limit, bounds])
        smallest = largest_by(labels, 1 / np.where(limits > 0, limits, np.inf), count)
        margins = largest_by(row_labels[first_margin:], limit[first_margin:], count)
        smallest = 1 / np.where(smallest > 0, smallest, 1)
        by_limits = np.maximum(smallest, SMALL_SHARE * margins)
        factors = np.where(factors > 0, factors, by_limits)
    return factors[column_labels]
