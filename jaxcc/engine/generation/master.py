"""One model of a program: its frame, and the samples that are open around a guess."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation import core as frame
from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.layout import Layout
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.formulation.quantiles import Quantiles
from jaxcc.engine.formulation.units import Units, join
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import Model
from jaxcc.engine.solvers.interior import Interior
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.engine.solvers.tangents import Tangents

from .guess import lifted
from .sample_rows import Tail
from .seeding import Reach, pin
from .separation import Scanner


class Data(NamedTuple):
    """What is worked out once for a program's data. The dictionaries go by block."""

    layout: Layout
    units: Units
    scanners: dict[int, Scanner]
    quantiles: dict[int, Quantiles]
    meter: Meter


def prepare(program: Program, units: Units, meter: Meter) -> Data:
    blocks = list(enumerate(program.blocks))
    scanners = {j: Scanner(block) for j, block in blocks if frame.live_groups(block).any()}
    quantiles = {j: Quantiles() for j, block in blocks if block.kind == "quantile"}
    return Data(Layout(program), units, scanners, quantiles, meter)


class Relaxation:
    """`cutting` says whether cones go to `Tangents`, or is None to choose by their shapes."""

    def __init__(
        self,
        data: Data,
        program: Program,
        goal: Goal,
        centre: np.ndarray | None,
        reach: Reach,
        cutting: bool | None,
    ):
        self.layout, self.units, self.quantiles = data.layout, data.units, data.quantiles
        self.program, self.centre, self.reach = program, centre, reach
        self.first_weights = [block.w for block in program.blocks]
        layout, self.tails = data.layout, {}
        for index, scanner in data.scanners.items():
            scanner.block = program.blocks[index]
            pinning = pin(scanner, *lifted(scanner, program, centre), reach)
            self.tails[index] = Tail(
                scanner, layout.places[index], layout, pinning, program.elastic
            )
        self.model = model = self._new_model(data.meter, cutting)
        column_scales, row_scales = frame.scales(program, layout, self.units)
        self.goal_units = np.append(self.units.cost, column_scales[layout.levels.part])
        """The typical sizes of the cost and of the levels."""
        model.add_columns(column_scales)
        self._set_goal(goal)
        entries = join(
            [frame.matrix(program, layout), *(tail.risk for tail in self.tails.values())]
        )
        model.add_rows(entries.by_row(), self._sides(), row_scales, frame.equalities(layout))
        if isinstance(model, Simplex):
            model.start_from(*frame.definitions(layout))
        for tail in self.tails.values():
            tail.attach(model)
        self.most_rows = (2 if isinstance(model, Interior) else 4) * len(model.sides) + 50

    @property
    def open_rows(self) -> int:
        return len(self.model.sides) - self.layout.height

    @property
    def scaffolded(self) -> bool:
        return any(len(tail.scaffold_rows) for tail in self.tails.values())

    def take_down(self, touched: np.ndarray | None = None) -> bool:
        """Removes the touched scaffolds, or all of them. Says whether there were any."""
        return sum(tail.take_down(touched) for tail in self.tails.values()) > 0

    def can_become(self, program: Program) -> bool:
        """Whether `update` can make this a model of `program`, and one that is still lean."""
        for block, old, w in zip(
            program.blocks, self.program.blocks, self.first_weights, strict=True
        ):
            if (block.slopes is None, block.premium[0] > 0) != (
                old.slopes is None,
                old.premium[0] > 0,
            ):
                return False
            # The model's units are those of its first weights.
            if block.w is not old.w and np.abs(np.log(block.w / w)).max() > 3:
                return False
        return program.elastic == self.program.elastic and len(self.model.sides) <= self.most_rows

    def update(self, program: Program, goal: Goal) -> None:
        old, self.program = self.program, program
        same_sides = program.budget == old.budget
        for index, (block, before) in enumerate(zip(program.blocks, old.blocks, strict=True)):
            if block is before:
                continue
            if block.w is not before.w and not np.array_equal(block.w, before.w):
                self.model.set_entries(frame.weight_entries(block, self.layout.places[index]))
            if index in self.tails:
                self.tails[index].update(block)
            same_sides &= index not in self.quantiles and block.b0 is before.b0
        if not same_sides:
            self.model.set_sides(np.arange(self.layout.height), self._sides())
        if goal != self.goal or program.smoothing != old.smoothing:
            self._set_goal(goal)

    def _sides(self) -> Float[np.ndarray, " height"]:
        sides = frame.right_sides(self.program, self.layout)
        for tail in self.tails.values():
            sides[tail.place.risk_rows.part] = tail.risk_sides
        for index, quantiles in self.quantiles.items():
            block = self.program.blocks[index]
            floors = np.where(block.uncertain, quantiles.floors(block), 0)
            sides[self.layout.places[index].floor_rows.part] = -floors
        return sides

    def _set_goal(self, goal: Goal) -> None:
        program, layout, self.goal, weights = self.program, self.layout, goal, goal.weights
        curvature = frame.curvature(program, weights)
        terms = (weights * self.goal_units)[weights > 0]
        # Between a goal and its faint tie-break, so that the tolerances suit both.
        scale = np.sqrt(terms.max()) * np.sqrt(terms.min())
        scale = max(scale, curvature * float(np.median(self.units.x)) ** 2) if curvature else scale
        self.model.set_bounds(frame.column_bounds(program, layout, goal, self.model.column_scales))
        cost = frame.linear_cost(program, layout, weights)
        self.model.set_objective(cost, scale, curvature, len(program.cost))

    def _new_model(self, meter: Meter, cutting: bool | None) -> Model:
        program, cones = self.program, frame.cones(self.program, self.layout)
        if not cones and not program.smoothing:
            # Each is the quickest of HiGHS's rules on the benchmark problems of its kind.
            if any(block.A is not None for block in program.blocks):
                return Simplex(meter)
            if len(program.cost) > 2000:
                return Simplex(meter, "steepest")
            return Simplex(meter, "primal" if self.reach.long else "dantzig")
        if cutting is None:
            # Tangents close in fast on a cone of few dimensions, and many cones take many rounds.
            cutting = len(cones) >= 16 and all(len(cone.directions) <= 10 for cone in cones)
        kind = Tangents if cutting and not program.smoothing else Interior
        return kind(meter, Cones(cones))
