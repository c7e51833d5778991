"""Names unnamed conditions and decisions after the columns of the samples that they involve."""

from collections import Counter

import numpy as np
from jaxtyping import Int

from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.model.chance import in_order
from jaxcc.model.labels import Names
from jaxcc.numerics import sparse
from jaxcc.program import conditions_of, entries_of

_NONE, _SEVERAL = -1, -2
"""These stand in place of a column's index, for what involves no column or more than one."""


def named_by_columns(problem: Problem, labels: list[Names]) -> Problem:
    """The problem with its missing names taken from the labels of the samples' columns.

    `labels` has those labels for each chance constraint. Given names stay, and so does x's order.
    """
    constraints, names = [], problem.names
    for chance, columns in zip(problem.chance, labels, strict=True):
        conditions, decisions = _names(chance, columns) if columns else (None, None)
        constraints.append(replaced(chance, names=chance.names or conditions))
        names = names or decisions
    return replaced(problem, names=names, chance=tuple(in_order(c, names) for c in constraints))


def _names(chance: ChanceConstraint, columns: tuple[str, ...]) -> tuple[Names, Names]:
    """Names for the constraint's conditions and for the decisions, from its `columns`.

    A condition that involves one column is named after it. A decision is named after the one column
    that it multiplies in `A`, or, if it is not in `A`, after the one column of its conditions.
    """
    conditions = conditions_of(chance)
    (count, length), live = conditions.a.shape, conditions.live_entries()
    owners, of_entry = sparse.owners(conditions.b), sparse.columns_of(conditions.b)
    of_condition = _only(owners[live], of_entry[live], count)
    rows, decisions, _ = entries_of(conditions.a)
    uncertain = of_condition[rows] != _NONE
    through_a = _only(decisions[uncertain], of_condition[rows[uncertain]], length)
    entries, decisions, _ = entries_of(conditions.A)
    through_A = _only(decisions, of_entry[entries], length)
    of_decision = np.where(through_A == _NONE, through_a, through_A)
    return _condition_names(columns, of_condition), _decision_names(columns, of_decision)


def _only(owners: np.ndarray, columns: np.ndarray, count: int) -> Int[np.ndarray, " count"]:
    """For each of `count` owners, the one column paired with it, or `_NONE` or `_SEVERAL`."""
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
