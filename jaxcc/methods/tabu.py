"""A tabu search that moves one integer at a time, and gives up whichever samples are then worst.

It needs no solver, since it evaluates Theorem 1 at every neighbour. So it changes integers and
samples together, which a program with fixed slopes cannot do. It may cross unsafe decisions at a
penalty, which rises while it is among them and falls while it is not.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array, vstack

from jaxcc.bounds.bracket import Bracket
from jaxcc.engine.meter import WORK_OF_A_MARGIN, WORK_OF_A_STEP
from jaxcc.model import ChanceConstraint, Problem, most_unsafe
from jaxcc.numerics import Indices, X, tail_count
from jaxcc.program import conditions_of
from jaxcc.search import accept
from jaxcc.settings import GAP, GROWTH, MEMORY_CHUNK, RESOLUTION, TRIES, Search

from .followers import Followers

_PATIENCE: Search[int] = 20
"""The search ends after so many moves for each integer in a row have found nothing cheaper.
One that persists until a time limit goes on for `GROWTH` times as long."""
_RETURN: Search[int] = 10
"""After so many fruitless moves, the search goes back to the best decision."""
_TENURE: Search[int] = 8
"""An integer that has moved stays put for a random number of moves, up to about this."""
_SCATTER: Search[float] = 1.5
"""Each excursion starts with a random penalty, whose logarithm has this standard deviation."""
_SWING: Search[float] = 1.1
"""The factor by which the penalty rises or falls at each move."""


def tabu_search(problem: Problem, bracket: Bracket) -> Iterator[None]:
    """Improves the bracket's decision, with one move at each step.

    It takes problems with a linear cost, whose chance constraints hold no free continuous variable.
    """
    free = problem.lower < problem.upper
    involved = free & np.any([_variables_of(chance) for chance in problem.chance], axis=0)
    size = involved.sum() * sum(len(chance.b0) * len(chance.samples) for chance in problem.chance)
    whole = involved.any() and np.asarray(problem.integer)[involved].all()
    if not (bracket.best and whole and problem.quadratic is None and size <= MEMORY_CHUNK / 2):
        return
    walk = _Walk(problem, free & ~involved)
    rng, x, meter = np.random.default_rng(0), bracket.best.x, bracket.effort.meter
    banned_until, penalty, idle = np.zeros(len(x)), 0.0, 0
    patience = _PATIENCE * len(walk.movers) * (GROWTH if bracket.effort.persistent else 1)
    for move in itertools.count():
        meter.work += 4 * WORK_OF_A_STEP + 2 * WORK_OF_A_MARGIN * size
        x = walk.followers.placed(x)
        places, steps, costs, shortfalls = walk.neighbours(x)
        if not len(places) or idle > patience:
            return
        if not penalty:
            penalty = rng.lognormal(0, _SCATTER) * np.abs(costs).mean() / (shortfalls.mean() or 1)
        best = bracket.best
        cheaper = problem.cost @ x + costs < best.value - GAP * abs(best.value)
        winning = cheaper & (shortfalls == 0)
        # Random factors on the penalty make the excursions from one decision differ.
        scores = costs + penalty * shortfalls * rng.lognormal(size=len(places))
        scores[banned_until[places] > move] = np.inf
        choice = (np.where(winning, costs, np.inf) if winning.any() else scores).argmin()
        x[places[choice]] += steps[choice]
        banned_until[places[choice]] = move + 2 + rng.integers(min(_TENURE, len(places) // 3 + 1))
        penalty *= _SWING if shortfalls[choice] else 1 / _SWING
        if winning.any() and (found := accept(problem, walk.followers.placed(x))):
            bracket.effort.record_decision("tabu", found)
            bracket.offer(found)
        idle = idle + 1 if bracket.best is best else 0
        if idle % _RETURN == _RETURN - 1:
            x, penalty = best.x, 0.0
        yield


def _variables_of(chance: ChanceConstraint) -> Bool[np.ndarray, " L"]:
    conditions = conditions_of(chance)
    return abs(csr_array(conditions.a)).sum(0) + abs(csr_array(conditions.A)).sum(0) > 0


class _Walk:
    """The neighbours of a decision, which differ from it by one unit of one of the `movers`.

    Args:
        idle: The free variables that are in no chance constraint.
    """

    def __init__(self, problem: Problem, idle: Bool[np.ndarray, " L"]):
        self._problem, equalities = problem, csr_array(problem.A_eq)
        self.followers = Followers(problem, idle & (abs(equalities).sum(0) == 0))
        free = np.asarray(problem.integer) & (problem.lower < problem.upper)
        self.movers = np.flatnonzero(free & ~self.followers.chosen)
        others = self.followers.other_rows
        self._rows = vstack([csr_array(problem.A_ub)[others], equalities, -equalities], "csr")
        self._entries = self._rows.tocoo()
        self._sides = np.concatenate([problem.b_ub[others], problem.b_eq, -problem.b_eq])
        lengths = abs(self._rows).sum(1) / np.maximum((self._rows != 0).sum(1), 1)
        self._lengths = np.where(lengths > 0, lengths, 1)
        self._risks = [_Risk(chance, self.movers, len(idle)) for chance in problem.chance]

    def neighbours(self, x: X) -> tuple[Indices, np.ndarray, np.ndarray, np.ndarray]:
        """Each neighbour's variable, step and change in cost, and by how much it is infeasible."""
        problem, steps = self._problem, np.array([-1.0, 1.0])
        ends = x + steps[:, None]
        costs = np.array([step * problem.cost + self.followers.costs(x, step) for step in steps])
        allowed = (problem.lower <= ends) & (ends <= problem.upper) & np.isfinite(costs)
        sides, slots = np.nonzero(allowed[:, self.movers])
        places = self.movers[slots]
        shortfalls = np.array([self._excess(x, step) for step in steps])[sides, places]
        shortfalls += sum(risk.shortfalls(x, slots, steps[sides]) for risk in self._risks)
        return places, steps[sides], costs[sides, places], shortfalls * (shortfalls > RESOLUTION)

    def _excess(self, x: X, step: float) -> Float[np.ndarray, " L"]:
        """For each variable, the rows' total violation after this step, in typical entries."""
        rows, lengths = self._entries, self._lengths
        excess = (self._rows @ x - self._sides) / lengths
        before, moves = np.maximum(excess, 0), step * rows.data / lengths[rows.row]
        changes = np.maximum(excess[rows.row] + moves, 0) - before[rows.row]
        return before.sum() + np.bincount(rows.col, changes, len(x))


class _Risk:
    """One chance constraint, with the change in its margins that a unit of each mover makes."""

    def __init__(self, chance: ChanceConstraint, movers: Indices, length: int):
        self._chance, self._conditions = chance, conditions_of(chance)
        self._limit = most_unsafe(chance)
        self._count = float(tail_count(np, chance.epsilon, len(chance.samples)))
        rates, shape = self._conditions.homogeneous(), (len(chance.b0), len(chance.samples))
        self._slots = np.cumsum(involved := _variables_of(chance)[movers]) * involved
        units = (1.0 * (np.arange(length) == place) for place in movers[involved])
        # Slot zero serves all the movers that the constraint does not hold.
        self._rates = np.array(
            [np.zeros(shape), *(rates.margins(np, x, chance.samples) for x in units)]
        )
        self._units = np.abs(self._rates).max(0).mean(1)

    def shortfalls(self, x: X, slots: Indices, steps: np.ndarray) -> Float[np.ndarray, " n"]:
        """By how much each neighbour misses Theorem 1, with the directions' norms taken at x.

        That is the lack in the sum of its εN least distances, plus the depths of the unsafe samples
        beyond the k worst. The unit is a typical change of a distance in one move.
        """
        chance, limit, norms = self._chance, self._limit, self._conditions.norms(np, x)
        norms = np.maximum(norms, RESOLUTION * (norms.max() or 1))
        margins = self._conditions.margins(np, x, chance.samples)
        margins += (-1 if chance.strict else 1) * TRIES * GAP * self._units[:, None]
        distances = self._rates[self._slots[slots]]
        distances *= steps[:, None, None]
        distances += margins
        distances /= norms[:, None]
        distances = np.partition(distances.min(1), limit, axis=1)
        near = np.maximum(distances[:, : limit + 1], 0)
        lack = float(chance.theta) * len(chance.samples) - near[:, :-1].sum(1)
        lack -= (self._count - limit) * near[:, -1]
        depths = np.maximum(-distances[:, limit:], 0).sum(1)
        return (np.maximum(lack, 0) + depths) / (np.median(self._units / norms) or 1)
