"""Finds the units of a program, because the solvers' tolerances are absolute."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxcc.support import HEURISTICS, sparse
from jaxcc.support.arithmetic import norms, project
from jaxcc.support.store import Store

from .entries import Entries, entries_of, join, largest_by
from .program import Block, Program

Parts = tuple[int, np.ndarray]
"""The number of connected parts, and a label for each row and then each column."""
_known = Store[tuple[np.ndarray, Parts]](2**16)


class Units(NamedTuple):
    """Typical sizes: of x, of the polyhedron's rows, of each block's margins, and of the cost."""

    x: Float[np.ndarray, " L"]
    rows: Float[np.ndarray, " U+E"]
    margins: list[Float[np.ndarray, " M"]]
    cost: float


class Scales(NamedTuple):
    """The units in which a solver sees the columns, the rows and the cost."""

    columns: Float[np.ndarray, " columns"]
    rows: Float[np.ndarray, " rows"]
    cost: float


def typical(values: np.ndarray) -> float:
    """The median of the positive values, kept from falling far below the largest."""
    positive = np.sort(values[values > 0])
    if not len(positive):
        return 1.0
    return max(positive[len(positive) // 2], HEURISTICS.typical_share * positive[-1])


def find_units(program: Program, probes: list[Float[np.ndarray, "probes K"]]) -> Units:
    """Units that follow the data's own, whatever those of each row and column are.

    `probes` has a few typical samples of each block.
    """
    matrices = [program.A_ub, program.A_eq]
    # For each row: the size that it forces on x, that it limits x to, and of its noise.
    finite = np.where(np.isfinite(program.b_ub), program.b_ub, 0)
    sides = [np.stack([np.maximum(-finite, 0), np.maximum(finite, 0), 0 * finite])]
    sides.append(np.abs(program.b_eq) * np.array([[1], [0], [0]]))
    for matrix, side in map(_typical_rows, program.blocks, probes):
        matrices.append(matrix)
        sides.append(side)
    starts = np.cumsum([0] + [matrix.shape[0] for matrix in matrices])
    rows, columns, values = join(list(map(Entries.shifted, map(entries_of, matrices), starts)))
    entries, side = Entries(rows, columns, np.abs(values)), np.concatenate(sides, axis=1)
    x, parts = _balanced_parts(entries, starts[-1], len(program.cost))
    x = x * _magnitudes(program, entries, x, parts, side, starts[2])
    # A variable in no row has no unit of its own, so it must not dwarf the others' costs.
    alone = np.bincount(columns, minlength=len(x)) == 0
    bends = 0 * x if program.quadratic is None else program.quadratic.diagonal() / 2
    cost = typical((np.abs(program.cost * x) + bends * x * x)[~alone])
    priced, curved = alone & (program.cost != 0), alone & (bends > 0)
    x[priced] = cost / np.abs(program.cost[priced])
    x[curved] = np.sqrt(cost / bends[curved])
    sizes = largest_by(rows, entries.values * x[columns], starts[-1])
    sizes = np.maximum(sizes, side[2])
    sizes = np.where(sizes > 0, sizes, side.max(0))
    sizes[sizes == 0] = 1
    polyhedron, *margins = np.split(sizes, starts[2:-1])
    return Units(x, polyhedron, margins, cost)


def _typical_rows(
    block: Block, probes: Float[np.ndarray, "probes K"]
) -> tuple[Float[np.ndarray, "M L"], Float[np.ndarray, "3 M"]]:
    # The median premium, since one tiny share of ε must not set the units for all.
    premium = np.sort(block.premium)[len(block.premium) // 2]
    values = project(block.b, probes)
    mean = values.mean(1)
    noise = np.abs(values - mean[:, None]).mean(1) + premium * norms(np, block.b, np.inf)
    mean += block.b0
    side = np.stack([np.maximum(noise - mean, 0), np.maximum(mean, 0), noise])
    if block.A is None:
        return block.a, side
    moving = sparse.contracted(block.b, abs(block.A), np.abs(probes).mean(0) + premium)
    return sparse.added(abs(block.a), moving), side


def _balanced_parts(entries: Entries, height: int, width: int) -> tuple[np.ndarray, Parts]:
    """These depend on the matrix alone, which in training is mostly the last one again."""
    key = height, width, *(field.tobytes() for field in entries)
    found = _known.take(key) or (
        _balance(entries, height, width),
        _connected_parts(entries, height, width),
    )
    _known.put(key, found, len(entries.rows) + height + width)
    return found


def _balance(entries: Entries, height: int, width: int) -> Float[np.ndarray, " L"]:
    """Column scales that bring the entries near 1, by least squares on their logarithms."""
    rows, columns, values = entries
    logs, row_logs, column_logs = np.log(values), np.zeros(height), np.zeros(width)
    weights = np.ones(len(logs))
    for _ in range(HEURISTICS.balancing_sweeps):
        row_logs = _mean_by(rows, logs - column_logs[columns], weights, height)
        previous = column_logs
        column_logs = _mean_by(columns, logs - row_logs[rows], weights, width)
        if np.abs(column_logs - previous).max() < HEURISTICS.balanced:
            # Entries that stay tiny are rounding noise, and say nothing about units.
            balanced = logs - row_logs[rows] - column_logs[columns]
            noise = (balanced < np.log(HEURISTICS.noise_entry)) & (weights == 1)
            if not noise.any():
                break
            weights[noise] = HEURISTICS.noise_weight
    return np.exp(-column_logs)


def _mean_by(labels: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    totals = np.bincount(labels, weights, count)
    return np.bincount(labels, weights * values, count) / np.where(totals > 0, totals, 1)


def _connected_parts(entries: Entries, height: int, width: int) -> Parts:
    (rows, columns, values), reached = entries, np.arange(height) == height - 1
    # Mostly there is one, which two sweeps from a row show sooner than SciPy builds its graph.
    for _ in range(2):
        touched = np.bincount(columns, reached[rows], width) > 0
        reached = np.bincount(rows, touched[columns], height) > 0
    if reached.all() and np.bincount(columns, minlength=width).all():
        return 1, np.zeros(height + width, int)
    pointers = np.searchsorted(rows, np.arange(height + width + 1))
    graph = scipy.sparse.csr_array((values, columns + height, pointers), (height + width,) * 2)
    return connected_components(graph, directed=False)


def _magnitudes(
    program: Program,
    entries: Entries,
    x: np.ndarray,
    parts: Parts,
    sides: np.ndarray,
    first_margin: int,
) -> Float[np.ndarray, " L"]:
    """The factor that balancing leaves open in each connected part, from the right-hand sides.

    Limits count last, because people write 1e9 for no limit.
    """
    rows, columns, values = entries
    height, (count, labels) = sides.shape[1], parts
    row_labels, column_labels = labels[:height], labels[height:]
    sizes = largest_by(rows, values * x[columns], height)
    forced, limit, noise = sides / np.where(sizes > 0, sizes, np.inf)
    away = np.maximum(np.maximum(program.lower, -program.upper), 0) / x
    forced = largest_by(labels, np.concatenate([forced, away]), count)
    noise = largest_by(row_labels, noise, count)
    # Resolve the noise even where it rides on a large mean, as far as precision allows.
    factors = np.where(noise > 0, np.maximum(noise, HEURISTICS.resolved_share * forced), forced)
    if not factors.all():
        bounds = np.abs([program.lower, program.upper])
        bounds = np.where(np.isfinite(bounds), bounds, 0).max(0) / x
        limits = np.concatenate([limit, bounds])
        smallest = largest_by(labels, 1 / np.where(limits > 0, limits, np.inf), count)
        margins = largest_by(row_labels[first_margin:], limit[first_margin:], count)
        smallest = 1 / np.where(smallest > 0, smallest, 1)
        by_limits = np.maximum(smallest, HEURISTICS.resolved_share * margins)
        factors = np.where(factors > 0, factors, by_limits)
    return factors[column_labels]
