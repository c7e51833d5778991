"""A growing program and its solver, whose claims are checked here before anything uses them.

The program is kept in the user's units. The solver sees it in units in which all is about 1.
"""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation.cones import NO_CONES, Cones
from jaxcc.engine.formulation.program import Code
from jaxcc.engine.formulation.units import Entries, Scales, join
from jaxcc.engine.meter import Meter

from . import evidence
from .evidence import Statement
from .rescaling import rescaled

_NOTHING = np.zeros(0)
_FASTIDIOUS_TRIES = 4
"""For this many tries, a solver that can be exactly complementary has to be."""
_DOUBTS = {
    Code.SUCCESSFUL: "an optimum did not pass the check of its residuals and duality gap",
    Code.INFEASIBLE: "no Farkas certificate bore out a claim of infeasibility",
    Code.UNBOUNDED: "no ray bore out a claim of unboundedness",
    Code.FAILED: "the solver crawled or gave no answer",
}


class Answer(NamedTuple):
    """A point and its multipliers. z is a ray if the program is unbounded, and y is a Farkas
    certificate if it is infeasible. Until it is `checked`, an answer is only the solver's claim."""

    code: Code
    z: Float[np.ndarray, " columns"] = _NOTHING
    y: Float[np.ndarray, " rows"] = _NOTHING
    checked: bool = False


class Activity(NamedTuple):
    """What holds the last solution in place.

    Attributes:
        sides: −1 for a column at its lower bound, 1 at its upper one, `HELD` for one that stays
            where it is for no reason, and 0 for the free ones.
        strict: No other point is as good. False if that is not known.
    """

    tight: Bool[np.ndarray, " rows"]
    multipliers: Float[np.ndarray, " rows"]
    sides: Int[np.ndarray, " columns"]
    reduced_costs: Float[np.ndarray, " columns"]
    strict: bool


HELD = 2


def _exact(scales: np.ndarray | float) -> np.ndarray:
    """The nearest powers of two, by which numbers scale without rounding."""
    return np.exp2(np.rint(np.log2(scales)))


class Model(abc.ABC):
    """A `Statement` that is built and changed in steps."""

    remedies: ClassVar[tuple[str, ...]]
    """The names of the solver's other ways to run, in the order in which they are tried."""
    refines: ClassVar[bool]
    """Whether the first of them only goes on from a near optimum, in the same units."""
    pivots: ClassVar[bool]
    """Whether the solver's optima are vertices, with every multiplier zero or its row tight."""

    def __init__(self, meter: Meter, cones: Cones = NO_CONES):
        self.meter, self.cones = meter, cones
        self.column_scales, self.row_scales, self.cost_scale = np.zeros(0), np.zeros(0), 1.0
        self.bounds, self.cost, self.curvature = np.zeros((2, 0)), np.zeros(0), np.zeros(0)
        self.sides, self.equal = np.zeros(0), np.zeros(0, bool)
        self._matrix = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._tries, self._rescaled = 0, False

    @property
    def scales(self) -> Scales:
        return Scales(self.column_scales, self.row_scales, self.cost_scale)

    def statement(self) -> Statement:
        parts = self.sides, self.equal, self.bounds, self.cost, self.curvature, self.cones
        return Statement(self._joined(), *parts)

    def scaled(self) -> Statement:
        """The program in the solver's units, but for the cones."""
        columns, rows, cost = self.scales
        return Statement(
            self._scaled(self._joined()),
            self.sides / rows,
            self.equal,
            self.bounds / columns,
            self.cost * columns / cost,
            self.curvature * columns**2 / cost,
            NO_CONES,
        )

    def add_columns(
        self,
        scales: Float[np.ndarray, " n"],
        rows: Int[np.ndarray, " n"] | None = None,
        values: Float[np.ndarray, " n"] | None = None,
    ) -> Int[np.ndarray, " n"]:
        """Adds nonnegative columns without cost, each with one entry if `rows` is given."""
        added = np.arange(len(self.cost), len(self.cost) + len(scales))
        bounds = np.zeros((2, len(scales)))
        bounds[1] = np.inf
        self.column_scales = np.concatenate([self.column_scales, _exact(scales)])
        self.bounds = np.concatenate([self.bounds, bounds], axis=1)
        self.cost = np.concatenate([self.cost, bounds[0]])
        self.curvature = np.concatenate([self.curvature, bounds[0]])
        entries = None
        if rows is not None and values is not None:
            self._matrix.append(entries := Entries(rows, added, values))
        self._add_columns(added, entries)
        return added

    def add_rows(
        self,
        entries: Entries,
        sides: Float[np.ndarray, " n"],
        scales: Float[np.ndarray, " n"],
        equal: Bool[np.ndarray, " n"] | None = None,
    ) -> Int[np.ndarray, " n"]:
        """Adds rows. Those of `entries` count from zero, and are in order."""
        start = len(self.sides)
        self.row_scales = np.concatenate([self.row_scales, _exact(scales)])
        self.sides = np.concatenate([self.sides, sides])
        equal = np.zeros(len(sides), bool) if equal is None else equal
        self.equal = np.concatenate([self.equal, equal])
        used = entries.values != 0
        kept = Entries(entries.rows[used] + start, entries.columns[used], entries.values[used])
        added = np.arange(start, len(self.sides))
        self._matrix.append(kept)
        self._add_rows(added, kept)
        return added

    def set_entries(self, entries: Entries) -> None:
        if not len(entries.rows):
            return
        old, width = self._joined(), len(self.cost)
        touched = np.zeros(len(self.sides), bool)
        touched[entries.rows] = True
        kept, near = np.ones(len(old.rows), bool), np.flatnonzero(touched[old.rows])
        keys = np.sort(entries.rows * width + entries.columns)
        old_keys = old.rows[near] * width + old.columns[near]
        kept[near] = keys[np.searchsorted(keys[:-1], old_keys)] != old_keys
        self._matrix = [old.take(kept), entries.take(entries.values != 0)]
        self._set_entries(entries)

    def set_sides(
        self, rows: Int[np.ndarray, " n"], sides: Float[np.ndarray, " n"] | float
    ) -> None:
        changed = rows[sides != self.sides[rows]]
        self.sides[rows] = sides
        if len(changed):
            self._set_sides(changed)

    def set_bounds(
        self, bounds: Float[np.ndarray, "2 n"], columns: Int[np.ndarray, " n"] | None = None
    ) -> None:
        """Sets the bounds of `columns`, or else of the first n."""
        columns = np.arange(bounds.shape[1]) if columns is None else columns
        self.bounds[:, columns] = bounds
        self._set_bounds(columns)

    def set_objective(
        self, cost: Float[np.ndarray, " n"], scale: float, curvature: float = 0, length: int = 0
    ) -> None:
        """Sets the costs of the first n columns, and the curvature of the first `length`."""
        self.cost_scale, self.cost[: len(cost)] = float(_exact(scale)), cost
        self.curvature[:length], self.curvature[length:] = curvature, 0
        self._set_cost(np.arange(len(cost)))

    def solve(self) -> Answer:
        """The program's checked answer."""
        answer = self.propose()
        while not answer.checked:
            answer = self.confirm(answer)
        return answer

    def propose(self, rough: bool = False) -> Answer:
        """The solver's claim, to a few digits only if `rough` and if that is quicker."""
        return self._claim(None, rough)

    def confirm(self, claim: Answer) -> Answer:
        """`claim` as a checked answer, with the same z if that needed no repair.

        If its evidence fails, the program is rescaled by what was reached, and this is the claim
        of the next remedy. After the last one it is a checked failure.
        """
        if claim.code == Code.INFEASIBLE and not len(claim.y):
            claim = self._unscaled(self._farkas())
        if answer := self._checked(claim):
            self._tries = 0
            return answer
        if self.meter.out_of_time() or self._tries == len(self.remedies):
            self._tries = 0
            self.meter.fail(_DOUBTS[claim.code])
            return Answer(Code.FAILED, checked=True)
        refining = self.refines and not self._tries
        if refining and claim.code != Code.SUCCESSFUL:
            refining, self._tries = False, 1
        name = remedy = self.remedies[self._tries]
        if not refining and (len(claim.z) or len(claim.y) or self._tries > self.refines):
            self.rescale(rescaled(self.statement(), *claim[:3], self.scales, self.pivots))
            name, self._rescaled = f"rescaled, {remedy}", True
        self._tries += 1
        self.meter.retry(name, _DOUBTS[claim.code])
        return self._claim(remedy, False)

    def lower_bound(self, answer: Answer) -> float:
        """What a checked answer proves of the least cost, in a program without curvature."""
        if answer.code == Code.SUCCESSFUL:
            return evidence.lower_bound(
                self.statement().without_constants(), answer.z, answer.y, self.scales
            )
        return np.inf if answer.code == Code.INFEASIBLE else -np.inf

    def rescale(self, scales: Scales) -> None:
        self.column_scales, self.row_scales = _exact(scales.columns), _exact(scales.rows)
        self.cost_scale = float(_exact(scales.cost))
        self._reload()

    def activity(self) -> Activity:
        scaled = self._activity()
        return scaled._replace(
            multipliers=scaled.multipliers * self.cost_scale / self.row_scales,
            reduced_costs=scaled.reduced_costs * self.cost_scale / self.column_scales,
        )

    def _claim(self, remedy: str | None, rough: bool) -> Answer:
        if self.meter.out_of_time():
            return Answer(Code.FAILED)
        return self._unscaled(self._solve(remedy, rough))

    def _checked(self, claim: Answer) -> Answer | None:
        if claim.code == Code.FAILED or not (
            np.isfinite(claim.z).all() and np.isfinite(claim.y).all()
        ):
            return None
        program, scales = self.statement(), self.scales
        if claim.code == Code.INFEASIBLE:
            proved = evidence.is_infeasible(program, claim.y, scales)
            return claim._replace(checked=True) if proved else None
        if claim.code == Code.UNBOUNDED:
            ray = evidence.ray(program, claim.z, scales)
            return None if ray is None else Answer(claim.code, ray, checked=True)
        found = evidence.optimum(program, claim.z, claim.y, scales, self._rescaled)
        fastidious = self.pivots and not len(self.cones) and self._tries < _FASTIDIOUS_TRIES
        if not found.proved or (fastidious and not found.complementary):
            return None
        self.meter.accept(found.primal_residual, found.dual_residual, found.gap)
        return Answer(claim.code, found.z, found.y, checked=True)

    def _joined(self) -> Entries:
        if len(self._matrix) > 1:
            self._matrix = [join(self._matrix)]
        return self._matrix[0]

    def _scaled(self, entries: Entries) -> Entries:
        rows, columns, values = entries
        return Entries(rows, columns, values * self.column_scales[columns] / self.row_scales[rows])

    def _unscaled(self, claim: Answer) -> Answer:
        code, z, y, _ = claim
        y = y * self.cost_scale / self.row_scales if len(y) else y
        return Answer(code, z * self.column_scales if len(z) else z, y)

    @abc.abstractmethod
    def tight_rows(self) -> Bool[np.ndarray, " rows"]: ...

    @abc.abstractmethod
    def _solve(self, remedy: str | None, rough: bool) -> Answer:
        """A claim in the solver's units. It may leave a Farkas certificate to `_farkas`."""

    @abc.abstractmethod
    def _activity(self) -> Activity: ...

    def _farkas(self) -> Answer:
        return Answer(Code.FAILED)

    # A solver that keeps its own copy of the program follows the changes in these.

    def _add_columns(self, columns: np.ndarray, entries: Entries | None) -> None:
        return

    def _add_rows(self, rows: np.ndarray, entries: Entries) -> None:
        return

    def _set_entries(self, entries: Entries) -> None:
        return

    def _set_sides(self, rows: np.ndarray) -> None:
        return

    def _set_bounds(self, columns: np.ndarray) -> None:
        return

    def _set_cost(self, columns: np.ndarray) -> None:
        return

    def _reload(self) -> None:
        return
