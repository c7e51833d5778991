"""The worst-case distribution: which samples are moved to the unsafe set, and to which points."""

import math

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Indices

from .enclosure import Enclosure


def moved_count(distances: Float[np.ndarray, " N"], budget: float) -> float:
    """How many samples the budget θN moves, nearest first, if each costs its distance.

    The last sample may be moved in part, so the count may have a fraction.
    """
    ordered = np.sort(distances)
    with np.errstate(over="ignore"):
        spent = np.cumsum(ordered)
    whole = int(np.searchsorted(spent, budget, side="right"))
    if whole == len(ordered):
        return whole
    return whole + (budget - (spent[whole - 1] if whole else 0)) / ordered[whole]


def _moves(enclosure: Enclosure) -> tuple[Indices, Float[np.ndarray, " n"]]:
    """The samples that are unsafe in the worst case, and the share of each one's mass that is.

    For θ > 0 they are sorted with the nearest first, and only the last share can be below 1.
    """
    if enclosure.chance.theta == 0:
        unsafe = enclosure.unsafe()
        return unsafe, np.ones(len(unsafe))
    distances = np.maximum(enclosure.signed, 0)
    count = moved_count(distances, float(enclosure.chance.theta) * len(distances))
    moved = np.argsort(distances, kind="stable")[: math.ceil(count)]
    return moved, np.minimum(count - np.arange(len(moved)), 1)


def distribution(enclosure: Enclosure) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
    """The points and probabilities of `Certificate.worst_case_distribution`."""
    samples = enclosure.chance.samples
    points, masses = samples.copy(), np.ones(len(samples))
    moved, shares = _moves(enclosure)
    safe = ~np.isin(moved, enclosure.unsafe())
    moved, shares = moved[safe], shares[safe]
    if len(moved):
        points[moved] = enclosure.unsafe_points(moved)
        if shares[-1] < 1:
            masses[moved[-1]] = shares[-1]
            points = np.vstack([points, samples[moved[-1]]])
            masses = np.append(masses, 1 - shares[-1])
    return points, masses / len(samples)


def probability_by_condition(enclosure: Enclosure) -> Float[np.ndarray, " M"]:
    """The worst-case violation probability, split by each moved sample's nearest condition."""
    count = len(enclosure.chance.b0)
    if enclosure.hopeless:
        return np.eye(1, count, enclosure.hopeless_conditions()[0])[0]
    moved, shares = _moves(enclosure)
    blamed = enclosure.conditions[enclosure.nearest(moved)]
    return np.bincount(blamed, shares, count) / len(enclosure.signed)
