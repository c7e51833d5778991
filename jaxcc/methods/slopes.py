"""Local search over the slopes κ in {0, 1}^N, that is, over which samples to give up.

A slope of zero gives a sample up: the sample may then be unsafe. Every choice of slopes gives a
convex program whose solutions are safe, and by the paper's Propositions 4 and 9 one choice is
exact.
"""

import bisect
import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxcc.engine import Engine, Meter, Outcome, any_x
from jaxcc.engine.meter import WORK_OF_A_MARGIN, WORK_OF_A_STEP
from jaxcc.model import Problem, most_unsafe, moving_conditions
from jaxcc.numerics import Array, Indices, X, cost_at, smallest, sparse
from jaxcc.numerics.arithmetic import products, relative_gap
from jaxcc.program import SHORTFALL, Block, Code, Program
from jaxcc.program.approximations import Approximation
from jaxcc.search import Amounts, Decision, Effort, accept, decide, is_large
from jaxcc.search.decision import cheapest
from jaxcc.settings import RESOLUTION, SMALL_SHARE, Search

from .neighbourhood import Neighbourhood

_PATIENCE: Search[int] = 400
"""The search ends after so many perturbations in a row that do not improve its best point."""
_STALE_MOVES: Search[int] = 30
"""After so many failed perturbations of one point, the search moves on by a large perturbation,
even if that raises the cost."""
_LEADERS: Search[int] = 12
"""So many of the best points are kept, as starts for a search with integers."""


Blocks = tuple[Block, ...]


class Choice(NamedTuple):
    """A choice of slopes and weights, with the solution of its program. Also called a point.

    Attributes:
        shortfall: By how much the blocks had to be relaxed. It is zero if the program is feasible.
        sample_prices: For each block, the multiplier of each sample.
        blocks: The program's blocks, which hold the slopes and the weights.
    """

    shortfall: float
    cost: float
    x: X
    sample_prices: tuple[Float[np.ndarray, " N"] | None, ...]
    blocks: Blocks

    def beats(self, other: "Choice | None") -> bool:
        """Whether this has a clearly lower shortfall, or an equal one and a clearly lower cost."""
        if other is None:
            return True
        if self.shortfall != other.shortfall:
            return self.shortfall < (1 - RESOLUTION) * other.shortfall
        return self.cost < other.cost - RESOLUTION * abs(other.cost)


class SlopeSearch:
    """The state of a local search over the slopes: the programs solved, and the best points.

    If `log_weights` are given, the conditions' weights stay at them. Otherwise, in a constraint
    with `A`, each step of a descent sets the weights that make the margins distances at its x.

    Attributes:
        limits: For each constraint, the most samples that may be given up.
        seen: The hashes of the choices that have been solved.
        best: The best point so far. It has a shortfall if no feasible point is known.
        in_hand: The cheapest decision that was certified on the way; see `keep_in_hand`.
    """

    def __init__(self, problem: Problem, meter: Meter, log_weights: np.ndarray | None = None):
        self.problem, self._own_weights = problem, log_weights is None
        self.engine = Engine(meter, repeated=True)
        self.elastic_engine = Engine(meter, repeated=True)
        size = sum(len(chance.samples) for chance in problem.chance)
        approximation = Approximation("cvar", log_weights, np.ones(size)).filled(np, problem)
        self.program = approximation.program(np, problem)
        self.moving = list(map(moving_conditions, problem.chance))
        self.limits = [most_unsafe(chance) for chance in problem.chance]
        self.seen: set[int] = set()
        self.best: Choice | None = None
        self.leaders: list[Choice] = []
        """The cheapest feasible points, in order."""
        self.in_hand: Decision | None = None
        self._keeps = False
        self._clearance: Amounts | None = None

    @property
    def cost(self) -> float:
        """The cost of the cheapest feasible point, or +∞. That point is not certified yet."""
        return self.leaders[0].cost if self.leaders else math.inf

    def start_from(self, x: X | None, effort: Effort) -> None:
        """Descends from giving up the samples that are unsafe at x, or no samples if x is None."""
        blocks = self.program.blocks
        self._descend(blocks if x is None else self._fitted(x, blocks), effort, x)

    def give_up(self, samples: dict[int, Indices], effort: Effort) -> None:
        """Descends from the best point's choice, changed to give up exactly `samples`.

        `samples` maps a block's index to sample indices. The other blocks keep their slopes.
        """
        blocks = list(self.best.blocks if self.best else self.program.blocks)
        for index, chosen in samples.items():
            blocks[index] = blocks[index].giving_up(chosen)
        self._descend(tuple(blocks), effort)

    def trim(self, steps: int, effort: Effort) -> None:
        """Gives up ever more of the worst samples, in at most `steps` solves, and then descends.

        Which samples are worst changes as x moves, so this chooses better than giving up all at
        once.
        """
        assert self.best
        point, steps = self.best, min(max(self.limits), steps)
        for step in range(1, steps + 1):
            blocks, pairs = [], zip(self.program.blocks, self.limits, strict=True)
            for index, (block, limit) in enumerate(pairs):
                distances = self._distances(index, point.x).min(0, keepdims=True)
                worst = smallest(distances, limit + 1)[0]
                blocks.append(block.giving_up(worst[: limit * step // steps]))
            point = self._solve(tuple(blocks), effort) or point
        self._descend(self._fitted(self.best.x, self.best.blocks), effort)

    def explore(
        self, lower_bound: float, effort: Effort, programs: float = math.inf, seed: int = 0
    ) -> None:
        """Iterated local search: perturbs the current point's slopes, and descends from there.

        It ends when many perturbations in a row have failed, when the cost meets `lower_bound`,
        when the effort is spent, or when the search has solved `programs` programs in all.
        """
        blocks = self.program.blocks
        movable = [j for j, block in enumerate(blocks) if self.limits[j] and block.uncertain.any()]
        if not movable or not self.best:
            return
        # `idle` counts the perturbations since `best` improved, and `stale` those since `current`
        # last moved to a new point.
        rng, current, idle, stale = np.random.default_rng(seed), self.best, 0, 0
        near: dict[int, Neighbourhood] = {}
        gap = effort.gap_or(RESOLUTION)
        patience = min(_PATIENCE, 2 * programs)
        while idle < patience and len(self.seen) < programs and not effort.spent:
            before = self.best
            if not before.shortfall and relative_gap(before.cost, lower_bound) <= gap:
                break
            far, index = stale >= _STALE_MOVES, movable[rng.integers(len(movable))]
            if index not in near:
                near[index] = self._neighbourhood(current, index)
            perturbed = list(current.blocks)
            perturbed[index] = near[index].perturbed(rng, far)
            point = self._descend(tuple(perturbed), effort)
            stale += 1
            if point and (far or point.beats(current)):
                current, stale, near = point, 0, {}
            if stale == _STALE_MOVES and rng.random() < 0.5:
                current, near = self.best, {}
            idle += 1
            if self.best is not before:
                current, idle, stale, near = self.best, 0, 0, {}
            effort.report(self.cost, lower_bound)

    def decision(self) -> Decision | None:
        """The decision of the best point, or else of the second best, or `in_hand` if cheaper."""
        found = next(filter(None, (self._decide(point.blocks) for point in self.leaders[:2])), None)
        return cheapest(found, self.in_hand)

    def keep_in_hand(self) -> None:
        """From now on, tries to certify each new best point at once, in case the time runs out.

        In a large problem, another solve to back off would take long. So every program there gets a
        small clearance, which usually lets its solution pass the certificate as it is.
        """
        self._keeps = True
        if is_large(self.problem):
            units = self.engine.units(self.program).margins
            self._clearance = [RESOLUTION * own for own in units]

    def _take_in_hand(self, point: Choice) -> None:
        """Keeps `point` as a decision if it is certified. Backs off only if none is in hand yet."""
        found = accept(self.problem, point.x, self.approximation_of(point.blocks))
        self.engine.meter.certifies_at_once = bool(found and self._clearance)
        self.in_hand = cheapest(self.in_hand, found) or self._decide(point.blocks)

    def _outcome(self, program: Program, guess: X | None) -> Outcome:
        """Solves `program`, with the clearance of `keep_in_hand` if there is one."""
        if self._clearance:
            outcome = self.engine.solve(program.with_clearance(self._clearance), guess=guess)
            if outcome.ok or self.best:
                return outcome
            # The first program has failed, perhaps because a condition can only tie and so can take
            # no clearance. The search goes on without one.
            self._clearance = None
        return self.engine.solve(program, guess=guess)

    def approximation_of(self, blocks: Blocks) -> Approximation:
        logs = np.log(np.concatenate([block.w for block in blocks]))
        slopes = np.concatenate([block.slopes for block in blocks])
        return Approximation("cvar", logs, slopes).filled(np, self.problem)

    def approximation_at(self, x: X) -> Approximation:
        """The approximation whose slopes and weights make its constraint equal Theorem 1 at x."""
        return self.approximation_of(self._fitted(x, self.program.blocks))

    def _decide(self, blocks: Blocks) -> Decision | None:
        # The search's engine may replace a quadratic cost by tangents, which leaves x inexact. So
        # the decision for such a cost comes from a new engine.
        engine = self.engine if self.problem.quadratic is None else Engine(self.engine.meter)
        return decide(self.problem, self.approximation_of(blocks), engine)

    def _descend(self, blocks: Blocks, effort: Effort, guess: X | None = None) -> Choice | None:
        """Solves `blocks`, and then refits the slopes to x and solves again while that improves.

        The result is the last point that improved, or None if `_solve` gives none for `blocks`.
        """
        point = self._solve(blocks, effort, guess)
        while point and not effort.spent:
            following = self._solve(self._fitted(point.x, point.blocks), effort)
            if not following or not following.beats(point):
                break
            point = following
        return point

    def _solve(self, blocks: Blocks, effort: Effort, guess: X | None = None) -> Choice | None:
        """Solves the program with `blocks`, and updates `best` and `leaders` with its point.

        While no feasible point is known, an infeasible program is solved for its least shortfall.
        The result is None if there is no solution, or if this choice has been solved before.
        """
        margins = sum(len(block.samples) * len(block.w) for block in blocks)
        effort.meter.work += WORK_OF_A_STEP + 2 * WORK_OF_A_MARGIN * margins
        key = hash(tuple(np.packbits(b.slopes == 0).tobytes() + b.w.tobytes() for b in blocks))
        if key in self.seen:
            return None
        self.seen.add(key)
        program = self.program._replace(blocks=blocks)
        outcome = self._outcome(program, guess)
        if outcome.code == Code.UNBOUNDED:
            self._decide(blocks)  # This raises if the ray is safe.
        if outcome.code == Code.INFEASIBLE and (not self.best or self.best.shortfall):
            outcome = self.elastic_engine.solve(program._replace(elastic=True), good_enough=any_x)
        if not outcome.ok:
            return None
        shortfall = max(float(outcome.levels[SHORTFALL]), 0.0)
        cost = float(cost_at(program, outcome.x))
        point = Choice(shortfall, cost, outcome.x, outcome.sample_prices, blocks)
        if not shortfall:
            bisect.insort(self.leaders, point, key=lambda each: each.cost)
            del self.leaders[_LEADERS:]
        if point.beats(self.best):
            self.best = point
            effort.record("slopes", math.inf if shortfall else cost, not shortfall)
            if self._keeps and not shortfall:
                self._take_in_hand(point)
        return point

    def _fitted(self, x: X, blocks: Blocks) -> Blocks:
        """`blocks` with the slopes and weights that make the constraint equal Theorem 1 at x.

        The samples that are unsafe at x get a slope of zero, up to the limit k. Weights that the
        search may change become proportional to 1/‖b_m − A_mᵀx‖*, which makes the margins
        distances.
        """
        fitted = []
        for index, (block, limit) in enumerate(zip(blocks, self.limits, strict=True)):
            distances = self._distances(index, x).min(0)
            unsafe = np.flatnonzero(distances < 0)
            # At θ = 0 giving up a safe sample costs nothing, so the k worst are always given up.
            if len(unsafe) > limit or block.premium[0] == 0:
                unsafe = smallest(distances[None], limit + 1)[0, :limit]
            block = block.giving_up(unsafe)
            if self._own_weights and block.norm_term is None and block.uncertain.sum() > 1:
                lengths = self._lengths(index, x)
                shortest = lengths[block.uncertain].min()
                block = block._replace(w=np.where(block.uncertain, shortest / lengths, 1))
            fitted.append(block)
        return tuple(fitted)

    def _neighbourhood(self, point: Choice, index: int) -> Neighbourhood:
        block = point.blocks[index]
        distances, limit = self._distances(index, point.x), self.limits[index]
        return Neighbourhood(block, distances, cast(Array, point.sample_prices[index]), limit)

    def _lengths(self, index: int, x: X) -> Float[np.ndarray, " M"]:
        """The dual norms of a block's directions at x, made safe to divide by.

        A norm that depends on x is at least a small share of the largest. Any other zero becomes 1.
        """
        lengths = self.program.blocks[index].conditions.norms(np, x)
        lengths = np.maximum(lengths, SMALL_SHARE * lengths.max() * self.moving[index])
        return np.where(lengths > 0, lengths, 1.0)

    def _distances(self, index: int, x: X) -> Float[np.ndarray, "M N"]:
        """The signed distance of each of a block's samples from each condition's unsafe side."""
        block = self.program.blocks[index]
        conditions, lengths = block.conditions, self._lengths(index, x)
        normals = conditions.directions(np, x) / sparse.along_rows(conditions.b, lengths)
        distances = products(np, conditions.b, normals, block.samples)
        distances += np.where(block.uncertain, conditions.offsets(np, x) / lengths, np.inf)[:, None]
        if self._own_weights:
            return distances
        # With given weights, as in a layer, the distances are rounded to a grid, so that rounding
        # errors do not decide which of two tied samples is worse. The grid is scaled to the samples
        # in the tail, since the others may be padding of any size.
        nearest = np.sort(distances.min(0))[: int(block.counts[0]) + 2]
        size = np.abs(nearest[nearest < np.inf]).max(initial=0) or 1.0
        grid = RESOLUTION * np.exp2(np.ceil(np.log2(size)))
        return np.round(distances / grid) * grid
