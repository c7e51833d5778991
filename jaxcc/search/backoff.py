"""From an optimum on the boundary to a decision that passes Theorem 1."""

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
from jaxcc.settings import FAINT, FEASIBLE, LEEWAY, NOISE, OPTIMAL, Speed, Tolerance

from .decision import Decision, Source, Unbounded, accept, accept_with_ties
from .own_layer import OwnLayer
from .ties import Masks, names_of, tied_conditions

_CLEARANCES: Tolerance[tuple[float, ...]] = (0, 1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
"""The shares of each margin's unit that are tried in turn. Branching can see only the largest."""
_CHEAP_TO_SETTLE: Speed[int] = 10**5
"""With more numbers in the tails or in `a`, judging a margin of zero exactly would be slow."""


Amounts = list[Float[np.ndarray, " M"]]
"""For each chance constraint, by how much its margins have to exceed zero."""


def decide(
    problem: Problem,
    source: Source,
    engine: Engine,
    budget: float | None = None,
    guess: X | None = None,
) -> Decision | None:
    """The certified decision of a layer."""
    if not isinstance(source, OwnLayer):
        program = source.program(np, problem, budget)
        return back_off(problem, program, engine, source, guess)

    def attempt(amounts: Amounts) -> Outcome:
        pairs = zip(problem.chance, amounts, strict=True)
        constraints = tuple(replaced(chance, b0=chance.b0 - amount) for chance, amount in pairs)
        return called(source, replaced(problem, chance=constraints), engine, budget)

    return _first_safe(problem, attempt, engine.units(plain_program(problem)), source)


def called(source: OwnLayer, problem: Problem, engine: Engine, budget: float | None) -> Outcome:
    """An own layer's x, without its solver's noise. Its status proves nothing, and is not used."""
    found = engine.meter.in_time(lambda: source(problem, budget))
    if found is None or not found.ok or not np.isfinite(x := np.array(found.x, float)).all():
        return Outcome(Code.FAILED)
    program = plain_program(problem)
    return Outcome(Code.SUCCESSFUL, into_polyhedron(program, x, engine.units(program).x))


def plain_program(problem: Problem) -> Program:
    return Approximation().program(np, problem)


def back_off(
    problem: Problem,
    program: Program,
    engine: Engine,
    source: Source | None = None,
    guess: X | None = None,
) -> Decision | None:
    """The certified decision of a program that has a block for each chance constraint."""
    if has_free_integers(program):
        return _back_off_whole(problem, program, engine, source, guess)
    small_quadratic = program.quadratic is not None and len(program.cost) < LARGE_CORE
    polish = bool(program.smoothing) or small_quadratic or program.needs_cone
    solver = Screened(program, engine, guess) if can_screen(program) else engine
    guesses = itertools.chain([guess], itertools.repeat(None))

    def attempt(amounts: Amounts) -> Outcome:
        cleared = program.with_clearance(amounts)
        return solver.solve(cleared, guess=next(guesses), with_basis=polish, floored=True)

    units = solver.units(program)
    if program.budget is not None or all(chance.strict for chance in problem.chance):
        return _first_safe(problem, attempt, units, source)
    failures = engine.meter.failures

    def find_ties() -> Masks | None:
        # With a tiny clearance on a tie, a program is infeasible by less than a solver can prove.
        # Those attempts are not counted as the solver's failures.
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
    """Backs off with the integers held, and branches again only if they leave no room for that."""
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
    """Attempts with ever more clearance on the margins, until an x is certified.

    Args:
        find_ties: Is asked which conditions can only tie, once a clearance leaves no solution.
        tied: Its answer. These conditions get no clearance, and x has to meet them exactly.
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
            pending = [0.0] if tries == 1 and share else []
        if not pending or (x is None and tries > 1):
            break
    return None


def _shares(problem: Problem) -> list[float]:
    """The clearances to try. A large problem skips those that need exact arithmetic to judge."""
    shares, first = list(_CLEARANCES), FAINT
    return [first, *(share for share in shares if share > first)] if is_large(problem) else shares


def is_large(problem: Problem) -> bool:
    tails = sum(float(chance.epsilon) * chance.samples.size for chance in problem.chance)
    conditions = sum(len(chance.b0) for chance in problem.chance)
    long = max(tails, conditions * len(problem.cost)) >= _CHEAP_TO_SETTLE
    return long or conditions >= MANY_CONDITIONS


def _clearance(
    share: float, block: Block, units: np.ndarray, x: X | None
) -> Float[np.ndarray, " M"]:
    """A share of each margin's unit, once that unit is brought near the size of its terms at x."""
    if x is None:
        return share * units
    conditions, leeway = block.conditions, LEEWAY
    directions = sparse.with_values(conditions.b, np.abs(conditions.directions(np, x)))
    sizes = np.abs(probes_of(block)).mean(0)
    terms = conditions.magnitudes().offsets(np, np.abs(x)) + directions @ sizes
    # Terms that are only a solver's noise would never give enough, so large shares ignore them.
    most = np.where((terms > 0) & (share < FEASIBLE), terms * leeway, np.inf)
    return share * np.clip(units, terms / leeway, most)
