"""From an optimum on the boundary to a decision that passes Theorem 1."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.certificate import Certificate, judge
from jaxcc.engine.convex import Outcome
from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.program import (
    Code,
    Program,
    has_free_integers,
    held_bounds,
    with_clearance,
)
from jaxcc.engine.formulation.units import Units
from jaxcc.engine.screening import Screened, can_screen
from jaxcc.engine.solvers.region import into_polyhedron
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.layers.own import OwnLayer, Runnable
from jaxcc.model.chance import probes_of
from jaxcc.model.modules import replaced
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import affine_margins
from jaxcc.support.quadratic import cost_at

from .ties.room import Masks, names_of, tied_conditions
from .ties.snapping import onto_ties

Amounts = list[Float[np.ndarray, " M"]]
"""For each chance constraint, by how much its margins have to exceed zero."""


class Decision(NamedTuple):
    """A certified decision, and the layer that gave it."""

    x: Float[np.ndarray, " L"]
    value: float
    certificate: Certificate
    layer: Any = None


class Found(NamedTuple):
    """What a search ends with. The bound is inf if no decision is safe, and −inf if unknown."""

    decision: Decision | None
    bound: float


class Unbounded(Exception):
    """Safe decisions exist at every cost. It ends every search at once, however deep."""


def cheapest(*decisions: Decision | None) -> Decision | None:
    return min(filter(None, decisions), key=lambda decision: decision.value, default=None)


def accept(problem: Problem, x: Float[np.ndarray, " L"], layer: Any = None) -> Decision | None:
    certificate = judge(problem, x)
    return Decision(x, float(cost_at(problem, x)), certificate, layer) if certificate else None


def accept_with_ties(
    problem: Problem,
    x: Float[np.ndarray, " L"],
    units: Units,
    layer: Any = None,
    tied: Masks | None = None,
) -> Decision | None:
    """`accept`, for x or else for a neighbour at which its ties are exact."""
    if decision := accept(problem, x, layer):
        return decision
    exact = onto_ties(problem, x, units.x, tied)
    return None if np.array_equal(exact, x) else accept(problem, exact, layer)


def decide(
    problem: Problem,
    layer: Runnable,
    engine: Engine,
    budget: float | None = None,
    guess: np.ndarray | None = None,
) -> Decision | None:
    """The certified decision of a layer."""
    if not isinstance(layer, OwnLayer):
        program = formulate(np, layer, problem, budget)._replace(elastic=False)
        return back_off(problem, program, engine, layer, guess)

    def attempt(amounts: Amounts) -> Outcome:
        pairs = zip(problem.chance, amounts, strict=True)
        constraints = tuple(replaced(chance, b0=chance.b0 - amount) for chance, amount in pairs)
        return called(layer, replaced(problem, chance=constraints), engine, budget)

    return _first_safe(problem, attempt, engine.units(plain_program(problem)), layer)


def called(layer: OwnLayer, problem: Problem, engine: Engine, budget: float | None) -> Outcome:
    """An own layer's x, without its solver's noise. Its status proves nothing, and is not used."""
    found = engine.meter.in_time(lambda: layer(problem, budget))
    if found is None or not found.ok or not np.isfinite(x := np.array(found.x, float)).all():
        return Outcome(Code.FAILED)
    program = plain_program(problem)
    return Outcome(Code.SUCCESSFUL, into_polyhedron(program, x, engine.units(program).x))


def plain_program(problem: Problem) -> Program:
    return formulate(np, CVaRLayer(), problem)


def back_off(
    problem: Problem,
    program: Program,
    engine: Engine,
    layer: Any = None,
    guess: np.ndarray | None = None,
) -> Decision | None:
    """The certified decision of a program that has a block for each chance constraint."""
    if has_free_integers(program):
        return _back_off_whole(problem, program, engine, layer, guess)
    small_quadratic = program.quadratic is not None and len(program.cost) < HEURISTICS.large_core
    polish = bool(program.smoothing) or small_quadratic or any(b.needs_cone for b in program.blocks)
    solver = Screened(program, engine, guess) if can_screen(program) else engine
    guesses = itertools.chain([guess], itertools.repeat(None))

    def attempt(amounts: Amounts) -> Outcome:
        cleared = with_clearance(program, amounts)
        return solver.solve(cleared, guess=next(guesses), with_basis=polish, floored=True)

    units = solver.units(program)
    if program.budget is not None or all(chance.strict for chance in problem.chance):
        return _first_safe(problem, attempt, units, layer)
    failures = engine.meter.failures

    def find_ties() -> Masks | None:
        # With a tiny clearance on a tie, a program is infeasible by less than a solver can prove.
        # Those attempts are not counted as the solver's failures.
        engine.meter.failures = failures
        tied = tied_conditions(program, units.margins, engine.meter)
        engine.meter.unmet_ties = names_of(problem, tied or [])
        return tied

    return _first_safe(problem, attempt, units, layer, find_ties)


def _back_off_whole(
    problem: Problem, program: Program, engine: Engine, layer: Any, guess: np.ndarray | None
) -> Decision | None:
    """Backs off with the integers held, and branches again only if they leave no room for that."""
    units = engine.units(program).margins
    for share in TOLERANCES.integer_clearances:
        cleared = with_clearance(program, [share * unit for unit in units])
        outcome = engine.solve(cleared, guess=guess, floored=True)
        if outcome.code == Code.UNBOUNDED and share and accept(problem, outcome.x):
            raise Unbounded
        if outcome.ok:
            held = program._replace(**held_bounds(program, outcome.x))
            if decision := back_off(problem, held, engine, layer):
                return decision
        elif outcome.code != Code.UNBOUNDED:
            break
    return None


def _first_safe(
    problem: Problem,
    attempt: Callable[[Amounts], Outcome],
    units: Units,
    layer: Any,
    find_ties: Callable[[], Masks | None] | None = None,
    tied: Masks | None = None,
) -> Decision | None:
    """Attempts with ever more clearance on the margins, until an x is certified.

    Args:
        find_ties: Is asked which conditions can only tie, once a clearance leaves no solution.
        tied: Its answer. These conditions get no clearance, and x has to meet them exactly.
    """
    pending, x = _shares(problem), None
    for tries in itertools.count(1):
        share = pending.pop(0)
        pairs = zip(problem.chance, units.margins, strict=True)
        amounts = [_clearance(share, *pair, x) for pair in pairs]
        if tied:
            amounts = [amount * ~own for amount, own in zip(amounts, tied, strict=True)]
        outcome = attempt(amounts)
        if outcome.ok:
            if tied or not share:
                decision = accept_with_ties(problem, outcome.x, units, layer, tied)
            else:
                decision = accept(problem, outcome.x, layer)
            if decision:
                return decision
        # A ray proves the problem unbounded only if it starts from a safe decision.
        elif outcome.code == Code.UNBOUNDED:
            if share and accept(problem, outcome.x):
                raise Unbounded
        elif share and find_ties:
            tied = find_ties()
            return _first_safe(problem, attempt, units, layer, tied=tied) if tied else None
        x = outcome.x if len(outcome.x) else x
        if outcome.code == Code.INFEASIBLE:
            pending = [0.0] if tries == 1 and share else []
        if not pending or (x is None and tries > 1):
            break
    return None


def _shares(problem: Problem) -> list[float]:
    """The clearances to try. A large problem skips those that need exact arithmetic to judge."""
    shares, first = list(TOLERANCES.clearances), HEURISTICS.first_clearance
    return [first, *(share for share in shares if share > first)] if is_large(problem) else shares


def is_large(problem: Problem) -> bool:
    tails = sum(float(chance.epsilon) * chance.samples.size for chance in problem.chance)
    conditions = sum(len(chance.b0) for chance in problem.chance)
    long = max(tails, conditions * len(problem.cost)) >= HEURISTICS.cheap_to_settle
    return long or conditions >= HEURISTICS.many_conditions


def _clearance(
    share: float, chance: ChanceConstraint, units: Float[np.ndarray, " M"], x: np.ndarray | None
) -> Float[np.ndarray, " M"]:
    """A share of each margin's unit, once that is brought near the size of its terms at x."""
    if x is None:
        return share * units
    assert chance.a is not None
    sizes, leeway = np.abs(probes_of(chance)).mean(0), TOLERANCES.clearance_leeway
    terms = np.abs(chance.b0) + abs(chance.a) @ np.abs(x)
    terms += abs(affine_margins(chance, x)[0]) @ sizes
    # Terms that are only a solver's noise would never give enough, so large shares ignore them.
    most = np.where((terms > 0) & (share < TOLERANCES.visible_clearance), terms * leeway, np.inf)
    return share * np.clip(units, terms / leeway, most)
