"""Translates a program's statement into the `Form` that the interior-point method takes.

The method's unknowns u are the columns of the layout in their units, without y and g, whose
definitions are substituted. An expression is an affine function of u: an array whose last axis has
a factor for each entry of u, and then a constant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.interior.form import Affine
from jaxcc.numerics import Array, Indices
from jaxcc.program import SHORTFALL, VIOLATION, Program, Scales
from jaxcc.program.stages import for_goal
from jaxcc.program.statement import Statement, column_bounds, objective, quantile_floors, state
from jaxcc.program.terms import Definition, Norms, Rows
from jaxcc.program.units import geometric_mean, is_no_limit
from jaxcc.settings import SMALL_SHARE

from .form import PIECE_WEIGHT, Form
from .pieces import pieces_of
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


class Frame(NamedTuple):
    """What stays the same for all the tasks of one call.

    Attributes:
        spreads: For each block, the unit of each entry of ξ.
        barrier: The layer's option `barrier`: the duality gap at which to stop, or 0 for none.
    """

    scales: Scales
    spreads: list[Float[Array, " K"]]
    barrier: float


class Translation:
    """The `form` of a program for one task, and `z`, the expression of each column of its layout.

    Args:
        x: The optimum, if the form is wanted for its derivatives.

    Attributes:
        budget_bend: If the budget has a quadratic cost Q, the matrix of ½ xᵀ dQ x as a quadratic
            form in (u, 1). Its value is zero, and it only carries the derivative in Q.
    """

    def __init__(self, program: Program, frame: Frame, task: Task, x: Array | None = None):
        program = for_goal(program, task.goal)
        self.program, self.layout, self._frame, self._task = program, program.layout, frame, task
        self.level_units = frame.scales.columns[self.layout.levels.part]
        self.z: Float[Array, "width n+1"]
        self.budget_bend: Float[Array, "n+1 n+1"] | None = None
        statement = state(jnp, program, quantile_floors(jnp, program))
        bounds = self._choose_unknowns(x)
        for columns, _, w, constants, matrix in statement.of_kind(Definition):
            defined = w[:, None] * (self._constant(constants) - self._of_x(matrix))
            self.z = self.z.at[columns.part].set(defined)
        self.form = self._form(statement, bounds)

    def z_at(self, u: Float[Array, " n"]) -> Float[Array, " width"]:
        return self.z[:, :-1] @ u + self.z[:, -1]

    def x_at(self, u: Float[Array, " n"]) -> Float[Array, " L"]:
        return self._origin + self._x_units * u[: len(self._origin)]

    def moves_x(self, entries: Bool[Array, " n"]) -> Bool[Array, ""]:
        """Whether any of these entries of u is an entry of x that is not fixed."""
        return (entries[: len(self._origin)] & (self._x_units > 0)).any()

    def level_slope(self, kind: int) -> Float[Array, " n"]:
        """The gradient in u of a level, in the level's unit."""
        return self.z[self.layout.level(kind), :-1] / self.level_units[kind]

    def _choose_unknowns(self, x: Array | None) -> Affine:
        """Sets z = origin + unit · u for the columns with an entry of u. Returns u's bounds."""
        program, layout, units = self.program, self.layout, self._frame.scales.columns
        least = np.array([0, -np.inf, -1 / SMALL_SHARE]) * self.level_units
        lower, upper = column_bounds(jnp, program, self._task.relaxed, least)
        # A fixed column has no interior, so it becomes a constant and its entry of u stays idle.
        fixed = lower == upper
        # Any other column is measured from the point within its bounds that is nearest to zero.
        nearest_zero = jax.lax.stop_gradient(jnp.clip(0, lower, upper))
        origin = jnp.where(fixed, lower / 2 + upper / 2, nearest_zero)
        for block, place in zip(program.blocks, layout.places, strict=True):
            if x is not None and place.beta.size:
                # β is fixed at θ = 0, where its true value is the risk row's derivative in θ.
                true = block.largest_norms(jnp, x) * block.live
                origin = origin.at[place.beta.part].set(jnp.where(fixed[place.beta.part], true, 0))
        kept, steps = _unknown_columns(program), jnp.where(fixed, 0, units)
        own = np.arange(layout.width)[:, None] == kept
        self.z = jnp.concatenate([steps[:, None] * own, origin[:, None]], axis=1)
        self._origin, self._x_units = origin[layout.x.part], steps[layout.x.part]
        signs = np.array([[-1], [1]])
        limits = signs * jnp.stack([lower, upper])
        used = ~fixed & ~is_no_limit(limits, units)
        gaps = (jnp.where(used, limits, 0) - signs * origin) / units
        factors, constants = jnp.where(used, 1.0 * signs, 0.0), jnp.where(used, -gaps, -1.0)
        return Affine(factors[:, kept], constants[:, kept])

    def _of_x(self, matrix: Float[Array, "*rows L"]) -> Float[Array, "*rows n+1"]:
        """The expression of matrix @ x."""
        others = jnp.zeros((*matrix.shape[:-1], self.z.shape[1] - 1 - len(self._origin)))
        constant = (matrix * self._origin).sum(-1, keepdims=True)
        return jnp.concatenate([matrix * self._x_units, others, constant], axis=-1)

    def _constant(self, values: Any) -> Float[Array, "*rows n+1"]:
        """The expressions that have these constant values."""
        is_last = np.arange(1, self.z.shape[1] + 1) == self.z.shape[1]
        return jnp.where(is_last, jnp.expand_dims(values, -1), 0.0)

    def _left_sides(self, rows: Rows) -> Float[Array, "rows n+1"]:
        total: Any = 0 if rows.matrix is None else self._of_x(rows.matrix)
        for places, columns, values in rows.terms.values():
            part, one_each = values[:, None] * self.z[columns], len(places) == rows.span.size
            total += part if one_each else jax.ops.segment_sum(part, places, rows.span.size)
        return total

    def _excess(self, rows: Rows, units: Array | None = None) -> Float[Array, "rows n+1"]:
        """The expression (left side − right side) / unit of each row.

        An inequality that is not in use becomes −1 ≤ 0. A row's unit is by default its largest
        factor. Risk rows pass their `units`, since their sum over the samples is yet to be added.
        """
        left, of_samples = self._left_sides(rows), units is not None
        units = _size(left) if units is None else units
        if rows.equal:
            return (left - self._constant(rows.sides)) / units[:, None]
        used = ~is_no_limit(rows.sides, units)
        excess = (left - self._constant(jnp.where(used, rows.sides, 0.0))) / units[:, None]
        # A constant row that holds with no room to spare would leave no interior.
        used &= excess[:, :-1].any(-1) | (excess[:, -1] > 0) | of_samples
        return jnp.where(used[:, None], excess, self._constant(-1.0))

    def _cones(self, cones: Float[Array, "C d n+1"], used: Any) -> Affine:
        """The constraints ‖cone[1:]‖ ≤ cone[0]. A cone that is not `used` becomes ‖0‖ ≤ 1."""
        idle = self._constant(np.arange(cones.shape[1]) == 0)
        return _affine(-jnp.where(jnp.reshape(used, (-1, 1, 1)), cones, idle))

    def _norm_cones(self, norms: Norms) -> Affine:
        g = self.z[norms.directions.part].reshape(*norms.pattern.shape, -1)
        cones = jnp.concatenate([self.z[norms.bounds, None], g], axis=1)
        return self._cones(cones / _size(cones).max(1)[:, None, None], norms.used)

    def _budget_cone(self, budget: Rows, quadratic: Array) -> Affine:
        """A budget on a quadratic cost, as a second-order cone. This also sets `budget_bend`.

        The budget says ½ ‖F x‖² ≤ room, where FᵀF is the quadratic cost and room is the budget less
        the linear cost. That is ‖(room/c − c/2, F x)‖ ≤ room/c + c/2 for any c > 0. The squares of
        room/c ± c/2 differ by 2·room, and that difference loses the fewest digits if c is about
        √room.
        """
        unit = self._frame.scales.cost
        used = ~is_no_limit(budget.sides, unit)
        limit = self._constant(jnp.where(used, budget.sides, 0.0))
        room = (limit - self._left_sides(budget)) / unit
        c = jnp.sqrt(1 + jnp.abs(jax.lax.stop_gradient(room[0, -1])))
        ends = room / c + self._constant(c * np.array([0.5, -0.5]))
        images = self._of_x(dense_root(jax.lax.stop_gradient(quadratic) / unit))
        # F has no derivative where the quadratic cost is singular. So F is held constant, and
        # `budget_bend`, whose value is zero, carries the derivative in the quadratic cost.
        x, change = self.z[self.layout.x.part], quadratic - jax.lax.stop_gradient(quadratic)
        self.budget_bend = jnp.where(used, x.T @ symmetric_matrix(change) @ x / (2 * unit), 0)
        return self._cones(jnp.concatenate([ends, images])[None], used)

    def _form(self, statement: Statement, bounds: Affine) -> Form:
        (scales, spreads, barrier), quadratic = self._frame, self.program.quadratic
        rows, cones = statement.of_kind(Rows), list(map(self._norm_cones, statement.of_kind(Norms)))
        if statement.budget and quadratic is not None:
            cones.insert(0, self._budget_cone(statement.budget, quadratic))
        elif statement.budget:
            rows.append(statement.budget)
        equalities = [self._excess(own) for own in rows if own.equal]
        plain, tails = [self._excess(own) for own in rows if not own.equal], statement.tails
        plain += [self._excess(risk, scales.rows[risk.span.part]) for risk, _, _ in tails.values()]
        inequalities = _affine(jnp.concatenate(plain))
        pieces = [pieces_of(tail, self.z, spreads[j], scales) for j, tail in tails.items()]
        cost, curvature, least_cost, unit = self._objective()
        # At a central point each inequality in use adds μ to the duality gap. So the gap is
        # `barrier` at μ = barrier / count.
        count = bounds.matrix.astype(bool).sum() + inequalities.matrix.any(1).sum()
        count += sum(PIECE_WEIGHT * each.sizes.size for each in pieces)
        count += sum(len(cone.offset) for cone in cones)
        mu = self._task.central * barrier / (unit * count) if barrier else None
        parts = _affine(jnp.concatenate(equalities)), bounds, inequalities, pieces, cones
        return Form(cost, curvature, *parts, least_cost, mu)

    def _objective(self) -> tuple[Array, Array | None, Array, Array]:
        """The `cost`, `curvature` and `least_cost` of the `Form`, and the objective's unit."""
        program, scales, goal = self.program, self._frame.scales, self._task.goal
        unit, units = scales.cost, jnp.append(scales.cost, self.level_units)
        if program.budget is not None:
            x_unit = geometric_mean(jnp, scales.columns[self.layout.x.part])
            unit = own = jnp.maximum(self.level_units[VIOLATION], program.smoothing * x_unit**2)
            if self._frame.barrier and not program.smoothing:
                # w is divided by its largest entry, so the violation has a kink in the weights.
                # Measuring it against the mean of w cancels that divisor, which keeps the central
                # point smooth.
                own *= jnp.concatenate([block.w for block in program.blocks]).mean()
            units = units.at[1 + VIOLATION].set(own)
        linear, weight, ridge = objective(jnp, program, goal / units)
        slope, curvature = linear @ self.z[:, :-1], None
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
    layout = program.layout
    levels = {block.level for block in program.blocks} - {SHORTFALL}
    levels |= {SHORTFALL} if program.elastic else set()
    parts = [layout.x.indices, np.array([layout.level(kind) for kind in sorted(levels)], int)]
    for block, place in zip(program.blocks, layout.places, strict=True):
        parts += [place.t.indices] if block.threshold != "zero" else []
        parts += [place.beta.indices, place.sizes.indices]
    return np.concatenate(parts)


def _affine(expression: Float[Array, "*rows n+1"]) -> Affine:
    return Affine(expression[..., :-1], expression[..., -1])


def _size(rows: Float[Array, "*rows n+1"]) -> Float[Array, " *rows"]:
    """The largest absolute factor of each expression. A constant gives its size, and zero 1."""
    rows = jnp.abs(jax.lax.stop_gradient(rows))
    size = jnp.where(rows[..., :-1].any(-1), rows[..., :-1].max(-1), rows[..., -1])
    return jnp.where(size > 0, size, 1)
