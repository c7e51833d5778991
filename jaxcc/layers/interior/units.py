"""Units for the interior-point method. They change its start and its tolerances, not its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.program import Block, Program
from jaxcc.support import Array
from jaxcc.support.arithmetic import norms

from .quadratic import diagonal

_SAY = np.array([1.0, 3e-2, 1e-3])
"""The weights of what suggests a row's size: its noise, what it forces, and what it allows. Limits
count least, because people write 1e9 for no limit."""
_DAMPING = 1e-5
_DEAR = 10
"""A cost this many times the median is a penalty."""
_ROUNDING_NOISE = 1e-10
"""An entry this far below the largest of both its row and its column says nothing about units."""


class Units(NamedTuple):
    """The typical sizes of x, of each block's margins and columns of samples, and of the cost."""

    x: Float[Array, " L"]
    margins: list[Float[Array, " M"]]
    samples: list[Float[Array, " K"]]
    cost: Float[Array, ""]


def find_units(program: Program, spreads: list[Float[Array, " K"]]) -> Units:
    """For a program whose blocks, with these `spreads`, have come from `about_tail`."""
    b_ub, b_eq = jnp.where(jnp.isfinite(program.b_ub), program.b_ub, 0), jnp.abs(program.b_eq)
    matrices, hints = zip(
        (program.A_ub, jnp.stack([0 * b_ub, -b_ub, b_ub])),
        (program.A_eq, jnp.stack([0 * b_eq, b_eq, 0 * b_eq])),
        *map(_typical_rows, program.blocks, spreads),
        strict=True,
    )
    entries, sizes = jnp.abs(jnp.concatenate(matrices)), jnp.concatenate(hints, axis=1)
    room = program.upper - program.lower
    x = _balanced(entries, sizes, jnp.where(room < jnp.inf, room, 0))
    bends = program.smoothing + (
        0 * x if program.quadratic is None else diagonal(program.quadratic)
    )
    alone = ~entries.any(0)
    costs = jnp.abs(program.cost) * x + bends * x * x / 2
    cost = _median(jnp.where(alone & (costs * ~alone).any(), 0, costs))
    # A variable in no row has no unit of its own, so it must not dwarf the others' costs.
    by_cost = jnp.minimum(cost / jnp.abs(program.cost), jnp.sqrt(cost / bends))
    # A penalty may be paid or not, so its unit is halfway between those that would suit either.
    x = jnp.minimum(x, jnp.sqrt(x) * jnp.sqrt(_DEAR * by_cost))
    x = jnp.where(alone & (by_cost < jnp.inf), by_cost, x)
    cost = jnp.maximum(cost, (jnp.abs(program.cost) * x).max() / _DEAR)
    rows = jnp.maximum((entries * x).max(1), sizes[0])
    rows = jnp.where(rows > 0, rows, jnp.where(sizes.max(0) > 0, sizes.max(0), 1))
    starts = np.cumsum([len(matrix) for matrix in matrices])
    return Units(x, jnp.split(rows, starts[1:-1])[1:], spreads, cost)


def geometric_mean(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Of those that are positive. It is 1 if none is."""
    return jnp.exp(_logs(values).sum() / jnp.maximum((values > 0).sum(), 1))


def _median(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The lower one, of those that are positive. It is 1 if none is."""
    count = (values > 0).sum()
    return jnp.where(count > 0, jnp.sort(values)[-1 - count // 2], 1)


def _logs(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def _typical_rows(
    block: Block, spreads: Float[Array, " K"]
) -> tuple[Float[Array, "M L"], Float[Array, "3 M"]]:
    premium = block.premium.min()
    noise = norms(jnp, block.b * spreads, 2) + premium * jnp.abs(block.b).max(1)
    hints = jnp.stack([noise, -block.b0, block.b0])
    if block.A is None:
        return block.a, hints
    moving = (spreads + premium) @ jnp.abs(block.A).reshape(*block.b.shape, -1)
    return jnp.abs(block.a) + moving, hints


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
    side = (
        (logs.sum(1) + (say * _logs(sizes)).sum(0)) @ shares - logs.sum(0) + own_say * _logs(room)
    )
    return jnp.exp(jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), side))


def units_of_t(block: Block, margins: Float[Array, " M"]) -> Float[Array, " G"]:
    weighted = jax.lax.stop_gradient(block.w) * margins
    if block.kind != "joint":
        return weighted
    # The least margin sets t, so the conditions in small units count for more.
    live = weighted * (block.uncertain | ~block.uncertain.any())
    return (jnp.sqrt(live.min(where=live > 0, initial=jnp.inf)) * jnp.sqrt(geometric_mean(live)))[
        None
    ]
