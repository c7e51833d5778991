"""From an optimum on the boundary to a decision that passes Theorem 1."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..certificate import Certificate, judge
from ..engine.program import Code, Program
from ..engine.solver import Solver
from ..layers.formulation import formulate
from ..problem import Problem

_CLEARANCES = (0.0, 1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
_CHEAP_TO_SETTLE = 10**5
"""With more numbers than this in the tails, start clear of the rational arithmetic."""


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
    tried = []
    while pending:
        tried.append(pending.pop(0))
        tightened = program._replace(clearance=tried[-1])
        outcome = solver.solve(tightened, guess=guess, with_basis=polish, floored=True)
        guess = None
        if outcome.ok and (decision := accept(problem, outcome.x, layer)):
            return decision
        if outcome.code == Code.UNBOUNDED:
            # Only clearance shows that the ray is safe, and not just on the boundary.
            if tried[-1] >= 1e-7:
                raise Unbounded
            pending = [1e-7]
        elif outcome.code == Code.INFEASIBLE:
            pending = [0.0] if tried == [1e-10] else []
    return None
