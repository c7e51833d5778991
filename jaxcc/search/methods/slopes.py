"""Local search over the slopes κ in {0, 1}^N, that is, over which samples to give up.

Every choice gives a safe convex program, and by Propositions 4 and 9 one of them is exact.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.convex import Outcome
from jaxcc.engine.driver import Engine
from jaxcc.engine.formulation.blocks import most_unsafe
from jaxcc.engine.formulation.program import SHORTFALL, Block, Code, Program, with_clearance
from jaxcc.engine.meter import Meter
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.search.backoff import Amounts, Decision, accept, cheapest, decide, is_large
from jaxcc.search.effort import Effort
from jaxcc.support import HEURISTICS
from jaxcc.support.arithmetic import affine_margins, norms, project, relative_gap
from jaxcc.support.quadratic import cost_at
from jaxcc.support.ranking import smallest
from jaxcc.support.sparse import scaled_rows

from .neighbourhood import Neighbourhood

Blocks = tuple[Block, ...]


class Point(NamedTuple):
    """A choice of slopes and weights, solved."""

    shortfall: float
    cost: float
    x: Float[np.ndarray, " L"]
    sample_prices: tuple[Float[np.ndarray, " N"] | None, ...]
    blocks: Blocks

    def beats(self, other: "Point | None") -> bool:
        if other is None:
            return True
        if self.shortfall != other.shortfall:
            return self.shortfall < (1 - HEURISTICS.gain) * other.shortfall
        return self.cost < other.cost - HEURISTICS.gain * abs(other.cost)


class SlopeSearch:
    """Given `log_weights`, it keeps to them. Otherwise the weights follow x, where there is `A`."""

    def __init__(self, problem: Problem, meter: Meter, log_weights: np.ndarray | None = None):
        self.problem, self._own_weights = problem, log_weights is None
        self.engine = Engine(meter, repeated=True)
        self.elastic_engine = Engine(meter, repeated=True)
        size = sum(len(chance.samples) for chance in problem.chance)
        self.layer = replaced(CVaRLayer(slopes=np.ones(size)), log_weights=log_weights).init(
            problem
        )
        self.program = formulate(np, self.layer, problem)
        self.limits = [most_unsafe(chance) for chance in problem.chance]
        self._first_cost = math.inf
        self.seen: set[int] = set()
        self.best: Point | None = None
        self.leaders: list[Point] = []
        """The cheapest feasible points, in order."""
        self.in_hand: Decision | None = None
        self._keeps = False
        self._clearance: Amounts | None = None

    @property
    def cost(self) -> float:
        """Of the best point, which is not certified yet."""
        return self.leaders[0].cost if self.leaders else math.inf

    def start_from(self, x: Float[np.ndarray, " L"] | None, effort: Effort) -> None:
        """Descends from giving up the samples that are unsafe at x, or none."""
        blocks = self.program.blocks
        self._descend(blocks if x is None else self._fitted(x, blocks), effort, x)

    def give_up(self, samples: dict[int, Int[np.ndarray, " n"]], effort: Effort) -> None:
        """Descends from the best point, with other samples given up in some of its blocks."""
        blocks = list(self.best.blocks if self.best else self.program.blocks)
        for index, chosen in samples.items():
            slopes = np.ones(len(blocks[index].samples))
            slopes[chosen] = 0
            blocks[index] = blocks[index]._replace(slopes=slopes)
        self._descend(tuple(blocks), effort)

    def trim(self, effort: Effort) -> None:
        """Gives up the worst samples a few at a time, which misleads less than all at once."""
        assert self.best
        point, steps = self.best, min(max(self.limits), HEURISTICS.trimming_steps)
        for step in range(1, steps + 1):
            blocks = []
            for block, limit in zip(self.program.blocks, self.limits, strict=True):
                distances = self._distances(block, point.x).min(0, keepdims=True)
                slopes = np.ones(len(block.samples))
                slopes[smallest(distances, limit + 1)[0, : limit * step // steps]] = 0
                blocks.append(block._replace(slopes=slopes))
            point = self._solve(tuple(blocks), effort) or point
        self._descend(self._fitted(self.best.x, self.best.blocks), effort)

    def explore(self, lower_bound: float, effort: Effort, programs: float = math.inf) -> None:
        """Tries perturbations, until many in a row have failed or so many programs are solved."""
        blocks = self.program.blocks
        movable = [j for j, block in enumerate(blocks) if self.limits[j] and block.uncertain.any()]
        if not movable or not self.best:
            return
        rng, current, idle, stale = np.random.default_rng(0), self.best, 0, 0
        near: dict[int, Neighbourhood] = {}
        gap = effort.gap_or(HEURISTICS.gain)
        patience = min(HEURISTICS.patience, 2 * programs)
        while idle < patience and len(self.seen) < programs and not effort.spent:
            before = self.best
            if not before.shortfall and relative_gap(before.cost, lower_bound) <= gap:
                break
            far, index = stale >= HEURISTICS.stale_moves, movable[rng.integers(len(movable))]
            if index not in near:
                near[index] = self._neighbourhood(current, index)
            perturbed = near[index].perturbed(rng, far)
            point = self._descend(_with_block(current.blocks, index, perturbed), effort)
            stale += 1
            if point and (far or point.beats(current) or self._is_near_the_best(point)):
                current, stale, near = point, 0, {}
            if stale == HEURISTICS.stale_moves and rng.random() < 0.5:
                current, near = self.best, {}
            idle += 1
            if self.best is not before:
                current, idle, stale, near = self.best, 0, 0, {}
            effort.report(self.cost, lower_bound)

    def _is_near_the_best(self, point: Point) -> bool:
        """Going on from such points leaves local optima that no single move does."""
        saving = (self._first_cost - self.cost) / sum(self.limits)
        return not point.shortfall and point.cost < self.cost + HEURISTICS.leeway * saving

    def decision(self) -> Decision | None:
        """The best point's, or else the one in hand."""
        found = next(filter(None, (self._decide(point.blocks) for point in self.leaders[:2])), None)
        return cheapest(found, self.in_hand)

    def keep_in_hand(self) -> None:
        """From now on, each best point is offered to the certificate, in case the time runs out.

        In a large problem another solve to back off would take long, so the points get a clearance.
        """
        self._keeps = True
        if is_large(self.problem):
            units = self.engine.units(self.program).margins
            self._clearance = [HEURISTICS.search_clearance * own for own in units]

    def _take_in_hand(self, point: Point) -> None:
        found = accept(self.problem, point.x, self.layer_of(point.blocks))
        self.engine.meter.certifies_at_once = bool(found and self._clearance)
        self.in_hand = cheapest(self.in_hand, found) or self._decide(point.blocks)

    def _outcome(self, program: Program, guess: np.ndarray | None) -> Outcome:
        if self._clearance:
            outcome = self.engine.solve(with_clearance(program, self._clearance), guess=guess)
            if outcome.ok or self.best:
                return outcome
            # The first program may have a condition that can only tie.
            self._clearance = None
        return self.engine.solve(program, guess=guess)

    def layer_of(self, blocks: Blocks) -> CVaRLayer:
        logs = np.log(np.concatenate([block.w for block in blocks]))
        slopes = np.concatenate([block.slopes for block in blocks])
        return replaced(self.layer, log_weights=logs, slopes=slopes).init(self.problem)

    def layer_at(self, x: Float[np.ndarray, " L"]) -> CVaRLayer:
        """The layer whose constraint is Theorem 1 at x."""
        return self.layer_of(self._fitted(x, self.program.blocks))

    def _decide(self, blocks: Blocks) -> Decision | None:
        # A quadratic cost may have had tangents so far, which leave x inexact.
        engine = self.engine if self.problem.quadratic is None else Engine(self.engine.meter)
        return decide(self.problem, self.layer_of(blocks), engine)

    def _descend(
        self, blocks: Blocks, effort: Effort, guess: np.ndarray | None = None
    ) -> Point | None:
        """Solves, gives up exactly the unsafe samples, and solves again while that pays."""
        point = self._solve(blocks, effort, guess)
        while point and not effort.spent:
            following = self._solve(self._fitted(point.x, point.blocks), effort)
            if not following or not following.beats(point):
                break
            point = following
        return point

    def _solve(
        self, blocks: Blocks, effort: Effort, guess: np.ndarray | None = None
    ) -> Point | None:
        """The point of `blocks`, or None if it has none or has been seen before."""
        margins = sum(len(block.samples) * len(block.b0) for block in blocks)
        effort.meter.work += HEURISTICS.work_of_a_move + 2 * HEURISTICS.work_of_a_margin * margins
        key = hash(tuple(np.packbits(b.slopes == 0).tobytes() + b.w.tobytes() for b in blocks))
        if key in self.seen:
            return None
        self.seen.add(key)
        program = self.program._replace(blocks=blocks)
        outcome = self._outcome(program, guess)
        if outcome.code == Code.UNBOUNDED:
            self._decide(blocks)  # This raises if the ray is safe.
        if outcome.code == Code.INFEASIBLE and (not self.best or self.best.shortfall):
            outcome = self.elastic_engine.solve(
                program._replace(elastic=True), good_enough=lambda x: True
            )
        if not outcome.ok:
            return None
        shortfall = max(float(outcome.levels[SHORTFALL]), 0.0)
        cost = float(cost_at(program, outcome.x))
        point = Point(shortfall, cost, outcome.x, outcome.sample_prices, blocks)
        if not shortfall:
            self._first_cost = self._first_cost if self.leaders else cost
            bisect.insort(self.leaders, point, key=lambda each: each.cost)
            del self.leaders[HEURISTICS.leaders :]
        if point.beats(self.best):
            self.best = point
            effort.record("slopes", math.inf if shortfall else cost, not shortfall)
            if self._keeps and not shortfall:
                self._take_in_hand(point)
        return point

    def _fitted(self, x: np.ndarray, blocks: Blocks) -> Blocks:
        """The slopes and weights at which the convex constraint is Theorem 1 at x."""
        fitted = []
        for block, limit in zip(blocks, self.limits, strict=True):
            distances, slopes = self._distances(block, x).min(0), np.ones(len(block.samples))
            unsafe = np.flatnonzero(distances < 0)
            # At θ = 0 giving up a safe sample costs nothing.
            if len(unsafe) > limit or block.premium[0] == 0:
                unsafe = smallest(distances[None], limit + 1)[0, :limit]
            slopes[unsafe] = 0
            block = block._replace(slopes=slopes)
            if self._own_weights and block.A is not None and block.uncertain.sum() > 1:
                lengths = _lengths(block, x)
                shortest = lengths[block.uncertain].min()
                block = block._replace(w=np.where(block.uncertain, shortest / lengths, 1))
            fitted.append(block)
        return tuple(fitted)

    def _neighbourhood(self, point: Point, index: int) -> Neighbourhood:
        block = point.blocks[index]
        distances, limit = self._distances(block, point.x), self.limits[index]
        return Neighbourhood(block, distances, point.sample_prices[index], limit)

    def _distances(self, block: Block, x: np.ndarray) -> Float[np.ndarray, "M N"]:
        """For a layer, rounded: the search must not turn on which of two tied samples is nearer."""
        distances = _distances(block, x)
        if self._own_weights:
            return distances
        # The grid follows the samples in and next to the tail, since the others may be padding.
        nearest = np.sort(distances.min(0))[: int(block.counts[0]) + 2]
        size = np.abs(nearest[nearest < np.inf]).max(initial=0) or 1.0
        grid = HEURISTICS.tied_distance * np.exp2(np.ceil(np.log2(size)))
        return np.round(distances / grid) * grid


def _with_block(blocks: Blocks, index: int, block: Block) -> Blocks:
    return (*blocks[:index], block, *blocks[index + 1 :])


def _lengths(block: Block, x: np.ndarray) -> Float[np.ndarray, " M"]:
    """‖g_m‖*, kept away from zero."""
    lengths = norms(np, affine_margins(block, x)[0], block.order)
    floor = HEURISTICS.shortest_direction * lengths.max() if block.A is not None else 0
    return np.where(lengths > floor, lengths, floor or 1.0)


def _distances(block: Block, x: np.ndarray) -> Float[np.ndarray, "M N"]:
    (directions, offsets), lengths = affine_margins(block, x), _lengths(block, x)
    distances = project(scaled_rows(directions, 1 / lengths), block.samples)
    distances += np.where(block.uncertain, offsets / lengths, np.inf)[:, None]
    return distances
