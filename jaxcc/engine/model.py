"""A growing program as a solver sees it. The engine works in the user's units, the solver in 1s."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .program import Code
from .scaling import Entries


class Answer(NamedTuple):
    """A solver's point or, if the program is unbounded, its ray."""

    code: Code
    z: Float[np.ndarray, " columns"] = np.zeros(0)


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


class Model(abc.ABC):
    """Minimise cost·z + curvature/2·‖x‖² over bounds on z and rows that are ≤ or = their sides."""

    def __init__(self) -> None:
        self.column_scales, self.row_scales = np.zeros(0), np.zeros(0)
        self.cost_scale = 1.0
        self.work = 0.0
        """What the last solve took, in the units of `Meter`."""
        # In the solver's units:
        self.bounds, self.cost = np.zeros((2, 0)), np.zeros(0)
        self.sides, self.equal = np.zeros(0), np.zeros(0, bool)
        self.curvature = np.zeros(0)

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
        self.column_scales = np.concatenate([self.column_scales, scales])
        self.bounds = np.concatenate([self.bounds, bounds], axis=1)
        self.cost = np.concatenate([self.cost, bounds[0]])
        entries = None
        if rows is not None and values is not None:
            entries = self._scaled(Entries(rows, added, values))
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
        self.row_scales = np.concatenate([self.row_scales, scales])
        self.sides = np.concatenate([self.sides, sides / scales])
        equal = np.zeros(len(sides), bool) if equal is None else equal
        self.equal = np.concatenate([self.equal, equal])
        used = entries.values != 0
        kept = Entries(entries.rows[used] + start, entries.columns[used], entries.values[used])
        added = np.arange(start, len(self.sides))
        self._add_rows(added, self._scaled(kept))
        return added

    def set_entries(self, entries: Entries) -> None:
        if len(entries.rows):
            self._set_entries(self._scaled(entries))

    def set_sides(
        self, rows: Int[np.ndarray, " n"], sides: Float[np.ndarray, " n"] | float
    ) -> None:
        scaled = sides / self.row_scales[rows]
        changed = rows[scaled != self.sides[rows]]
        self.sides[rows] = scaled
        if len(changed):
            self._set_sides(changed)

    def set_bounds(self, bounds: Float[np.ndarray, "2 n"]) -> None:
        """Sets the bounds of the first n columns."""
        count = bounds.shape[1]
        self.bounds[:, :count] = bounds / self.column_scales[:count]
        self._set_bounds(np.arange(count))

    def set_objective(
        self, cost: Float[np.ndarray, " n"], scale: float, curvature: float = 0, length: int = 0
    ) -> None:
        """Sets the costs of the first n columns, and the curvature of the first `length`."""
        self.cost_scale = scale
        self.cost[: len(cost)] = cost * self.column_scales[: len(cost)] / scale
        self.curvature = curvature * self.column_scales[:length] ** 2 / scale
        self._set_cost(np.arange(len(cost)))

    def solve(self, rough: bool = False) -> Answer:
        """Solves the program, to a few digits only if `rough` and if that is quicker."""
        answer = self._solve(rough)
        return Answer(answer.code, answer.z * self.column_scales) if len(answer.z) else answer

    def multipliers(self) -> Float[np.ndarray, " rows"]:
        return self._multipliers() * self.cost_scale / self.row_scales

    def activity(self) -> Activity:
        scaled = self._activity()
        return scaled._replace(
            multipliers=scaled.multipliers * self.cost_scale / self.row_scales,
            reduced_costs=scaled.reduced_costs * self.cost_scale / self.column_scales,
        )

    def _scaled(self, entries: Entries) -> Entries:
        rows, columns, values = entries
        return Entries(rows, columns, values * self.column_scales[columns] / self.row_scales[rows])

    @abc.abstractmethod
    def tight_rows(self) -> Bool[np.ndarray, " rows"]: ...

    @abc.abstractmethod
    def _add_columns(self, columns: np.ndarray, entries: Entries | None) -> None: ...

    @abc.abstractmethod
    def _add_rows(self, rows: np.ndarray, entries: Entries) -> None: ...

    @abc.abstractmethod
    def _set_entries(self, entries: Entries) -> None: ...

    @abc.abstractmethod
    def _set_sides(self, rows: np.ndarray) -> None: ...

    @abc.abstractmethod
    def _set_bounds(self, columns: np.ndarray) -> None: ...

    @abc.abstractmethod
    def _set_cost(self, columns: np.ndarray) -> None: ...

    @abc.abstractmethod
    def _solve(self, rough: bool) -> Answer: ...

    @abc.abstractmethod
    def _multipliers(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _activity(self) -> Activity: ...
