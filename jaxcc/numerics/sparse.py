"""One arithmetic for matrices that are dense or sparse by rows, in NumPy or in JAX as `xp`.

A matrix gives a pattern: every place if it is dense, and its stored places if not. Values on that
pattern are a flat vector in the order of the rows, which unlike a SciPy matrix can be traced.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from .types import Array, Indices, Library, Matrix, issparse


def dense(matrix: Any) -> Array:
    return matrix.toarray() if issparse(matrix) else matrix


def stored(matrix: Matrix) -> Float[Array, " entries"]:
    """The matrix's values on its pattern, as a flat vector."""
    # `ravel` makes a new object. JAX caches its float32 copy of an array by the array's identity,
    # and would reuse that copy with x64 on.
    return (matrix.data if issparse(matrix) else matrix).ravel()


def columns_of(pattern: Matrix) -> Int[np.ndarray, " entries"]:
    """The column of each entry. It is a new view, for the same reason as in `stored`."""
    height, width = pattern.shape
    return pattern.indices.view() if issparse(pattern) else np.tile(np.arange(width), height)


def with_values(pattern: Matrix, values: Float[Array, " entries"]) -> Array:
    """The matrix that has these `values` on the `pattern`. It is the inverse of `stored`."""
    if issparse(pattern):
        return csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
    return values.reshape(pattern.shape)


def row_starts(pattern: Matrix) -> Int[np.ndarray, " rows+1"]:
    """The index of each row's first entry in the flat vector, and then the number of entries."""
    if issparse(pattern):
        return pattern.indptr.astype(np.intp)
    return np.arange(pattern.shape[0] + 1) * pattern.shape[1]


def owners(pattern: Matrix) -> Int[np.ndarray, " entries"]:
    """The row of each entry."""
    return along_rows(pattern, np.arange(pattern.shape[0]))


def along_rows(pattern: Matrix, by_row: Array) -> Array:
    """For each entry, the value of its row."""
    if issparse(pattern):
        return by_row[np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))]
    return by_row.repeat(pattern.shape[1])


def along_columns(pattern: Matrix, by_column: Array) -> Array:
    """For each entry, the value of its column."""
    if issparse(pattern):
        return by_column[columns_of(pattern)]
    return by_column[None].repeat(pattern.shape[0], 0).ravel()


def scaled_rows(matrix: Matrix, factors: Float[np.ndarray, " rows"]) -> Array:
    if issparse(matrix):
        return with_values(matrix, matrix.data * along_rows(matrix, factors))
    return matrix * factors[:, None]


def row_sums(xp: Library, pattern: Matrix, values: Float[Array, " entries"]) -> Array:
    if not issparse(pattern):
        return values.reshape(pattern.shape).sum(1)
    if xp is np:
        return np.bincount(owners(pattern), values, pattern.shape[0])
    return xp.zeros(pattern.shape[0], values.dtype).at[owners(pattern)].add(values)


def row_maxima(xp: Library, pattern: Matrix, sizes: Float[Array, " entries"]) -> Array:
    """The largest of the `sizes` in each row. No size may be negative."""
    if not issparse(pattern):
        return sizes.reshape(pattern.shape).max(1)
    largest = xp.zeros(pattern.shape[0], sizes.dtype)
    if xp is not np:
        return largest.at[owners(pattern)].max(sizes)
    np.maximum.at(largest, owners(pattern), sizes)
    return largest


def row_counts(matrix: Matrix) -> Int[np.ndarray, " rows"]:
    """How many entries of each row are not zero."""
    if issparse(matrix):
        zeros = np.searchsorted(np.flatnonzero(matrix.data == 0), matrix.indptr)
        return np.diff(matrix.indptr - zeros)
    return np.count_nonzero(matrix, axis=1)


def times(xp: Library, matrix: Matrix, vector: Float[Array, " columns"]) -> Array:
    if xp is np or not issparse(matrix):
        return matrix @ vector
    return row_sums(xp, matrix, stored(matrix) * vector[columns_of(matrix)])


class Window(NamedTuple):
    """The terms of the products of some rows of a matrix with some vectors.

    With the matrix's `values` on its pattern, a product is Σ values[entries]·factors over the last
    axis. Short rows are padded with factors of zero.
    """

    entries: Int[Array, "n pair width"]
    factors: Float[Array, " n #pair width"]


def window(
    xp: Library, pattern: Matrix, rows: Int[Array, "n pair"], table: Array, index: Array
) -> Window:
    """The `Window` for the product of each row `rows[i, j]` with the vector `table[index[i]]`.

    Each of those rows of the `pattern` must have at least one entry.
    """
    if not issparse(pattern):
        width = pattern.shape[1]
        return Window(rows[..., None] * width + np.arange(width), table[index][:, None])
    starts, steps = xp.asarray(row_starts(pattern)), np.arange(np.diff(pattern.indptr).max())
    wanted, last = starts[rows][..., None] + steps, starts[rows + 1][..., None] - 1
    entries = xp.minimum(wanted, last)
    columns = xp.asarray(columns_of(pattern))[entries]
    return Window(entries, table[index[:, None, None], columns] * (wanted <= last))


def by_direction(b: Matrix, A: Any) -> tuple[Matrix, Matrix]:
    """A constraint's `b` and `A`, rearranged so that the directions are `stored(b) - A @ x`.

    The directions b_m − A_mᵀx are then a flat vector on the new b's pattern, and the new A has a
    row for each of its entries. A sparse b gains stored zeros where A has entries. Without an `A`,
    the new A has no columns.
    """
    if A is None:
        b = _covering(b, np.zeros(0, int))[0]
        return b, np.zeros((b.size, 0))
    if not issparse(A):
        return dense(b), A.transpose(0, 2, 1).reshape(-1, A.shape[1])
    keys, lengths = A.support
    b, places = _covering(b, keys)
    starts = np.zeros(b.size + 1, int)
    starts[places + 1] = lengths
    return b, csr_array(
        (A.data, A.coords[1], starts.cumsum(dtype=A.coords[1].dtype)), (b.size, A.shape[1])
    )


def _covering(b: Matrix, keys: Indices) -> tuple[Matrix, Indices]:
    """b with stored zeros added, and the index of each of the `keys` among its entries.

    The key m·K + k stands for the place (m, k). The new b stores an entry at every key, and at
    least one in every row.
    """
    if not issparse(b):
        return b, keys
    count, width = b.shape
    own = owners(b) * width + b.indices
    covered = np.union1d(own, keys)
    empty = np.setdiff1d(np.arange(count), covered // width)
    covered = np.union1d(covered, empty * width)
    values = np.zeros(len(covered))
    values[np.searchsorted(covered, own)] = b.data
    starts = np.searchsorted(covered, np.arange(count + 1) * width)
    wider = csr_array((values, covered % width, starts), b.shape)
    return wider, np.searchsorted(covered, keys)


def contracted(b: Matrix, A: Matrix, vector: Float[np.ndarray, " K"]) -> Array:
    """The (M, L) matrix whose row m is A_m @ vector, for `b` and `A` from `by_direction`."""
    if not issparse(A):
        return vector @ A.reshape(*b.shape, -1)
    parts = along_columns(b, vector), np.arange(b.size), row_starts(b)
    return csr_array(parts, (b.shape[0], b.size)) @ A


def added(first: Matrix, second: Matrix) -> Array:
    """The sum of two matrices, which is sparse only if both are."""
    return first + second if issparse(first) == issparse(second) else dense(first) + dense(second)


def padded(matrix: Matrix, count: int) -> csr_array:
    """The matrix with `count` columns of zeros after its own."""
    own, (height, width) = csr_array(matrix), matrix.shape
    return csr_array((own.data, own.indices, own.indptr), (height, width + count))
