"""Local search over the slopes κ in {0, 1}^N, that is, over which samples to give up.

Every choice gives a safe convex program, and by Propositions 4 and 9 one of them is exact.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._tail import affine_margins, norms
from ..engine.program import SHORTFALL, Block, Code, most_unsafe
from ..engine.ranking import smallest
from ..layers.cvar import CVaRLayer
from ..problem import Problem
from .backoff import Decision, decide
from .effort import Effort, progress

_GAIN = 1e-9


class Point(NamedTuple):
    """A choice of slopes and weights, solved. `rank` is its shortfall and then its cost."""

    rank: tuple[float, float]
    x: Float[np.ndarray, " L"]
    blocks: tuple[Block, ...]

    def beats(self, other: "Point | None") -> bool:
        if other is None:
            return True
        index = int(self.rank[0] == other.rank[0])
        return self.rank[index] < other.rank[index] - _GAIN * abs(other.rank[index])


class SlopeSearch:
    def __init__(self, problem: Problem, effort: Effort):
        self.problem, self.effort, self.solver = problem, effort, effort.solver()
        sizes = [len(chance.samples) for chance in problem.chance]
        self.layer = CVaRLayer(slopes=np.ones(sum(sizes))).init(problem)
        self.program = self.layer._program(np, problem)
        self.limits = [most_unsafe(chance) for chance in problem.chance]
        self.rng = np.random.default_rng(0)
        self.view = None
        self.elastic = effort.solver()
        self.seen: dict[int, Point | None] = {}
        self.records: list[Point] = []
        """Each point that was the best so far."""
        self.starts: list[Point] = []

    @property
    def best(self) -> Point | None:
        return self.records[-1] if self.records else None

    def start_from(self, x: Float[np.ndarray, " L"] | None) -> None:
        """Descends from the samples that are unsafe at x, or from giving up none."""
        blocks = self.program.blocks if x is None else self._fitted(x, self.program.blocks)
        if point := self._descend(self._solve(blocks, x)):
            self.starts.append(point)

    def decision(self) -> Decision | None:
        for point in reversed(self.records):
            layer = self.layer._replace(
                log_weights=np.log(np.concatenate([block.w for block in point.blocks])),
                slopes=np.concatenate([block.slopes for block in point.blocks]),
            ).init(self.problem)
            if not point.rank[0] and (decision := decide(self.problem, layer, self.solver)):
                return decision
        return None

    def _solve(self, blocks: tuple[Block, ...], guess: np.ndarray | None = None) -> Point | None:
        key = hash(tuple(np.flatnonzero(b.slopes == 0).tobytes() + b.w.tobytes() for b in blocks))
        if key in self.seen:
            self.effort.meter.work += 0.1
            return self.seen[key]
        feasible = self.best is not None and not self.best.rank[0]
        program = self.program._replace(blocks=blocks)
        outcome = self.solver.solve(program, guess=guess)
        if outcome.code == Code.UNBOUNDED:
            self.records.append(Point((0.0, -math.inf), np.zeros(0), blocks))
            self.decision()
            self.records.pop()
        if outcome.code == Code.INFEASIBLE and not feasible:
            outcome = self.elastic.solve(program._replace(elastic=True), good_enough=lambda x: True)
        point = None
        if outcome.ok:
            rank = max(float(outcome.levels[SHORTFALL]), 0.0), float(program.cost @ outcome.x)
            point = Point(rank, outcome.x, blocks)
            if point.beats(self.best):
                self.records.append(point)
                self.effort.record("slopes", math.inf if rank[0] else rank[1], not rank[0])
        self.seen[key] = point
        return point

    def _descend(self, point: Point | None) -> Point | None:
        """Gives up exactly the unsafe samples and solves again, while that pays."""
        while point and not self.effort.spent:
            following = self._solve(self._fitted(point.x, point.blocks))
            if not following or not following.beats(point):
                break
            point = following
        return point

    def _fitted(self, x: np.ndarray, blocks: tuple[Block, ...]) -> tuple[Block, ...]:
        fitted = []
        for block, limit in zip(blocks, self.limits, strict=True):
            distances = _distances(block, x).min(0)
            count = limit if block.premium[0] == 0 else min(np.count_nonzero(distances < 0), limit)
            block = _giving_up(block, distances, count)
            if block.A is not None and block.uncertain.sum() > 1:
                lengths = _lengths(block, x)
                block = block._replace(
                    w=np.where(block.uncertain, lengths[block.uncertain].min() / lengths, 1)
                )
            fitted.append(block)
        return tuple(fitted)

    def explore(self, patience: int) -> None:
        """Kicks and descents, until `patience` of them in a row find nothing better."""
        movable = [
            j for j, b in enumerate(self.program.blocks) if self.limits[j] and b.uncertain.any()
        ]
        if not movable or not self.best:
            return
        current, idle, stale = self.best, 0, 0
        with progress("slope search") as bar:
            while idle < patience and not self.effort.spent:
                before, index = self.best, self.rng.choice(movable)
                blocks = list(current.blocks)
                far = stale > P["stale"]
                blocks[index] = self._kick(blocks[index], self.limits[index], current.x, far)
                point = self._descend(self._solve(tuple(blocks)))
                stale += 1
                if point and (far or point.beats(current)):
                    current, stale = point, 0
                if stale == P["stale"] and self.rng.random() < P["home"]:
                    current = self.best
                idle = idle + 1 if self.best is before else 0
                bar.update()

    def _kick(self, block: Block, limit: int, x: np.ndarray, far: bool) -> Block:
        rng = self.rng
        if self.view is None or self.view[0] is not x or self.view[1] is not block:
            self.view = (x, block, _distances(block, x))
        distances = self.view[2]
        span = max(limit, 2)
        moves = math.ceil(
            span ** rng.uniform(0.4, P["far"]) if far else span ** (rng.random() * P["span"]) - 0.5
        )
        slopes = block.slopes.copy()
        live = np.flatnonzero(block.uncertain)
        given = np.flatnonzero(slopes == 0)
        count = len(given)
        restore = min(moves, count)
        target = count
        if block.premium[0] > 0 and rng.random() < P["count"]:
            target = int(
                np.clip(count + rng.choice([-1, 1]) * rng.integers(1, moves + 1), 0, limit)
            )
            if rng.random() < 0.5:
                restore = 0
        restore = max(restore, count - target)
        left = restore
        while left:
            given = np.flatnonzero(slopes == 0)
            own = distances[:, given]
            if len(live) == 1:
                order = np.argsort(-own[live[0]])
                pick = given[
                    order[
                        min(rng.geometric(P["g1"] * P["g2"] ** far) - 1, rng.integers(len(order)))
                    ]
                ]
                slopes[pick] = 1
                left -= 1
                continue
            owners = own.argmin(0)
            m = rng.choice(owners) if rng.random() < 0.5 else rng.choice(np.unique(owners))
            r = left if rng.random() < P["whole"] else rng.integers(1, left + 1)
            if rng.random() < P["any"]:
                mine = np.flatnonzero(owners == m)
            else:
                mine = (
                    np.flatnonzero(own[m] < 0)
                    if (own[m] < 0).any()
                    else np.flatnonzero(owners == m)
                )
            pick = given[
                mine[
                    np.argsort(
                        -own[m, mine]
                        + (rng.random() < P["jit"])
                        * rng.normal(size=len(mine))
                        * own[m, mine].std()
                    )[:r]
                ]
            ]
            slopes[pick] = 1
            left -= len(pick)
        left = target - (count - restore)
        free = block.slopes > 0
        while left:
            r = (
                1
                if len(live) == 1
                else left
                if rng.random() < P["whole"]
                else rng.integers(1, left + 1)
            )
            m = rng.choice(live)
            row = np.where(free, distances[m], np.inf)
            if not free.any():
                break
            if len(live) == 1:
                depth = min(
                    int(max(limit - count, 0) + min(len(x), block.b.shape[1]) * 0.7 + 3),
                    int(free.sum()),
                )
                pick = smallest(row[None], depth)[0][
                    [min(rng.integers(depth), rng.integers(depth))]
                ]
            else:
                pick = smallest(row[None], min(r, int(free.sum())))[0]
            slopes[pick] = 0
            free[pick] = False
            left -= len(pick)
        return block._replace(slopes=slopes)


P = dict(
    stale=40, home=0.5, span=0.5, count=0.4, far=1, whole=0.7, any=0.5, jit=0.2, g1=0.3, g2=0.5
) | eval(__import__("os").environ.get("P", "{}"))


def _lengths(block: Block, x: np.ndarray) -> Float[np.ndarray, " M"]:
    lengths = norms(np, affine_margins(block, x)[0], block.order)
    floor = 1e-3 * lengths.max() if block.A is not None else 0
    return np.where(lengths > floor, lengths, floor or 1.0)


def _distances(block: Block, x: np.ndarray) -> Float[np.ndarray, "M N"]:
    directions, offsets = affine_margins(block, x)
    lengths = _lengths(block, x)
    distances = (directions / lengths[:, None]) @ block.samples.T
    distances += np.where(block.uncertain, offsets / lengths, np.inf)[:, None]
    return distances


def _giving_up(block: Block, distances: Float[np.ndarray, " N"], count: int) -> Block:
    slopes = np.ones(len(distances))
    if count:
        slopes[smallest(distances[None], count)[0]] = 0
    return block if np.array_equal(slopes, block.slopes) else block._replace(slopes=slopes)
