"""Holds large dense arrays that are mostly zeros as sparse ones, with the same numbers."""

import numpy as np
from scipy.sparse import issparse

from jaxcc.support import HEURISTICS, Array
from jaxcc.support.arithmetic import moving_conditions
from jaxcc.support.constants import ConstantMatrix, ConstantTensor
from jaxcc.support.sparse import dense

from .chance import ChanceConstraint
from .modules import replaced
from .problem import Problem


def thinned(problem: Problem, keep_layout: bool = False) -> Problem:
    """`problem` has been through `on_host`.

    With `keep_layout` its directions keep their pattern, and so its program keeps its columns.
    """
    constraints = tuple(_thinned(chance, keep_layout) for chance in problem.chance)
    thin = {name: _thin(getattr(problem, name)) for name in ("A_ub", "A_eq")}
    same = all(new is old for new, old in zip(constraints, problem.chance, strict=True))
    if same and all(matrix is getattr(problem, name) for name, matrix in thin.items()):
        return problem
    return replaced(problem, chance=constraints, **thin)


def without_zero_A(problem: Problem) -> Problem:
    """An `A` of zeros would rule out all that works only without one."""
    zero = [c.A is not None and not moving_conditions(c.A).any() for c in problem.chance]
    if not any(zero):
        return problem
    pairs = zip(problem.chance, zero, strict=True)
    return replaced(problem, chance=tuple(replaced(c, A=None) if own else c for c, own in pairs))


def _thinned(chance: ChanceConstraint, keep_layout: bool) -> ChanceConstraint:
    a, b, A = _thin(chance.a), chance.b, _thin(chance.A)
    if keep_layout and A is not chance.A:
        b = dense(b)
    elif not keep_layout and (A is None or issparse(A)):
        b = _thin(b)
    same = a is chance.a and b is chance.b and A is chance.A
    return chance if same else replaced(chance, a=a, b=b, A=A)


def _thin(array: Array | None) -> Array | None:
    if not isinstance(array, np.ndarray) or array.size < HEURISTICS.sparse_from:
        return array
    nonzero = array != 0
    if np.count_nonzero(nonzero) > HEURISTICS.sparse_share * array.size:
        return array
    coords = np.unravel_index(np.flatnonzero(nonzero), array.shape)
    if array.ndim == 3:
        return ConstantTensor.of(array[coords], coords, array.shape)
    return ConstantMatrix((array[coords], coords), array.shape)
