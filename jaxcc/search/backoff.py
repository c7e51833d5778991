"""Turns the optimum of a convex program into a decision that passes Theorem 1.

An optimum lies on the boundary of the safe set, so rounding can leave it just outside. The program
is then solved again with a *clearance*, a small amount taken from each b0, which grows until the
certificate accepts x.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.engine import Engine, Outcome
from jaxcc.engine.generation.selection import MANY_CONDITIONS
from jaxcc.engine.screening import Screened, can_screen
from jaxcc.engine.solvers.choice import LARGE_CORE
from jaxcc.engine.solvers.region import into_polyhedron
from jaxcc.model import Problem, replaced
from jaxcc.numerics import X, sparse
from jaxcc.program import Block, Code, Program, Units, has_free_integers, with_integers_held
from jaxcc.program.approximations import Approximation, bonferroni_block
from jaxcc.program.probes import probes_of
from jaxcc.settings import FAINT, FEASIBLE, LEEWAY, NOISE, OPTIMAL, Search, Tolerance

from .decision import Decision, Source, Unbounded, accept, accept_with_ties
from .own_layer import OwnLayer
from .ties import Masks, names_of, tied_conditions

_CLEARANCES: Tolerance[tuple[float, ...]] = (0, 1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
"""The clearances that are tried in turn, as shares of each margin's unit."""
_CHEAP_TO_SETTLE: Search[int] = 10**5
"""A problem is large if its tails or its matrices `a` have so many numbers. Judging a margin of
zero in exact arithmetic would then be slow."""


Amounts = list[Float[np.ndarray, " M"]]
"""The clearances: for each chance constraint, by how much its margins have to exceed zero."""


def decide(
    problem: Problem,
    source: Source,
    engine: Engine,
    budget: float | None = None,
    guess: X | None = None,
) -> Decision | None:
    """The certified decision of an approximation or of a user's layer, or None if it has none."""
    if not isinstance(source, OwnLayer):
        program = source.program(np, problem, budget)
        return back_off(problem, program, engine, source, guess)

    def attempt(amounts: Amounts) -> Outcome:
        pairs = zip(problem.chance, amounts, strict=True)
        constraints = tuple(replaced(chance, b0=chance.b0 - amount) for chance, amount in pairs)
        return called(source, replaced(problem, chance=constraints), engine, budget)

    return _first_safe(problem, attempt, engine.units(plain_program(problem)), source)


def called(source: OwnLayer, problem: Problem, engine: Engine, budget: float | None) -> Outcome:
    """Calls a user's layer, and moves its x into the polyhedron to remove its solver's noise.

    Every failure becomes `FAILED`, since the layer's claim of infeasible or unbounded is unchecked.
    """
    found = engine.meter.in_time(lambda: source(problem, budget))
    if found is None or not found.ok or not np.isfinite(x := np.array(found.x, float)).all():
        return Outcome(Code.FAILED)
    program = plain_program(problem)
    return Outcome(Code.SUCCESSFUL, into_polyhedron(program, x, engine.units(program).x))


def plain_program(problem: Problem) -> Program:
    """CVaR's program at the default weights. Callers use it for its polyhedron and its units."""
    return Approximation().program(np, problem)


def back_off(
    problem: Problem,
    program: Program,
    engine: Engine,
    source: Source | None = None,
    guess: X | None = None,
) -> Decision | None:
    """The certified decision of a program that has a block for each chance constraint, or None.

    `source` is only recorded in the decision. `guess` is an x from which the first solve starts.
    """
    if has_free_integers(program):
        return _back_off_whole(problem, program, engine, source, guess)
    small_quadratic = program.quadratic is not None and len(program.cost) < LARGE_CORE
    polish = bool(program.smoothing) or small_quadratic or program.needs_cone
    solver = Screened(program, engine, guess) if can_screen(program) else engine
    guesses = itertools.chain([guess], itertools.repeat(None))

    def attempt(amounts: Amounts) -> Outcome:
        cleared = program.with_clearance(amounts)
        return solver.solve(cleared, guess=next(guesses), polish=polish, floored=True)

    units = solver.units(program)
    if program.budget is not None or all(chance.strict for chance in problem.chance):
        return _first_safe(problem, attempt, units, source)
    failures = engine.meter.failures

    def find_ties() -> Masks | None:
        # A tiny clearance on a condition that can only tie makes the program infeasible, by less
        # than a solver can prove. So the attempts so far do not count as solver failures.
        engine.meter.failures = failures
        tied = tied_conditions(program, units.margins, engine.meter)
        engine.meter.unmet_ties = names_of(problem, tied or [])
        return tied

    return _first_safe(problem, attempt, units, source, find_ties)


def _back_off_whole(
    problem: Problem,
    program: Program,
    engine: Engine,
    source: Source | None,
    guess: X | None,
) -> Decision | None:
    """`back_off` for a program with integers: branches once, and backs off with the integers held.

    If those integers leave no room for a clearance, it branches again on a program with a
    clearance. That one is large enough not to vanish in a mixed-integer solver's tolerances.
    """
    units = engine.units(program).margins
    for share in (0, OPTIMAL, NOISE):
        cleared = program.with_clearance([share * unit for unit in units])
        outcome = engine.solve(cleared, guess=guess, floored=True)
        if outcome.code == Code.UNBOUNDED and share and accept(problem, outcome.x):
            raise Unbounded
        if outcome.ok:
            held = with_integers_held(program, outcome.x)
            if decision := back_off(problem, held, engine, source):
                return decision
        elif outcome.code != Code.UNBOUNDED:
            break
    return None


def _first_safe(
    problem: Problem,
    attempt: Callable[[Amounts], Outcome],
    units: Units,
    source: Source | None,
    find_ties: Callable[[], Masks | None] | None = None,
    tied: Masks | None = None,
) -> Decision | None:
    """Calls `attempt` with growing clearances, and returns the first x that is certified, or None.

    Args:
        attempt: Solves the problem with the given clearances.
        find_ties: Finds the conditions that can only tie, and so can take no clearance. It is
            called once a positive clearance leaves no solution, and the attempts then start again.
        tied: What `find_ties` found. These conditions get no clearance, and x has to meet them
            exactly.
    """
    pending, x = _shares(problem), None
    blocks = [bonferroni_block(np, chance) for chance in problem.chance]
    for tries in itertools.count(1):
        share = pending.pop(0)
        pairs = zip(blocks, units.margins, strict=True)
        amounts = [_clearance(share, *pair, x) for pair in pairs]
        if tied:
            amounts = [amount * ~own for amount, own in zip(amounts, tied, strict=True)]
        outcome = attempt(amounts)
        if outcome.ok:
            if tied or not share:
                decision = accept_with_ties(problem, outcome.x, units, source, tied)
            else:
                decision = accept(problem, outcome.x, source)
            if decision:
                return decision
        # A ray proves the problem unbounded only if it starts from a safe decision.
        elif outcome.code == Code.UNBOUNDED:
            if share and accept(problem, outcome.x):
                raise Unbounded
        elif share and find_ties:
            tied = find_ties()
            return _first_safe(problem, attempt, units, source, tied=tied) if tied else None
        x = outcome.x if len(outcome.x) else x
        if outcome.code == Code.INFEASIBLE:
            # A larger clearance would be infeasible too. Only zero is left, if it was skipped.
            pending = [0.0] if tries == 1 and share else []
        if not pending or (x is None and tries > 1):
            break
    return None


def _shares(problem: Problem) -> list[float]:
    """The clearances to try, as shares of each margin's unit.

    A large problem skips zero and the tiniest ones, whose x only exact arithmetic could judge.
    """
    shares, first = list(_CLEARANCES), FAINT
    return [first, *(share for share in shares if share > first)] if is_large(problem) else shares


def is_large(problem: Problem) -> bool:
    """Whether a decision on the boundary of the safe set would be slow to certify."""
    tails = sum(float(chance.epsilon) * chance.samples.size for chance in problem.chance)
    conditions = sum(len(chance.b0) for chance in problem.chance)
    long = max(tails, conditions * len(problem.cost)) >= _CHEAP_TO_SETTLE
    return long or conditions >= MANY_CONDITIONS


def _clearance(
    share: float, block: Block, units: np.ndarray, x: X | None
) -> Float[np.ndarray, " M"]:
    """The clearance of each of a block's conditions: `share` times the unit of its margin.

    Rounding errors follow the size of the margin's terms at x. So if an x is known, the unit is
    first clipped to within a factor `LEEWAY` of that size.
    """
    if x is None:
        return share * units
    conditions = block.conditions
    directions = sparse.with_values(conditions.b, np.abs(conditions.directions(np, x)))
    sizes = np.abs(probes_of(block)).mean(0)
    terms = conditions.magnitudes().offsets(np, np.abs(x)) + directions @ sizes
    # If the terms at x are only a solver's noise, a unit capped by them never gives enough
    # clearance. So the cap applies only to the small shares.
    most = np.where((terms > 0) & (share < FEASIBLE), terms * LEEWAY, np.inf)
    return share * np.clip(units, terms / LEEWAY, most)
