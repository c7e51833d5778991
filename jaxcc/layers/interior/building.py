"""From a layer's program to the form that the interior-point method takes.

An expression is an array whose last axis has a factor for each entry of u, and then a constant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.engine.formulation.program import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Block, Program
from jaxcc.support import TOLERANCES, Array
from jaxcc.support.arithmetic import norms, values_at_risk

from .cones import PIECE_WEIGHT
from .form import Affine, Form, Pieces
from .pieces import pieces_of
from .quadratic import square_root, symmetric_matrix
from .units import Units, geometric_mean, units_of_t


class Task(NamedTuple):
    """What one run of the method minimises.

    Attributes:
        goal: The weights of the cost and of each level, in their units. The shortfall and the
            blocks that break ties are there only if they have a weight.
        relaxed: Whether the shortfall may be above zero.
        central: Whether to stop at the barrier.
    """

    goal: Float[Array, " 4"]
    relaxed: Bool[Array, ""]
    central: Bool[Array, ""]


class Builder:
    """Holds `form`, and the expressions `x` and `levels`.

    Args:
        optimum: The u of a solved program, whose form is now wanted for its derivatives.
    """

    def __init__(
        self, program: Program, units: Units, task: Task, barrier: float, optimum: Any = None
    ):
        self._program, self._units, self._task = program, units, task
        self._barrier, self._optimum = barrier, optimum
        self._length = len(program.cost)
        kinds = {block.level_kind for block in program.blocks} - {SHORTFALL}
        self._kinds = sorted(kinds | {SHORTFALL} if program.elastic else kinds)
        self.has_second_objective = program.elastic or TIE_BREAK in kinds
        self._width = self._length + len(self._kinds) + sum(map(self._own_width, program.blocks))
        self._taken = self._length
        self._rows: list[Array] = []
        self._risks: list[Array] = []
        self._pieces: list[Pieces] = []
        self._cones: list[Array] = []
        self._thresholds: list[Array] = []
        self.budget_bend: Float[Array, "n+1 n+1"] | None = None

        # A fixed variable has no interior, so it is a constant.
        self._fixed = fixed = program.lower == program.upper
        nearest = jax.lax.stop_gradient(jnp.clip(0, program.lower, program.upper))
        self._origin = jnp.where(fixed, program.lower / 2 + program.upper / 2, nearest)
        self.x_units = jnp.where(fixed, 0, units.x)
        self._t_units = [
            units_of_t(*pair) for pair in zip(program.blocks, units.margins, strict=True)
        ]
        self.level_units = self._level_units()
        self.levels = self._level_columns()
        self._add_rows(self._of_x(program.A_ub), program.b_ub)
        if program.budget is not None:
            self._add_budget(program.budget)
        for parts in zip(program.blocks, self._t_units, units.samples, strict=True):
            self._add_block(*parts)
        self.form = self._form()

    def x_at(self, u: Float[Array, " n"]) -> Float[Array, " L"]:
        return self._origin + self.x_units * u[: self._length]

    def moves_x(self, entries: Bool[Array, " n"]) -> Bool[Array, ""]:
        return (entries[: self._length] & ~self._fixed).any()

    def levels_at(self, u: Float[Array, " n"]) -> Float[Array, " 3"]:
        return self.levels[:, :-1] @ u

    def thresholds_at(self, u: Float[Array, " n"]) -> list[Float[Array, " G"]]:
        """Each block's t."""
        return [t[:, :-1] @ u for t in self._thresholds]

    def level_slope(self, kind: int) -> Float[Array, " n"]:
        """The gradient of a level, in its unit."""
        return self.levels[kind, :-1] / self.level_units[kind]

    # Columns and expressions.

    def _own_width(self, block: Block) -> int:
        sizes = block.b.size if block.A is not None and block.order == 1 else 0
        return block.groups * ((block.threshold != "zero") + self._has_beta(block)) + sizes

    def _has_beta(self, block: Block) -> bool:
        """Without `A` the norm term is a constant, but one with a kink that the barrier smooths."""
        return block.A is not None or bool(self._barrier and block.groups)

    def _columns(self, units: Float[Array, " c"]) -> Float[Array, "c n+1"]:
        """The next entries of u, each times its unit. A unit of zero leaves an entry out."""
        self._taken += len(units)
        return units[:, None] * np.eye(len(units), self._width + 1, self._taken - len(units), bool)

    def _of_x(self, matrix: Float[Array, "*rows L"]) -> Float[Array, "*rows n+1"]:
        others = jnp.zeros((*matrix.shape[:-1], self._width - self._length))
        constant = (matrix * self._origin).sum(-1, keepdims=True)
        return jnp.concatenate([matrix * self.x_units, others, constant], axis=-1)

    def _constant(self, values: Any) -> Float[Array, "*rows n+1"]:
        return jnp.where(
            np.arange(self._width + 1) == self._width, jnp.expand_dims(values, -1), 0.0
        )

    def _level_units(self) -> Float[Array, " 3"]:
        pairs = list(zip(self._program.blocks, self._t_units, strict=True))
        own = [geometric_mean(units) for block, units in pairs if block.level_kind != TIE_BREAK]
        unit = geometric_mean(jnp.stack(own))
        shortfall = unit if self._program.budget is None else jnp.sqrt(unit * self._units.cost)
        return jnp.stack([shortfall, unit, unit])

    def _level_columns(self) -> Float[Array, "3 n+1"]:
        live = jnp.stack([block.uncertain.any() for block in self._program.blocks]).any()
        self._breaking = self._task.goal[1 + TIE_BREAK] > 0
        units = self.level_units * jnp.stack([self._task.relaxed, live, live & self._breaking])
        columns = iter(self._columns(units[np.array(self._kinds, int)]))
        none = self._constant(0.0)
        levels = jnp.stack([next(columns) if k in self._kinds else none for k in range(LEVELS)])
        if SHORTFALL in self._kinds:
            self._add_rows(-levels[SHORTFALL, None], used=self._task.relaxed)
        if TIE_BREAK in self._kinds:
            floor = self._constant(-TOLERANCES.tie_break_floor * units[TIE_BREAK])
            self._add_rows((floor - levels[TIE_BREAK])[None], used=units[TIE_BREAK] > 0)
        return levels

    # Rows.

    def _add_rows(
        self, rows: Float[Array, "*rows n+1"], sides: Any = 0.0, used: Any = True
    ) -> None:
        """rows ≤ sides, where `used`."""
        size = _size(rows)
        used &= ~_is_no_limit(sides, size)
        rows = (rows - self._constant(jnp.where(used, sides, 0.0))) / size[..., None]
        # A constant that holds with no room to spare would leave no interior.
        used &= rows[..., :-1].any(-1) | (rows[..., -1] > 0)
        rows = jnp.where(used[..., None], rows, self._constant(-1.0))
        self._rows.append(rows.reshape(-1, self._width + 1))

    def _add_cones(self, cones: Float[Array, "C d n+1"], used: Any) -> None:
        """The norm of the later entries is at most the first, where `used`."""
        cones = cones / _size(cones).max(1)[:, None, None]
        idle = self._constant(np.arange(cones.shape[1]) == 0)
        self._cones.append(-jnp.where(jnp.reshape(used, (-1, 1, 1)), cones, idle))

    def _add_budget(self, budget: Float[Array, ""]) -> None:
        program, unit = self._program, self._units.cost
        spent = self._of_x(program.cost) - self.levels[SHORTFALL]
        if program.quadratic is None:
            return self._add_rows(spent[None], budget[None])
        used = ~_is_no_limit(budget, unit)
        room = (self._constant(jnp.where(used, budget, 0.0)) - spent) / unit
        images = self._of_x(square_root(jax.lax.stop_gradient(program.quadratic) / unit))
        # The squares of the two ends differ by twice the room, with least loss if they are near it.
        width = jnp.sqrt(1 + jnp.abs(jax.lax.stop_gradient(room[-1])))
        ends = room / width + self._constant(width * np.array([0.5, -0.5]))
        idle = self._constant(np.arange(2 + self._length) == 0)
        self._cones.append(-jnp.where(used, jnp.concatenate([ends, images]), idle)[None])
        # The root has no derivative where the cost is singular, so this zero carries it.
        x = self._of_x(jnp.eye(self._length))
        change = symmetric_matrix(program.quadratic - jax.lax.stop_gradient(program.quadratic))
        self.budget_bend = jnp.where(used, x.T @ change @ x / (2 * unit), 0)

    def _add_block(
        self, block: Block, t_units: Float[Array, " G"], spreads: Float[Array, " K"]
    ) -> None:
        t = jnp.zeros((block.groups, self._width + 1))
        offsets = block.w[:, None] * (self._constant(block.b0) - self._of_x(block.a))
        floors = -offsets - self.levels[SHORTFALL]
        if block.kind == "quantile":
            radii = block.counts * block.premium * norms(jnp, block.b, block.order)
            etas = values_at_risk(jnp, block.b @ block.samples.T, block.counts, radii)
            self._thresholds.append(t)
            return self._add_rows(floors, -jnp.where(block.uncertain, etas, 0))
        if block.level_kind != TIE_BREAK:
            self._add_rows(floors, used=~block.uncertain)
        used = block.uncertain & (self._breaking | (block.level_kind != TIE_BREAK))
        used = used.reshape(block.groups, -1)
        live = used.any(1)
        if block.threshold != "zero":
            t = self._columns(t_units * live)
        self._thresholds.append(t)
        if block.threshold == "nonnegative":
            self._add_rows(-t, used=live)
        directions = self._constant(block.b)
        if block.A is not None:
            directions -= self._of_x(block.A.reshape(*block.b.shape, -1))
        directions *= block.w[:, None, None]
        premium = block.premium[:, None] * self._norm_term(block, directions, used)
        risk = (premium - t - self.levels[block.level_kind]) / t_units[:, None]
        self._risks.append(jnp.where(live[:, None], risk, self._constant(-1.0)))
        self._pieces.append(
            pieces_of(block, spreads, t, offsets, directions, used / t_units[:, None])
        )

    def _norm_term(
        self, block: Block, directions: Float[Array, "M K n+1"], used: Bool[Array, "G m"]
    ) -> Float[Array, "G n+1"]:
        """For each group, what is at least the norm of each of its weighted directions."""
        if not self._has_beta(block):
            return self._constant(block.norm_term[None])
        entries = jax.lax.stop_gradient(jnp.abs(directions).max(2))
        units = (entries.max(1).reshape(used.shape) * used).max(1)
        priced, rest = used.any(1) & (block.premium > 0), jnp.zeros(())
        beta = self._columns(jnp.where(units > 0, units, 1) * priced)
        if self._optimum is not None:
            # β is idle at θ = 0, but its true value is the derivative in θ.
            x = self.x_at(self._optimum)
            lengths = norms(jnp, self._directions_at(block, x), block.order)
            rest = jnp.where(priced, 0, ((block.w * lengths).reshape(used.shape) * used).max(1))
        above = jnp.broadcast_to(beta, (len(block.b0), self._width + 1))
        used = (used & priced[:, None]).ravel()
        if block.A is None:
            lengths = block.w * norms(jnp, block.b, block.order)
            self._add_rows(self._constant(lengths) - above, used=used)
        elif block.needs_cone:
            self._add_cones(jnp.concatenate([above[:, None], directions], axis=1), used)
        else:
            bounds = above[:, None]
            if block.order == 1:
                sizes = jnp.where(entries > 0, entries, units.max()) * used[:, None]
                bounds = self._columns(sizes.ravel()).reshape(directions.shape)
                self._add_rows(bounds.sum(1) - above, used=used)
            self._add_rows(jnp.stack([directions, -directions]) - bounds, used=used[:, None])
        return beta + self._constant(rest)

    @staticmethod
    def _directions_at(block: Block, x: Float[Array, " L"]) -> Float[Array, "M K"]:
        return block.b if block.A is None else block.b - (block.A @ x).reshape(block.b.shape)

    # The whole.

    def _form(self) -> Form:
        program, others = self._program, (0, self._width - self._length)
        signs = np.array([[-1], [1]])
        limits = signs * jnp.stack([program.lower, program.upper])
        used = ~self._fixed & ~_is_no_limit(limits, self._units.x)
        gaps = (jnp.where(used, limits, 0) - signs * self._origin) / self._units.x
        bounds = Affine(
            jnp.pad(jnp.where(used, 1.0 * signs, 0.0), ((0, 0), others)),
            jnp.pad(jnp.where(used, -gaps, -1.0), ((0, 0), others), constant_values=-1),
        )
        equalities = self._of_x(program.A_eq)
        equalities = (equalities - self._constant(program.b_eq)) / _size(equalities)[:, None]
        cost, curvature, least_cost, unit = self._objective()
        rows = _affine(jnp.concatenate(self._rows + self._risks))
        cones = list(map(_affine, self._cones))
        # At the central point, the duality gap is μ for each row that is in use.
        count = bounds.matrix.astype(bool).sum() + rows.matrix.any(1).sum()
        count += sum(PIECE_WEIGHT * each.sizes.size for each in self._pieces)
        count += sum(len(cone.offset) for cone in cones)
        barrier = self._task.central * self._barrier / (unit * count) if self._barrier else None
        parts = _affine(equalities), bounds, rows, self._pieces, cones
        return Form(cost, curvature, *parts, least_cost, barrier)

    def _objective(self) -> tuple[Array, Array | None, Array, Array]:
        """Its slope, its curvature, its smallest unit, and the unit of the program's own."""
        program, goal = self._program, self._task.goal
        level_weights = goal[1:] / self.level_units
        own = 0 if program.budget is None else 1 + VIOLATION
        unit, quadratic = self._units.cost, program.quadratic
        if program.budget is not None:
            ridge = program.smoothing * geometric_mean(self._units.x) ** 2
            unit, quadratic = jnp.maximum(self.level_units[VIOLATION], ridge), None
            weight = goal[own] / unit
            if self._barrier and not program.smoothing:
                # w is scaled by its largest entry, which would put a kink in the central point.
                weight /= jnp.concatenate([block.w for block in program.blocks]).mean()
            level_weights = level_weights.at[VIOLATION].set(weight)
        matrix = program.smoothing * jnp.eye(self._length) if program.smoothing else None
        if quadratic is not None:
            matrix = symmetric_matrix(quadratic) + (0 if matrix is None else matrix)
        slope, curvature = goal[0] * program.cost / unit, None
        if matrix is not None:
            matrix *= goal[own] / unit
            slope += matrix @ self._origin
            scaled = self.x_units[:, None] * matrix * self.x_units
            curvature = jnp.pad(scaled, (0, self._width - self._length))
        cost = (self._of_x(slope) + level_weights @ self.levels)[:-1]
        sizes = jnp.abs(program.cost) * self.x_units / unit
        least = jnp.where(goal[0] == 1, sizes.min(where=sizes > 0, initial=1), 1)
        return cost, curvature, least, unit


def _affine(expression: Float[Array, "*rows n+1"]) -> Affine:
    return Affine(expression[..., :-1], expression[..., -1])


def _size(rows: Float[Array, "*rows n+1"]) -> Float[Array, " *rows"]:
    """The largest factor or, for a constant, its own size."""
    rows = jnp.abs(jax.lax.stop_gradient(rows))
    size = jnp.where(rows[..., :-1].any(-1), rows[..., :-1].max(-1), rows[..., -1])
    return jnp.where(size > 0, size, 1)


def _is_no_limit(sides: Any, units: Array) -> Bool[Array, "..."]:
    return (sides >= TOLERANCES.no_limit) & (sides > TOLERANCES.no_limit_in_units * units)
