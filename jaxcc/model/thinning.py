"""Holds large dense arrays that are mostly zeros as sparse ones, with the same numbers."""

from typing import Any

import numpy as np

from jaxcc.numerics import dense, sparse_constant
from jaxcc.settings import Speed

from .chance import ChanceConstraint, has_A
from .modules import replaced
from .problem import Problem

_SPARSE_FROM: Speed[int] = 2**17
"""An array with fewer entries than this stays dense."""
_SPARSE_SHARE: Speed[float] = 0.1
"""An array stays dense if more than this share of its entries is not zero."""


def thinned(problem: Problem, keep_layout: bool = False) -> Problem:
    """The problem with its large, mostly zero matrices made sparse. It must come from `on_host`.

    With `keep_layout` the directions keep their pattern, and so the program keeps its columns.
    """
    constraints = tuple(_thinned(chance, keep_layout) for chance in problem.chance)
    thin = {name: _thin(getattr(problem, name)) for name in ("A_ub", "A_eq")}
    same = all(new is old for new, old in zip(constraints, problem.chance, strict=True))
    if same and all(matrix is getattr(problem, name) for name, matrix in thin.items()):
        return problem
    return replaced(problem, chance=constraints, **thin)


def without_zero_A(problem: Problem) -> Problem:
    """The problem with None for each `A` that is all zeros, so that the quicker methods apply."""
    constraints = [c if has_A(c) else replaced(c, A=None) for c in problem.chance]
    return replaced(problem, chance=tuple(constraints))


def _thinned(chance: ChanceConstraint, keep_layout: bool) -> ChanceConstraint:
    a, b, A = _thin(chance.a), chance.b, _thin(chance.A)
    if keep_layout and A is not chance.A:
        # The dense A gave the directions a dense pattern, which a dense b now preserves.
        b = dense(b)
    elif not keep_layout and not isinstance(A, np.ndarray):
        # Beside a dense A, the directions are dense whatever b is.
        b = _thin(b)
    same = a is chance.a and b is chance.b and A is chance.A
    return chance if same else replaced(chance, a=a, b=b, A=A)


def _thin(array: Any) -> Any:
    if not isinstance(array, np.ndarray) or array.size < _SPARSE_FROM:
        return array
    nonzero = array != 0
    if np.count_nonzero(nonzero) > _SPARSE_SHARE * array.size:
        return array
    coords = np.unravel_index(np.flatnonzero(nonzero), array.shape)
    return sparse_constant(array[coords], coords, array.shape)
