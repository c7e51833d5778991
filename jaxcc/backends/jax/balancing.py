"""The units of x and of the cost, in fixed shapes and without a loop.

The engine's balancing sweeps until it has converged, and finds connected parts with SciPy. Here the
matrix is small and dense, so one least-squares solve does both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.backends.stacks import alone, each
from jaxcc.numerics import Array, norms
from jaxcc.program import Block, Program, Units
from jaxcc.program.units import Hints, Spread, hints_of, units_from

from .quadratic import diagonal

_SAY = np.array([1.0, 3e-2, 1e-3])
"""The least-squares weights of the three `Hints` of a row's size: noise, forced and allowed.

What a row allows counts least, because people write 1e9 for no limit.
"""
_DAMPING = 1e-5
"""A weak pull of each log(unit) towards zero, which keeps the least-squares system definite."""
_DEAR = 10
"""A variable whose cost is this many times the median is taken for a penalty."""
_ROUNDING_NOISE = 1e-10
"""An entry this far below the largest of both its row and its column says nothing about units."""


def find_units(program: Program, spreads: list[Float[Array, " K"]]) -> Units:
    """The program's units, with one vector of margins for each stack.

    Its blocks and their `spreads` must have come from `about_tail`.
    """

    def of_block(block: Block, spreads: Array) -> tuple[Array, ...]:
        matrices, *sizes = hints_of(jnp, alone(program, block), [_spread(block, spreads)])
        return matrices[-1], *sizes

    matrices, *shared = hints_of(jnp, program.with_blocks(()), [])
    stacks = [each(of_block, *pair) for pair in zip(program.blocks, spreads, strict=True)]
    matrices += [own[0].reshape(-1, len(program.cost)) for own in stacks]
    columns = zip(shared, *(own[1:] for own in stacks), strict=True)
    hints = Hints(matrices, *(jnp.concatenate(own, None) for own in columns))
    entries, sizes = jnp.abs(jnp.concatenate(hints.matrices)), jnp.stack(hints[1:])
    room = program.upper - program.lower
    x = _balanced(entries, sizes, jnp.where(room < jnp.inf, room, 0))
    bends = 0 * x if program.quadratic is None else diagonal(program.quadratic)
    bends += program.smoothing
    rowless = ~entries.any(0)
    costs = jnp.abs(program.cost) * x + bends * x * x / 2
    cost = _median(jnp.where(rowless & (costs * ~rowless).any(), 0, costs))
    # `by_cost` is the size at which a variable costs about as much as the median one. A variable
    # that is in no row takes that as its unit, so that it does not dwarf the others' costs.
    by_cost = jnp.minimum(cost / jnp.abs(program.cost), jnp.sqrt(cost / bends))
    # A penalty variable may end up at zero or at the size that its rows suggest. So its unit is the
    # geometric mean of that size and the size that its cost suggests.
    x = jnp.minimum(x, jnp.sqrt(x) * jnp.sqrt(_DEAR * by_cost))
    x = jnp.where(rowless & (by_cost < jnp.inf), by_cost, x)
    cost = jnp.maximum(cost, (jnp.abs(program.cost) * x).max() / _DEAR)
    return units_from(jnp, hints, x, (entries * x).max(1), cost)


def _spread(block: Block, spreads: Float[Array, " K"]) -> Spread:
    """The `Spread` of a block whose samples are centred, so that b·ξ has a mean of about zero."""
    noise = norms(jnp, block.conditions.b * spreads, 2)
    return Spread(0 * noise, noise, spreads, block.premium.min())


def _median(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The lower median of the positive values, or 1 if there are none."""
    count = (values > 0).sum()
    return jnp.where(count > 0, jnp.sort(values)[-1 - count // 2], 1)


def _logs(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def _balanced(
    entries: Float[Array, "R L"], sizes: Float[Array, "3 R"], room: Float[Array, " L"]
) -> Float[Array, " L"]:
    """The units of x that make each row's terms about equal to each other and to its `sizes`.

    With ρ_r the unknown unit of row r, they minimise a weighted sum of the squares of

        log(entries[r, l] · x_l / ρ_r),  log(sizes[k, r] / ρ_r)  and  log(x_l / room_l),

    in which zero data are left out. `room` is the distance between the bounds of x. The ρ_r are
    eliminated, which leaves one linear system in log x.
    """
    largest = jnp.minimum(entries.max(1, keepdims=True), entries.max(0))
    links = (entries > _ROUNDING_NOISE * largest).astype(entries.dtype)
    logs, say = links * _logs(entries), _SAY.astype(entries.dtype)[:, None] * (sizes > 0)
    totals = links.sum(1) + say.sum(0)
    shares = links / jnp.where(totals > 0, totals, 1)[:, None]
    own_say, degrees = float(_SAY[-1]) * (room > 0), links.sum(0)
    matrix = jnp.diag(degrees + own_say + _DAMPING * (degrees + 1)) - links.T @ shares
    of_rows = logs.sum(1) + (say * _logs(sizes)).sum(0)
    side = of_rows @ shares - logs.sum(0) + own_say * _logs(room)
    return jnp.exp(jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), side))
