"""The cost, and its quadratic part: a dense or a sparse matrix, or a vector for a diagonal."""

from typing import Protocol

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from jaxcc.settings import Tolerance

from . import sparse
from .arithmetic import ULP
from .types import Array, Library, Matrix

INDEFINITE: Tolerance[float] = 1e-5
"""A quadratic cost is accepted as convex if, once its matrix is scaled to a diagonal of ones, no
eigenvalue is further below zero than this."""
NOISE_ULPS: Tolerance[int] = 64
"""A row of a quadratic cost counts as zero if its entries are within this many roundings of the
matrix's largest entry."""


class Costed(Protocol):
    """A problem or a program."""

    @property
    def cost(self) -> Array: ...

    @property
    def quadratic(self) -> Matrix | None: ...


def cost_at(given: Costed, x: Float[Array, " L"], xp: Library = np) -> Float[Array, ""]:
    """cost·x + ½ xᵀ quadratic x. Every cost that jaxcc reports comes from here."""
    linear = given.cost @ x
    return linear if given.quadratic is None else linear + quadratic_part(xp, given.quadratic, x)


def quadratic_part(xp: Library, matrix: Matrix, x: Float[Array, " L"]) -> Float[Array, ""]:
    """½ xᵀ matrix x."""
    return x @ (matrix * x if matrix.ndim == 1 else sparse.times(xp, matrix, x)) / 2


def cost_sizes(
    cost: Float[np.ndarray, " L"], diagonal: Float[np.ndarray, " L"], units: Float[np.ndarray, " L"]
) -> Float[np.ndarray, " L"]:
    """The size of the cost of one unit of each entry of x: |cost|·units + diagonal·units².

    `diagonal` is that of the quadratic part. A quadratic term that is only a rounding error of the
    largest one is left out.
    """
    bends = diagonal * units * units
    return np.abs(cost) * units + np.where(bends > ULP * bends.max(), bends, 0)


def symmetric(matrix: Array) -> csr_array:
    """(matrix + matrixᵀ)/2, which is all that the cost depends on. A vector gives a diagonal."""
    both = scipy.sparse.diags_array(matrix) if matrix.ndim == 1 else matrix / 2 + matrix.T / 2
    found = csr_array(both, dtype=float)
    found.eliminate_zeros()
    return found


def is_diagonal(matrix: csr_array) -> bool:
    return bool(matrix.nnz == np.count_nonzero(matrix.diagonal()))


def is_semidefinite(matrix: Array) -> bool:
    """Whether a matrix, or a diagonal given as a vector, is positive semidefinite up to rounding.

    A matrix whose entries are all float32 numbers is allowed the rounding of float32.
    """
    if matrix.ndim == 1:
        return bool((matrix >= -noise_of(matrix)).all())
    return _semidefinite_form(matrix) is not None


def convexified(matrix: Array) -> csr_array:
    """The symmetric part of a matrix, changed just enough to be positive semidefinite.

    Entries that were rounded to float32 or to few digits can leave small negative eigenvalues.
    """
    if matrix.ndim == 1:
        return symmetric(np.maximum(matrix, 0))
    if _factor(own := symmetric(matrix), ULP) is not None:
        return own
    form = _semidefinite_form(matrix)
    root = square_root(own if form is None else form)
    return csr_array(root.T @ root)


def noise_of(diagonal: Float[Array, " L"]) -> Float[Array, ""]:
    """How far below zero rounding can leave an entry of the diagonal, given its largest entry."""
    return NOISE_ULPS * ULP * abs(diagonal).max()


def _semidefinite_form(matrix: Array) -> csr_array | None:
    """The symmetric part of the matrix if it is semidefinite to within `INDEFINITE`.

    If it is not, the same test is made on it `_without_noise`. The result is None if both fail.
    """
    rounding, form = _rounding_of(matrix), symmetric(matrix)
    if _factor(form, rounding, INDEFINITE) is not None:
        return form
    form = _without_noise(form, rounding)
    return None if _factor(form, rounding, INDEFINITE) is None else form


def _rounding_of(matrix: Array) -> float:
    """The relative rounding of the entries: float32's if all are float32 numbers, else `ULP`."""
    values = sparse.stored(matrix)
    with np.errstate(over="ignore"):
        narrow = (values.astype(np.float32) == values).all()
    return float(np.finfo(np.float32).eps) if narrow else ULP


def _without_noise(matrix: csr_array, rounding: float) -> csr_array:
    """The matrix with zeros in the rows and columns that hold only rounding error.

    In a covariance matrix, a constant quantity has such a row, and its variance may be negative.
    """
    sizes = np.zeros(matrix.shape[0])
    np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    kept = sizes > NOISE_ULPS * rounding * sizes.max()
    matrix = sparse.scaled_rows(matrix, kept)
    return symmetric(sparse.with_values(matrix, matrix.data * kept[matrix.indices]))


def square_root(matrix: csr_array) -> csr_array:
    """A matrix F for which FᵀF is the symmetric `matrix` with a slightly raised diagonal.

    The diagonal is raised in steps, from the size of a rounding error, until a factor exists.
    """
    rounding = ULP
    while (root := _factor(matrix, rounding)) is None:
        if (rounding := 4 * rounding) > 1:
            raise ValueError("quadratic is not positive semidefinite.")
    return root


def _factor(matrix: csr_array, rounding: float, least_shift: float = 0) -> csr_array | None:
    """A Cholesky factor F with FᵀF = matrix + shift · diag(matrix), or None if there is none.

    The shift covers a relative error of `rounding` in every entry, and is at least `least_shift`. A
    diagonal matrix gets no shift. F has no rows for the matrix's rows of zeros.
    """
    diagonal = matrix.diagonal()
    used = np.flatnonzero(sparse.row_counts(matrix))
    if (diagonal[used] <= 0).any():
        return None
    sizes, places = np.sqrt(diagonal[used]), np.arange(len(used))
    scaling = csr_array((sizes, (places, used)), (len(used), len(diagonal)))
    if matrix.nnz == len(used):
        return scaling
    shift = max(4 * rounding * np.diff(matrix.indptr).max(), least_shift)
    if 4 * matrix.nnz > len(used) ** 2:
        return _dense_root(matrix[used][:, used].toarray(), shift, used, len(diagonal))
    inverse = sparse.with_values(scaling, 1 / sizes)
    root = _sparse_root(inverse @ matrix @ inverse.T + shift * scipy.sparse.eye_array(len(used)))
    return None if root is None else csr_array(root @ scaling)


def _dense_root(matrix: np.ndarray, shift: float, used: np.ndarray, width: int) -> csr_array | None:
    """`_factor` for a dense matrix, whose columns are the `used` ones among `width`."""
    try:
        root = csr_array(np.linalg.cholesky(matrix + shift * np.diag(matrix.diagonal())).T)
    except np.linalg.LinAlgError:
        return None
    return csr_array((root.data, used[root.indices], root.indptr), (len(used), width))


def _sparse_root(matrix: csr_array) -> csr_array | None:
    """A sparse F with FᵀF = matrix, or None if the matrix is not positive definite.

    SciPy has no sparse Cholesky factorisation. But if rows and columns are permuted alike, the LU
    factors of a symmetric matrix are L and U = D Lᵀ for a diagonal D, and F is U / √D by rows.
    """
    try:
        found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    pivots = found.U.diagonal()
    if (found.perm_r != found.perm_c).any() or not (pivots > 0).all():
        return None
    return sparse.scaled_rows(csr_array(found.U[:, found.perm_c]), 1 / np.sqrt(pivots))
