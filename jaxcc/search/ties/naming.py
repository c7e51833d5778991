"""Tells whether strictness alone leaves a problem without a decision, and in which conditions."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.certificate import judge
from jaxcc.certificate.enclosure import Enclosure
from jaxcc.certificate.words import advice_on_ties, tied_names
from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.blocks import bonferroni_block
from jaxcc.engine.formulation.program import has_free_integers, held_bounds, make_program
from jaxcc.engine.meter import Meter
from jaxcc.layers.forced_ties import without_forced_ties
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem, with_ties_allowed
from jaxcc.support.arithmetic import uncertain_conditions
from jaxcc.support.text import listed, printable

from .room import names_of, tied_conditions


def blame_ties(
    problem: Problem, decide: Callable[[Problem], Float[np.ndarray, " L"] | None], meter: Meter
) -> str:
    """A message, if ties are all that stops `decide` from finding a decision. Otherwise "".

    `meter` is that of `decide`, and has the ties that it could not meet exactly.
    """
    lenient = with_ties_allowed(problem)
    x = decide(lenient) if _may_tie(problem, lenient) else None
    if x is None and meter.unmet_ties:
        return (
            f"These conditions can only tie: {printable(listed(meter.unmet_ties))}. With "
            "strict=False too, no floats were found that meet them. Give an equality as a row of "
            "A_eq."
        )
    if x is None or not (names := tied_names(judge(problem, x))):
        return ""
    # At an optimum, some conditions tie only because that is cheapest.
    bound_to = _without_room(lenient, x, meter)
    names = [name for name in names if name in bound_to] or names
    return f"A decision was found that only ties. {advice_on_ties(names)}"


def _may_tie(problem: Problem, lenient: Problem) -> bool:
    """At θ > 0, `strict=False` allows more only where a direction can be zero."""
    strict = [chance for chance in problem.chance if chance.strict]
    for chance in strict:
        switched = chance.A is not None and has_free_integers(problem)
        if chance.theta == 0 or switched or not uncertain_conditions(chance.b, chance.A).all():
            return True
    return bool(strict) and without_forced_ties(lenient) is not lenient


def _without_room(problem: Problem, x: Float[np.ndarray, " L"], meter: Meter) -> set[str]:
    """The conditions that tie wherever the samples that are safe at x stay so."""
    blocks = []
    for chance in problem.chance:
        safe = np.delete(chance.samples, Enclosure(chance, x).unsafe(), axis=0)
        risk = {"epsilon": np.array(0.5 / len(safe)), "theta": np.array(0.0)}
        blocks.append(bonferroni_block(np, replaced(chance, samples=safe, **risk), None))
    program = make_program(problem, blocks)
    if program.integer is not None:
        program = program._replace(**held_bounds(program, x))
    tied = tied_conditions(program, Engine(meter).units(program).margins, meter)
    return set(names_of(problem, tied or []))
