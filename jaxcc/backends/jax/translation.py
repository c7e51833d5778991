"""Translates a program's statement into the `Form` that the interior-point method takes.

The method's unknowns u are the columns of the layout in their units, without y and g, whose
definitions are substituted. An expression is an affine function of u: an array whose last axis has
a factor for each entry of u, and then a constant.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.backends.stacks import alone, each, outlines_of, taken
from jaxcc.interior.form import Affine
from jaxcc.numerics import Array, Indices
from jaxcc.program import LEVELS, SHORTFALL, VIOLATION, Block, Program, Scales, breaks_ties
from jaxcc.program.stages import for_goal
from jaxcc.program.statement import Statement, column_bounds, objective, quantile_floors, state
from jaxcc.program.terms import Definition, Norms, Rows, assembled
from jaxcc.program.units import geometric_mean, is_no_limit
from jaxcc.settings import SMALL_SHARE

from .form import PIECE_WEIGHT, Form, Pieces
from .frame import Frame, joined
from .pieces import merged, pieces_of
from .quadratic import dense_root, symmetric_matrix


class Task(NamedTuple):
    """What one run of the interior-point method minimises.

    Attributes:
        goal: The weights of the cost and of each level, in their units.
        central: Whether to stop at the barrier's central point, and not at the optimum.
    """

    goal: Float[Array, " 4"]
    central: Bool[Array, ""]

    @property
    def relaxed(self) -> Bool[Array, ""]:
        """Whether the shortfall may be above zero."""
        return self.goal[1 + SHORTFALL] > 0


class _Part(NamedTuple):
    """Some constraints as expressions, each of which is = 0, ≤ 0, or ‖cone[1:]‖ ≤ cone[0]."""

    equalities: list[Float[Array, "rows n+1"]]
    plain: list[Float[Array, "rows n+1"]]
    cones: list[Float[Array, "C d n+1"]]
    risks: list[Float[Array, "G n+1"]]
    pieces: list[Pieces]


class Translation:
    """The `form` of a program for one task. The program's blocks may be stacks.

    Args:
        x: The optimum, if the form is wanted for its derivatives.

    Attributes:
        budget_bend: If the budget has a quadratic cost Q, the matrix of ½ xᵀ dQ x as a quadratic
            form in (u, 1). Its value is zero, and it only carries the derivative in Q.
    """

    def __init__(self, program: Program, frame: Frame, task: Task, x: Array | None = None):
        self.program, self._frame, self._shared = program, frame, program.with_blocks(())
        self._layout, blocks = self._shared.layout, for_goal(program, task.goal).blocks
        self._optimum = x
        self.budget_bend: Float[Array, "n+1 n+1"] | None = None
        bounds = self._choose_unknowns(blocks, program.elastic and task.relaxed)
        stacks = zip(blocks, frame.by_stack(self._z), frame.scales, frame.spreads, strict=True)
        parts = [self._shared_part(), *(each(self._block_part, *own) for own in stacks)]
        kinds = (list(itertools.chain(*own)) for own in zip(*parts, strict=True))
        equalities, plain, cones, risks, pieces = kinds
        sets = [_affine(-own.reshape(-1, *own.shape[-2:])) for own in cones]
        rows = self._table(equalities), bounds, self._table(plain + risks)
        self._constraints = *rows, list(map(merged, pieces)), sets
        self.form = self._form(task)

    def for_task(self, task: Task) -> "Translation":
        """The translation for another task. It shares the constraints if no task changes them."""
        if self.program.elastic or breaks_ties(self.program):
            return Translation(self.program, self._frame, task)
        other = copy.copy(self)
        other.form = self._form(task)
        return other

    def columns_at(self, u: Float[Array, " n"]) -> Float[Array, " width"]:
        """The value of each column, in the order of `frame.py`. It leaves y and g at zero."""
        return self._z[:, :-1] @ u + self._z[:, -1]

    def x_at(self, u: Float[Array, " n"]) -> Float[Array, " L"]:
        return self._origin + self._x_units * u[: len(self._origin)]

    def levels_at(self, u: Float[Array, " n"]) -> Float[Array, " 3"]:
        return self._z[self._layout.levels.part, :-1] @ u

    def moves_x(self, entries: Bool[Array, " n"]) -> Bool[Array, ""]:
        """Whether any of these entries of u is an entry of x that is not fixed."""
        return (entries[: len(self._origin)] & (self._x_units > 0)).any()

    def moves_outputs(self, entries: Bool[Array, " n"]) -> Bool[Array, ""]:
        """Whether any of these entries of u moves x, the shortfall or ALSO-X's violation."""
        of_levels = (self.level_slope(SHORTFALL) != 0) | (self.level_slope(VIOLATION) != 0)
        return self.moves_x(entries) | (entries & of_levels).any()

    def level_slope(self, kind: int) -> Float[Array, " n"]:
        """The gradient in u of a level, in the level's unit."""
        return self._z[self._layout.level(kind), :-1] / self._frame.levels[kind]

    def _choose_unknowns(self, blocks: Sequence[Block], relaxed: Any) -> Affine:
        """Sets `_z`, the expression origin + unit · u of each column. Returns u's bounds."""
        program, units = self.program, self._frame.columns
        least = np.array([0, -np.inf, -1 / SMALL_SHARE]) * self._frame.levels

        def of_block(block: Block) -> tuple[Array, Array]:
            return column_bounds(jnp, alone(program, block), relaxed, least)

        lows, highs = zip(*(each(of_block, block) for block in blocks), strict=True)
        # A level is in use if any block uses it.
        lower = joined([program.lower, _levels(lows).min(0)], lows)
        upper = joined([program.upper, _levels(highs).max(0)], highs)
        # A fixed column has no interior, so it becomes a constant and its entry of u stays idle.
        fixed = lower == upper
        # Any other column is measured from the point within its bounds that is nearest to zero.
        nearest_zero = jax.lax.stop_gradient(jnp.clip(0, lower, upper))
        origin = jnp.where(fixed, lower / 2 + upper / 2, nearest_zero)
        kept, steps = _unknown_columns(program), jnp.where(fixed, 0, units)
        own = np.arange(len(units))[:, None] == kept
        self._z = jnp.concatenate([steps[:, None] * own, origin[:, None]], axis=1)
        self._origin, self._x_units = origin[self._layout.x.part], steps[self._layout.x.part]
        signs = np.array([[-1], [1]])
        limits = signs * jnp.stack([lower, upper])
        used = ~fixed & ~is_no_limit(limits, units)
        gaps = (jnp.where(used, limits, 0) - signs * origin) / units
        factors, constants = jnp.where(used, 1.0 * signs, 0.0), jnp.where(used, -gaps, -1.0)
        return Affine(factors[:, kept], constants[:, kept])

    def _shared_part(self) -> _Part:
        """The polyhedron and the budget."""
        statement, quadratic = state(jnp, self._shared, {}), self.program.quadratic
        part = self._part(statement, self._z)
        if statement.budget and quadratic is not None:
            part.cones.insert(0, self._budget_cone(statement.budget, quadratic))
        elif statement.budget:
            part.plain.append(self._excess(statement.budget, self._z))
        return part

    def _block_part(self, block: Block, z: Array, scales: Scales, spreads: Array) -> _Part:
        """The constraints of one block, given the expressions z of its columns `alone`."""
        own = alone(self.program, block)
        statement = state(jnp, own, quantile_floors(jnp, own))
        for columns, _, w, constants, matrix in statement.of_kind(Definition):
            defined = w[:, None] * (self._constant(constants) - self._of_x(matrix))
            z = jnp.concatenate([z[: columns.start], defined, z[columns.stop :]])
        part = self._part(statement, z)
        for tail in statement.tails.values():
            part.pieces.append(pieces_of(tail, z, spreads, scales))
            if self._optimum is not None and (beta := tail.place.beta).size:
                # β is fixed at θ = 0, where its true value is the risk row's derivative in θ.
                true = jnp.where(block.premium > 0, 0, block.largest_norms(jnp, self._optimum))
                z += self._constant(assembled(jnp, len(z), 0, [(beta, true)]))
            part.risks.append(self._excess(tail.rows, z, scales.rows[tail.rows.span.part]))
        return part

    def _part(self, statement: Statement, z: Float[Array, "columns n+1"]) -> _Part:
        """The `Rows` and the `Norms` of a statement whose columns have the expressions z."""
        part = _Part([], [], [self._norm_cones(own, z) for own in statement.of_kind(Norms)], [], [])
        for rows in statement.of_kind(Rows):
            if rows.span.size:
                (part.equalities if rows.equal else part.plain).append(self._excess(rows, z))
        return part

    def _table(self, expressions: list[Float[Array, "*rows n+1"]]) -> Affine:
        """The expressions as the rows of one matrix."""
        rows = (own.reshape(-1, self._z.shape[1]) for own in expressions)
        return _affine(jnp.concatenate([self._z[:0], *rows]))

    def _of_x(self, matrix: Float[Array, "*rows L"]) -> Float[Array, "*rows n+1"]:
        """The expression of matrix @ x."""
        others = jnp.zeros((*matrix.shape[:-1], self._z.shape[1] - 1 - len(self._origin)))
        constant = (matrix * self._origin).sum(-1, keepdims=True)
        return jnp.concatenate([matrix * self._x_units, others, constant], axis=-1)

    def _constant(self, values: Any) -> Float[Array, "*rows n+1"]:
        """The expressions that have these constant values."""
        is_last = np.arange(1, self._z.shape[1] + 1) == self._z.shape[1]
        return jnp.where(is_last, jnp.expand_dims(values, -1), 0.0)

    def _left_sides(self, rows: Rows, z: Array) -> Float[Array, "rows n+1"]:
        total: Any = 0 if rows.matrix is None else self._of_x(rows.matrix)
        for places, columns, values in rows.terms.values():
            part, one_each = values[:, None] * taken(z, columns), len(places) == rows.span.size
            total += part if one_each else jax.ops.segment_sum(part, places, rows.span.size)
        return total

    def _excess(self, rows: Rows, z: Array, units: Array | None = None) -> Float[Array, "rows n+1"]:
        """The expression (left side − right side) / unit of each row.

        An inequality that is not in use becomes −1 ≤ 0. A row's unit is by default its largest
        factor. Risk rows pass their `units`, since their sum over the samples is yet to be added.
        """
        left, of_samples = self._left_sides(rows, z), units is not None
        units = _size(left) if units is None else units
        if rows.equal:
            return (left - self._constant(rows.sides)) / units[:, None]
        used = ~is_no_limit(rows.sides, units)
        excess = (left - self._constant(jnp.where(used, rows.sides, 0.0))) / units[:, None]
        # A constant row that holds with no room to spare would leave no interior.
        used &= excess[:, :-1].any(-1) | (excess[:, -1] > 0) | of_samples
        return jnp.where(used[:, None], excess, self._constant(-1.0))

    def _cones(self, cones: Float[Array, "C d n+1"], used: Any) -> Float[Array, "C d n+1"]:
        """The cones, with ‖0‖ ≤ 1 for each that is not `used`."""
        idle = self._constant(np.arange(cones.shape[1]) == 0)
        return jnp.where(jnp.reshape(used, (-1, 1, 1)), cones, idle)

    def _norm_cones(self, norms: Norms, z: Array) -> Float[Array, "C d n+1"]:
        g = z[norms.directions.part].reshape(*norms.pattern.shape, -1)
        cones = jnp.concatenate([taken(z, norms.bounds)[:, None], g], axis=1)
        return self._cones(cones / _size(cones).max(1)[:, None, None], norms.used)

    def _budget_cone(self, budget: Rows, quadratic: Array) -> Float[Array, "1 L+2 n+1"]:
        """A budget on a quadratic cost, as a second-order cone. This also sets `budget_bend`.

        The budget says ½ ‖F x‖² ≤ room, where FᵀF is the quadratic cost and room is the budget less
        the linear cost. That is ‖(room/c − c/2, F x)‖ ≤ room/c + c/2 for any c > 0. The squares of
        room/c ± c/2 differ by 2·room, and that difference loses the fewest digits if c is about
        √room.
        """
        unit = self._frame.cost
        used = ~is_no_limit(budget.sides, unit)
        limit = self._constant(jnp.where(used, budget.sides, 0.0))
        room = (limit - self._left_sides(budget, self._z)) / unit
        c = jnp.sqrt(1 + jnp.abs(jax.lax.stop_gradient(room[0, -1])))
        ends = room / c + self._constant(c * np.array([0.5, -0.5]))
        images = self._of_x(dense_root(jax.lax.stop_gradient(quadratic) / unit))
        # F has no derivative where the quadratic cost is singular. So F is held constant, and
        # `budget_bend`, whose value is zero, carries the derivative in the quadratic cost.
        x, change = self._z[self._layout.x.part], quadratic - jax.lax.stop_gradient(quadratic)
        self.budget_bend = jnp.where(used, x.T @ symmetric_matrix(change) @ x / (2 * unit), 0)
        return self._cones(jnp.concatenate([ends, images])[None], used)

    def _form(self, task: Task) -> Form:
        _, bounds, inequalities, pieces, cones = self._constraints
        (cost, curvature, least_cost, unit), barrier = (
            self._objective(task.goal),
            self._frame.barrier,
        )
        # At a central point each inequality in use adds μ to the duality gap. So the gap is
        # `barrier` at μ = barrier / count.
        count = bounds.matrix.astype(bool).sum() + inequalities.matrix.any(1).sum()
        count += sum(PIECE_WEIGHT * own.sizes.size for own in pieces)
        count += sum(len(cone.offset) for cone in cones)
        mu = task.central * barrier / (unit * count) if barrier else None
        return Form(cost, curvature, *self._constraints, least_cost, mu)

    def _objective(self, goal: Float[Array, " 4"]) -> tuple[Array, Array | None, Array, Array]:
        """The `cost`, `curvature` and `least_cost` of the `Form`, and the objective's unit."""
        program, frame = self.program, self._frame
        unit, units = frame.cost, jnp.append(frame.cost, frame.levels)
        if program.budget is not None:
            x_unit = geometric_mean(jnp, frame.x)
            unit = own = jnp.maximum(frame.levels[VIOLATION], program.smoothing * x_unit**2)
            if self._frame.barrier and not program.smoothing:
                # w is divided by its largest entry, so the violation has a kink in the weights.
                # Measuring it against the mean of w cancels that divisor, which keeps the central
                # point smooth.
                own *= jnp.concatenate([block.w for block in program.blocks], None).mean()
            units = units.at[1 + VIOLATION].set(own)
        linear, weight, ridge = objective(jnp, self._shared, goal / units)
        slope, curvature = linear @ self._z[: len(linear), :-1], None
        bends = [ridge * jnp.eye(len(program.cost))] if program.smoothing else []
        if program.quadratic is not None and program.budget is None:
            bends.append(weight * symmetric_matrix(program.quadratic))
        if bends:
            matrix = jnp.stack(bends).sum(0)
            slope += self._of_x(matrix @ self._origin)[:-1]
            scaled = self._x_units[:, None] * matrix * self._x_units
            curvature = jnp.pad(scaled, (0, len(slope) - len(scaled)))
        sizes = jnp.abs(program.cost) * self._x_units / unit
        least = jnp.where(goal[0] == 1, sizes.min(where=sizes > 0, initial=1), 1)
        return slope, curvature, least, unit


def _unknown_columns(program: Program) -> Indices:
    """The columns that get an entry of u: all but y, g, and those that every task fixes at zero."""
    levels = {block.level for block in program.blocks} - {SHORTFALL}
    levels |= {SHORTFALL} if program.elastic else set()
    kept = [np.ones(len(program.cost), bool), np.isin(np.arange(LEVELS), list(levels))]

    def of_block(block: Block) -> Any:
        layout = alone(program, block).layout
        own, (place,) = np.ones(layout.width, bool), layout.places
        own[place.y.part] = own[place.g.part] = False
        own[place.t.part] = block.threshold != "zero"
        return own[LEVELS:]

    kept += [of_block(member) for block in program.blocks for member in outlines_of(block)]
    return np.concatenate(kept).nonzero()[0]


def _levels(stacks: Sequence[Float[Array, "*members width"]]) -> Float[Array, "blocks 3"]:
    """Given a value for each column of each block `alone`, the values for the levels."""
    return jnp.concatenate([own[..., :LEVELS].reshape(-1, LEVELS) for own in stacks])


def _affine(expression: Float[Array, "*rows n+1"]) -> Affine:
    return Affine(expression[..., :-1], expression[..., -1])


def _size(rows: Float[Array, "*rows n+1"]) -> Float[Array, " *rows"]:
    """The largest absolute factor of each expression. A constant gives its size, and zero 1."""
    rows = jnp.abs(jax.lax.stop_gradient(rows))
    size = jnp.where(rows[..., :-1].any(-1), rows[..., :-1].max(-1), rows[..., -1])
    return jnp.where(size > 0, size, 1)
