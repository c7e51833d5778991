"""Cone and quadratic programs on Clarabel, which starts afresh each time."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse
from jaxtyping import Bool

from .._tail import norms
from .._threads import out_of_turn
from .frame import Cone
from .model import Activity, Answer, Model
from .program import Code
from .scaling import Entries, join

_Status = clarabel.SolverStatus
_CODES = {
    str(_Status.Solved): Code.SUCCESSFUL,
    str(_Status.AlmostSolved): Code.SUCCESSFUL,
    str(_Status.PrimalInfeasible): Code.INFEASIBLE,
    str(_Status.AlmostPrimalInfeasible): Code.INFEASIBLE,
    str(_Status.DualInfeasible): Code.UNBOUNDED,
    str(_Status.AlmostDualInfeasible): Code.UNBOUNDED,
}
_TRIES: tuple[dict[str, Any], ...] = (
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
    {"max_step_fraction": 0.7, "static_regularization_constant": 1e-10, "max_iter": 400},
)
_FAR = 1e7
"""Bounds and sides beyond this stall the method, so they are left out until they are broken."""


class Interior(Model):
    def __init__(self, cones: list[Cone]):
        super().__init__()
        self.cones = cones
        self.parts: list[Entries] = []
        self.replaced = False
        self.far = _FAR

    def tight_rows(self) -> Bool[np.ndarray, " rows"]:
        return self.tight

    def _add_columns(self, columns: np.ndarray, entries: Entries | None) -> None:
        if entries is not None:
            self.parts.append(entries)

    def _add_rows(self, rows: np.ndarray, entries: Entries) -> None:
        self.parts.append(entries)

    def _set_entries(self, entries: Entries) -> None:
        self.parts.append(entries)
        self.replaced = True

    def _set_sides(self, rows: np.ndarray) -> None:
        """Nothing to pass on: `_solve` reads the sides, bounds and costs where they are."""

    def _set_bounds(self, columns: np.ndarray) -> None:
        """As for the sides."""

    def _set_cost(self, columns: np.ndarray) -> None:
        """As for the sides."""

    def _entries(self) -> Entries:
        entries = join(self.parts)
        if self.replaced:
            keys = entries.rows * len(self.cost) + entries.columns
            latest = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
            latest = latest[entries.values[latest] != 0]
            entries = entries.take(latest)
        self.parts, self.replaced = [entries], False
        return entries

    def _solve(self, rough: bool) -> Answer:
        entries = self._entries()
        answer = self._solve_near(entries, rough)
        limits = np.concatenate([self.sides, -self.bounds[0], self.bounds[1]])
        omitted = (limits >= self.far) & (limits < np.inf)
        if len(answer.z) and omitted.any():
            rows = np.bincount(
                entries.rows, entries.values * answer.z[entries.columns], len(self.sides)
            )
            values = np.concatenate([rows, -answer.z, answer.z])[omitted]
            if (values > (1e-7 if answer.code == Code.UNBOUNDED else limits[omitted])).any():
                self.far = np.inf
                return self._solve_near(entries, rough)
        return answer

    def _solve_near(self, entries: Entries, rough: bool) -> Answer:
        width, (lower, upper) = len(self.cost), self.bounds
        fixed = lower == upper
        equal, unequal = (
            np.flatnonzero(self.equal),
            np.flatnonzero(~self.equal & (self.sides < self.far)),
        )
        held = np.flatnonzero(fixed)
        above, below = (np.flatnonzero(~fixed & (side < self.far)) for side in (-lower, upper))
        # Clarabel's rows are: equalities, fixed columns, inequalities, bounds, cones.
        edges = np.cumsum([0, *map(len, (equal, held, unequal, above, below))])
        places = np.full(len(self.sides), -1)
        places[equal], places[unequal] = np.arange(edges[1]), np.arange(edges[2], edges[3])
        used = places[entries.rows] >= 0
        parts = [Entries(places[entries.rows[used]], entries.columns[used], entries.values[used])]
        for start, columns, sign in (
            (edges[1], held, 1.0),
            (edges[3], above, -1.0),
            (edges[4], below, 1.0),
        ):
            parts.append(
                Entries(start + np.arange(len(columns)), columns, np.full(len(columns), sign))
            )
        sides = [self.sides[equal], lower[held], self.sides[unequal], -lower[above], upper[below]]
        kinds = [clarabel.ZeroConeT(edges[2]), clarabel.NonnegativeConeT(edges[5] - edges[2])]
        height, total, heads = edges[5], width, []
        for cone in self.cones:
            heads.append(height)
            part, more, total = self._cone_rows(cone, height, total)
            parts.append(part)
            kinds += more
            height = part.rows.max() + 1
        rows, columns, values = join(parts)
        diagonal = np.zeros(total)
        diagonal[: len(self.curvature)] = self.curvature
        curved = np.flatnonzero(diagonal)
        solution = _run(
            scipy.sparse.csc_array(
                (diagonal[curved], curved, np.searchsorted(curved, np.arange(total + 1))),
                shape=(total, total),
            ),
            np.concatenate([self.cost, np.zeros(total - width)]),
            scipy.sparse.csc_array((values, (rows, columns)), shape=(height, total)),
            np.concatenate([*sides, np.zeros(height - edges[5])]),
            kinds,
            rough=rough,
        )
        self.work = 0.5 + (len(values) + 5 * height) * 1.2e-4 * solution.iterations
        code = _CODES.get(str(solution.status), Code.FAILED)
        z = np.array(solution.x)[:width]
        if code == Code.UNBOUNDED:
            return Answer(code, z / np.abs(z).max())
        if code != Code.SUCCESSFUL:
            return Answer(code)
        duals, slacks = np.array(solution.z), np.array(solution.s)
        self.row_duals = np.where(places >= 0, duals[places], 0)
        self.tight = self.equal | (self.row_duals > np.abs(slacks[places]))
        for cone, head in zip(self.cones, heads, strict=True):
            self._read_cone(cone, z, duals[head:])
        self.reduced, self.column_sides = np.zeros(width), np.zeros(width, int)
        for start, columns, side in ((edges[3], above, -1), (edges[4], below, 1)):
            span = slice(start, start + len(columns))
            active = duals[span] > slacks[span]
            self.reduced[columns[active]] = -side * duals[span][active]
            self.column_sides[columns[active]] = side
        self.reduced[held] = -duals[edges[1] : edges[2]]
        self.column_sides[held] = np.where(self.reduced[held] < 0, 1, -1)
        return Answer(code, z)

    def _cone_rows(self, cone: Cone, height: int, width: int) -> tuple[Entries, list, int]:
        """A cone's rows from `height` on, their kinds, and the width with its helper columns."""
        count = len(cone.directions)
        ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
        if cone.order == 2:
            entries = Entries(
                height + np.arange(count + 1),
                np.append(cone.beta, cone.directions),
                -np.append(1, ratios),
            )
            return entries, [clarabel.SecondOrderConeT(count + 1)], width
        # |g_k| ≤ r_k^(1/q) β^(1−1/q) and Σ r_k ≤ β.
        helpers, betas, ones = width + np.arange(count), np.full(count, cone.beta), np.ones(count)
        total = Entries(
            np.full(count + 1, height), np.append(cone.beta, helpers), np.append(-1, ones)
        )
        triples = Entries(
            height + 1 + np.arange(3 * count),
            np.stack([helpers, betas, cone.directions], axis=1).ravel(),
            -np.stack([ones, ones, ratios], axis=1).ravel(),
        )
        kinds = [clarabel.NonnegativeConeT(1)] + [clarabel.PowerConeT(1 / cone.order)] * count
        return join([total, triples]), kinds, width + count

    def _read_cone(self, cone: Cone, z: np.ndarray, duals: np.ndarray) -> None:
        multiplier = duals[0]
        if cone.order != 2:
            multiplier += duals[2 : 1 + 3 * len(cone.directions) : 3].sum()
        ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
        slack = z[cone.beta] - norms(np, ratios * z[cone.directions], cone.order)
        self.row_duals[cone.row], self.tight[cone.row] = multiplier, multiplier > slack

    def _multipliers(self) -> np.ndarray:
        return self.row_duals

    def _activity(self) -> Activity:
        return Activity(self.tight, self.row_duals, self.column_sides, self.reduced, False)


def _run(*program: Any, rough: bool) -> Any:
    for changes in _TRIES:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.presolve_enable = False, 1, False
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-7
        settings.reduced_tol_feas = 1e-7
        if rough:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5
            settings.iterative_refinement_enable = False
        for name, value in changes.items():
            setattr(settings, name, value)
        solution = out_of_turn(clarabel.DefaultSolver(*program, settings).solve)
        if str(solution.status) in _CODES:
            break
    return solution
