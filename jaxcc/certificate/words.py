"""Describes a certificate for people: what it guarantees, or why the decision fails."""

from typing import NamedTuple

import numpy as np

from jaxcc.model import ChanceConstraint, condition_name, with_ties_allowed
from jaxcc.model.limits import limit_in_words
from jaxcc.text import listed, number, printable

from .polyhedron import most_broken
from .verdict import Certificate, decision_of, enclosure_of, judge, problem_of


class Failures(NamedTuple):
    """How many samples a decision fails on: in all, and for each condition that fails on any."""

    total: int
    by_condition: list[tuple[str, int]]


def failures(certificate: Certificate, index: int) -> Failures:
    enclosure = enclosure_of(certificate, index)
    unsafe = enclosure.unsafe()
    return Failures(len(unsafe), _largest_first(enclosure.chance, enclosure.failures(unsafe)))


def binding_conditions(certificate: Certificate, index: int) -> list[tuple[str, float]]:
    """The conditions that fail in the worst case, with their probabilities, the likeliest first."""
    chance = problem_of(certificate).chance[index]
    return _largest_first(chance, certificate.violation_by_condition(index))


def _largest_first(chance: ChanceConstraint, amounts: np.ndarray) -> list:
    """The pairs (condition's name, amount) for the positive amounts, the largest first."""
    order = np.argsort(-amounts, kind="stable")
    return [(condition_name(chance, m), amounts[m].item()) for m in order if amounts[m] > 0]


def guarantee(certificate: Certificate) -> str:
    """What a certified decision promises, in a sentence or two for each chance constraint."""
    promises = list(map(_promise, problem_of(certificate).chance))
    if len(promises) == 1:
        return f"All conditions hold together {promises[0]}"
    return " ".join(
        f"The conditions of constraint {place} hold together {promise}"
        for place, promise in enumerate(promises, 1)
    )


def _promise(chance: ChanceConstraint) -> str:
    level = f"{100 * (1 - float(chance.epsilon)):.10g}%"
    if chance.theta == 0:
        return (
            f"on at least {level} of the {len(chance.samples):,} rows given. At theta = 0 this "
            "covers only the rows given, and promises nothing about new ones."
        )
    where = "" if chance.support is None else "stays in the support, and "
    return (
        f"with probability at least {level}, assuming that the true distribution {where}is within "
        f"Wasserstein distance {number(float(chance.theta))} of the samples."
    )


def describe_certificate(certificate: Certificate) -> str:
    problem = problem_of(certificate)
    lines = [line for j in range(len(problem.chance)) for line in _describe_chance(certificate, j)]
    if not certificate.in_domain and np.isfinite(x := decision_of(certificate)).all():
        limit = printable(limit_in_words(problem, *most_broken(problem, x)))
        amount = number(certificate.domain_violation, 4)
        lines.append(f"The decision misses its limits by up to {amount}. It breaks: {limit}.")
    if tied := tied_names(certificate):
        lines.append(advice_on_ties(tied))
    verdict = f"Certified: {guarantee(certificate)}" if certificate else "Not certified."
    return "\n".join([*lines, "", verdict])


def tied_names(certificate: Certificate) -> list[str]:
    """The names of the conditions with a zero margin, if `strict=False` would certify x.

    The list is empty if x is certified already, or fails for another reason.
    """
    problem, x = problem_of(certificate), decision_of(certificate)
    if certificate or not certificate.in_domain:
        return []
    if not (lenient := judge(with_ties_allowed(problem), x)):
        return []
    names, worse = [], certificate.violation_probability > lenient.violation_probability
    for index in np.flatnonzero(worse).tolist():
        allowed = dict(failures(lenient, index).by_condition)
        counts = failures(certificate, index).by_condition
        names += [name for name, count in counts if count > allowed.get(name, 0)]
        if (chance := problem.chance[index]).support is not None:
            # A condition may also tie at the edge of the support, where no sample need be.
            live, left = (enclosure_of(own, index).conditions for own in (certificate, lenient))
            at_edges = (condition_name(chance, m) for m in np.setdiff1d(live, left))
            names += [name for name in at_edges if name not in names]
    return names


def advice_on_ties(names: list[str]) -> str:
    return (
        f"The two sides are exactly equal in: {printable(listed(names))}. A strict condition fails "
        "there. If equal is enough, pass strict=False, or write strict = false in a problem file."
    )


def _describe_chance(certificate: Certificate, index: int) -> list[str]:
    constraints = problem_of(certificate).chance
    chance, probability = constraints[index], certificate.violation_probability[index]
    size, failed = len(chance.samples), failures(certificate, index)
    which = f" {index + 1}" if len(constraints) > 1 else ""
    verdict = "holds" if probability <= float(chance.epsilon) else "FAILS"
    where = listed([f"{printable(name)} {count:,}" for name, count in failed.by_condition])
    lines = [
        f"Chance constraint{which}, on {size:,} rows: {verdict}",
        f"  rows that fail: {failed.total:,} ({failed.total / size:.1%})"
        + (where and f"; {where}"),
        f"  worst-case violation probability {number(probability, 4)} "
        f"(epsilon = {chance.epsilon:g})",
        f"  largest safe radius {number(certificate.max_radius[index], 4)} "
        f"(theta = {chance.theta:g})",
    ]
    if chance.theta > 0 and (binding := binding_conditions(certificate, index)):
        shares = [f"{printable(name)} ({share:.2%})" for name, share in binding]
        lines.append(f"  binding in the worst case: {listed(shares)}")
    return lines
