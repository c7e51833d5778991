"""Decides whether a decision is safe, and says by how much."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.model import ChanceConstraint, Problem, aligned, on_host, thinned
from jaxcc.model.arrays import as_exact_floats, is_traced
from jaxcc.model.checks import check_finite, check_shape
from jaxcc.numerics import Indices, X

from . import polyhedron, rational, worst_case
from .boxed import enclose
from .enclosure import ROUNDING, Enclosure, to_float


@dataclass(frozen=True, eq=False)
class Certificate:
    """Theorem 1's verdict on one decision.

    Attributes:
        certified: Every chance constraint holds, with no tolerance, and x is in the polyhedron.
        violation_probability: The worst case over the ball, for each chance constraint.
        max_radius: The largest θ at which x is safe, for each chance constraint.
        domain_violation: The most by which x breaks a bound or a row, or misses a whole number.
        in_domain: Whether x is within the polyhedron's tolerance, and its integers are whole.
    """

    certified: bool
    violation_probability: Float[np.ndarray, " J"]
    max_radius: Float[np.ndarray, " J"]
    domain_violation: float
    in_domain: bool
    _problem: Problem = field(repr=False)
    _x: Float[np.ndarray, " L"] = field(repr=False)

    def __bool__(self) -> bool:
        return self.certified

    def worst_case_distribution(
        self, index: int = 0
    ) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
        """The points and probabilities of a distribution that attains `violation_probability`.

        Point i is sample i, moved or not. If a sample is split, the part that stays comes last.
        """
        return worst_case.distribution(enclosure_of(self, index))

    def violation_by_condition(self, index: int = 0) -> Float[np.ndarray, " M"]:
        """`violation_probability[index]`, split by the condition that each point fails most."""
        return worst_case.probability_by_condition(enclosure_of(self, index))

    def unsafe_samples(self, index: int = 0) -> Indices:
        """The rows of the samples, counted from 0, on which some condition fails. This is exact."""
        return enclosure_of(self, index).unsafe()


def certify(problem: Problem, x: Any) -> Certificate:
    """Checks the decision `x` by Theorem 1, exactly, for the numbers as they are stored.

    The result is true if x is certified. x may come from anywhere, and may be labelled.
    """
    problem = on_host(problem)
    x = as_exact_floats("x", aligned("x", x, problem.names))
    if is_traced(x):
        raise ValueError("x is a tracer; certify outside jit, vmap and grad, or use jaxcc.risk.")
    check_shape("x", x, problem.cost.shape, "(L,)")
    check_finite("x", x)
    return replace(judge(thinned(problem), np.asarray(x, np.float64)), _problem=problem)


def judge(problem: Problem, x: X) -> Certificate:
    """`certify`, for a problem that has been through `on_host` and a finite float64 `x`."""
    safe, probabilities, radii = zip(*(_judge_chance(c, x) for c in problem.chance), strict=True)
    violation, inside, neighbour = polyhedron.locate(problem, x)
    if neighbour is not None and all(safe):
        # x misses the polyhedron by a solver's noise. That is tolerated only if its neighbour in
        # the polyhedron is safe too, so that x does not owe its safety to the noise.
        inside = all(_judge_chance(chance, neighbour)[0] for chance in problem.chance)
    if fraction := float(polyhedron.fractions(problem, x).max()):
        violation, inside = max(violation, fraction), False
    risks = np.array(probabilities), np.array(radii)
    return Certificate(all(safe) and inside, *risks, violation, inside, problem, x.copy())


def _judge_chance(chance: ChanceConstraint, x: X) -> tuple[bool, float, float]:
    """Whether x is safe, its worst-case violation probability, and its largest safe radius.

    For θ > 0, x is safe if the εN smallest distances add up to at least θN. Floating point decides
    that where its error bound allows, and rational arithmetic decides otherwise. For θ = 0, x is
    safe if at most εN samples are unsafe.
    """
    enclosure = enclose(chance, x)
    if enclosure.hopeless:
        return False, 1.0, 0.0
    if not len(enclosure.conditions):
        return True, 0.0, math.inf
    size, count = len(chance.samples), rational.tail_count(chance)
    epsilon, theta = float(chance.epsilon), float(chance.theta)
    distances = np.maximum(enclosure.signed, 0)
    if enclosure.error == math.inf:
        whole, unit = enclosure.settle(np.arange(size))
        distances = np.array([to_float(max(value, 0) * unit) for value in whole])
    nearest = np.partition(distances, math.ceil(count) - 1)[: math.ceil(count)]
    total = float(nearest[:-1].sum() + float(count - len(nearest) + 1) * nearest[-1])
    if theta == 0:
        moved: float = len(enclosure.unsafe())
        safe = moved <= count
    else:
        moved = worst_case.moved_count(nearest, theta * size)
        # If the budget θN moves all of the nearest ⌈εN⌉ samples, it may move further ones too.
        if moved == len(nearest):
            moved = worst_case.moved_count(distances, theta * size)
        # `doubt` bounds the error of `total`: that of each distance, and the rounding of the sum.
        doubt = len(nearest) * enclosure.error + (len(nearest) + 8) * ROUNDING * total
        if abs(total - theta * size) > doubt + 2 * ROUNDING * theta * size:
            safe = total > theta * size
        else:
            exact = _exact_total(enclosure, count, nearest[-1])
            safe, total = exact >= Fraction(theta) * size, to_float(exact)
    # The verdict is exact but the probability and the radius are rounded, so they are clipped to
    # the side of ε and of θ that agrees with the verdict.
    if safe:
        return True, min(moved / size, epsilon), max(total / size, theta)
    probability = max(moved / size, math.nextafter(epsilon, 1))
    return False, probability, min(total / size, math.nextafter(theta, 0))


def _exact_total(enclosure: Enclosure, count: Fraction, last: float) -> Fraction:
    """The sum of the `count` smallest distances, in rational arithmetic and never too large.

    `last` is the computed value of the largest of them. Only the samples that may be among them,
    and are not surely at distance zero, are recomputed.
    """
    unsafe = enclosure.signed < -enclosure.error
    doubtful = np.flatnonzero(~unsafe & (enclosure.signed <= last + 3 * enclosure.error))
    settled, unit = enclosure.settle(doubtful)
    ordered = [0] * int(unsafe.sum()) + sorted(max(value, 0) for value in settled)
    return rational.sum_smallest(ordered, count) * unit


def problem_of(certificate: Certificate) -> Problem:
    """The problem that was judged, for the modules that describe a certificate in words."""
    return certificate._problem


def decision_of(certificate: Certificate) -> X:
    return certificate._x


def enclosure_of(certificate: Certificate, index: int) -> Enclosure:
    return enclose(certificate._problem.chance[index], certificate._x)
