"""The Lagrangian of a program at its basis, in JAX.

The basis says which piece each sample lies on. That makes every row of the statement linear, except
for the cones and a quadratic budget. The samples then enter only through a few sums and ties.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc.backends import precision
from jaxcc.backends.call import Call
from jaxcc.backends.stacks import Stacks, alone, each
from jaxcc.engine import AT_LOWER, AT_UPPER, FREE, Basis
from jaxcc.engine.sensitivity.kkt import PieceBasis
from jaxcc.engine.worst_samples import QuantileBasis
from jaxcc.numerics import Array, issparse, quadratic_part, sparse
from jaxcc.numerics.arithmetic import products, row_norms
from jaxcc.program import Block, Fold, PairRows, Program, pieces
from jaxcc.program.statement import objective, state
from jaxcc.program.terms import Norms, Rows


class _Terms(NamedTuple):
    """The constraints of a block, in the layout of its program `alone`.

    Attributes:
        centre: The vector that was subtracted from the samples.
        rows: The linear rows, with the samples folded into the risk rows.
        ties: If there are risk rows, the rows piece − reference = 0 of the items that lie on two
            pieces at once.
    """

    centre: Float[Array, " K"]
    rows: list[Rows]
    cones: list[Norms]
    ties: PairRows | None


class AtBasis(NamedTuple):
    """All that the Lagrangian needs of a program. Derivatives are taken in these arrays.

    Attributes:
        program: The program without its blocks.
        blocks: Each stack of blocks, without the samples and slopes that its `terms` stand for.
        places: For each stack, the places in z of its members' columns, and the places among the
            multipliers of their rows and ties.
    """

    program: Program
    blocks: list[Block]
    terms: list[_Terms]
    places: tuple[tuple[Int[Array, "*members _"], Int[Array, "*members _"]], ...]


def at_basis(program: Program, basis: Basis, call: Call, remainders: list[Array | None]) -> AtBasis:
    """Reduces a program to what its Lagrangian needs at `basis`.

    `program` must be that of `call`, and `remainders` the call's `precision.remainders`.
    """

    def reduced(block: Block, chosen: Any, centre: Array) -> tuple[Block, _Terms]:
        floors = {0: _floors(block, chosen)} if isinstance(chosen, QuantileBasis) else {}
        statement = state(jnp, alone(program, block), floors)
        rows, ties = statement.linear_rows(), None
        for tail in statement.tails.values():
            rows.append(pieces.folded_rows(jnp, tail, _fold(block, chosen.reference)))
            ties = pieces.tie_rows(jnp, tail, *chosen)
        bare = block._replace(samples=np.zeros(0), slopes=None)
        return bare, _Terms(centre, rows, statement.of_kind(Norms), ties)

    pairs = zip(program.blocks, basis.centres, strict=True)
    centred = (b._replace(samples=b.samples - centre[..., None, :]) for b, centre in pairs)
    blocks = precision.with_sample_remainders(program.with_blocks(centred), call, remainders).blocks
    stacks = zip(blocks, basis.pieces, basis.centres, strict=True)
    bare, terms = zip(*(each(reduced, *own) for own in stacks), strict=True)
    places = _places(program, basis, call.stacks)
    return AtBasis(program.with_blocks(()), list(bare), list(terms), places)


def _places(program: Program, basis: Basis, stacks: Stacks) -> tuple[Any, ...]:
    """`AtBasis.places`. A block `alone` has the levels and the budget's row before its own."""
    layout = program.with_blocks(stacks.outlines(program.blocks)).layout
    found, start = [], layout.height
    for place, own in zip(layout.places, stacks.outlines(basis.pieces), strict=True):
        stop = start + (len(own.tied_items) if isinstance(own, PieceBasis) else 0)
        columns = np.r_[layout.levels.part, place.y.start : place.beta.stop]
        rows = np.r_[layout.budget_row.part, place.y_rows.start : place.norm_rows.stop, start:stop]
        found.append((columns, rows))
        start = stop
    return stacks.joined(found)


def lagrangian(unknowns: Array, data: AtBasis, basis: Basis) -> Float[Array, ""]:
    """The objective plus each active row's excess times its multiplier.

    `unknowns` has z, then a multiplier for each row of the layout, and then one for each tie.
    """
    program, layout, width = data.program, data.program.layout, len(basis.z)
    z = jnp.where(basis.status == FREE, unknowns[:width], anchors(program, basis))
    x, multipliers = z[layout.x.part], jnp.where(basis.active, unknowns[width:], 0)
    linear, weight, ridge = objective(jnp, program, basis.goal)
    total = linear @ z[: layout.width] + (ridge * (x @ x) / 2 if program.smoothing else 0)
    if program.quadratic is not None:
        weight += multipliers[layout.budget_row.start]
        total += weight * quadratic_part(jnp, program.quadratic, x)
    total += _of_rows(state(jnp, program, {}).linear_rows(), x, z, multipliers)

    def of_block(block: Block, terms: _Terms, z: Array, multipliers: Array) -> Float[Array, ""]:
        layout, total = alone(program, block).layout, _of_rows(terms.rows, x, z, multipliers)
        for span, directions, pattern, bounds, order, _ in terms.cones:
            lengths = row_norms(jnp, pattern, z[directions.part], order)
            total += multipliers[span.part] @ (lengths - z[bounds])
        if terms.ties is not None:
            columns, values, *constants = terms.ties
            excess = (values * z[columns]).sum(1) - pieces.pair_sides(block.w, *constants)
            total += multipliers[layout.height :] @ excess
        # The program was solved for centred samples, so each y also has direction·centre in it.
        b, values = block.conditions.b, block.conditions.directions(jnp, x)
        shifts = products(jnp, b, values, terms.centre[None])[:, 0]
        return total - multipliers[layout.places[0].y_rows.part] @ shifts

    for block, terms, (columns, rows) in zip(data.blocks, data.terms, data.places, strict=True):
        total += each(of_block, block, terms, z[columns], multipliers[rows]).sum()
    return total


def _of_rows(linear: list[Rows], x: Array, z: Array, multipliers: Array) -> Any:
    """The sum of each linear row's excess times its multiplier."""
    total = 0
    for span, terms, sides, matrix, _ in (rows for rows in linear if rows.span.size):
        own, in_x = multipliers[span.part], 0 if matrix is None else sparse.times(jnp, matrix, x)
        total += own @ (in_x - jnp.where(jnp.isfinite(sides), sides, 0))
        total += sum((own[rows] * values) @ z[columns] for rows, columns, values in terms.values())
    return total


def anchors(program: Program, basis: Basis) -> Float[Array, " width"]:
    """Where the columns that are not free stay: at a bound of x, or where the solve left them."""
    length = len(program.cost)
    status, held = basis.status[:length], basis.z[:length]
    x = jnp.where(status == AT_UPPER, program.upper, held)
    x = jnp.where(status == AT_LOWER, program.lower, x)
    return jnp.concatenate([x, basis.z[length:]])


def _fold(block: Block, reference: Int[Array, "G N"]) -> Fold:
    """`pieces.fold` in fixed shapes, where the items on the zero piece cannot be skipped."""
    size, count, b = len(block.samples), len(block.w), block.conditions.b
    slopes = jnp.ones(size) if block.slopes is None else block.slopes
    if block.kind == "joint" and not issparse(b):
        # `segment_sum` drops negative indices, and so the items on the zero piece.
        owners = reference[0].astype(np.int32)
        sums = [jnp.ones(size), slopes, slopes[:, None] * block.samples]
        return Fold(*(jax.ops.segment_sum(values, owners, count).ravel() for values in sums))
    members = (reference == np.arange(count)[:, None]).astype(block.samples.dtype)
    if issparse(b):
        features = block.samples.T[sparse.columns_of(b)]
        moment = (sparse.along_rows(b, members * slopes) * features).sum(1)
    else:
        moment = (members * slopes @ block.samples).ravel()
    return Fold(members.sum(1), members @ slopes, moment)


def _floors(block: Block, chosen: QuantileBasis) -> Float[Array, " M"]:
    """The floor η under each y of a "quantile" block, as a linear function of the chosen samples.

    For each condition, η = (θN‖b‖* − Σ_i c_i b·ξ_i) / Σ_i c_i. Each of its `members` has c_i = 1.
    Its `boundary` sample has the fractional part of εN as c_i or, at θ = 0, has 1.
    """
    conditions, count = block.conditions, len(block.w)

    def values(owners: Array, samples: Array) -> Array:
        window = sparse.window(jnp, conditions.b, owners[:, None], block.samples, samples)
        return conditions.sample_terms(jnp, window).constants[:, 0]

    # `segment_sum` drops the unused places, since their owner is negative.
    members = values(jnp.maximum(chosen.owners, 0), chosen.members)
    fraction = jnp.where(block.premium[0] > 0, block.counts - chosen.whole, 1)
    total = jax.ops.segment_sum(members, chosen.owners, count)
    total += fraction * values(jnp.arange(count), chosen.boundary)
    mass = jax.ops.segment_sum(jnp.ones_like(members), chosen.owners, count) + fraction
    return jnp.where(block.uncertain, (block.radii(jnp) - total) / jnp.where(mass > 0, mass, 1), 0)
