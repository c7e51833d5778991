"""A certificate in words."""

import numpy as np

from jaxcc.support.text import number, printable

from .verdict import Certificate, problem_of


def binding_conditions(certificate: Certificate, index: int) -> list[tuple[str, float]]:
    """The conditions that fail in the worst case, with their probabilities, the likeliest first."""
    shares = certificate.violation_by_condition(index)
    names = problem_of(certificate).chance[index].names
    order = np.argsort(-shares, kind="stable")
    return [(names[m] if names else f"condition {m}", shares[m]) for m in order if shares[m] > 0]


def guarantee(certificate: Certificate) -> str:
    constraints = problem_of(certificate).chance
    levels = " and ".join(f"{100 * (1 - float(chance.epsilon)):.10g}%" for chance in constraints)
    radii = " and ".join(number(float(chance.theta)) for chance in constraints)
    whose = "All" if len(constraints) == 1 else "Each constraint's"
    return (
        f"{whose} conditions hold together with probability at least {levels}, assuming that "
        f"the true distribution is within Wasserstein distance {radii} of the samples."
    )


def describe_certificate(certificate: Certificate) -> str:
    constraints, lines = problem_of(certificate).chance, []
    for index, chance in enumerate(constraints):
        probability = certificate.violation_probability[index]
        radius = certificate.max_radius[index]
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
        mask = problem_of(certificate).integer
        fault = "outside the polyhedron" + " or not whole where it must be" * (mask is not None)
        lines.append(f"x is {fault}, by {number(certificate.domain_violation, 4)}.")
    verdict = f"Certified: {guarantee(certificate)}" if certificate else "Not certified."
    return "\n".join([*lines, "", verdict])
