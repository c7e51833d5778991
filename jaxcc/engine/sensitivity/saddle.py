"""Solves the symmetric system [[H, Jᵀ], [J, 0]] of a Hessian H and a Jacobian J."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from jaxcc.engine.solvers.region import factorise
from jaxcc.program import Entries, join
from jaxcc.settings import WIDEST, Speed

_DENSE_SYSTEM: Speed[int] = 96
"""A system with at most this many unknowns is solved densely, which is then quicker."""


class Factor(NamedTuple):
    """A factorised linear system.

    Attributes:
        solve: Takes a matrix whose columns are right-hand sides, and returns their solutions.
        damped: Whether the system was singular, so that a regularised one is solved in its place.
    """

    solve: Callable[[np.ndarray], np.ndarray]
    damped: bool


def saddle_inverse(hessian: Entries, jacobian: Entries, width: int, height: int) -> Factor:
    """Factorises [[H, Jᵀ], [J, 0]], where J has `height` rows and `width` columns."""
    if not (size := width + height):
        return Factor(lambda sides: sides, False)
    if width == height and not len(hessian.rows) and (square := _inverse(jacobian, width)):
        # At a vertex H is zero and J is square, so the system splits into one solve with J and one
        # with Jᵀ, and only J needs factorising.
        def by_halves(sides: np.ndarray) -> np.ndarray:
            return np.concatenate([square(sides[width:], "N"), square(sides[:width], "T")])

        return Factor(by_halves, False)
    below = jacobian.shifted(width)
    entries = join([below, below.transposed(), hessian])
    if whole := _inverse(entries, size):
        return Factor(lambda sides: whole(sides, "N"), False)
    # The matrix K is singular, as it can be where the solution has a kink. With a small diagonal
    # damping D, apply (K + D)⁻¹ K (K + D)⁻¹. The K in the middle removes the part in K's null
    # space, which a single damped solve would magnify by 1/D.
    matrix, signs = entries.to_scipy(size, size), np.repeat([1, -1], [width, height])
    damping = scipy.sparse.diags_array(signs / WIDEST)
    if (damped := factorise(scipy.sparse.csc_array(matrix + damping))) is None:
        return Factor(lambda sides: np.full(sides.shape, np.nan), True)
    return Factor(lambda sides: damped(matrix @ damped(sides)), True)


def _inverse(entries: Entries, size: int) -> Callable[[np.ndarray, str], np.ndarray] | None:
    """A function that solves with the square matrix, or None if the matrix is singular.

    The function takes the right-hand sides, and then "N" for the matrix or "T" for its transpose.
    """
    if size <= _DENSE_SYSTEM:
        dense = np.bincount(entries.rows * size + entries.columns, entries.values, size * size)
        factors, pivots, singular = dgetrf(dense.reshape(size, size))
        if not singular:
            return lambda sides, form: dgetrs(factors, pivots, sides, trans=form == "T")[0]
    return factorise(entries.to_scipy(size, size))
