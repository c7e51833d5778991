"""Which conditions of a program have no room for a clearance."""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.meter import Meter
from jaxcc.model.problem import Problem
from jaxcc.model.wording import condition_name
from jaxcc.support import TOLERANCES, Array

Masks = list[Bool[np.ndarray, " M"]]
"""One for each chance constraint."""


def tied_conditions(
    program: Program, units: list[Float[np.ndarray, " M"]], meter: Meter
) -> Masks | None:
    """Gives each condition a clearance as a variable, and maximises their sum.

    The program is convex, so all the conditions that have some room have it at once. The answer is
    None if the program has no solution at all. `units` are those of the margins.
    """
    sizes, length = np.concatenate(units), len(program.cost)
    count, starts = len(sizes), np.cumsum([0, *map(len, units)])
    blocks = tuple(
        block._replace(
            a=_widened(block.a, scipy.sparse.eye_array(len(block.b0), count, k=int(start))),
            A=None if block.A is None else _padded(block.A, count),
        )
        for block, start in zip(program.blocks, starts, strict=False)
    )
    widened = Program(
        cost=np.append(np.zeros(length), -1 / sizes),
        lower=np.append(program.lower, np.zeros(count)),
        upper=np.append(program.upper, TOLERANCES.room * sizes),
        A_ub=_padded(program.A_ub, count),
        b_ub=program.b_ub,
        A_eq=_padded(program.A_eq, count),
        b_eq=program.b_eq,
        blocks=blocks,
    )
    outcome = Engine(meter).solve(widened)
    if not outcome.ok:
        return None
    return np.split(outcome.x[length:] < TOLERANCES.least_room * sizes, starts[1:-1])


def names_of(problem: Problem, tied: Masks) -> list[str]:
    pairs = zip(problem.chance, tied, strict=False)
    return [condition_name(chance, m) for chance, own in pairs for m in own.nonzero()[0].tolist()]


def _widened(matrix: Array, columns: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.hstack([scipy.sparse.csr_array(matrix), columns], format="csr")


def _padded(matrix: Array, count: int) -> scipy.sparse.csr_array:
    return _widened(matrix, scipy.sparse.csr_array((matrix.shape[0], count)))
