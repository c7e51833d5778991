"""Explains a failed solve whose only obstacle is that conditions must hold strictly.

A condition ties at a sample if its margin there is exactly zero, which fails if it is strict.
"""

import dataclasses
import time

import numpy as np

from jaxcc.certificate import judge
from jaxcc.certificate.enclosure import Enclosure
from jaxcc.certificate.words import advice_on_ties, tied_names
from jaxcc.engine import Engine, Meter
from jaxcc.model import Problem, on_host, replaced, thinned, uncertain_conditions, with_ties_allowed
from jaxcc.model.chance import has_A
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.numerics import X
from jaxcc.program import has_free_integers, with_integers_held
from jaxcc.program.approximations import bonferroni_block, program_of
from jaxcc.search import Effort
from jaxcc.search.ties import names_of, tied_conditions
from jaxcc.settings import ENDLESS
from jaxcc.text import listed, printable

from .recipe import Recipe
from .result import Result


def with_ties_named(result: Result, problem: Problem, recipe: Recipe, effort: Effort) -> Result:
    """For a result without a decision, names in its message any conditions that can only tie."""
    if effort.out_of_time:
        return result
    # Any decision will do, so the gap is set so wide that the search stops at its first.
    search = Effort.from_now(effort.seconds_left, gap=ENDLESS)
    message = _blame(thinned(on_host(problem)), Recipe(recipe.method), search) or result.message
    seconds = result.seconds + time.monotonic() - search.start
    return dataclasses.replace(result, message=message, seconds=seconds)


def _blame(problem: Problem, recipe: Recipe, effort: Effort) -> str:
    """Solves again with ties allowed. The message is empty unless ties are the obstacle."""
    lenient, meter = with_ties_allowed(problem), effort.meter
    x = recipe.run(lenient, effort).x if _may_tie(problem, lenient) else None
    if x is None and meter.unmet_ties:
        return (
            f"These conditions can only tie: {printable(listed(meter.unmet_ties))}. With "
            "strict=False too, no floats were found that meet them. Give an equality as a row of "
            "A_eq."
        )
    if x is None or not (names := tied_names(judge(problem, x))):
        return ""
    # Some conditions tie at x only because that is cheapest. Those that must tie are named in
    # preference.
    bound_to = _without_room(lenient, x, meter)
    names = [name for name in names if name in bound_to] or names
    return f"A decision was found that only ties. {advice_on_ties(names)}"


def _may_tie(problem: Problem, lenient: Problem) -> bool:
    """Whether allowing ties, as `lenient` does, could make more decisions safe.

    At θ = 0 or with a support it can. Otherwise it can only where a direction b_m − A_mᵀx can be
    zero: if the condition has no ξ, if integers can switch it off, or if the limits force a tie.
    """
    strict = [chance for chance in problem.chance if chance.strict]
    for chance in strict:
        switched = has_A(chance) and has_free_integers(problem)
        limited = chance.theta == 0 or chance.support is not None
        if limited or switched or not uncertain_conditions(chance).all():
            return True
    return bool(strict) and without_forced_ties(lenient) is not lenient


def _without_room(problem: Problem, x: X, meter: Meter) -> set[str]:
    """The names of the conditions that tie at every decision that keeps x's safe samples safe."""
    blocks = []
    for chance in problem.chance:
        safe = np.delete(chance.samples, Enclosure(chance, x).unsafe(), axis=0)
        # With εN = 1/2 and θ = 0, none of these samples may fail.
        risk = {"epsilon": np.array(0.5 / len(safe)), "theta": np.array(0.0)}
        blocks.append(bonferroni_block(np, replaced(chance, samples=safe, **risk)))
    program = with_integers_held(program_of(problem, blocks), x)
    tied = tied_conditions(program, Engine(meter).units(program).margins, meter)
    return set(names_of(problem, tied or []))
