"""Sparse matrices as plain lists of entries, which cost little to make and to join."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxcc.support import Array


class Entries(NamedTuple):
    """The nonzero entries of a matrix."""

    rows: Int[np.ndarray, " n"]
    columns: Int[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def shifted(self, start: int) -> "Entries":
        """The same entries, with the rows counted from `start`."""
        return Entries(self.rows + start, self.columns, self.values) if start else self

    def times(self, vector: Float[np.ndarray, " width"], height: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], height)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def to_scipy(self, height: int, width: int) -> scipy.sparse.csc_array:
        # SciPy's own way through its coordinate format is slow on small matrices.
        rows, columns, values = self.take(np.argsort(self.columns, kind="stable"))
        starts = np.searchsorted(columns, np.arange(width + 1))
        matrix = scipy.sparse.csc_array((values, rows, starts), (height, width))
        matrix.sum_duplicates()
        return matrix

    def by_row(self) -> "Entries":
        return self.take(np.argsort(self.rows, kind="stable"))


NO_ENTRIES = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def entries_of(matrix: Array) -> Entries:
    if not matrix.size:
        return NO_ENTRIES
    if isinstance(matrix, np.ndarray):
        places = (matrix.ravel() != 0).nonzero()[0]
        rows, columns = np.divmod(places, matrix.shape[1])
        return Entries(rows, columns, matrix.ravel()[places])
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Entries(rows, matrix.indices.astype(np.intp), matrix.data).take(matrix.data != 0)


def join(parts: list[Entries]) -> Entries:
    if len(parts) == 1:
        return parts[0]
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def largest_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, labels, values)
    return largest
