"""Constructors for the two commonest chance constraints."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcc.numerics import issparse

from .arrays import as_matrix
from .chance import ChanceConstraint, as_samples, as_scalar
from .checks import as_names
from .labels import StandIn, aligned, column_labels, labels_of, matching_order, plain_name
from .support import Support, as_support

_WIDEST_DENSE = 10_000
"""Each form has an identity matrix with a column for each column of its samples. Above this width
the matrix is sparse, since a dense one would take gigabytes."""


def supply_covers_demand(
    demand: Any,
    *,
    supply: Any = None,
    epsilon: Any,
    theta: Any,
    norm: float = 2,
    names: Any = None,
    strict: bool = True,
    support: Any = None,
) -> ChanceConstraint:
    """Supply exceeds demand at all M places at once: (supply @ x)_m > demand_m for every m.

    Args:
        demand: Samples, of shape (N, M). A data frame's columns become the names.
        supply: Shape (M, L). By default x is the supply itself, and has the same labels.
        epsilon: The probability that some demand may go uncovered.
        theta: As for `ChanceConstraint`.
        norm: As for `ChanceConstraint`.
        names: One for each place.
        strict: If False, a supply also covers a demand that equals it.
        support: The least and the most that each demand can be, as for `ChanceConstraint`.
    """
    names, columns = as_names(names, "conditions"), column_labels(demand)
    samples = as_samples(demand, "demand")
    support = as_support(support, samples.shape[1], columns or names)
    if columns and (order := matching_order("demand", columns, names)):
        support = support and Support(*(side.take(np.array(order)) for side in support))
        samples, columns = samples.take(np.array(order), 1), names
    places = columns or names or labels_of(supply, -2)
    count = samples.shape[1]
    is_sparse = issparse(supply) or count > _WIDEST_DENSE
    identity = scipy.sparse.eye_array(count) if is_sparse else np.eye(count)
    if supply is None:
        supply, decisions = identity, places
    else:
        rows, decisions = labels_of(supply, -2), labels_of(supply, -1)
        # If `names` differ from the columns of demand, the rows of supply may be labelled by
        # either.
        by_name = matching_order("supply", rows, names)
        supply = aligned("supply", supply, names if by_name else places, decisions)
        supply = as_matrix("supply", supply)
    if names is None:
        # Even a data frame's default columns name the conditions.
        names = places or getattr(demand, "columns", None)
    if supply.ndim not in (1, 2) or (supply.shape[0] if supply.ndim == 2 else 1) != count:
        raise ValueError(
            f"supply has shape {supply.shape}; expected (M, L) with M = {count}, "
            "the columns of demand."
        )
    given = {"epsilon": epsilon, "theta": theta, "norm": norm, "names": names, "strict": strict}
    given["support"] = support
    return ChanceConstraint(samples, a=-supply, b=-identity, decision_names=decisions, **given)


def return_meets_target(
    returns: Any,
    *,
    target: Any = None,
    epsilon: Any,
    theta: Any,
    norm: float = 2,
    strict: bool = True,
    support: Any = None,
) -> ChanceConstraint:
    """A portfolio's return exceeds a target: returns·x > target.

    Args:
        returns: Samples, of shape (N, K). A data frame's columns label the holdings.
        target: A number. Without one, the target is a decision too: x has K + 1 entries, the
            holdings and then the target.
        epsilon: The probability that the return may miss the target.
        theta: As for `ChanceConstraint`.
        norm: As for `ChanceConstraint`.
        strict: If False, a return that equals the target meets it.
        support: The least and the most that each return can be, as for `ChanceConstraint`.
    """
    samples, decisions = as_samples(returns, "returns"), column_labels(returns)
    if decisions and target is None:
        decisions += (StandIn(target_name(decisions)),)
    width = samples.shape[1]
    length = width + (target is None)
    b0 = 0.0 if target is None else -as_scalar("target", target)
    eye = scipy.sparse.eye_array if width > _WIDEST_DENSE else np.eye
    a, A = np.eye(1, length, width)[0], -eye(length, width)
    names = ["return above target"]
    given = {"epsilon": epsilon, "theta": theta, "norm": norm, "names": names, "strict": strict}
    given["support"] = as_support(support, width, column_labels(returns))
    return ChanceConstraint(samples, a=a, b0=b0, A=A, decision_names=decisions, **given)


def target_name(holdings: tuple[str, ...]) -> str:
    """A name for the target's entry of x that differs from the name of every holding."""
    name, taken = "target", set(map(plain_name, holdings))
    while plain_name(name) in taken:
        name += " return"
    return name
