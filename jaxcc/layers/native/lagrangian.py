"""The Lagrangian of a program at its basis, in JAX. Its rows mirror the engine's layout."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxcc.engine.formulation import core
from jaxcc.engine.formulation.entries import entries_of
from jaxcc.engine.formulation.layout import Layout, Place
from jaxcc.engine.formulation.pieces import ZERO, PieceBasis
from jaxcc.engine.formulation.preparation import centred
from jaxcc.engine.formulation.program import SHORTFALL, Block, Program
from jaxcc.engine.formulation.quantiles import QuantileBasis
from jaxcc.engine.sensitivity.kkt import Basis
from jaxcc.engine.solvers.base import AT_LOWER, AT_UPPER, FREE
from jaxcc.support import Array
from jaxcc.support.arithmetic import norms


class Summary(NamedTuple):
    """All that a block's samples contribute once each item's piece is known."""

    number: Float[Array, " M"]
    mass: Float[Array, " M"]
    moment: Float[Array, "M K"]
    tied_samples: Float[Array, "T K"]
    tied_slopes: Float[Array, " T"]
    tied_references: Array


def summarised(
    program: Program, basis: Basis, remainders: Sequence[Array | None] = (None,)
) -> tuple[Program, list]:
    """The program about the centres that it was solved at, and each block's summary.

    `remainders` has, for each chance constraint, what was rounded off its samples.
    """
    blocks = []
    for block, centre, rest in zip(program.blocks, basis.centres, itertools.cycle(remainders)):
        block = centred(jnp, block, centre)
        blocks.append(block if rest is None else block._replace(samples=block.samples + rest))
    summaries = [_summary(*pair) for pair in zip(blocks, basis.pieces, strict=True)]
    return program._replace(blocks=tuple(blocks)), summaries


def _summary(block: Block, chosen: PieceBasis | QuantileBasis) -> Summary | Float[Array, " M"]:
    """A block's `Summary`, or Bonferroni's η."""
    if isinstance(chosen, QuantileBasis):
        fraction = jnp.where(block.premium[0] > 0, block.counts - chosen.whole, 1)
        moment = chosen.members @ block.samples + fraction[:, None] * block.samples[chosen.boundary]
        radii = block.counts * block.premium * norms(jnp, block.b, block.order)
        mass = chosen.members.sum(1) + fraction
        eta = (radii - (block.b * moment).sum(1)) / jnp.where(mass > 0, mass, 1)
        return jnp.where(block.uncertain, eta, 0)
    size, count = len(block.samples), len(block.b0)
    slopes = jnp.ones(size) if block.slopes is None else block.slopes
    if block.kind == "joint":
        # Indices out of range are dropped, which takes care of the zero piece.
        owners = chosen.reference[0].astype(np.int32)
        sums = [jnp.ones(size), slopes, slopes[:, None] * block.samples]
        number, mass, moment = (jax.ops.segment_sum(values, owners, count) for values in sums)
    else:
        members = (chosen.reference != ZERO).astype(block.samples.dtype)
        number, mass, moment = members.sum(1), members.sum(1), members @ block.samples
    tied = chosen.tied_items % size
    references = chosen.reference.ravel()[chosen.tied_items].astype(np.int32)
    return Summary(number, mass, moment, block.samples[tied], slopes[tied], references)


def anchors(program: Program, basis: Basis) -> Float[Array, " width"]:
    """Where the columns that are not free stay."""
    length = len(program.cost)
    status, held = basis.status[:length], basis.z[:length]
    x = jnp.where(status == AT_UPPER, program.upper, held)
    x = jnp.where(status == AT_LOWER, program.lower, x)
    return jnp.concatenate([x, basis.z[length:]])


def lagrangian(
    unknowns: Array, program: Program, summaries: list, basis: Basis
) -> Float[Array, ""]:
    """The objective plus the active rows times their multipliers."""
    layout = Layout(program)
    z = jnp.where(basis.status == FREE, unknowns[: layout.width], anchors(program, basis))
    x, levels = z[layout.x.part], z[layout.levels.part]
    shortfall = levels[SHORTFALL] if program.elastic else 0.0
    spent = program.cost @ x
    over = 0.0 if program.budget is None else spent - shortfall - _finite(program.budget)
    rows, ties = [_times(program.A_ub, x) - _finite(program.b_ub)], []
    rows += [_times(program.A_eq, x) - program.b_eq, jnp.reshape(over, 1)]
    by_block = program.blocks, layout.places, summaries, basis.pieces
    for block, place, summary, chosen in zip(*by_block, strict=True):
        y, floors = z[place.y.part], summary if isinstance(chosen, QuantileBasis) else 0.0
        g = block.w[:, None] * block.b
        rows.append(y / block.w + block.a @ x - block.b0)
        if block.A is not None:
            g = z[place.g.part].reshape(block.b.shape)
            rows.append((g / block.w[:, None] + x @ block.A - block.b).ravel())
        rows.append(floors - y - shortfall)
        if isinstance(chosen, PieceBasis):
            level = shortfall if block.level_kind == SHORTFALL else levels[block.level_kind]
            rows.append(_risk_rows(block, place, summary, z, g, level))
            ties.append(_tie_rows(block, summary, chosen, z[place.t.part], y, g))
        if block.A is not None:
            rows += _norm_rows(block, place, z, g)
    multipliers = jnp.where(basis.active, unknowns[layout.width :], 0)
    objective = basis.goal[0] * spent + basis.goal[1:] @ levels
    if program.smoothing:
        objective += core.curvature(program, basis.goal) / 2 * (x @ x)
    return objective + multipliers @ jnp.concatenate(rows + ties)


def _finite(sides: Array) -> Array:
    return jnp.where(jnp.isfinite(sides), sides, 0)


def _times(matrix: Array, x: Float[Array, " L"]) -> Array:
    if not scipy.sparse.issparse(matrix):
        return matrix @ x
    rows, columns, values = entries_of(matrix)
    return jax.ops.segment_sum(values * x[columns], rows, matrix.shape[0], indices_are_sorted=True)


def _risk_rows(
    block: Block, place: Place, summary: Summary, z: Array, g: Array, level: Array
) -> Array:
    t, groups = z[place.t.part], (block.groups, -1)
    beta = block.norm_term if block.A is None else z[place.beta.part]
    margins = summary.mass * z[place.y.part] + (summary.moment * g).sum(1)
    folded = summary.number.reshape(groups).sum(1) * t - margins.reshape(groups).sum(1)
    return folded + block.counts * (block.premium * beta - t - level)


def _tie_rows(
    block: Block, summary: Summary, chosen: PieceBasis, t: Array, y: Array, g: Array
) -> Array:
    threshold = t[chosen.tied_items // len(block.samples)]

    def piece(index: Array) -> Array:
        margins = y[index] + (g[index] * summary.tied_samples).sum(1)
        return jnp.where(index == ZERO, 0, threshold - summary.tied_slopes * margins)

    return piece(chosen.tied_pieces) - piece(summary.tied_references)


def _norm_rows(block: Block, place: Place, z: Array, g: Array) -> list[Array]:
    beta = jnp.broadcast_to(z[place.beta.part], block.b0.shape)
    if block.needs_cone:
        return [norms(jnp, g, block.order) - beta]
    above = z[place.sizes.part].reshape(g.shape) if block.order == 1 else beta[:, None]
    rows = [(g - above).ravel(), (-g - above).ravel()]
    return [*rows, above.sum(1) - beta] if block.order == 1 else rows
