"""The order and the units of a program's columns, when its blocks come in stacks.

The columns are x, the levels, and then the own columns of each member of each stack in turn.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.backends.stacks import alone, each
from jaxcc.numerics import Array
from jaxcc.program import LEVELS, TIE_BREAK, VIOLATION, Block, Program, Scales, Units, scales_of
from jaxcc.program.units import level_units


class Frame(NamedTuple):
    """What stays the same for all the tasks of one call.

    Attributes:
        x, levels, cost: The units of x, of the levels and of the cost.
        scales: For each stack, the units of its members' programs `alone`.
        spreads: For each stack, the unit of each entry of ξ.
        barrier: The layer's option `barrier`: the duality gap at which to stop, or 0 for none.
    """

    x: Float[Array, " L"]
    levels: Float[Array, " 3"]
    cost: Float[Array, ""]
    scales: list[Scales]
    spreads: list[Float[Array, "*members K"]]
    barrier: float

    @property
    def columns(self) -> Float[Array, " width"]:
        """The unit of each column."""
        return joined([self.x, self.levels], [own.columns for own in self.scales])

    def by_stack(self, values: Float[Array, "width ..."]) -> list[Array]:
        """Given a value for each column, the values for each stack's programs `alone`."""
        start, found = len(self.x) + LEVELS, []
        levels = values[len(self.x) : start]
        for scales in self.scales:
            *members, width = scales.columns.shape
            stop = start + math.prod(members) * (width - LEVELS)
            own = values[start:stop].reshape(*members, -1, *values.shape[1:])
            shared = jnp.broadcast_to(levels, (*members, *levels.shape))
            found.append(jnp.concatenate([shared, own], len(members)))
            start = stop
        return found


def joined(shared: Sequence[Array], stacks: Sequence[Array]) -> Float[Array, " width"]:
    """The inverse of `Frame.by_stack`, with the values for x and the levels from `shared`."""
    return jnp.concatenate([*shared, *(own[..., LEVELS:].ravel() for own in stacks)])


def frame_of(program: Program, units: Units, spreads: list[Array], barrier: float) -> Frame:
    """The `Frame` that follows from the `units` and `spreads` of a program."""

    def of_block(block: Block, margins: Array) -> Scales:
        own = units._replace(rows=np.zeros(0), margins=[margins])
        return scales_of(jnp, alone(program, block), own)

    pairs = zip(program.blocks, units.margins, strict=True)
    scales = [each(of_block, block, margins.reshape(block.w.shape)) for block, margins in pairs]
    # For a block alone, the unit of a level is the typical unit of that block's t.
    stacks = zip(program.blocks, scales, strict=True)
    own = [found.columns[..., VIOLATION] for block, found in stacks if block.level != TIE_BREAK]
    levels = level_units(jnp, program, jnp.concatenate(own, None), units.cost)
    return Frame(units.x, levels, units.cost, scales, spreads, barrier)
