"""The terms in which a program is written, over one vector z of all its variables."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Array, Indices, Library, Matrix
from jaxcc.settings import CACHE_CHUNK

_Arrays = TypeVar("_Arrays", bound=tuple)


class Span(NamedTuple):
    """A run of columns, that is, of entries of z, or a run of rows."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def part(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def indices(self) -> Indices:
        return np.arange(self.start, self.stop)


class Entries(NamedTuple):
    """A sparse matrix as a plain list of entries, which costs little to make and to join.

    The values may be JAX arrays in a statement. The methods are for NumPy.
    """

    rows: Indices
    columns: Indices
    values: Float[np.ndarray, " n"]

    def take(self, chosen: np.ndarray) -> "Entries":
        """The entries at some indices, or under a mask. Very many are not copied without need."""
        if len(self.rows) > CACHE_CHUNK and chosen.dtype == bool and chosen.all():
            return self
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def shifted(self, start: int) -> "Entries":
        """The same entries, `start` rows further down."""
        return Entries(self.rows + start, self.columns, self.values) if start else self

    def times(self, vector: Float[np.ndarray, " width"], height: int) -> np.ndarray:
        """The product of this matrix, which has `height` rows, with a vector."""
        return np.bincount(self.rows, self.values * vector[self.columns], height)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def to_scipy(self, height: int, width: int) -> scipy.sparse.csc_array:
        # SciPy's own conversion, through its coordinate format, is slow on small matrices.
        rows, columns, values = self.take(np.argsort(self.columns, kind="stable"))
        starts = np.searchsorted(columns, np.arange(width + 1))
        matrix = scipy.sparse.csc_array((values, rows, starts), (height, width))
        matrix.sum_duplicates()
        return matrix

    def by_row(self) -> "Entries":
        return self.take(np.argsort(self.rows, kind="stable"))


NO_ENTRIES = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def entries_of(matrix: Matrix) -> Entries:
    """The nonzero entries of a NumPy array or of a CSR matrix, row by row."""
    if not matrix.size:
        return NO_ENTRIES
    if isinstance(matrix, np.ndarray):
        places = (matrix.ravel() != 0).nonzero()[0]
        rows, columns = np.divmod(places, matrix.shape[1])
        return Entries(rows, columns, matrix.ravel()[places])
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Entries(rows, matrix.indices.astype(np.intp), matrix.data).take(matrix.data != 0)


def join(parts: Sequence[_Arrays]) -> _Arrays:
    """Some named tuples of vectors as one, with each field's vectors laid end to end."""
    fields = map(np.concatenate, zip(*parts, strict=True))
    return parts[0] if len(parts) == 1 else type(parts[0])(*fields)


def table_entries(
    columns: np.ndarray, values: np.ndarray, rows: np.ndarray | None = None
) -> Entries:
    """The `Entries` of rows of equal length, from a table of columns and a table of values.

    Row i of the tables becomes row `rows[i]` of the matrix, or row i by default.
    """
    rows = np.arange(len(columns)) if rows is None else rows
    return Entries(rows.repeat(columns.shape[1]), columns.ravel(), values.ravel())


def term(columns: Indices, factors: Any, rows: np.ndarray | None = None) -> Entries:
    """The term that adds factors[i]·z[columns[i]] to row rows[i], or to row i by default."""
    values = np.full(len(columns), factors) if isinstance(factors, float) else factors
    return Entries(np.arange(len(columns)) if rows is None else rows, columns, values)


class Rows(NamedTuple):
    """The rows `matrix @ x + Σ terms ≤ sides`, or `= sides`. A side of +∞ switches its row off.

    Attributes:
        span: Where the rows are in the layout.
        terms: Sparse terms in z, each named after the variable that it multiplies. Their rows are
            counted from the start of `span`.
    """

    span: Span
    terms: dict[str, Entries]
    sides: Float[Array, " n"]
    matrix: Float[Matrix, "n L"] | None = None
    equal: bool = False


class Definition(NamedTuple):
    """The definition z[columns] = w ∘ (constants − matrix @ x), where ∘ multiplies entry by entry.

    A translator may substitute it for those columns, or keep it as equalities in the rows `span`.
    """

    columns: Span
    span: Span
    w: Float[Array, " n"]
    constants: Float[Array, " n"]
    matrix: Float[Matrix, "n L"]

    def as_rows(self) -> Rows:
        """The equalities z[columns]/w + matrix @ x = constants.

        They are divided by w so that a change of weights changes only one entry in each row.
        """
        defined = term(self.columns.indices, 1 / self.w)
        return Rows(self.span, {"defined": defined}, self.constants, self.matrix, equal=True)


class Norms(NamedTuple):
    """The cones ‖g_m‖_order ≤ z[bounds[m]], for each row m of `span` that is `used`.

    Attributes:
        directions: The columns of all the g_m, one after another.
        pattern: A matrix whose row m stores as many entries as g_m has.
    """

    span: Span
    directions: Span
    pattern: Float[Matrix, "M K"]
    bounds: Int[np.ndarray, " M"]
    order: float
    used: Bool[Array, " M"]


Constraint = Rows | Definition | Norms


def assembled(xp: Library, size: int, fill: float, parts: Iterable[tuple[Span, Any]]) -> Any:
    """A vector with the given values in the given spans, and with `fill` everywhere else."""
    if xp is np:
        vector = np.full(size, fill, float)
        for span, values in parts:
            if span.size:
                vector[span.part] = values
        return vector
    # XLA compiles a kernel for each update of an array, and only one for a concatenation.
    runs, start = [], 0
    for span, values in sorted((part for part in parts if part[0].size), key=lambda part: part[0]):
        runs += [np.full(span.start - start, fill), xp.broadcast_to(values, span.size)]
        start = span.stop
    return xp.concatenate([*runs, np.full(size - start, fill)], dtype=float)
