"""The core of a program, which does not grow with the samples: its matrix, bounds and units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.support import TOLERANCES, sparse

from .cones import Cone
from .entries import NO_ENTRIES, Entries, entries_of, join
from .layout import Layout, Place
from .program import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Block, Program
from .units import Units, typical


class Goal(NamedTuple):
    """The objective: weights on the cost and on each level.

    Attributes:
        floored: Whether the levels stop some way below zero, where every x is safe already.
    """

    cost: float = 0.0
    shortfall: float = 0.0
    violation: float = 0.0
    tie_break: float = 0.0
    floored: bool = False

    @property
    def weights(self) -> Float[np.ndarray, " 4"]:
        return np.array(self[: 1 + LEVELS], float)


def ridge(program: Program, weights: Float[np.ndarray, " 4"]) -> float:
    """The factor of ‖x‖²/2, which has the weight of the program's own objective."""
    return program.smoothing * weights[0 if program.budget is None else 1 + VIOLATION]


def curvature(program: Program, weights: Float[np.ndarray, " 4"]) -> Entries:
    """The objective's Hessian in x, for a program that has been prepared."""
    parts, x = [NO_ENTRIES], np.arange(len(program.cost))
    if factor := ridge(program, weights):
        parts.append(Entries(x, x, np.full(len(x), factor)))
    if program.quadratic is not None and weights[0]:
        parts.append(entries_of(weights[0] * program.quadratic))
    return join(parts)


def linear_cost(program: Program, layout: Layout, weights: Float[np.ndarray, " 4"]) -> np.ndarray:
    cost = np.zeros(layout.width)
    cost[layout.x.part], cost[layout.levels.part] = weights[0] * program.cost, weights[1:]
    return cost


def level_column(program: Program, layout: Layout, block: Block) -> int | None:
    """The column that a block's risk rows stay under, unless that is zero."""
    relaxable = program.elastic or block.level_kind != SHORTFALL
    return layout.levels.start + block.level_kind if relaxable else None


def group_of(block: Block) -> Int[np.ndarray, " M"]:
    count = len(block.b0)
    return np.zeros(count, int) if block.kind == "joint" else np.arange(count)


def live_groups(block: Block) -> Bool[np.ndarray, " G"]:
    """The groups that have an uncertain condition."""
    if block.kind == "joint":
        return block.uncertain.any(keepdims=True)
    return block.uncertain[: block.groups]


def _has_norms(block: Block) -> Bool[np.ndarray, " M"]:
    return block.uncertain & (block.A is not None) & (block.premium[0] > 0)


def cones(program: Program, layout: Layout) -> list[Cone]:
    found = []
    for block, place in zip(program.blocks, layout.places, strict=True):
        if block.needs_cone:
            directions = np.split(place.g.indices, sparse.row_starts(block.b)[1:-1])
            betas = place.beta.indices
            groups = group_of(block)
            found += [
                Cone(place.norm_rows.start + m, betas[groups[m]], directions[m], block.order)
                for m in np.flatnonzero(_has_norms(block)).tolist()
            ]
    return found


def matrix(program: Program, layout: Layout) -> Entries:
    """Every entry but those of the risk rows, the cones and the budget's quadratic part."""
    parts = [entries_of(program.A_ub), entries_of(program.A_eq).shifted(layout.eq_rows.start)]
    shortfall = layout.levels.start + SHORTFALL
    if program.budget is not None:
        parts.append(entries_of(program.cost[None]).shifted(layout.budget_row))
        if program.elastic:
            parts.append(_constant(np.array([layout.budget_row]), shortfall, -1))
    for block, place in zip(program.blocks, layout.places, strict=True):
        floors = (~block.uncertain | (block.kind == "quantile")).nonzero()[0]
        parts.append(entries_of(block.a).shifted(place.y_rows.start))
        parts.append(weight_entries(block, place))
        if len(floors):
            parts.append(_constant(place.floor_rows.start + floors, place.y.start + floors, -1))
            if program.elastic:
                parts.append(_constant(place.floor_rows.start + floors, shortfall, -1))
        if block.A is not None:
            parts.append(entries_of(block.A).shifted(place.g_rows.start))
            if not block.needs_cone:
                parts += _norm_entries(block, place)
    return join(parts)


def weight_entries(block: Block, place: Place) -> Entries:
    """The only entries of the matrix that hold w."""
    inverse = 1 / block.w
    if block.A is not None:
        inverse = np.concatenate([inverse, sparse.along_rows(block.b, inverse)])
    rows = np.arange(place.y_rows.start, place.g_rows.stop)
    return Entries(rows, np.arange(place.y.start, place.g.stop), inverse)


def _norm_entries(block: Block, place: Place) -> list[Entries]:
    betas = place.beta.start + group_of(block)
    above = place.sizes.indices if block.order == 1 else sparse.along_rows(block.b, betas)
    parts = []
    for rows, sign in zip(place.sign_rows.indices.reshape(2, -1), (1, -1), strict=True):
        parts += [_constant(rows, place.g.indices, sign), _constant(rows, above, -1)]
    if block.order == 1:
        rows = place.norm_rows.indices
        parts += [_constant(sparse.along_rows(block.b, rows), above, 1), _constant(rows, betas, -1)]
    return parts


def _constant(rows: np.ndarray, columns: np.ndarray | int, value: float) -> Entries:
    return Entries(rows, columns + np.zeros_like(rows), np.full(len(rows), float(value)))


def definitions(layout: Layout) -> Int[np.ndarray, "2 n"]:
    """The columns y and g, and the rows that define them."""
    spans = [
        (np.arange(place.y.start, place.g.stop), np.arange(place.y_rows.start, place.g_rows.stop))
        for place in layout.places
    ]
    return np.concatenate([np.zeros((2, 0), int), *map(np.array, spans)], axis=1)


def equalities(layout: Layout) -> Bool[np.ndarray, " height"]:
    equal = np.zeros(layout.height, bool)
    equal[layout.eq_rows.part] = True
    for place in layout.places:
        equal[place.y_rows.start : place.g_rows.stop] = True
    return equal


def right_sides(program: Program, layout: Layout) -> Float[np.ndarray, " height"]:
    """Each row is at most, or equal to, its side. Rows that depend on the samples are left open."""
    sides = np.full(layout.height, np.inf)
    sides[layout.ub_rows.part], sides[layout.eq_rows.part] = program.b_ub, program.b_eq
    if program.budget is not None:
        sides[layout.budget_row] = program.budget
    for block, place in zip(program.blocks, layout.places, strict=True):
        sides[place.y_rows.part] = block.b0
        if block.level_kind != TIE_BREAK:
            sides[place.floor_rows.start + np.flatnonzero(~block.uncertain)] = 0
        if block.A is not None:
            sides[place.g_rows.part] = sparse.stored(block.b)
            if not block.needs_cone:
                used = np.where(_has_norms(block), 0, np.inf)
                sides[place.sign_rows.part] = np.tile(sparse.along_rows(block.b, used), 2)
                sides[place.norm_rows.part] = used[: len(place.norm_rows.indices)]
    return sides


def column_bounds(
    program: Program, layout: Layout, goal: Goal, scales: Float[np.ndarray, " width"]
) -> Float[np.ndarray, "2 width"]:
    bounds = np.empty((2, layout.width))
    lower, upper = bounds
    lower[:], upper[:] = -np.inf, np.inf
    lower[layout.x.part], upper[layout.x.part] = program.lower, program.upper
    bounds[:, layout.levels.part] = 0
    if goal.shortfall:
        upper[layout.levels.start + SHORTFALL] = np.inf
    for block, place in zip(program.blocks, layout.places, strict=True):
        live, level = live_groups(block), layout.levels.start + block.level_kind
        if block.level_kind != SHORTFALL and live.any():
            upper[level] = np.inf
            if block.threshold != "zero":
                lower[level] = -TOLERANCES.level_floor * scales[level] if goal.floored else -np.inf
        # A risk row with nothing to relax it can only hold with t ≥ 0.
        if block.threshold != "free" or upper[level] == 0:
            lower[place.t.part] = 0
        bounds[:, place.t.indices[~live | (block.threshold == "zero")]] = 0
        if block.A is not None:
            lower[place.beta.part] = 0 if block.needs_cone else -np.inf
            bounds[:, place.beta.indices[~live | (block.premium == 0)]] = 0
            if block.order == 1:
                bounds[:, place.sizes.indices[sparse.along_rows(block.b, ~_has_norms(block))]] = 0
    return bounds


def scales(
    program: Program, layout: Layout, units: Units
) -> tuple[Float[np.ndarray, " width"], Float[np.ndarray, " height"]]:
    """The typical size of each column and of each row."""
    columns, rows = np.ones(layout.width), np.ones(layout.height)
    columns[layout.x.part] = units.x
    rows[: layout.eq_rows.stop], rows[layout.budget_row] = units.rows, units.cost
    by_level: list[list[float]] = [[] for _ in range(LEVELS)]
    for block, place, unit in zip(program.blocks, layout.places, units.margins, strict=True):
        weighted = columns[place.y.part] = block.w * unit
        rows[place.y_rows.part] = rows[place.floor_rows.part] = unit
        t = weighted
        if block.kind == "joint":
            # The least margin sets t, so the conditions in small units count for more.
            live = weighted[block.uncertain] if block.uncertain.any() else weighted
            t = np.array([np.sqrt(live.min()) * np.sqrt(typical(live))])
        by_level[block.level_kind].append(typical(t))
        if block.groups:
            columns[place.t.part], rows[place.risk_rows.part] = t, t * block.counts
        if block.A is not None:
            _scale_directions(block, place, units.x, columns, rows)
    if program.budget is not None:
        by_level[SHORTFALL].append(units.cost)
    columns[layout.levels.part] = [np.exp(np.log(each or 1).mean()) for each in by_level]
    return columns, rows


def _scale_directions(
    block: Block, place: Place, x: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> None:
    A, b = block.A, block.b
    terms = np.abs(sparse.stored(A)) * sparse.along_columns(A, x)
    unit = np.maximum(np.abs(sparse.stored(b)), sparse.row_maxima(np, A, terms))
    largest = sparse.row_maxima(np, b, unit)
    largest[largest == 0] = 1
    unit = np.where(unit > 0, unit, sparse.along_rows(b, largest))
    weighted, norm_units = sparse.along_rows(b, block.w) * unit, block.w * largest
    if block.kind == "joint":
        norm_units = np.full(len(norm_units), norm_units[block.uncertain].max(initial=0) or 1.0)
    rows[place.g_rows.part], columns[place.g.part] = unit, weighted
    columns[place.beta.part] = norm_units[: block.groups]
    if block.order < np.inf:
        rows[place.norm_rows.part] = norm_units
    if block.order == 1:
        columns[place.sizes.part] = weighted
        rows[place.sign_rows.part] = np.tile(weighted, 2)
    elif block.order == np.inf:
        rows[place.sign_rows.part] = np.tile(sparse.along_rows(b, norm_units), 2)
