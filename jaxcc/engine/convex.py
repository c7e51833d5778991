"""Solves one convex program for one objective: prepares it, generates rows, and reads the basis."""

import functools
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import X
from jaxcc.program import LEVELS, VIOLATION, Code, Goal, Program, scales_of
from jaxcc.program.statement import ridge
from jaxcc.settings import NOISE, Speed

from .generation import loop
from .generation.loop import WarmStart
from .generation.master import Data, data_of
from .generation.selection import WorkingSet
from .meter import Meter
from .noise import boxed_for_noise
from .preparation import Preparation
from .sensitivity.basis import read_basis
from .sensitivity.kkt import Basis
from .sensitivity.widening import in_full_layout
from .solvers import evidence
from .solvers.base import FAILURE, HELD, Answer
from .solvers.choice import Use

_STAND_IN_RIDGES: Speed[tuple[float, ...]] = (1e-2, 1e-4, 1e-6)
"""Larger smoothings, in units, that are tried in turn in place of a very faint one.

Clarabel cannot resolve a very faint smoothing, but a larger one often has the same active set.
"""


class Outcome(NamedTuple):
    """The checked result of a solve. If the program is unbounded, x is a feasible point.

    Attributes:
        unique: Whether x is known to be the only optimum.
        bound: The dual value, if it was asked for: no feasible x has a lower objective.
        prices: For each block, how much the objective falls for a unit more of each b0. These are
            the multipliers that go with `bound`.
        limit_prices: With `bound`: x's reduced costs, and the multipliers of `b_ub` and `b_eq`.
        sample_prices: For each block with slopes, each sample's multiplier.
        largest_margin: The largest absolute value of any y, which sets the rounding in the levels.
        goal: The objective that x minimises.
        goal_units: The typical sizes of the cost and of the levels.
    """

    code: Code
    x: X = np.zeros(0)
    levels: Float[np.ndarray, " 3"] = np.zeros(LEVELS)
    basis: Basis | None = None
    unique: bool = False
    bound: float = -np.inf
    prices: tuple[Float[np.ndarray, " M"], ...] = ()
    limit_prices: tuple[np.ndarray, ...] = ()
    sample_prices: tuple[Float[np.ndarray, " N"] | None, ...] = ()
    largest_margin: float = 0.0
    goal: Goal = Goal()
    goal_units: Float[np.ndarray, " 4"] = np.ones(1 + LEVELS)

    @property
    def ok(self) -> bool:
        return self.code == Code.SUCCESSFUL


class Wanted(NamedTuple):
    """Which results a solve should give beside x.

    Attributes:
        basis: The basis, which derivatives need. Finding it also refines an interior point.
        bound: A lower bound on the objective.
        derivatives: Whether the basis has to be in the layout of the whole program. Otherwise only
            its entries for x can be used.
    """

    basis: bool = False
    bound: bool = False
    derivatives: bool = True


class ConvexSolver:
    """Solves programs that have the same blocks and data, each warm from the one before.

    This solver does not branch: an integer variable is relaxed, unless its bounds fix it.
    """

    def __init__(self, program: Program, meter: Meter, repeated: bool):
        self.meter, self.prepare, self._repeated = meter, Preparation(program), repeated
        self._given, self._prepared = program, self.prepare(program)

    @functools.cached_property
    def working_set(self) -> WorkingSet:
        return WorkingSet(self._prepared)

    @functools.cached_property
    def start(self) -> WarmStart:
        return WarmStart(self._data(self._prepared), Use(self._repeated))

    @functools.cached_property
    def _quieter(self) -> "ConvexSolver | None":
        """A solver that also leaves out the noise on unbounded entries of x, if there is any."""
        if (boxed := boxed_for_noise(self._prepared, self.prepare.units)) is None:
            return None
        first = self._given._replace(lower=boxed.lower, upper=boxed.upper)
        return ConvexSolver(first, self.meter, self._repeated)

    def solve(self, given: Program, goal: Goal, wanted: Wanted, guess: X | None = None) -> Outcome:
        """Minimises `goal` over the program. A `guess` seeds a new master in place of the last."""
        if not wanted.bound and (quieter := self._quieter):
            outcome = quieter.solve(given, goal, wanted, guess)
            if outcome.ok and (quieter._given.within_bounds(outcome.x) == outcome.x).all():
                return outcome
        meter, started, program = self.meter, time.monotonic(), self.prepare(given)
        if not self.working_set.suits(program):
            self._use(WorkingSet(program), program)
        if guess is not None:
            self.start = self.start._replace(master=None, x=guess)
        for smoothing in self._ridges(program, goal) if wanted.basis else [program.smoothing]:
            answer, reading = self._generate(program._replace(smoothing=smoothing), goal), None
            master = self.start.master if answer.code == Code.SUCCESSFUL else None
            if not (master and wanted.basis):
                break
            reading = read_basis(master, answer.z, program.smoothing)
            # Polishing moves the point, which may then need other conditions.
            if reading and self._add_conditions(program, answer._replace(z=reading.basis.z)):
                return self.solve(given, goal, wanted)
            if reading:
                break
        meter.longest_solve = max(meter.longest_solve, time.monotonic() - started)
        if not master:
            bound = np.inf if answer.code == Code.INFEASIBLE else -np.inf
            return Outcome(answer.code, answer.z[: len(program.cost)], bound=bound)
        basis, layout = reading.basis if reading else None, master.layout
        z = basis.z if basis else answer.z
        if basis and wanted.derivatives:
            basis = in_full_layout(basis, program, self.working_set, self.prepare.units)
            if program.integer is not None:
                basis.status[np.flatnonzero(program.integer)] = HELD
        strict = not reading and bool(goal.violation) and master.is_strict
        bound, y, limit_prices = -np.inf, answer.multipliers, tuple[np.ndarray, ...]()
        if wanted.bound:
            bound, y = master.solver.dual(answer)
            reduced = evidence.prices(master.solver.program(), y, answer.z).reduced
            limit_prices = reduced[layout.x.part], y[layout.ub_rows.part], y[layout.eq_rows.part]
        prices = [y[place.y_rows.part] for place in layout.places]
        counts = [len(block.w) for block in program.blocks]
        return Outcome(
            code=answer.code,
            # Adding zero turns −0.0 into 0.0.
            x=program.within_bounds(z[layout.x.part]) + 0.0,
            levels=z[layout.levels.part],
            basis=basis and basis._replace(centres=self.prepare.centres),
            unique=reading.unique if reading else strict,
            bound=bound,
            prices=tuple(map(self.working_set.spread, range(len(counts)), prices, counts)),
            limit_prices=limit_prices,
            sample_prices=tuple(master.sample_prices(j, answer) for j in range(len(counts))),
            largest_margin=max(np.abs(z[place.y.part]).max() for place in layout.places),
            goal=goal,
            goal_units=master.goal_units,
        )

    def _data(self, program: Program) -> Data:
        units = self.working_set.restricted_units(self.prepare.units)
        return data_of(self.working_set.restricted(program), units)

    def _generate(self, program: Program, goal: Goal) -> Answer:
        """Runs row generation, and repeats it for as long as the answer needs more conditions."""
        while not self.meter.out_of_time:
            restricted = self.working_set.restricted(program)
            answer, self.start = loop.solve(self.start, restricted, goal, self.meter)
            has_point = answer.code not in (Code.INFEASIBLE, Code.FAILED)
            if not (has_point and self._add_conditions(program, answer)):
                return answer
        self.meter.fail()
        return FAILURE

    def _add_conditions(self, program: Program, answer: Answer) -> bool:
        """Adds the conditions that the answer might break. Returns whether there were any."""
        given = program, self.prepare.units, self.start.data.layout
        more = self.working_set.extended(*given, answer.z)
        if more is None and answer.code == Code.UNBOUNDED:
            more = self.working_set.extended(*given, answer.ray, ray=True)
        if more is not None:
            self._use(more, program)
        return more is not None

    def _use(self, working_set: WorkingSet, program: Program) -> None:
        self.working_set = working_set
        self.start = self.start._replace(data=self._data(program), master=None)

    def _ridges(self, program: Program, goal: Goal) -> list[float]:
        """The smoothings to try in turn: any stand-ins for a faint one, and then the program's own.

        `solve` stops at the first whose active set is also optimal at the program's own smoothing.
        """
        if not ridge(program, goal.weights):
            return [program.smoothing]
        units = self.prepare.units
        objective = units.cost
        if program.budget is not None:
            objective = scales_of(np, program, units).columns[program.layout.level(VIOLATION)]
        unit = objective / np.median(units.x) ** 2
        faint = program.smoothing < NOISE * unit
        stand_ins = [each * unit for each in _STAND_IN_RIDGES if faint]
        return [*(each for each in stand_ins if each > program.smoothing), program.smoothing]
