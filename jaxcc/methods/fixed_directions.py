"""Puts the shared-samples bound to work where there is an `A`, or there are integers.

It gives one cut for each constraint's conditions with fixed directions. For any prices π ≥ 0, every
safe x has π·y(x) ≥ β, where y = b0 − a·x, and β is that bound on the least π·y which the chance
constraint alone allows. It also narrows the ranges of y before branching.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.points.constraint import Rows, stacked
from jaxcc.bounds.relaxation import Bound
from jaxcc.bounds.sums import without_A
from jaxcc.model import ChanceConstraint, Problem, on_host, replaced
from jaxcc.model.chance import has_A
from jaxcc.numerics import ULP, X
from jaxcc.program import conditions_of, with_integers_held, without_integers
from jaxcc.search import Effort, Unbounded
from jaxcc.settings import GAP, MEDIUM_WORK, PROVED_GAP

from .continuous import HANDOVER_BINARIES, handover_work, search_relaxed
from .sharing import Sharing
from .slopes import SlopeSearch


def narrowed(
    problem: Problem, relaxed: Bound, bracket: Bracket, sharing: Sharing | None
) -> Sharing | None:
    """A shared-samples bound that has narrowed the margins' ranges for branching, if one applies.

    It goes on from `sharing`, if the local search has left one. What it proves or finds on the way
    goes into `bracket`.
    """
    effort, best = bracket.effort, bracket.best
    if not best or all(map(has_A, problem.chance)):
        return None
    share = effort.share(handover_work(problem), effort.seconds_left / 2)
    if sharing:
        sharing.run(max(bracket.gap, PROVED_GAP), share, HANDOVER_BINARIES)
        if sharing.cost < best.value - GAP * abs(best.value):
            bracket.offer(sharing.slopes.decision())
    else:
        slopes = SlopeSearch(without_integers(problem), effort.meter)
        try:
            slopes.start_from(best.x, share.quiet().share(0))
            sharing = Sharing(slopes, relaxed, ceiling=best.value)
            sharing.run(PROVED_GAP, share.quiet())
        except Unbounded:
            return None
    bracket.prove(sharing.bound)
    return sharing


def cuts(problem: Problem, x: X, effort: Effort) -> Rows:
    """A cut for each constraint's conditions with fixed directions, at a good decision x."""
    if not (fixed := without_A(problem, x)).chance:
        return stacked([], len(x))
    program = SlopeSearch(fixed, effort.meter).approximation_at(x).program(np, fixed)
    outcome = effort.engine().solve(with_integers_held(program, x), guess=x, with_bound=True)
    pairs = zip(fixed.chance, outcome.prices, strict=False)
    return stacked([_cut(c, own, effort) for c, own in pairs if (own > 0).any()], len(x))


def _cut(chance: ChanceConstraint, prices: Float[np.ndarray, " M"], effort: Effort) -> Rows:
    """The row π·y(x) ≥ β. It says nothing if β is −∞."""
    kept = np.flatnonzero(prices > 0)
    prices, count = prices[kept], len(kept)
    free = {"a": -np.eye(count), "b": chance.b[kept], "b0": np.zeros(count), "names": None}
    alone = on_host(Problem(cost=prices, chance=[replaced(chance, **free, decision_names=None)]))
    _, least = search_relaxed(alone, effort.quiet().share(2 * MEDIUM_WORK))
    size = prices @ np.abs(chance.b0[kept]) + abs(least)
    side = prices @ chance.b0[kept] - least + count * ULP * size
    matrix = csr_array(prices[None] @ conditions_of(chance).a[kept])
    return Rows(matrix, np.array([side]), np.array([size or 1.0])).take(np.isfinite([side]))
