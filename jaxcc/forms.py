"""Constructors for the two commonest chance constraints."""

from typing import Any

import numpy as np

from ._arrays import as_floats
from .problem import ChanceConstraint, as_samples, as_scalar


def supply_covers_demand(
    demand: Any, *, supply: Any = None, epsilon: Any, theta: Any, norm: float = 2, names: Any = None
) -> ChanceConstraint:
    """Supply exceeds demand at all M places at once: (supply @ x)_m > demand_m for every m.

    Args:
        demand: Samples, of shape (N, M). A data frame's columns become the names.
        supply: Shape (M, L). By default x is the supply itself.
    """
    names = getattr(demand, "columns", None) if names is None else names
    samples = as_samples(demand, "demand")
    identity = np.eye(samples.shape[1])
    supply = identity if supply is None else as_floats("supply", supply)
    if supply.ndim not in (1, 2) or (len(supply) if supply.ndim == 2 else 1) != len(identity):
        raise ValueError(
            f"supply has shape {supply.shape}; expected (M, L) with M = {len(identity)}, "
            "the columns of demand."
        )
    return ChanceConstraint(
        samples, a=-supply, b=-identity, epsilon=epsilon, theta=theta, norm=norm, names=names
    )


def return_meets_target(
    returns: Any, *, target: Any = None, epsilon: Any, theta: Any, norm: float = 2
) -> ChanceConstraint:
    """A portfolio's return exceeds a target: returns·x > target.

    Args:
        returns: Samples, of shape (N, K).
        target: A number. Without one, the target is a decision too: x has K + 1 entries, the
            holdings and then the target.
    """
    samples = as_samples(returns, "returns")
    width = samples.shape[1]
    length = width + (target is None)
    b0 = 0.0 if target is None else -as_scalar("target", target)
    a = np.eye(1, length, width)[0]
    return ChanceConstraint(
        samples,
        a=a,
        b0=b0,
        A=-np.eye(length, width),
        epsilon=epsilon,
        theta=theta,
        norm=norm,
        names=["return above target"],
    )
