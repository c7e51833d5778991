"""Names for conditions and decisions that have none, from the samples' columns that they meet."""

from collections import Counter

import numpy as np
from jaxtyping import Int
from scipy.sparse import issparse

from jaxcc.model.chance import ChanceConstraint, in_order
from jaxcc.model.labels import Names
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.support import Array

_NONE, _SEVERAL = -1, -2


def named_by_columns(problem: Problem, labels: list[Names]) -> Problem:
    """`labels` has each constraint's columns. Nothing is reordered, and given names stay."""
    constraints, names = [], problem.names
    for chance, columns in zip(problem.chance, labels, strict=True):
        conditions, decisions = _names(chance, columns) if columns else (None, None)
        constraints.append(replaced(chance, names=chance.names or conditions))
        names = names or decisions
    return replaced(problem, names=names, chance=tuple(in_order(c, names) for c in constraints))


def _names(chance: ChanceConstraint, columns: tuple[str, ...]) -> tuple[Names, Names]:
    """A condition on one column is named after it, and so is the one decision that meets it."""
    a, b, A = chance.a, chance.b, chance.A
    assert a is not None
    none = np.zeros((3, 0), int)
    in_b, in_A = _places(b), none if A is None else _places(A)
    of_condition = _only(np.append(in_b[0], in_A[0]), np.append(in_b[1], in_A[2]), b.shape[0])
    conditions = _condition_names(columns, of_condition)
    rows, entries = _places(a)
    uncertain = of_condition[rows] != _NONE
    through_a = _only(entries[uncertain], of_condition[rows[uncertain]], a.shape[1])
    through_A = _only(in_A[1], in_A[2], a.shape[1])
    return conditions, _decision_names(columns, np.where(through_A == _NONE, through_a, through_A))


def _places(array: Array) -> Int[np.ndarray, "axes n"]:
    if not issparse(array):
        return np.array(np.nonzero(np.asarray(array)))
    entries = array.tocoo()
    return np.array(entries.coords)[:, entries.data != 0]


def _only(owners: np.ndarray, columns: np.ndarray, count: int) -> Int[np.ndarray, " count"]:
    """Each owner's one column."""
    found = np.full(count, _NONE)
    found[owners] = columns
    found[owners[found[owners] != columns]] = _SEVERAL
    return found


def _condition_names(columns: tuple[str, ...], own: Int[np.ndarray, " M"]) -> Names:
    if (own < 0).all():
        return None
    names = [columns[k] if k >= 0 else f"condition {m}" for m, k in enumerate(own)]
    uses = Counter(names)
    return tuple(f"{name} ({m})" if uses[name] > 1 else name for m, name in enumerate(names))


def _decision_names(columns: tuple[str, ...], own: Int[np.ndarray, " L"]) -> Names:
    names = [columns[k] if k >= 0 else "" for k in own]
    uses = Counter(names)
    names = [name if uses[name] == 1 else "" for name in names]
    return tuple(name or f"x[{k}]" for k, name in enumerate(names)) if any(names) else None
