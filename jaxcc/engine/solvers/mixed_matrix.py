"""A matrix whose long rows are stored densely, for BLAS, and whose short rows are sparse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxcc.numerics import Indices, scaled_rows, sparse
from jaxcc.program import entries_of
from jaxcc.runtime.threads import parallel_map
from jaxcc.settings import CACHE_CHUNK, THREADS_FROM, Speed

_LONG_ROW: Speed[int] = 16
"""A row with more entries than one in so many columns is quicker to multiply as a dense one."""


class Products(NamedTuple):
    """The terms table @ z[columns] of some distinct rows, where z is the vector of all columns."""

    rows: Indices
    columns: Indices
    table: Float[np.ndarray, "rows columns"]


class MixedMatrix:
    """The sparse matrix `short`, plus `dense` in the rows `long`. Products have float64 results."""

    def __init__(self, short: csr_array, long: Indices, dense: Float[np.ndarray, "long n"]):
        self.height, self._long, self._dense = short.shape[0], long, dense
        self._short, self._transpose = short, short.T.tocsr()

    @classmethod
    def product(cls, rows: csr_array, factor: csr_array, more: Sequence[Products]) -> "MixedMatrix":
        """(rows + more) @ factor. The dense part has the float type of the tables in `more`."""
        height, width, counts = rows.shape[0], factor.shape[1], np.diff(factor.indptr)
        lengths = sparse.with_values(rows, np.ones(rows.nnz)) @ counts
        # A small matrix is dense throughout, since each sparse product has a fixed cost.
        is_long = (lengths * _LONG_ROW > width) | (height * width < CACHE_CHUNK / _LONG_ROW)
        for own in more:
            is_long[own.rows] = True
        # Only the first columns have rows in `factor`, since the others are eliminated slacks.
        long, used = np.flatnonzero(is_long), slice(np.flatnonzero(counts).max(initial=0) + 1)
        dtype = more[0].table.dtype if more else np.float64
        dense, in_use = np.zeros((len(long), width), dtype), rows[long][:, used]
        if more:
            (in_use @ factor[used]).astype(dtype).toarray(out=dense)
        else:
            _add_product(dense, np.arange(len(long)), in_use.toarray(), factor[used])
        for own in more:
            _add_product(dense, np.searchsorted(long, own.rows), own.table, factor[own.columns])
        return cls(_only(rows, ~is_long) @ factor, long, dense)

    def combined(self, mixing: csr_array) -> "MixedMatrix":
        """mixing @ self, whose rows are combinations of these rows."""
        of_long = mixing[:, self._long].astype(self._dense.dtype)
        is_long, short = np.diff(of_long.indptr) > 0, mixing @ self._short
        dense, (own, columns, values) = of_long[is_long] @ self._dense, entries_of(short[is_long])
        dense[own, columns] += values
        return MixedMatrix(_only(short, ~is_long), np.flatnonzero(is_long), dense)

    def times(self, u: Float[np.ndarray, " n"]) -> Float[np.ndarray, " rows"]:
        values = self._short @ u
        values[self._long] += self._dense @ u.astype(self._dense.dtype)
        return values

    def across(self, weights: Float[np.ndarray, "*B rows"]) -> Float[np.ndarray, "*B n"]:
        """The sum of the rows with these weights, for one set of weights or for several."""
        of_long = weights[..., self._long].astype(self._dense.dtype)
        return of_long @ self._dense + (self._transpose @ weights.T).T

    def gram(self, weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "n n"]:
        """Σ_r weights_r row_r row_rᵀ."""
        roots = np.sqrt(weights[self._long, None]).astype(self._dense.dtype)

        def squared(part: slice) -> np.ndarray:
            scaled = self._dense[part] * roots[part]
            return scaled.T @ scaled

        # The parts depend on the size alone, so that the sum is the same on any number of cores.
        count = 2 * (self._dense.size // THREADS_FROM + 1) if self._dense.size > CACHE_CHUNK else 1
        edges = np.arange(count + 1) * len(roots) // count
        total, *others = parallel_map(squared, map(slice, edges[:-1], edges[1:]))
        for other in others:
            total += other
        total = total.astype(float, copy=False)
        if self._short.nnz:
            rows, columns, values = entries_of(self._transpose @ scaled_rows(self._short, weights))
            total[rows, columns] += values
        return total


def _add_product(total: np.ndarray, rows: Indices, table: np.ndarray, factor: csr_array) -> None:
    """Adds table @ factor to some rows of `total`, in chunks that stay in the cache."""
    right = factor.astype(table.dtype)
    right = right.toarray() if factor.nnz * _LONG_ROW > np.prod(factor.shape) else right
    step = CACHE_CHUNK // max(*factor.shape, 1) + 1
    for part in (slice(start, start + step) for start in range(0, len(table), step)):
        total[rows[part]] += table[part] @ right


def _only(matrix: csr_array, rows: np.ndarray) -> csr_array:
    """The matrix with nothing stored in the other rows."""
    kept = matrix[np.flatnonzero(rows)]
    starts = np.append([0], np.diff(matrix.indptr) * rows).cumsum()
    return csr_array((kept.data, kept.indices, starts), matrix.shape)
