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
"""A system with no more unknowns takes longer to make sparse than to solve densely."""


class Factor(NamedTuple):
    """`solve` takes columns of right sides. `damped` if the system was singular."""

    solve: Callable[[np.ndarray], np.ndarray]
    damped: bool


def saddle_inverse(hessian: Entries, jacobian: Entries, width: int, height: int) -> Factor:
    """`width` and `height` are the Jacobian's."""
    if not (size := width + height):
        return Factor(lambda sides: sides, False)
    if width == height and not len(hessian.rows) and (square := _inverse(jacobian, width)):
        # At a vertex the rows alone fix the point, so half of the system is enough.
        def by_halves(sides: np.ndarray) -> np.ndarray:
            return np.concatenate([square(sides[width:], "N"), square(sides[:width], "T")])

        return Factor(by_halves, False)
    below = jacobian.shifted(width)
    entries = join([below, below.transposed(), hessian])
    if whole := _inverse(entries, size):
        return Factor(lambda sides: whole(sides, "N"), False)
    # Singular, which only a kink can cause. Two damped solves around the matrix leave out its
    # null space, where one would multiply it by the inverse of the damping.
    matrix, signs = entries.to_scipy(size, size), np.repeat([1, -1], [width, height])
    damping = scipy.sparse.diags_array(signs / WIDEST)
    if (damped := factorise(scipy.sparse.csc_array(matrix + damping))) is None:
        return Factor(lambda sides: np.full(sides.shape, np.nan), True)
    return Factor(lambda sides: damped(matrix @ damped(sides)), True)


def _inverse(entries: Entries, size: int) -> Callable[[np.ndarray, str], np.ndarray] | None:
    """Solves with the matrix, given "N", or with its transpose, given "T". None if singular."""
    if size <= _DENSE_SYSTEM:
        dense = np.bincount(entries.rows * size + entries.columns, entries.values, size * size)
        factors, pivots, singular = dgetrf(dense.reshape(size, size))
        if not singular:
            return lambda sides, form: dgetrs(factors, pivots, sides, trans=form == "T")[0]
    return factorise(entries.to_scipy(size, size))
