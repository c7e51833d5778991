"""The master program: the core, and the rows that have been generated for the samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation import core, pieces
from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.entries import join
from jaxcc.engine.formulation.layout import Layout, layout_of
from jaxcc.engine.formulation.program import Block, Code, Program
from jaxcc.engine.formulation.quantiles import WorstSamples
from jaxcc.engine.formulation.units import Units
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.choice import Use, choose_solver
from jaxcc.support import HEURISTICS
from jaxcc.support.arithmetic import same_numbers

from .aggregation import Violations
from .epigraphs import epigraphs
from .guess import scan_at
from .sample_rows import SampleRows, Seeded
from .seeding import Coverage, seed, whole_seed
from .separation import far_pairs, kept_products


class Data(NamedTuple):
    """What is worked out once for programs that share their data. Dictionaries go by block.

    Attributes:
        products: For each block that has risk rows, b·ξ or None.
        far: For each of those, its `far_pairs`.
        worst: For each block of the kind "quantile", its worst samples.
        pass_work: The work of one pass over all the samples.
    """

    layout: Layout
    units: Units
    products: dict[int, np.ndarray | None]
    far: dict[int, np.ndarray | None]
    worst: dict[int, WorstSamples]
    pass_work: float


def data_of(program: Program, units: Units) -> Data:
    blocks = dict(enumerate(program.blocks))
    products = {j: kept_products(b) for j, b in blocks.items() if core.live_groups(b).any()}
    worst = {j: WorstSamples() for j, b in blocks.items() if b.kind == "quantile"}
    margins = sum(len(b.samples) * _pass_width(b) for j, b in blocks.items() if j in products)
    far = {j: far_pairs(blocks[j]) for j in products}
    pass_work = HEURISTICS.work_of_a_margin * margins
    return Data(layout_of(program), units, products, far, worst, pass_work)


def _pass_width(block: Block) -> int:
    return len(block.b0) + min(block.b.shape[1], block.b.size)


class Plan(NamedTuple):
    """How a master is built.

    Attributes:
        guess: The x at which it is seeded, if there is one.
        restarts: How many more masters this solve may seed for the sake of speed.
        mended: Whether this solve has been seeded afresh for the sake of precision.
        relaxed: Whether it has been seeded afresh at the least shortfall.
    """

    guess: Float[np.ndarray, " L"] | None
    coverage: Coverage
    use: Use
    restarts: int
    mended: bool = False
    relaxed: bool = False


class Master:
    """A relaxation of `program`, once its proxy rows are gone or slack.

    Attributes:
        blocked_in: The round, if any, in which it was infeasible with its proxies and lost them.
            It is 0 if that was in an earlier solve.
    """

    def __init__(self, data: Data, program: Program, goal: Goal, plan: Plan, meter: Meter):
        self.data, self.layout = data, data.layout
        self.program, self.goal, self.plan, self.rounds = program, goal, plan, 0
        self.blocked_in: int | None = None
        seeded = {index: self._seeded(index) for index in data.products}
        cones = Cones(core.cones(program, self.layout))
        self.solver = choose_solver(program, cones, plan.coverage.long, plan.use, meter)
        column_scales, row_scales = core.scales(program, self.layout, data.units)
        self.goal_units = np.append(data.units.cost, column_scales[self.layout.levels.part])
        """The typical sizes of the cost and of the levels."""
        self.solver.add_columns(column_scales)
        parts = [core.matrix(program, self.layout), *(s.risk.entries for s in seeded.values())]
        sides, equal = self._sides(seeded), core.equalities(self.layout)
        self.solver.add_rows(join(parts).by_row(), sides, row_scales, equal)
        self.epigraphs = epigraphs(self.solver, program, self.layout.budget_row, plan.guess)
        self._set_goal()
        self.solver.start_from(*core.definitions(self.layout))
        self._core_rows = len(self.solver.sides)
        self.samples = {index: SampleRows(self.solver, each) for index, each in seeded.items()}
        self._first_weights = [block.w for block in program.blocks]
        self._first_rows = len(self.solver.sides)
        meter.work += HEURISTICS.work_of_a_seed + HEURISTICS.passes_of_a_seed * data.pass_work

    @property
    def sample_row_count(self) -> int:
        return len(self.solver.sides) - self._core_rows

    @property
    def has_proxies(self) -> bool:
        return any(len(each.proxies) for each in self.samples.values())

    @property
    def is_strict(self) -> bool:
        """Whether no other point is as good as the last solution. Tangents cannot show that."""
        return not any(self.epigraphs) and self.solver.active_set().strict

    def solve(self, rough: bool) -> Answer:
        """The solver's claim. With proxies, one that cannot resume only finds a better guess."""
        self.rounds += 1
        self.solver.meter.rounds += 1
        self.solver.meter.work += HEURISTICS.work_of_a_round + self.data.pass_work
        scouting = self.has_proxies and not self.solver.resumes and self.plan.restarts > 0
        return self.solver.propose(rough or scouting)

    def separate(self, answer: Answer) -> list[Violations]:
        """For each block with risk rows, what the answer's point or ray violates."""
        if answer.code in (Code.INFEASIBLE, Code.FAILED):
            return []
        ray = answer.code == Code.UNBOUNDED
        found = [each.separate(answer.z, ray) for each in self.samples.values()]
        if any(each.rows for each in found) or all(far is None for far in self.data.far.values()):
            return found
        return [each.separate(answer.z, ray, with_far=True) for each in self.samples.values()]

    def extend(self, answer: Answer, violations: list[Violations], rough: bool = False) -> bool:
        """Adds what the answer violates, and disables the proxies that it rests on.

        If there is neither, the answer holds for the full program, and this is False.
        If `rough`, small misses of the cones and squares get no tangents.
        """
        if answer.code in (Code.INFEASIBLE, Code.FAILED):
            had_proxies = self._disable_proxies(None)
            if had_proxies and answer.code == Code.INFEASIBLE:
                self.blocked_in = self.rounds
            return had_proxies
        conditions = sum(len(each.block.b0) for each in self.samples.values())
        growth = int(HEURISTICS.round_share * self.sample_row_count)
        room = max(growth, HEURISTICS.round_rows, conditions)
        among_proxies = self.has_proxies and answer.code == Code.SUCCESSFUL
        rested = among_proxies and self._disable_proxies(self.solver.tight_rows())
        cut = self.solver.cut(answer.z, rough)
        cut |= self.epigraphs.cut(answer, rough)
        for rows, each in zip(self.samples.values(), violations, strict=True):
            if each.rows:
                rows.generate(each, room)
        return rested or cut or any(each.rows for each in violations)

    def sample_prices(self, index: int, answer: Answer) -> Float[np.ndarray, " N"] | None:
        """Only slope search has a use for them, and without `A` the conditions' prices serve."""
        block = self.program.blocks[index]
        if block.slopes is None or block.A is None or index not in self.samples:
            return None
        return self.samples[index].prices(answer.multipliers)

    def can_become(self, program: Program) -> bool:
        """Whether `become` can make this a master of `program`, and one that is still small."""
        triples = zip(program.blocks, self.program.blocks, self._first_weights, strict=True)
        for block, old, w in triples:
            # The solver's units are those of the first weights.
            drift = 1 if block.w is old.w else np.maximum(block.w / w, w / block.w).max()
            if _form(block) != _form(old) or drift > HEURISTICS.warm_weight_ratio:
                return False
        most_rows = HEURISTICS.warm_growth * self._first_rows + HEURISTICS.round_rows
        return program.elastic == self.program.elastic and len(self.solver.sides) <= most_rows

    def become(self, program: Program, goal: Goal, plan: Plan) -> None:
        """Changes the numbers that differ, and keeps the rows and the solver's basis."""
        old, old_goal = self.program, self.goal
        self.program, self.goal, self.plan, self.rounds = program, goal, plan, 0
        self.blocked_in = None if self.blocked_in is None else 0
        same_sides = program.budget == old.budget
        for index, (block, before) in enumerate(zip(program.blocks, old.blocks, strict=True)):
            if block is before:
                continue
            if not same_numbers(block.w, before.w):
                self.solver.set_entries(core.weight_entries(block, self.layout.places[index]))
                self.solver.note_new_weights()
            if index in self.samples:
                self.samples[index].update(block, core.level_column(program, self.layout, block))
            same_sides &= index not in self.data.worst and same_numbers(block.b0, before.b0)
        if not same_sides:
            self.solver.set_sides(np.arange(self.layout.height), self._sides(self.samples))
        pairs = (program.cost, old.cost), (program.lower, old.lower), (program.upper, old.upper)
        same_form = goal == old_goal and program.smoothing == old.smoothing
        if not (same_form and all(same_numbers(*pair) for pair in pairs)):
            self._set_goal()

    def _seeded(self, index: int) -> Seeded:
        block, place = self.program.blocks[index], self.layout.places[index]
        products, far = self.data.products[index], self.data.far[index]
        level = core.level_column(self.program, self.layout, block)
        if (first := whole_seed(block, products)) is None:
            scan = scan_at(self.program, block, products, self.plan.guess)
            first = seed(scan._replace(hidden=far), self.plan.coverage)
        risk = pieces.risk_rows(block, place, pieces.fold(block, first.reference), level)
        return Seeded(block, place, products, far, first, risk)

    def _disable_proxies(self, touched: np.ndarray | None) -> bool:
        return sum(each.disable_proxies(touched) for each in self.samples.values()) > 0

    def _sides(self, samples: dict[int, Seeded] | dict[int, SampleRows]) -> np.ndarray:
        sides = core.right_sides(self.program, self.layout)
        for each in samples.values():
            sides[each.place.risk_rows.part] = each.risk.sides
        for index, worst in self.data.worst.items():
            floors = worst.floors(self.program.blocks[index]).values
            sides[self.layout.places[index].floor_rows.part] = -floors
        return sides

    def _set_goal(self) -> None:
        program, layout, weights = self.program, self.layout, self.goal.weights
        ridge = core.ridge(program, weights)
        terms = (weights * self.goal_units)[weights > 0]
        # Between a goal and its faint tie-break, so that the tolerances suit both.
        scale = np.sqrt(terms.max()) * np.sqrt(terms.min()) if len(terms) else 1.0
        if ridge:
            scale = max(scale, ridge * float(np.median(self.data.units.x)) ** 2)
        bounds = core.column_bounds(program, layout, self.goal, self.solver.column_scales)
        self.solver.set_bounds(bounds)
        cost = core.linear_cost(program, layout, weights)
        if self.solver.takes_curvature:
            self.solver.set_objective(cost, scale, core.curvature(program, weights))
        else:
            self.solver.set_objective(self.epigraphs.priced(cost, weights[0], ridge), scale)


def _form(block: Block) -> tuple[bool, bool]:
    return block.slopes is None, bool(block.premium[0] > 0)
