"""The program, written out: its constraints, the bounds on its variables, and its objective.

This is the only statement of it. The engine, the Lagrangian and the back ends translate what comes
from here, so a new constraint that is made of the terms of `terms.py` needs no change in them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array, Library, sparse, values_at_risk

from .layout import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Layout, Place
from .program import Block, Program
from .terms import Constraint, Definition, Entries, Norms, Rows, Span, assembled, term

_Kind = TypeVar("_Kind", Rows, Definition, Norms)


class Tail(NamedTuple):
    """A block's risk rows, each multiplied by its count: the linear `rows` plus a sum over samples.

    That sum is Σ_i max(0, max_m (t − κ_i (y_m + w_m direction_m·ξ_i))), for the m of the row's
    group. A translator gives every sample a slack, or makes the sum linear with `pieces.py`.
    """

    rows: Rows
    block: Block
    place: Place


class Statement(NamedTuple):
    """All the constraints of a program, except the bounds on its columns.

    Attributes:
        budget: The linear part of the budget's row, if there is a budget. Its left side also has
            ½ xᵀ quadratic x.
        tails: The `Tail` of each block that has risk rows, by the block's index.
    """

    constraints: list[Constraint]
    budget: Rows | None
    tails: dict[int, Tail]

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        return [constraint for constraint in self.constraints if isinstance(constraint, kind)]

    def linear_rows(self) -> list[Rows]:
        """The plain rows, the budget's linear part, and the definitions as equalities."""
        defining = [definition.as_rows() for definition in self.of_kind(Definition)]
        return self.of_kind(Rows) + defining + ([self.budget] if self.budget else [])


def state(xp: Library, program: Program, floors: Mapping[int, Array]) -> Statement:
    """The constraints of a program.

    Args:
        floors: For each block of the kind "quantile", by its index, the floor η under each y, as
            from `quantile_floors`. A missing block gets floors of 0, which will do for a caller
            that does not use the right-hand sides.
    """
    layout = program.layout
    constraints: list[Constraint] = [Rows(layout.ub_rows, {}, program.b_ub, program.A_ub)]
    constraints.append(Rows(layout.eq_rows, {}, program.b_eq, program.A_eq, equal=True))
    budget, tails = None, {}
    if program.budget is not None:
        relief = _relief(program, layout, np.ones(1))
        budget = Rows(layout.budget_row, relief, xp.reshape(program.budget, 1), program.cost[None])
    for index, (block, place) in enumerate(zip(program.blocks, layout.places, strict=True)):
        constraints += _block_constraints(xp, program, layout, block, place, floors.get(index, 0.0))
        if block.groups:
            tails[index] = tail_of(xp, program, layout, index)
    return Statement(constraints, budget, tails)


def _block_constraints(
    xp: Library, program: Program, layout: Layout, block: Block, place: Place, floors: Any
) -> list[Constraint]:
    """The definitions of y and g, the floors under y, and the bounds on the norms."""
    a, _, b0, *_ = conditions = block.conditions
    found: list[Constraint] = [Definition(place.y, place.y_rows, block.w, b0, a)]
    # A block that breaks ties needs no floors, since the block that it repeats has them.
    if block.level != TIE_BREAK:
        # A condition with no uncertainty is the plain row y ≥ 0.
        used = ~block.uncertain | (block.kind == "quantile")
        terms = {"y": term(place.y.indices, -1.0 * used)} | _relief(program, layout, 1.0 * used)
        found.append(Rows(place.floor_rows, terms, xp.where(used, 0.0 - floors, np.inf)))
    if place.beta.size:
        betas, priced = place.beta.start + block.group_of, block.uncertain & (block.premium[0] > 0)
        found += conditions.direction_constraints(xp, place, block.w, betas, priced)
    return found


def tail_of(xp: Library, program: Program, layout: Layout, index: int) -> Tail:
    """The `Tail` of the block at `index`.

    Its linear rows are counts · (premium · norm − t − level) ≤ 0, where the norm is the column β or
    the constant `norm_term`.
    """
    block, place = program.blocks[index], layout.places[index]
    counts, terms = block.counts, {"t": term(place.t.indices, -block.counts)}
    if block.level != SHORTFALL or program.elastic:
        terms["level"] = term(np.full(block.groups, layout.level(block.level)), -counts)
    constant = 0.0
    if block.norm_term is None:
        terms["beta"] = term(place.beta.indices, counts * block.premium)
    else:
        constant = counts * block.premium * block.norm_term
    rows = Rows(place.risk_rows, terms, xp.where(block.live, 0.0 - constant, np.inf))
    return Tail(rows, block, place)


def _relief(program: Program, layout: Layout, factors: Array) -> dict[str, Entries]:
    """The term −factors·shortfall, by which an elastic program relaxes some rows."""
    if not program.elastic:
        return {}
    return {"level": term(np.full(len(factors), layout.level(SHORTFALL)), -factors)}


def quantile_floors(xp: Library, program: Program) -> dict[int, Array]:
    """For the blocks of the kind "quantile", the least y at which each condition alone is safe."""
    found = {}
    for index, block in enumerate(program.blocks):
        if block.kind == "quantile":
            values = block.conditions.fixed_products(xp, block.samples)
            etas = values_at_risk(xp, values, block.counts, block.radii(xp))
            found[index] = xp.where(block.uncertain, etas, 0)
    return found


def column_bounds(
    xp: Library, program: Program, relaxed: Any, least_levels: Float[Array, " 3"]
) -> tuple[Float[Array, " width"], Float[Array, " width"]]:
    """The lower and the upper bound of every column. A column that is not in use is fixed at 0.

    Args:
        relaxed: Whether the shortfall may be above zero.
        least_levels: The lower bound on each level, which may be −∞. The shortfall's entry is
            ignored, since its lower bound is 0.
    """
    layout, live_levels = program.layout, xp.zeros(LEVELS, bool)
    lower, upper = [(layout.x, program.lower)], [(layout.x, program.upper)]

    def allow(span: Span, used: Any, least: Any = -np.inf) -> None:
        if span.size:
            lower.append((span, xp.where(used, least, 0.0)))
            upper.append((span, xp.where(used, np.inf, 0.0)))

    for block, place in zip(program.blocks, layout.places, strict=True):
        live = block.live
        live_levels |= (np.arange(LEVELS) == block.level) & live.any()
        free = block.threshold == "free"
        allow(place.t, live & (block.threshold != "zero"), -np.inf if free else 0.0)
        if place.beta.size:
            allow(place.beta, live & (block.premium > 0))
            priced = block.uncertain & (block.premium[0] > 0)
            allow(place.sizes, sparse.along_rows(block.conditions.pattern_of_g, priced))
    is_shortfall = np.arange(LEVELS) == SHORTFALL
    used = xp.where(is_shortfall, relaxed, live_levels)
    allow(layout.levels, used, xp.where(is_shortfall, 0.0, least_levels))
    return assembled(xp, layout.width, -np.inf, lower), assembled(xp, layout.width, np.inf, upper)


class Objective(NamedTuple):
    """linear·z + weight · ½ xᵀ quadratic x + ridge · ½ ‖x‖², with the program's `quadratic`."""

    linear: Float[Array, " width"]
    weight: Float[Array, ""]
    ridge: Float[Array, ""]


def objective(xp: Library, program: Program, weights: Float[Array, " 4"]) -> Objective:
    """The objective that has these weights on the cost and on each level."""
    layout = program.layout
    parts = (layout.x, weights[0] * program.cost), (layout.levels, weights[1:])
    return Objective(assembled(xp, layout.width, 0.0, parts), weights[0], ridge(program, weights))


def ridge(program: Program, weights: Float[Array, " 4"]) -> Float[Array, ""]:
    """The factor of ½ ‖x‖². The smoothing has the weight of the program's own objective."""
    return program.smoothing * weights[0 if program.budget is None else 1 + VIOLATION]
