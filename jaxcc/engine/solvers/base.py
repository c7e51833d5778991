"""What every solver adapter has: a program that grows, and the check of each claim about it.

The program is kept in the user's units. The solver sees it in units in which all is about 1.
"""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.meter import WORK_OF_A_PROOF, Meter
from jaxcc.numerics import Indices
from jaxcc.program import NO_ENTRIES, Code, Entries, Scales, join
from jaxcc.settings import TRIES

from . import evidence
from .cones import NO_CONES, Cone, Cones
from .evidence import ConeProgram
from .rescaling import rescaled

_NOTHING = np.zeros(0)
_DOUBTS = {
    Code.SUCCESSFUL: "an optimum did not pass the check of its residuals and duality gap",
    Code.INFEASIBLE: "no Farkas certificate bore out a claim of infeasibility",
    Code.UNBOUNDED: "no ray bore out a claim of unboundedness",
    Code.FAILED: "the solver crawled or gave no answer",
}


class Answer(NamedTuple):
    """z is a ray if the program is unbounded, and the multipliers are a Farkas certificate if it
    is infeasible. Until it is `checked`, an answer is only the solver's claim."""

    code: Code
    z: Float[np.ndarray, " columns"] = _NOTHING
    multipliers: Float[np.ndarray, " rows"] = _NOTHING
    checked: bool = False
    ray: Float[np.ndarray, " columns"] = _NOTHING
    """Where z has been replaced by a point to start from."""


FAILURE = Answer(Code.FAILED, checked=True)

AT_LOWER, FREE, AT_UPPER, HELD = -1, 0, 1, 2
"""The status of a column. One that is `HELD` stays where it is, though no bound keeps it there."""


class ActiveSet(NamedTuple):
    """What holds the last solution in place. It is `strict` if no other point can be as good."""

    tight: Bool[np.ndarray, " rows"]
    multipliers: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " columns"]
    reduced_costs: Float[np.ndarray, " columns"]
    strict: bool


class Remedy(NamedTuple):
    """Another way to run a solver. A `warm` one goes on from a near optimum, in the same units."""

    name: str
    options: dict[str, Any]
    warm: bool = False


def _exact(scales: np.ndarray | float) -> np.ndarray:
    """The nearest powers of two, by which numbers scale without rounding."""
    return np.exp2(np.rint(np.log2(scales)))


class Solver(abc.ABC):
    """A `ConeProgram` that is built and changed in steps. A subclass declares what it can do.

    Attributes:
        resumes: It goes on from its last solution, so that a further round costs little.
        vertices: Its optima are vertices, with an exact basis of the rows that it has.
        takes_curvature: It takes a quadratic objective as it is.
        remedies: What to try, in order, when its claim does not stand.
    """

    resumes: ClassVar[bool]
    vertices: ClassVar[bool]
    takes_curvature: ClassVar[bool]
    remedies: ClassVar[tuple[Remedy, ...]]

    def __init__(self, meter: Meter, cones: Cones = NO_CONES):
        self.meter, self.cones = meter, cones
        self.column_scales, self.row_scales, self.cost_scale = np.zeros(0), np.zeros(0), 1.0
        self.bounds, self.cost, self.curvature = np.zeros((2, 0)), np.zeros(0), NO_ENTRIES
        self.sides, self.equal = np.zeros(0), np.zeros(0, bool)
        self._matrix = [NO_ENTRIES]
        self._tries, self._rescaled = 0, False

    @property
    def scales(self) -> Scales:
        return Scales(self.column_scales, self.row_scales, self.cost_scale)

    def program(self) -> ConeProgram:
        parts = self.sides, self.equal, self.bounds, self.cost, self.curvature, self.cones
        return ConeProgram(self._joined(), *parts)

    def scaled(self) -> ConeProgram:
        """The program in the solver's units, but for the cones."""
        columns, rows, cost = self.scales
        polyhedron = self.sides / rows, self.equal, self.bounds / columns
        left, right, bends = self.curvature
        curvature = Entries(left, right, bends * columns[left] * columns[right] / cost)
        objective = self.cost * columns / cost, curvature
        return ConeProgram(self._scaled(self._joined()), *polyhedron, *objective, NO_CONES)

    def add_columns(
        self,
        scales: Float[np.ndarray, " n"],
        rows: Indices | None = None,
        values: Float[np.ndarray, " n"] | None = None,
    ) -> Indices:
        """Adds nonnegative columns without cost, each with one entry if `rows` is given."""
        added = np.arange(len(self.cost), len(self.cost) + len(scales))
        bounds = np.zeros((2, len(scales)))
        bounds[1] = np.inf
        self.column_scales = np.concatenate([self.column_scales, _exact(scales)])
        self.bounds = np.concatenate([self.bounds, bounds], axis=1)
        self.cost = np.concatenate([self.cost, bounds[0]])
        entries = None
        if rows is not None and values is not None:
            self._matrix.append(entries := Entries(rows, added, values))
        self._follow_columns(added, entries)
        return added

    def add_rows(
        self,
        entries: Entries,
        sides: Float[np.ndarray, " n"],
        scales: Float[np.ndarray, " n"],
        equal: Bool[np.ndarray, " n"] | None = None,
    ) -> Indices:
        """Adds rows. Those of `entries` count from zero, and are in order."""
        start = len(self.sides)
        self.row_scales = np.concatenate([self.row_scales, _exact(scales)])
        self.sides = np.concatenate([self.sides, sides])
        equal = np.zeros(len(sides), bool) if equal is None else equal
        self.equal = np.concatenate([self.equal, equal])
        kept = entries.take(entries.values != 0).shifted(start)
        added = np.arange(start, len(self.sides))
        self._matrix.append(kept)
        self._follow_rows(added, kept)
        return added

    def add_cone(self, cone: Cone) -> None:
        self.cones = Cones([*self.cones.each, cone])

    def set_entries(self, entries: Entries) -> None:
        if not len(entries.rows):
            return
        old, width = self._joined(), len(self.cost)
        touched = np.zeros(len(self.sides), bool)
        touched[entries.rows] = True
        kept = ~touched[old.rows]
        near = (~kept).nonzero()[0]
        keys = np.sort(entries.rows * width + entries.columns)
        old_keys = old.rows[near] * width + old.columns[near]
        kept[near] = keys[keys[:-1].searchsorted(old_keys)] != old_keys
        self._matrix = [old.take(kept), entries.take(entries.values != 0)]
        self._follow_entries(entries)

    def set_sides(self, rows: Indices, sides: Float[np.ndarray, " n"] | float) -> None:
        changed = rows[sides != self.sides[rows]]
        self.sides[rows] = sides
        if len(changed):
            self._follow_sides(changed)

    def set_bounds(self, bounds: Float[np.ndarray, "2 n"], columns: Indices | None = None) -> None:
        """Sets the bounds of `columns`, or else of the first n."""
        columns = np.arange(bounds.shape[1]) if columns is None else columns
        self.bounds[:, columns] = bounds
        self._follow_bounds(columns)

    def set_objective(
        self, cost: Float[np.ndarray, " n"], scale: float, curvature: Entries = NO_ENTRIES
    ) -> None:
        """Sets the costs of the first n columns, and the symmetric matrix of the curvature."""
        self.cost_scale, self.cost[: len(cost)] = float(_exact(scale)), cost
        self.curvature = curvature
        self._follow_cost(np.arange(len(cost)))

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
        bare = claim.code == Code.INFEASIBLE and not len(claim.multipliers)
        candidates = map(self._unscaled, self._farkas()) if bare else [claim]
        for claim in candidates:
            if answer := self._checked(claim):
                self._tries = 0
                return answer
        remedies, near = self.remedies, claim.code == Code.SUCCESSFUL
        while self._tries < len(remedies) and remedies[self._tries].warm and not near:
            self._tries += 1
        if self.meter.out_of_time or self._tries == len(remedies):
            self._tries = 0
            self.meter.fail(_DOUBTS[claim.code])
            return FAILURE
        remedy = remedies[self._tries]
        self._tries += 1
        # A first try that only crawled leaves nothing to rescale by.
        cold_before = any(not each.warm for each in remedies[: self._tries - 1])
        reached = len(claim.z) + len(claim.multipliers) > 0
        if rescaling := not remedy.warm and (cold_before or reached):
            self.rescale(rescaled(self.program(), *claim[:3], self.scales, self.vertices))
            self._rescaled = True
        self.meter.retry("rescaled, " * rescaling + remedy.name, _DOUBTS[claim.code])
        return self._claim(remedy, False)

    def lower_bound(self, answer: Answer) -> float:
        """What a checked answer proves of the least cost."""
        if answer.code == Code.SUCCESSFUL:
            return self.dual(answer).value
        return np.inf if answer.code == Code.INFEASIBLE else -np.inf

    def dual(self, optimum: Answer) -> evidence.Dual:
        program = self.program().without_constants()
        return evidence.dual(program, optimum.z, optimum.multipliers, self.scales)

    def rescale(self, scales: Scales) -> None:
        self.column_scales, self.row_scales = _exact(scales.columns), _exact(scales.rows)
        self.cost_scale = float(_exact(scales.cost))
        self._follow_scales()

    def active_set(self) -> ActiveSet:
        scaled = self._active_set()
        multipliers = scaled.multipliers * self.cost_scale / self.row_scales
        reduced_costs = scaled.reduced_costs * self.cost_scale / self.column_scales
        return scaled._replace(multipliers=multipliers, reduced_costs=reduced_costs)

    def _claim(self, remedy: Remedy | None, rough: bool) -> Answer:
        if self.meter.out_of_time:
            return Answer(Code.FAILED)
        return self._unscaled(self._solve(remedy, rough))

    def _checked(self, claim: Answer) -> Answer | None:
        finite = np.isfinite(claim.z).all() and np.isfinite(claim.multipliers).all()
        if claim.code == Code.FAILED or not finite:
            return None
        program, scales = self.program(), self.scales
        if claim.code == Code.INFEASIBLE:
            proved = evidence.is_infeasible(program, claim.multipliers, scales)
            return claim._replace(checked=True) if proved else None
        if claim.code == Code.UNBOUNDED:
            ray = evidence.ray(program, claim.z, scales)
            return None if ray is None else Answer(claim.code, ray, checked=True)
        found = evidence.optimum(program, claim.z, claim.multipliers, scales, self._rescaled)
        self.meter.work += 2 * WORK_OF_A_PROOF * (found.z is not claim.z)
        exacting = self.vertices and not len(self.cones) and self._tries < TRIES
        if not found.proved or (exacting and not found.complementary):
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
        code, z, y = claim[:3]
        y = y * self.cost_scale / self.row_scales if len(y) else y
        return Answer(code, z * self.column_scales if len(z) else z, y)

    def start_from(self, columns: Indices, rows: Indices) -> None:
        """Hints that the free `columns` are defined by the equalities `rows`."""

    def note_new_weights(self) -> None:
        """Hints that `w` has changed since the last solve."""

    def cut(self, z: Float[np.ndarray, " columns"], rough: bool = False) -> bool:
        """Adds rows for the cones that z lies outside, if it needs any. Says whether it did."""
        return False

    @abc.abstractmethod
    def tight_rows(self) -> Bool[np.ndarray, " rows"]: ...

    @abc.abstractmethod
    def _solve(self, remedy: Remedy | None, rough: bool) -> Answer:
        """A claim in the solver's units. It may leave a Farkas certificate to `_farkas`."""

    @abc.abstractmethod
    def _active_set(self) -> ActiveSet: ...

    def _farkas(self) -> Iterator[Answer]:
        """Candidates for a Farkas certificate, the cheapest first."""
        yield Answer(Code.FAILED)

    # A solver that keeps its own copy of the program follows the changes in these.

    def _follow_columns(self, columns: np.ndarray, entries: Entries | None) -> None: ...

    def _follow_rows(self, rows: np.ndarray, entries: Entries) -> None: ...

    def _follow_entries(self, entries: Entries) -> None: ...

    def _follow_sides(self, rows: np.ndarray) -> None: ...

    def _follow_bounds(self, columns: np.ndarray) -> None: ...

    def _follow_cost(self, columns: np.ndarray) -> None: ...

    def _follow_scales(self) -> None: ...
