"""From an optimum on the boundary to a decision that passes Theorem 1."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.certificate import Certificate, judge
from jaxcc.engine.driver import Solver
from jaxcc.engine.formulation.program import Block, Code, Program, with_clearance
from jaxcc.layers.formulation import formulate
from jaxcc.model.problem import Problem
from jaxcc.support.arithmetic import affine_margins

_CLEARANCES = (0.0, 1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
_CHEAP_TO_SETTLE = 10**5
"""With more numbers than this in the tails, start clear of the rational arithmetic."""
_VISIBLE = 1e-8
_LEEWAY = 100
_PROBES = 16
_MOST_FAILURES = 2


class Decision(NamedTuple):
    """A certified decision, and the layer that gave it."""

    x: Float[np.ndarray, " L"]
    value: float
    certificate: Certificate
    layer: Any = None


class Unbounded(Exception):
    """Safe decisions exist at every cost."""


def cheapest(*decisions: Decision | None) -> Decision | None:
    return min(filter(None, decisions), key=lambda decision: decision.value, default=None)


def accept(problem: Problem, x: Float[np.ndarray, " L"], layer: Any = None) -> Decision | None:
    certificate = judge(problem, x)
    return Decision(x, float(problem.cost @ x), certificate, layer) if certificate else None


def decide(
    problem: Problem,
    layer: Any,
    solver: Solver,
    budget: float | None = None,
    guess: np.ndarray | None = None,
) -> Decision | None:
    """The certified decision of a layer whose arrays are on the host."""
    program = formulate(np, layer, problem, budget)._replace(elastic=False)
    return back_off(problem, program, solver, layer, guess)


def back_off(
    problem: Problem,
    program: Program,
    solver: Solver,
    layer: Any = None,
    guess: np.ndarray | None = None,
) -> Decision | None:
    """Solves `program` with ever more clearance on every margin, until its x is certified."""
    tails = sum(float(chance.epsilon) * chance.samples.size for chance in problem.chance)
    pending = list(_CLEARANCES if tails < _CHEAP_TO_SETTLE else (1e-10, *_CLEARANCES[3:]))
    polish = bool(program.smoothing) or any(block.curved for block in program.blocks)
    tried, units, x = [], solver.units(program).margins, None
    while pending:
        tried.append(share := pending.pop(0))
        # The blocks that break ALSO-X's ties repeat the others.
        pairs = zip(program.blocks, itertools.cycle(units))
        tightened = with_clearance(program, [_clearance(share, *pair, x) for pair in pairs])
        outcome = solver.solve(tightened, guess=guess, with_basis=polish, floored=True)
        guess, x = None, outcome.x if len(outcome.x) else x
        if outcome.ok and (decision := accept(problem, outcome.x, layer)):
            return decision
        # A ray proves the problem unbounded only if it starts from a safe decision.
        if outcome.code == Code.UNBOUNDED and share and accept(problem, outcome.x):
            raise Unbounded
        if outcome.code == Code.INFEASIBLE:
            pending = [0.0] if tried == [1e-10] else []
        elif outcome.code == Code.FAILED and len(tried) >= _MOST_FAILURES and x is None:
            break
    return None


def _clearance(
    share: float, block: Block, units: Float[np.ndarray, " M"], x: np.ndarray | None
) -> Float[np.ndarray, " M"]:
    """A share of each margin's unit, once that is brought near the size of its terms at x."""
    if x is None:
        return share * units
    terms = np.abs(block.b0) + np.abs(block.a) @ np.abs(x)
    terms += np.abs(affine_margins(block, x)[0]) @ np.abs(block.samples[:_PROBES]).mean(0)
    # Terms that are only a solver's noise would never give enough, so large shares ignore them.
    most = np.where((terms > 0) & (share < _VISIBLE), terms * _LEEWAY, np.inf)
    return share * np.clip(units, terms / _LEEWAY, most)
