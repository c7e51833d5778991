"""The Lagrangian of a program at its basis, in JAX. Its rows mirror the engine's layout."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import issparse

from jaxcc.engine.formulation import core
from jaxcc.engine.formulation.layout import Place, layout_of
from jaxcc.engine.formulation.pieces import ZERO, PieceBasis
from jaxcc.engine.formulation.program import SHORTFALL, Block, Program
from jaxcc.engine.formulation.quantiles import QuantileBasis
from jaxcc.engine.sensitivity.kkt import Basis
from jaxcc.engine.solvers.base import AT_LOWER, AT_UPPER, FREE
from jaxcc.support import Array, sparse
from jaxcc.support.arithmetic import norms, row_norms
from jaxcc.support.quadratic import cost_at


class Summary(NamedTuple):
    """All that a block's samples contribute once each item's piece is known.

    Attributes:
        moment: On b's pattern, the sum of κξ over each condition's items.
        tied: For each tie, its piece and its item's reference.
        window: The entries of those two conditions, against the tied sample.
    """

    number: Float[Array, " M"]
    mass: Float[Array, " M"]
    moment: Float[Array, " directions"]
    tied: Int[Array, "T 2"]
    window: sparse.Window
    tied_slopes: Float[Array, " T"]


def summarised(
    program: Program, basis: Basis, remainders: Sequence[Array | None] = (None,)
) -> tuple[Program, list]:
    """The program with the centred samples that it was solved for, and each block's summary.

    `remainders` has, for each chance constraint, what was rounded off its samples.
    """
    blocks = []
    for block, centre, rest in zip(program.blocks, basis.centres, itertools.cycle(remainders)):
        samples = block.samples - centre
        blocks.append(block._replace(samples=samples if rest is None else samples + rest))
    summaries = [_summary(*pair) for pair in zip(blocks, basis.pieces, strict=True)]
    return program._replace(blocks=tuple(blocks)), summaries


def _moments(block: Block, members: Float[Array, "M N"]) -> Float[Array, " directions"]:
    if not issparse(block.b):
        return (members @ block.samples).ravel()
    columns = block.samples.T[sparse.columns_of(block.b)]
    return (sparse.along_rows(block.b, members) * columns).sum(1)


def _summary(block: Block, chosen: PieceBasis | QuantileBasis) -> Summary | Float[Array, " M"]:
    """A block's `Summary`, or Bonferroni's η."""
    if isinstance(chosen, QuantileBasis):
        return _floors(block, chosen)
    size, count = len(block.samples), len(block.b0)
    slopes = jnp.ones(size) if block.slopes is None else block.slopes
    if block.kind == "joint" and not issparse(block.b):
        # Indices out of range are dropped, which takes care of the zero piece.
        owners = chosen.reference[0].astype(np.int32)
        sums = [jnp.ones(size), slopes, slopes[:, None] * block.samples]
        number, mass, moment = (jax.ops.segment_sum(values, owners, count) for values in sums)
    else:
        members = (chosen.reference == np.arange(count)[:, None]).astype(block.samples.dtype)
        number, mass, moment = members.sum(1), members @ slopes, _moments(block, members * slopes)
    samples = chosen.tied_items % size
    references = chosen.reference.ravel()[chosen.tied_items].astype(np.int32)
    tied = jnp.stack([chosen.tied_pieces, references], axis=1)
    window = sparse.window(jnp, block.b, jnp.maximum(tied, 0), block.samples, samples)
    return Summary(number, mass, moment.ravel(), tied, window, slopes[samples])


def _floors(block: Block, chosen: QuantileBasis) -> Float[Array, " M"]:
    b, count = jnp.asarray(sparse.stored(block.b)), len(block.b0)

    def products(conditions: Array, samples: Array) -> Array:
        entries, factors = sparse.window(jnp, block.b, conditions[:, None], block.samples, samples)
        return (b[entries] * factors).sum((1, 2))

    # A sum drops the unused places, since their index is out of range.
    members = products(jnp.maximum(chosen.owners, 0), chosen.members)
    fraction = jnp.where(block.premium[0] > 0, block.counts - chosen.whole, 1)
    total = jax.ops.segment_sum(members, chosen.owners, count)
    total += fraction * products(jnp.arange(count), chosen.boundary)
    mass = jax.ops.segment_sum(jnp.ones_like(members), chosen.owners, count) + fraction
    radii = block.counts * block.premium * norms(jnp, block.b, block.order)
    return jnp.where(block.uncertain, (radii - total) / jnp.where(mass > 0, mass, 1), 0)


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
    layout = layout_of(program)
    z = jnp.where(basis.status == FREE, unknowns[: layout.width], anchors(program, basis))
    x, levels = z[layout.x.part], z[layout.levels.part]
    shortfall = levels[SHORTFALL] if program.elastic else 0.0
    spent = cost_at(program, x, jnp)
    over = 0.0 if program.budget is None else spent - shortfall - _finite(program.budget)
    rows, ties = [sparse.times(jnp, program.A_ub, x) - _finite(program.b_ub)], []
    rows += [sparse.times(jnp, program.A_eq, x) - program.b_eq, jnp.reshape(over, 1)]
    by_block = program.blocks, layout.places, summaries, basis.pieces, basis.centres
    for block, place, summary, chosen, centre in zip(*by_block, strict=True):
        y, floors = z[place.y.part], summary if isinstance(chosen, QuantileBasis) else 0.0
        w, directions = sparse.along_rows(block.b, block.w), jnp.asarray(sparse.stored(block.b))
        g = w * directions if block.A is None else z[place.g.part]
        if block.A is not None:
            directions -= sparse.times(jnp, block.A, x)
        at_centre = sparse.row_sums(
            jnp, block.b, directions * sparse.along_columns(block.b, centre)
        )
        rows.append(y / block.w + sparse.times(jnp, block.a, x) - block.b0 - at_centre)
        if block.A is not None:
            rows.append(g / w - directions)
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
        objective += core.ridge(program, basis.goal) / 2 * (x @ x)
    return objective + multipliers @ jnp.concatenate(rows + ties)


def _finite(sides: Array) -> Array:
    return jnp.where(jnp.isfinite(sides), sides, 0)


def _risk_rows(
    block: Block, place: Place, summary: Summary, z: Array, g: Array, level: Array
) -> Array:
    t, groups = z[place.t.part], (block.groups, -1)
    beta = block.norm_term if block.A is None else z[place.beta.part]
    margins = summary.mass * z[place.y.part] + sparse.row_sums(jnp, block.b, summary.moment * g)
    folded = summary.number.reshape(groups).sum(1) * t - margins.reshape(groups).sum(1)
    return folded + block.counts * (block.premium * beta - t - level)


def _tie_rows(
    block: Block, summary: Summary, chosen: PieceBasis, t: Array, y: Array, g: Array
) -> Array:
    threshold, (entries, factors) = t[chosen.tied_items // len(block.samples)], summary.window
    margins = y[summary.tied] + (g[entries] * factors).sum(2)
    heights = threshold[:, None] - summary.tied_slopes[:, None] * margins
    piece, reference = jnp.where(summary.tied == ZERO, 0, heights).T
    return piece - reference


def _norm_rows(block: Block, place: Place, z: Array, g: Array) -> list[Array]:
    beta = jnp.broadcast_to(z[place.beta.part], block.b0.shape)
    if block.needs_cone:
        return [row_norms(jnp, block.b, g, block.order) - beta]
    if block.order == 1:
        sizes = z[place.sizes.part]
        return [g - sizes, -g - sizes, sparse.row_sums(jnp, block.b, sizes) - beta]
    above = sparse.along_rows(block.b, beta)
    return [g - above, -g - above]
