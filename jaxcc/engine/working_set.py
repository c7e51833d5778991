"""Solves a program exactly while building only a few of its N × M rows.

Guess a solution, pin every sample to its best piece there and open the near-ties. Then solve,
scan for pieces that rise above the model, open them, and repeat until the scan finds none.
"""

import numpy as np
from jaxtyping import Float

from .._tail import affine_margins
from . import frame
from .frame import Goal
from .interior import Interior
from .layout import Layout
from .model import Answer, Model
from .pinning import Reach, pin
from .program import Block, Code, Program, plainly_infeasible
from .quantiles import Quantiles
from .ranking import smallest
from .scaling import Units, find_units, join, spread_indices
from .scan import Scanner
from .simplex import Simplex
from .tail import Tail
from .tangents import Tangents

_THINNING = 8
"""The guess comes from the same program on one sample in this many."""
_MOST_RESTARTS = 12
_MOST_LEANING_ROUNDS = 8
_MOST_CUTTING_ROUNDS = 80
_MOST_ROUNDS = 1000


class Meter:
    """Counts work in a way that repeats exactly. A unit takes roughly a millisecond."""

    work = 0.0


class WorkingSet:
    """Solves a run of programs with the same data, each from where the last one ended.

    They may differ in weights, slopes, θ, budget, clearance and goal.
    """

    def __init__(self, program: Program, meter: Meter, units: Units | None = None):
        self.meter = meter
        self.pass_work = sum(
            len(block.samples) * (len(block.b0) + 8) * (1 + block.b.shape[1] / 50) * 2e-6
            for block in program.blocks
        )
        self.layout, self.units = Layout(program), units or find_units(program)
        self.scanners = {
            index: Scanner(block)
            for index, block in enumerate(program.blocks)
            if frame.live_groups(block).any()
        }
        self.quantiles = {
            index: Quantiles()
            for index, block in enumerate(program.blocks)
            if block.kind == "quantile"
        }
        self.built = False
        self.cutting: bool | None = None
        """Whether cones go to `Tangents`, once the other solver has been found wanting."""
        self.x: Float[np.ndarray, " L"] | None = None

    def solve(
        self, program: Program, goal: Goal, guess: np.ndarray | None = None, rough: bool = False
    ) -> Answer:
        """Solves `program`. A `rough` solve stops at the first point that makes a good guess."""
        if plainly_infeasible(program):
            return Answer(Code.INFEASIBLE)
        if guess is None and self._reusable(program):
            self._update(program, goal)
            self.rounds, self.centre = 0, self.centre if self.x is None else self.x
        else:
            guess = self.x if guess is None else guess
            guess = self._guess(program, goal) if guess is None else guess
            self._build(program, goal, guess, Reach(any(map(_is_long, program.blocks))))
        answer = self._refine(rough, _MOST_RESTARTS)
        if answer.code == Code.UNBOUNDED:
            # A ray alone does not show that there is a point to start from.
            self.model.set_objective(np.zeros(self.layout.width), 1.0)
            code = self._refine(rough=False, restarts=0).code
            answer, self.built = Answer(Code.UNBOUNDED if code == Code.SUCCESSFUL else code), False
        if answer.code == Code.SUCCESSFUL:
            self.x = np.clip(answer.z[self.layout.x.part], program.lower, program.upper)
        return answer

    def _refine(self, rough: bool, restarts: int) -> Answer:
        fewest = np.inf
        for _ in range(_MOST_ROUNDS):
            model, tails = self.model, self.tails.values()
            scaffolded = any(len(tail.scaffold_rows) for tail in tails)
            # Clarabel cannot resume, so with scaffolds its solve only finds a better guess.
            scouting = isinstance(model, Interior) and scaffolded and restarts > 0
            answer = model.solve(rough=rough or scouting)
            self.meter.work += 0.4 + model.work + self.pass_work * bool(tails)
            self.rounds += 1
            if answer.code in (Code.INFEASIBLE, Code.FAILED):
                self.built &= answer.code == Code.INFEASIBLE and not scaffolded
                if any([tail.take_down() for tail in tails]):
                    continue
                if answer.code == Code.FAILED and self._switch_solver():
                    continue
                return answer
            ray = answer.code == Code.UNBOUNDED
            broken = [tail.broken(answer.z, ray) for tail in tails]
            count = sum(each.kinds for each in broken)
            restart = self._restart(answer, count, scaffolded) if restarts else None
            if rough and scaffolded and not ray and not (restart and restart[1].scaffolded):
                return answer
            if restart:
                # Where thousands tie at the optimum, no guess is good enough and bundles take over.
                stalled = restart[1].scaffolded and count >= 0.8 * fewest
                restarts = restarts // 4 if stalled else restarts - 1
                fewest = min(count, fewest) if scaffolded else fewest
                self._build(self.program, self.goal, *restart)
                continue
            tight = model.tight_rows() if scaffolded and not ray else None
            touched = tight if self.rounds <= _MOST_LEANING_ROUNDS else None
            leaned = tight is not None and any([tail.take_down(touched) for tail in tails])
            cut = isinstance(model, Tangents) and model.cut(answer.z)
            if not (leaned or cut or count):
                return answer
            if cut and self.rounds >= _MOST_CUTTING_ROUNDS and self._switch_solver():
                continue
            # Among scaffolds the broken pairs are near, and otherwise most may be an overshoot.
            near = tight is not None and count <= self._rows * (3 if restarts else 0.5)
            room = count if near else max(self._rows // 8, 64)
            for tail, each in zip(tails, broken, strict=True):
                tail.open(each, room)
        self.built = False
        return Answer(Code.FAILED)

    @property
    def _rows(self) -> int:
        return len(self.model.sides) - self.layout.height

    def _restart(
        self, answer: Answer, broken: int, scaffolded: bool
    ) -> tuple[np.ndarray | None, Reach] | None:
        """Where and how to pin afresh, if that is less work than opening the broken pairs."""
        x, rows, reach = answer.z[self.layout.x.part], self._rows, self.reach
        finer = Reach(True, True, reach.detail * 1.2)
        if not scaffolded or answer.code == Code.UNBOUNDED:
            # The optimum is far from all that the model knows, so x says little.
            lost = broken > max(2 * rows, 2000 if not reach.long else 0) and self.rounds > (
                0 if reach.long else 2
            )
            return (self.centre, finer) if lost and not (reach.long and reach.scaffolded) else None
        if isinstance(self.model, Interior):
            return x, finer if broken > rows / 2 else reach._replace(scaffolded=False)
        pays = 5e-5 * broken * (rows + broken) > 2 + 4 * self.pass_work + 2e-5 * rows**2
        return (x, finer) if pays else None

    def _switch_solver(self) -> bool:
        """Hands the cones to the other solver, once."""
        if self.cutting is not None or self.program.smoothing or type(self.model) is Simplex:
            return False
        self.cutting = isinstance(self.model, Interior)
        self._build(self.program, self.goal, self.centre, self.reach._replace(scaffolded=True))
        return True

    def _guess(self, program: Program, goal: Goal) -> np.ndarray | None:
        thinned = tuple(_thinned(block) for block in program.blocks)
        if all(new is old for new, old in zip(thinned, program.blocks, strict=True)):
            return None
        program = program._replace(blocks=thinned)
        smaller = WorkingSet(program, self.meter, self.units)
        if smaller.solve(program, goal._replace(floored=True), rough=True).code == Code.INFEASIBLE:
            smaller.solve(program._replace(elastic=True), Goal(shortfall=1.0), rough=True)
        return smaller.x

    def _new_model(self, program: Program) -> Model:
        cones = frame.cones(program, self.layout)
        if not cones and not program.smoothing:
            return Simplex(not self.reach.long and all(block.A is None for block in program.blocks))
        # Tangents close in fast on a cone of few dimensions, and many cones take many rounds.
        few_dimensions = all(len(cone.directions) <= 10 for cone in cones)
        cutting = len(cones) >= 16 and few_dimensions if self.cutting is None else self.cutting
        return Tangents(cones) if cutting and not program.smoothing else Interior(cones)

    def _may_switch(self) -> bool:
        return isinstance(self.model, Interior) and not self.program.smoothing

    def _build(self, program: Program, goal: Goal, guess: np.ndarray | None, reach: Reach) -> None:
        layout, self.program, self.tails = self.layout, program, {}
        self.built, self.rounds, self.reach, self.centre = True, 0, reach, guess
        self.meter.work += 2 + 4 * self.pass_work
        self.weights = [block.w for block in program.blocks]
        for index, scanner in self.scanners.items():
            scanner.block = block = program.blocks[index]
            pinning = pin(scanner, *_lifted(scanner, program, guess), reach)
            place = layout.places[index]
            self.tails[index] = Tail(scanner, place, layout, pinning, program.elastic)
        risks = [tail.risk for tail in self.tails.values()]
        entries = join([frame.matrix(program, layout), *risks])
        self.model: Model = self._new_model(program)
        column_scales, row_scales = frame.scales(program, layout, self.units)
        self.model.add_columns(column_scales)
        self._set_goal(goal)
        entries = entries.by_row()
        self.model.add_rows(entries, self._sides(), row_scales, frame.equalities(layout))
        if isinstance(self.model, Simplex):
            self.model.start_from(*frame.definitions(layout))
        for tail in self.tails.values():
            tail.attach(self.model)
        self.most_rows = (2 if isinstance(self.model, Interior) else 4) * len(self.model.sides) + 50

    def _reusable(self, program: Program) -> bool:
        if not self.built or program.elastic != self.program.elastic:
            return False
        for block, old, w in zip(program.blocks, self.program.blocks, self.weights, strict=True):
            if (block.slopes is None) != (old.slopes is None):
                return False
            if (block.premium[0] > 0) != (old.premium[0] > 0):
                return False
            if block.w is not old.w and np.abs(np.log(block.w / w)).max() > 3:
                return False
        return len(self.model.sides) <= self.most_rows

    def _update(self, program: Program, goal: Goal) -> None:
        old, self.program = self.program, program
        same_sides = (program.budget, program.clearance) == (old.budget, old.clearance)
        for index, (block, before) in enumerate(zip(program.blocks, old.blocks, strict=True)):
            if block is before:
                continue
            if block.w is not before.w and not np.array_equal(block.w, before.w):
                self.model.set_entries(frame.weight_entries(block, self.layout.places[index]))
            if index in self.tails:
                self.tails[index].update(block)
            same_sides &= index not in self.quantiles
        if not same_sides:
            self.model.set_sides(np.arange(self.layout.height), self._sides())
        if goal != self.goal:
            self._set_goal(goal)

    def _sides(self) -> Float[np.ndarray, " height"]:
        sides = frame.right_sides(self.program, self.layout, self.units)
        for tail in self.tails.values():
            sides[tail.place.risk_rows.part] = tail.risk_sides
        for index, quantiles in self.quantiles.items():
            block = self.program.blocks[index]
            floors = np.where(block.uncertain, quantiles.floors(block), 0)
            sides[self.layout.places[index].floor_rows.part] = -floors
        return sides

    def goal_units(self) -> Float[np.ndarray, " 4"]:
        """The typical sizes of the cost and of the levels."""
        return np.append(self.units.cost, self.model.column_scales[self.layout.levels.part])

    def _set_goal(self, goal: Goal) -> None:
        program, layout, self.goal, weights = self.program, self.layout, goal, goal.weights
        curvature = frame.curvature(program, weights)
        terms = (weights * self.goal_units())[weights > 0]
        # Between a goal and its faint tie-break, so that the tolerances suit both.
        scale = np.sqrt(terms.max()) * np.sqrt(terms.min())
        scale = max(scale, curvature * float(np.median(self.units.x)) ** 2) if curvature else scale
        self.model.set_bounds(frame.column_bounds(program, layout, goal, self.model.column_scales))
        cost = frame.linear_cost(program, layout, weights)
        self.model.set_objective(cost, scale, curvature, len(program.cost))


def _tail_size(block: Block) -> float:
    """Roughly how many samples are neither safe with room to spare nor given up."""
    if block.threshold != "free":
        return max(0.1 * len(block.samples), block.counts[0] * (block.threshold != "zero"))
    given_up = 0 if block.slopes is None else np.count_nonzero(block.slopes == 0)
    return float(block.counts[block.uncertain[: len(block.counts)].argmax()]) - given_up


def _freedom(block: Block) -> float:
    """In how many directions a group's margins can move."""
    return min(block.b.size / block.groups, block.a.shape[1])


def _is_long(block: Block) -> bool:
    """Whether the tail is too long to open whole."""
    if not block.groups:
        return False
    if block.A is None:
        return _tail_size(block) > max(4 * len(block.b0), 60)
    return _tail_size(block) > max(_freedom(block), 20)


def _thinned(block: Block) -> Block:
    """The block on a subsample, or itself if it is small enough to start from nothing."""
    size = len(block.samples)
    if not block.groups:
        return block
    if block.A is None:
        if _tail_size(block) < max(8 * len(block.b0), 200):
            return block
    elif _tail_size(block) < 2 * max(_freedom(block), 12):
        return block
    kept = np.arange(size) if block.slopes is None else np.flatnonzero(block.slopes)
    counts = block.counts - (size - len(kept))
    if counts.min() <= 0:
        return block
    chosen = kept[spread_indices(len(kept), max(len(kept) // _THINNING, 1))]
    return block._replace(
        samples=block.samples[chosen],
        slopes=None if block.slopes is None else block.slopes[chosen],
        counts=np.maximum(counts * len(chosen) / len(kept), 1),
        premium=block.premium * block.counts / counts,
    )


def _lifted(
    scanner: Scanner, program: Program, x: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """y and g at the guess x. Without one, the conditions share the tail equally."""
    block = scanner.block
    if block.A is None and x is None:
        probes = spread_indices(len(block.samples), 4096)
        values = scanner.margins(np.zeros(len(block.b0)), None, probes)
        share = max(_tail_size(block), 0) / len(block.samples) / block.uncertain.sum()
        rank = min(int(share * len(probes)), len(probes) - 1)
        return -values[np.arange(len(values)), smallest(values, rank + 1)[:, rank]], None
    x = np.clip(0, program.lower, program.upper) if x is None else x
    directions, offsets = affine_margins(block, x)
    return block.w * offsets, None if block.A is None else block.w[:, None] * directions
