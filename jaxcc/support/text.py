"""Results in words and tables, for people."""

import math
from collections.abc import Sequence

import numpy as np

from jaxcc.certificate import Certificate
from jaxcc.search.result import Result, Status

_MOST_LINES = 30
_WITHOUT_A_DECISION = {
    Status.not_found: "This method found no safe decision. One may still exist: try another "
    "method, tuning, a smaller theta or a larger epsilon.",
    Status.infeasible: "No safe decision exists. Loosen the bounds, lower theta or raise epsilon.",
    Status.unbounded: "Safe decisions exist at every cost. Give x bounds with lower and upper.",
}


def printable(text: str) -> str:
    """Users' text, with whatever would steer a terminal or break a line spelled out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Aligned columns: the first few to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def numbers(values: np.ndarray | float, digits: int = 4) -> str:
    return ", ".join(number(value, digits) for value in np.atleast_1d(values))


def percent(share: float | None) -> str:
    return "-" if share is None else "unknown" if math.isinf(share) else f"{share:.2%}"


def label(result: Result) -> str:
    return f"{result.method}, tuned" if result.tuned else result.method


def binding_conditions(certificate: Certificate, index: int) -> list[tuple[str, float]]:
    """The conditions that fail in the worst case, with their probabilities, the likeliest first."""
    shares, names = (
        certificate.violation_by_condition(index),
        certificate._problem.chance[index].names,
    )
    order = np.argsort(-shares, kind="stable")
    return [(names[m] if names else f"condition {m}", shares[m]) for m in order if shares[m] > 0]


def guarantee(certificate: Certificate) -> str:
    constraints = certificate._problem.chance
    levels = " and ".join(f"{100 * (1 - float(chance.epsilon)):.10g}%" for chance in constraints)
    radii = " and ".join(number(float(chance.theta)) for chance in constraints)
    subject = (
        "All conditions hold" if len(constraints) == 1 else "Each constraint's conditions hold"
    )
    return (
        f"{subject} together with probability at least {levels}, assuming that the true "
        f"distribution is within Wasserstein distance {radii} of the samples."
    )


def describe_certificate(certificate: Certificate) -> str:
    constraints, lines = certificate._problem.chance, []
    for index, chance in enumerate(constraints):
        probability, radius = (
            certificate.violation_probability[index],
            certificate.max_radius[index],
        )
        which = f" {index}" if len(constraints) > 1 else ""
        verdict = "holds" if probability <= float(chance.epsilon) else "FAILS"
        lines += [
            f"Chance constraint{which}, on {len(chance.samples):,} samples: {verdict}",
            f"  worst-case violation probability {number(probability, 4)} "
            f"(epsilon = {chance.epsilon:g})",
            f"  largest safe radius {number(radius, 4)} (theta = {chance.theta:g})",
        ]
        if binding := binding_conditions(certificate, index):
            listed = [f"{printable(name)} ({share:.2%})" for name, share in binding]
            more = f", and {len(listed) - 10} more" * (len(listed) > 10)
            lines.append(f"  binding in the worst case: {', '.join(listed[:10])}{more}")
    if not certificate.in_domain:
        lines.append(f"x is outside the polyhedron, by {number(certificate.domain_violation, 4)}.")
    verdict = f"Certified: {guarantee(certificate)}" if certificate else "Not certified."
    return "\n".join([*lines, "", verdict])


def describe(result: Result) -> str:
    lines = [f"Status: {result.status} ({label(result)}; {result.seconds:.2f} s)"]
    if result.x is None or result.certificate is None:
        return "\n".join(filter(None, [*lines, _WITHOUT_A_DECISION[result.status], result.message]))
    lines.append(
        f"Cost: {number(result.value, 8)} "
        f"(lower bound {number(result.lower_bound, 8)}, gap {percent(result.gap)})"
    )
    lines += [result.message] * bool(result.message)
    names, x = result.certificate._problem.names, result.x
    shown = (np.arange(len(x)) if len(x) <= _MOST_LINES else np.flatnonzero(x))[:_MOST_LINES]
    rows = [(printable(names[i]) if names else f"x[{i}]", number(x[i])) for i in shown]
    lines += ["", table([("Decision", "rounded"), *rows])]
    if hidden := len(x) - len(shown):
        nonzero = np.count_nonzero(x) - len(shown)
        lines.append(
            f"and {hidden:,} more, {f'{nonzero:,} of them not' if nonzero else 'all'} zero"
        )
    return "\n".join([*lines, "", describe_certificate(result.certificate)])
