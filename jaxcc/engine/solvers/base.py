"""The base class of the solver adapters. It stores a program and checks each claim about it.

The program is kept in the user's units. The solver gets a scaled copy, whose numbers are about 1.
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
from .mixed_matrix import Products
from .rescaling import rescaled

_NOTHING = np.zeros(0)
_DOUBTS = {
    Code.SUCCESSFUL: "an optimum did not pass the check of its residuals and duality gap",
    Code.INFEASIBLE: "no Farkas certificate bore out a claim of infeasibility",
    Code.UNBOUNDED: "no ray bore out a claim of unboundedness",
    Code.FAILED: "the solver crawled or gave no answer",
}
"""The reason that is logged when a claim with each code is rejected."""


class Answer(NamedTuple):
    """The result of a solve. Until it is `checked`, it is only the solver's claim.

    If the program is unbounded, z is a ray. If it is infeasible, the multipliers are a Farkas
    certificate.
    """

    code: Code
    z: Float[np.ndarray, " columns"] = _NOTHING
    multipliers: Float[np.ndarray, " rows"] = _NOTHING
    checked: bool = False
    ray: Float[np.ndarray, " columns"] = _NOTHING
    """The ray of an unbounded program, once row generation has put a feasible point in z."""


FAILURE = Answer(Code.FAILED, checked=True)

AT_LOWER, FREE, AT_UPPER, HELD = -1, 0, 1, 2
"""The status of a column. A `HELD` column is not basic, although it is at neither bound."""


class ActiveSet(NamedTuple):
    """The rows and bounds that are active at the last solution, with their multipliers.

    Attributes:
        status: For each column, one of `AT_LOWER`, `FREE`, `AT_UPPER` and `HELD`.
        strict: Whether every active inequality and bound has a nonzero multiplier, so that the
            optimum is unique.
    """

    tight: Bool[np.ndarray, " rows"]
    multipliers: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " columns"]
    reduced_costs: Float[np.ndarray, " columns"]
    strict: bool


class Remedy(NamedTuple):
    """Other options with which to run a solver again, after its claim has failed the check.

    A `warm` remedy resumes from the rejected optimum in the same units. The others start afresh.
    """

    name: str
    options: dict[str, Any]
    warm: bool = False


def _exact(scales: np.ndarray | float) -> np.ndarray:
    """The nearest powers of two, by which numbers scale without rounding."""
    return np.exp2(np.rint(np.log2(scales)))


class Solver(abc.ABC):
    """A `ConeProgram` that is built and changed in steps, and a library that solves it.

    A subclass sets the attributes below to declare what its library can do.

    Attributes:
        resumes: Whether it starts from its last solution, so that a further round costs little.
        vertices: Whether its optima are vertices, which come with an exact basis.
        takes_curvature: Whether it accepts a quadratic objective.
        remedies: The options to try, in order, when a claim fails the check.
        iterate: What a solver of the same kind needs to start from this one's last solve, if
            anything. The two must have the same core.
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
        self.iterate: Any = None
        # `_tries` is the index of the next remedy. `_rescaled` says whether a failed check has ever
        # led to new units, after which optima are checked more strictly.
        self._tries, self._rescaled = 0, False

    @property
    def scales(self) -> Scales:
        return Scales(self.column_scales, self.row_scales, self.cost_scale)

    def program(self) -> ConeProgram:
        parts = self.sides, self.equal, self.bounds, self.cost, self.curvature, self.cones
        return ConeProgram(self._joined(), *parts)

    def scaled(self) -> ConeProgram:
        """The program in the solver's units. The cones are left out."""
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
        """Adds nonnegative columns without cost, in the units `scales`, and returns their indices.

        If `rows` and `values` are given, new column j has the entry `values[j]` in row `rows[j]`.
        """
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
        """Adds rows, in the units `scales`, and returns their indices.

        `entries` must be sorted by row, and must number the new rows from zero. Each row is at most
        its side, or equals it where `equal` is set.
        """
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
        """Writes `entries` into the matrix, replacing any old entries at the same positions."""
        if not len(entries.rows):
            return
        old, width = self._joined(), len(self.cost)
        touched = np.zeros(len(self.sides), bool)
        touched[entries.rows] = True
        kept = ~touched[old.rows]
        near = (~kept).nonzero()[0]
        # Each position gets one integer key, so that a binary search finds the replaced entries.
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
        """Sets the costs of the first n columns, the cost's unit `scale`, and the Hessian."""
        self.cost_scale, self.cost[: len(cost)] = float(_exact(scale)), cost
        self.curvature = curvature
        self._follow_cost(np.arange(len(cost)))

    def solve(self) -> Answer:
        """Solves the program, retrying until a claim passes the check or no remedy is left."""
        answer = self.propose()
        while not answer.checked:
            answer = self.confirm(answer)
        return answer

    def propose(self, rough: bool = False) -> Answer:
        """The solver's unchecked claim. If `rough`, it may stop at a few digits to save time."""
        return self._claim(None, rough)

    def confirm(self, claim: Answer) -> Answer:
        """Checks `claim`, and solves again with the next remedy if the check fails.

        A claim that passes comes back as `checked`, with the same z unless that needed a repair.
        Otherwise the result is the next remedy's unchecked claim, or `FAILURE` if no remedy or no
        time is left.
        """
        # If infeasibility is claimed without a certificate, the adapter has to find one.
        bare = claim.code == Code.INFEASIBLE and not len(claim.multipliers)
        candidates = map(self._unscaled, self._farkas()) if bare else [claim]
        doubt = _DOUBTS[claim.code]
        for claim in candidates:
            if answer := self._checked(claim):
                self._tries = 0
                return answer
        remedies, near = self.remedies, claim.code == Code.SUCCESSFUL
        # A warm remedy resumes from a claimed optimum, so it is skipped after any other claim.
        while self._tries < len(remedies) and remedies[self._tries].warm and not near:
            self._tries += 1
        if self.meter.out_of_time or self._tries == len(remedies):
            self._tries = 0
            self.meter.fail(doubt)
            return FAILURE
        remedy = remedies[self._tries]
        self._tries += 1
        # New units are fitted to the point and multipliers that the solver reached. If it reached
        # none, as after a timeout, the first cold remedy keeps the old units.
        cold_before = any(not each.warm for each in remedies[: self._tries - 1])
        reached = len(claim.z) + len(claim.multipliers) > 0
        if rescaling := not remedy.warm and (cold_before or reached):
            self.rescale(rescaled(self.program(), *claim[:3], self.scales, self.vertices))
            self._rescaled = True
        self.meter.retry("rescaled, " * rescaling + remedy.name, doubt)
        return self._claim(remedy, False)

    def lower_bound(self, answer: Answer) -> float:
        """The lower bound on the cost that a checked answer proves. It is +∞ if infeasible."""
        if answer.code == Code.SUCCESSFUL:
            return self.dual(answer).value
        return np.inf if answer.code == Code.INFEASIBLE else -np.inf

    def dual(self, optimum: Answer) -> evidence.Dual:
        """The lower bound that the multipliers of `optimum` prove, with those multipliers."""
        program = self.program().without_constants()
        return evidence.dual(program, optimum.z, optimum.multipliers, self.scales)

    def rescale(self, scales: Scales) -> None:
        self.column_scales, self.row_scales = _exact(scales.columns), _exact(scales.rows)
        self.cost_scale = float(_exact(scales.cost))
        self._follow_scales()

    def active_set(self) -> ActiveSet:
        """The active set of the last solution, with its multipliers in the user's units."""
        scaled = self._active_set()
        multipliers = scaled.multipliers * self.cost_scale / self.row_scales
        reduced_costs = scaled.reduced_costs * self.cost_scale / self.column_scales
        return scaled._replace(multipliers=multipliers, reduced_costs=reduced_costs)

    def _claim(self, remedy: Remedy | None, rough: bool) -> Answer:
        if self.meter.out_of_time:
            return Answer(Code.FAILED)
        return self._unscaled(self._solve(remedy, rough))

    def _checked(self, claim: Answer) -> Answer | None:
        """`claim` as a checked answer, repaired if need be, or None if it fails the check."""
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
        found = evidence.optimum(program, *claim[1:3], scales, self._rescaled, self.vertices)
        self.meter.work += 2 * WORK_OF_A_PROOF * (found.z is not claim.z)
        # A vertex of a linear program should be exactly complementary. That is required until
        # `TRIES` remedies have been used, and after that a small duality gap is enough.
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

    def add_products(self, products: Products, factors: Float[np.ndarray, " rows"]) -> None:
        """Adds dense terms, times `factors`, to some rows. Only `Dense` can do that.

        They are kept in float32 and are no part of `program`, so no claim can then be checked.
        """
        raise NotImplementedError

    def note_new_weights(self) -> None:
        """Hints that the conditions' weights `w` have changed since the last solve."""

    def cut(self, z: Float[np.ndarray, " columns"], rough: bool = False) -> bool:
        """Adds a tangent row for each cone that z violates, and says whether there were any.

        Only a solver that approximates cones by tangents overrides this.
        """
        return False

    @abc.abstractmethod
    def tight_rows(self) -> Bool[np.ndarray, " rows"]: ...

    @abc.abstractmethod
    def _solve(self, remedy: Remedy | None, rough: bool) -> Answer:
        """A claim in the solver's units. It may leave a Farkas certificate to `_farkas`."""

    @abc.abstractmethod
    def _active_set(self) -> ActiveSet: ...

    def _farkas(self) -> Iterator[Answer]:
        """Yields candidates for a Farkas certificate, those that are quickest to get first."""
        yield Answer(Code.FAILED)

    # A solver that keeps its own copy of the program follows the changes in these.

    # Each method below is called after the stored program has changed. An adapter whose library
    # keeps its own copy of the program overrides them to update that copy.
    def _follow_columns(self, columns: np.ndarray, entries: Entries | None) -> None: ...

    def _follow_rows(self, rows: np.ndarray, entries: Entries) -> None: ...

    def _follow_entries(self, entries: Entries) -> None: ...

    def _follow_sides(self, rows: np.ndarray) -> None: ...

    def _follow_bounds(self, columns: np.ndarray) -> None: ...

    def _follow_cost(self, columns: np.ndarray) -> None: ...

    def _follow_scales(self) -> None: ...
