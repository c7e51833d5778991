"""`Decision`, an x that is certified as safe, and the functions that certify an x."""

import math
from typing import NamedTuple

import numpy as np

from jaxcc.certificate import Certificate, judge
from jaxcc.model import Problem
from jaxcc.numerics import X, cost_at
from jaxcc.program import Units
from jaxcc.program.approximations import Approximation

from .own_layer import OwnLayer
from .ties import Masks, onto_ties

Source = Approximation | OwnLayer
"""What proposes an x: a convex program that the engine solves, or a layer of the user's."""


class Decision(NamedTuple):
    """A certified x with its cost, and the source that gave it, if one did.

    Attributes:
        origin: The decision that x was taken from, if that was for a restatement of the problem.
    """

    x: X
    value: float
    certificate: Certificate
    source: Source | None = None
    origin: "Decision | None" = None


class Found(NamedTuple):
    """The result of a search: its best decision, if it has one, and a lower bound on the cost.

    The bound is inf if no decision is safe, and −inf if nothing is known.
    """

    decision: Decision | None
    bound: float


class Unbounded(Exception):
    """Raised when safe decisions exist at arbitrarily low cost. It ends all nested searches."""


def cheapest(*decisions: Decision | None) -> Decision | None:
    return min(filter(None, decisions), key=lambda decision: decision.value, default=None)


def accept(problem: Problem, x: X, source: Source | None = None) -> Decision | None:
    """x as a `Decision` if the certificate passes it, and otherwise None."""
    certificate = judge(problem, x)
    return Decision(x, float(cost_at(problem, x)), certificate, source) if certificate else None


def taken_back(
    problem: Problem, found: Decision | None, source: Source | None = None
) -> Decision | None:
    """A decision for a restatement of `problem`, whose x may be longer, certified for `problem`."""
    if not found or not (own := accept(problem, found.x[: len(problem.cost)], source)):
        return None
    return own._replace(origin=found.origin or found)


def accept_with_ties(
    problem: Problem,
    x: X,
    units: Units,
    source: Source | None = None,
    tied: Masks | None = None,
) -> Decision | None:
    """`accept` for x or, failing that, for a nearby point at which x's near ties hold exactly."""
    if decision := accept(problem, x, source):
        return decision
    exact = onto_ties(problem, x, units.x, tied)
    return None if np.array_equal(exact, x) else accept(problem, exact, source)


def cost_of(decision: Decision | None) -> float:
    return decision.value if decision else math.inf
