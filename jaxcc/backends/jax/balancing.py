"""The units of x and of the cost, in fixed shapes and without a loop.

The engine's balancing sweeps until it has converged, and finds connected parts with SciPy. Here the
matrix is small and dense, so one least-squares solve does both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array, norms
from jaxcc.program import Block, Program, Units
from jaxcc.program.units import Spread, hints_of, units_from

from .quadratic import diagonal

_SAY = np.array([1.0, 3e-2, 1e-3])
"""The weights of what suggests a row's size: its noise, what it forces, and what it allows. Limits
count least, because people write 1e9 for no limit."""
_DAMPING = 1e-5
_DEAR = 10
"""A cost this many times the median is a penalty."""
_ROUNDING_NOISE = 1e-10
"""An entry this far below the largest of both its row and its column says nothing about units."""


def find_units(program: Program, spreads: list[Float[Array, " K"]]) -> Units:
    """For a program whose blocks, with these `spreads`, have come from `about_tail`."""
    hints = hints_of(jnp, program, list(map(_spread, program.blocks, spreads)))
    entries, sizes = jnp.abs(jnp.concatenate(hints.matrices)), jnp.stack(hints[1:])
    room = program.upper - program.lower
    x = _balanced(entries, sizes, jnp.where(room < jnp.inf, room, 0))
    bends = 0 * x if program.quadratic is None else diagonal(program.quadratic)
    bends += program.smoothing
    alone = ~entries.any(0)
    costs = jnp.abs(program.cost) * x + bends * x * x / 2
    cost = _median(jnp.where(alone & (costs * ~alone).any(), 0, costs))
    # A variable in no row has no unit of its own, so it must not dwarf the others' costs.
    by_cost = jnp.minimum(cost / jnp.abs(program.cost), jnp.sqrt(cost / bends))
    # A penalty may be paid or not, so its unit is halfway between those that would suit either.
    x = jnp.minimum(x, jnp.sqrt(x) * jnp.sqrt(_DEAR * by_cost))
    x = jnp.where(alone & (by_cost < jnp.inf), by_cost, x)
    cost = jnp.maximum(cost, (jnp.abs(program.cost) * x).max() / _DEAR)
    return units_from(jnp, hints, x, (entries * x).max(1), cost)


def _spread(block: Block, spreads: Float[Array, " K"]) -> Spread:
    """The samples are centred, so b·ξ has a mean of about zero."""
    noise = norms(jnp, block.conditions.b * spreads, 2)
    return Spread(0 * noise, noise, spreads, block.premium.min())


def _median(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The lower one, of those that are positive. It is 1 if none is."""
    count = (values > 0).sum()
    return jnp.where(count > 0, jnp.sort(values)[-1 - count // 2], 1)


def _logs(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def _balanced(
    entries: Float[Array, "R L"], sizes: Float[Array, "3 R"], room: Float[Array, " L"]
) -> Float[Array, " L"]:
    """The x at which each row's terms are near each other and near its sizes, and x near its room.

    That is least squares on the logarithms, with the rows' own units eliminated.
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
