"""The master program: the core, and the rows that have been generated for the samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.core import Core, curvature, entries_in, solver_bounds
from jaxcc.engine.meter import WORK_OF_A_MARGIN, WORK_OF_A_SEED, WORK_OF_A_STEP, Meter
from jaxcc.engine.solvers.base import Answer, Solver
from jaxcc.engine.solvers.choice import Use, choose_solver
from jaxcc.engine.solvers.cones import Cones
from jaxcc.engine.solvers.dense import Dense
from jaxcc.engine.worst_samples import WorstSamples
from jaxcc.numerics import X, same_numbers
from jaxcc.program import Block, Code, Goal, Layout, Program, Tail, Units, join, pieces, scales_of
from jaxcc.program.statement import objective, tail_of
from jaxcc.program.terms import Rows
from jaxcc.settings import Speed

from .aggregation import Violations
from .epigraphs import epigraphs
from .guess import scan_at
from .sample_rows import SampleRows, Seeded
from .seeding import Coverage, seed, whole_seed
from .separation import far_pairs, kept_products

_ROUND_SHARE: Speed[float] = 1 / 8
"""A round may add this share of the master's sample rows.

Rounds are limited because most violations come from an overshoot, and vanish in the next round.
"""
_ROUND_ROWS: Speed[int] = 64
"""However small the master is, a round may add this many rows."""
_WARM_DRIFT: Speed[int] = 16
"""A master is seeded afresh once its size, or a weight, has changed by this factor."""


class Data(NamedTuple):
    """What is computed once for programs that share their data.

    The keys of the dictionaries are the indices of blocks.

    Attributes:
        products: For each block that has risk rows, its `kept_products`: b·ξ, or None.
        far: For each block that has risk rows, its `far_pairs`.
        worst: For each block of the kind "quantile", its worst samples.
        pass_work: The counted work of one pass over all the samples.
    """

    layout: Layout
    units: Units
    products: dict[int, np.ndarray | None]
    far: dict[int, np.ndarray | None]
    worst: dict[int, WorstSamples]
    pass_work: float


def data_of(program: Program, units: Units) -> Data:
    blocks = dict(enumerate(program.blocks))
    products = {j: kept_products(b) for j, b in blocks.items() if b.live.any()}
    worst = {j: WorstSamples() for j, b in blocks.items() if b.kind == "quantile"}
    margins = sum(len(b.samples) * _pass_width(b) for j, b in blocks.items() if j in products)
    far = {j: far_pairs(blocks[j]) for j in products}
    pass_work = WORK_OF_A_MARGIN * margins
    return Data(program.layout, units, products, far, worst, pass_work)


def _pass_width(block: Block) -> int:
    """Roughly how many numbers a pass handles for each sample: its margins and its entries."""
    return len(block.w) + min(block.samples.shape[1], block.conditions.b.size)


class Plan(NamedTuple):
    """How a master is built.

    Attributes:
        guess: The x at which the master is seeded, if there is one.
        coverage: Which rows around the guess the seed has.
        use: What decides the choice of the solver.
        restarts: How many more masters this solve may seed for the sake of speed.
        mended: Whether this solve has been seeded afresh for the sake of precision.
        relaxed: Whether this solve has been seeded afresh at the x of least shortfall.
    """

    guess: X | None
    coverage: Coverage
    use: Use
    restarts: int
    mended: bool = False
    relaxed: bool = False


class Master:
    """A solver that holds the core of `program` and the sample rows generated so far.

    The master is a relaxation of `program` once its proxy rows are disabled or slack.

    Attributes:
        samples: The `SampleRows` of each block that has risk rows, by the block's index.
        rounds: How often the master has been solved for the present program.
        blocked_in: The round, if any, in which the master was infeasible and so lost all its proxy
            rows. It is 0 if that happened in an earlier solve.
    """

    def __init__(self, data: Data, program: Program, goal: Goal, plan: Plan, meter: Meter):
        self.data, self.layout = data, data.layout
        self.program, self.goal, self.plan, self.rounds = program, goal, plan, 0
        self.blocked_in: int | None = None
        core = self._core()
        seeded = {j: self._seeded(j, core.statement.tails[j]) for j in data.products}
        cones, (long, _, dense) = Cones(core.cones), plan.coverage
        self.solver: Solver = (
            Dense(meter, cones, self.layout)
            if dense
            else choose_solver(program, cones, long, plan.use, meter)
        )
        column_scales, row_scales, _ = scales_of(np, program, data.units)
        self.goal_units = np.append(data.units.cost, column_scales[self.layout.levels.part])
        """The typical sizes of the cost and of the levels."""
        self.solver.add_columns(column_scales)
        risks = [each.risk for each in seeded.values()]
        entries = join([core.matrix, *map(entries_in, risks)]).by_row()
        self.solver.add_rows(entries, _sides(core, risks), row_scales, core.equal)
        self.epigraphs = epigraphs(self.solver, program, plan.guess)
        self._set_goal()
        self.solver.start_from(*core.defined)
        self._core_rows = len(self.solver.sides)
        sketch = plan.coverage.is_sketch
        self.samples = {j: SampleRows(self.solver, own, sketch) for j, own in seeded.items()}
        self._first_weights = [block.w for block in program.blocks]
        self._first_rows = len(self.solver.sides)
        meter.work += WORK_OF_A_SEED + 4 * data.pass_work

    @property
    def sample_row_count(self) -> int:
        return len(self.solver.sides) - self._core_rows

    @property
    def has_proxies(self) -> bool:
        return any(len(each.proxies) for each in self.samples.values())

    @property
    def is_strict(self) -> bool:
        """Whether the last solution is known to be the only optimum.

        A master that has tangents in place of a quadratic term cannot show that.
        """
        return not any(self.epigraphs) and self.solver.active_set().strict

    def solve(self, rough: bool) -> Answer:
        """Runs one round's solve, and returns the solver's unchecked claim."""
        self.rounds += 1
        self.solver.meter.rounds += 1
        self.solver.meter.work += 2 * WORK_OF_A_STEP + self.data.pass_work
        # If the solver cannot resume, a solution with proxy rows only serves as the guess for the
        # next seed, so a few digits are enough.
        scouting = self.has_proxies and not self.solver.resumes and self.plan.restarts > 0
        return self.solver.propose(rough or scouting or self.plan.coverage.is_sketch)

    def separate(self, answer: Answer) -> list[Violations]:
        """For each block with risk rows, what the answer's point or ray violates.

        The `far_pairs` are looked at only once nothing else is violated.
        """
        if answer.code in (Code.INFEASIBLE, Code.FAILED):
            return []
        ray = answer.code == Code.UNBOUNDED
        found = [each.separate(answer.z, ray) for each in self.samples.values()]
        if any(each.rows for each in found) or all(far is None for far in self.data.far.values()):
            return found
        return [each.separate(answer.z, ray, with_far=True) for each in self.samples.values()]

    def extend(self, answer: Answer, violations: list[Violations], rough: bool = False) -> bool:
        """Adds rows for what the answer violates, and disables the proxy rows that are tight.

        An infeasible or failed answer disables all the proxy rows. Returns whether the master has
        changed. If it has not, the answer holds for the full program. If `rough`, small misses of
        the cones and squares get no tangents.
        """
        if answer.code in (Code.INFEASIBLE, Code.FAILED):
            had_proxies = self._disable_proxies(None)
            if had_proxies and answer.code == Code.INFEASIBLE:
                self.blocked_in = self.rounds
            return had_proxies
        conditions = sum(len(each.block.w) for each in self.samples.values())
        growth = int(_ROUND_SHARE * self.sample_row_count)
        room = max(growth, _ROUND_ROWS, conditions)
        among_proxies = self.has_proxies and answer.code == Code.SUCCESSFUL
        rested = among_proxies and self._disable_proxies(self.solver.tight_rows())
        cut = self.solver.cut(answer.z, rough)
        cut |= self.epigraphs.cut(answer, rough)
        for rows, each in zip(self.samples.values(), violations, strict=True):
            if each.rows:
                rows.generate(each, room)
        return rested or cut or any(each.rows for each in violations)

    def sample_prices(self, index: int, answer: Answer) -> Float[np.ndarray, " N"] | None:
        """Each sample's multiplier in the block `index`, or None if the block has no slopes.

        The slope search uses these multipliers to choose which samples to give up.
        """
        wanted = self.program.blocks[index].slopes is not None and index in self.samples
        return self.samples[index].prices(answer.multipliers) if wanted else None

    def can_become(self, program: Program) -> bool:
        """Whether `become` can turn this master into one for `program` that is worth reusing.

        The blocks must keep their form, the weights must be near the first ones, and the master
        must not have grown too large.
        """
        triples = zip(program.blocks, self.program.blocks, self._first_weights, strict=True)
        for block, old, w in triples:
            # The solver's units were chosen for the first weights, and do not suit far ones.
            drift = 1 if block.w is old.w else np.maximum(block.w / w, w / block.w).max()
            if _form(block) != _form(old) or drift > _WARM_DRIFT:
                return False
        most_rows = _WARM_DRIFT * self._first_rows + _ROUND_ROWS
        return program.elastic == self.program.elastic and len(self.solver.sides) <= most_rows

    def become(self, program: Program, goal: Goal, plan: Plan) -> None:
        """Turns this master into one for `program` and `goal`, by changing the numbers that differ.

        The generated rows and the solver's basis are kept.
        """
        old, old_goal = self.program, self.goal
        self.program, self.goal, self.plan, self.rounds = program, goal, plan, 0
        self.blocked_in = None if self.blocked_in is None else 0
        same_weights, same_sides = True, program.budget == old.budget
        for index, (block, before) in enumerate(zip(program.blocks, old.blocks, strict=True)):
            if block is before:
                continue
            if index in self.samples:
                self.samples[index].update(tail_of(np, program, self.layout, index))
            same_weights &= same_numbers(block.w, before.w)
            same_offsets = same_numbers(block.conditions.b0, before.conditions.b0)
            same_sides &= same_offsets and index not in self.data.worst
        # Of the core's sides, only those of the norms' rows can depend on the weights.
        same_sides &= same_weights or not any(place.beta.size for place in self.layout.places)
        if not (same_weights and same_sides):
            core = self._core()
        if not same_sides:
            risks = [each.risk for each in self.samples.values()]
            self.solver.set_sides(np.arange(self.layout.height), _sides(core, risks))
        if not same_weights:
            self.solver.set_entries(core.weight_entries())
            self.solver.note_new_weights()
        pairs = (program.cost, old.cost), (program.lower, old.lower), (program.upper, old.upper)
        same_form = goal == old_goal and program.smoothing == old.smoothing
        if not (same_form and all(same_numbers(*pair) for pair in pairs)):
            self._set_goal()

    def _core(self) -> Core:
        blocks, worst = self.program.blocks, self.data.worst
        return Core(self.program, {j: own.floors(blocks[j]).values for j, own in worst.items()})

    def _seeded(self, index: int, tail: Tail) -> Seeded:
        """Chooses a block's reference pieces and first rows, and folds the references in."""
        block, products, far = tail.block, self.data.products[index], self.data.far[index]
        if (first := whole_seed(block, products)) is None:
            scan = scan_at(self.program, block, products, self.plan.guess)
            first = seed(scan._replace(hidden=far), self.plan.coverage)
        folded = pieces.fold(block, first.reference)
        return Seeded(tail, products, far, first, folded, pieces.folded_rows(np, tail, folded))

    def _disable_proxies(self, touched: np.ndarray | None) -> bool:
        return sum(each.disable_proxies(touched) for each in self.samples.values()) > 0

    def _set_goal(self) -> None:
        """Gives the solver the objective and the column bounds of the present program and goal."""
        program, weights, solver = self.program, self.goal.weights, self.solver
        linear, weight, ridge = objective(np, program, weights)
        terms = (weights * self.goal_units)[weights > 0]
        # A goal may add a second objective at a faint weight. The objective's unit is the geometric
        # mean of its largest and smallest terms, so that the solver resolves both.
        scale = np.sqrt(terms.max()) * np.sqrt(terms.min()) if len(terms) else 1.0
        if ridge:
            scale = max(scale, ridge * float(np.median(self.data.units.x)) ** 2)
        solver.set_bounds(solver_bounds(program, self.goal, solver.column_scales))
        if solver.takes_curvature:
            solver.set_objective(linear, scale, curvature(program, weight, ridge))
        else:
            solver.set_objective(self.epigraphs.priced(linear, weight, ridge), scale)


def _form(block: Block) -> tuple[bool, bool]:
    """What must stay the same for a master to be reused: whether slopes are absent, and θ > 0."""
    return block.slopes is None, bool(block.premium[0] > 0)


def _sides(core: Core, risks: list[Rows]) -> Float[np.ndarray, " height"]:
    """The sides of the layout's rows: the core's, with those of the risk rows filled in."""
    sides = core.sides.copy()
    for risk in risks:
        sides[risk.span.part] = risk.sides
    return sides
