"""A cone program that keeps the structure of the samples' rows, and its products with vectors.

The unknowns are a short vector u and, for each sample in each group of conditions, its excess e:

    minimise  cost·u + ½ uᵀ curvature u
    subject to  equalities(u) = 0,  bounds(u) ≤ 0,  rows(u) ≤ 0,  −cones(u) in second-order cones,
                height_gpi(u) − e_gi ≤ 0  for each piece p,  risk_g(u) + share_g Σ_i e_gi ≤ 0.

Values on the inequalities are a list of arrays: one vector for the bounds, the rows and the risk
rows, then each block's pieces, then the cones.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array

Rows: TypeAlias = list[Array]


class Affine(NamedTuple):
    matrix: Float[Array, "*rows n"]
    offset: Float[Array, " *rows"]


class Pieces(NamedTuple):
    """A block's heights: Σ_f features[f, i] · lift[g, p, f]·u + offsets[g, p, i]. Piece 0 is zero.

    Attributes:
        sizes: The typical size of each piece.
        remoteness: With `A`, how many times larger than that a far sample's row is, or else 1.
        shares: 1/count, for each risk row.
    """

    features: Float[Array, "F N"]
    lift: Float[Array, "G P F n"]
    offsets: Float[Array, "G P N"]
    sizes: Float[Array, "G P 1"]
    remoteness: Float[Array, "G P N"] | Float[Array, ""]
    shares: Float[Array, " G"]


class Form(NamedTuple):
    """All is in units in which it is about 1. A row that is not in use reads 0 ≤ 1.

    Attributes:
        bounds: Below and above each entry of u. Its matrix holds just the diagonals.
        rows: The last are the risk rows of each block in turn.
        least_cost: The smallest unit in the objective.
        barrier: The μ to stop at.
    """

    cost: Float[Array, " n"]
    curvature: Float[Array, "n n"] | None
    equalities: Affine
    bounds: Affine
    rows: Affine
    pieces: list[Pieces]
    cones: list[Affine]
    least_cost: Float[Array, ""]
    barrier: Float[Array, ""] | None

    @property
    def orthants(self) -> int:
        """How many arrays of `Rows` come before the cones."""
        return 1 + len(self.pieces)


class Unknowns(NamedTuple):
    u: Float[Array, " n"]
    excesses: list[Float[Array, "G N"]]


class Point(NamedTuple):
    """The unknowns, the multipliers y of the equalities, and the slacks s and multipliers z."""

    v: Unknowns
    y: Float[Array, " E"]
    s: Rows
    z: Rows


def offsets(form: Form) -> Rows:
    plain = jnp.concatenate([form.bounds.offset.ravel(), form.rows.offset])
    return [plain, *(each.offsets for each in form.pieces), *(each.offset for each in form.cones)]


def times(form: Form, v: Unknowns) -> Rows:
    """The inequalities' matrix times v."""
    pairs = list(zip(form.pieces, v.excesses, strict=True))
    rows = along(form.rows.matrix, v.u)
    if pairs:
        sums = jnp.concatenate([each.shares * excess.sum(1) for each, excess in pairs])
        rows += jnp.pad(sums, (len(rows) - len(sums), 0))
    plain = jnp.concatenate([(form.bounds.matrix * v.u).ravel(), rows])
    pieces = [heights(each, v.u) - excess[:, None] for each, excess in pairs]
    return [plain, *pieces, *(along(cone.matrix, v.u) for cone in form.cones)]


def about(form: Form, origin: Unknowns) -> Form:
    """The same program in the unknowns v − origin. The method's tolerances shrink with them."""
    plain, *others = (a + b for a, b in zip(offsets(form), times(form, origin), strict=True))
    on_bounds, on_rows = split_plain(form, plain)
    on_equalities = form.equalities.offset + along(form.equalities.matrix, origin.u)
    on_pieces, on_cones = others[: len(form.pieces)], others[len(form.pieces) :]
    return form._replace(
        cost=form.cost + bent(form, origin.u),
        equalities=form.equalities._replace(offset=on_equalities),
        bounds=form.bounds._replace(offset=on_bounds),
        rows=form.rows._replace(offset=on_rows),
        pieces=[own._replace(offsets=new) for own, new in zip(form.pieces, on_pieces, strict=True)],
        cones=[own._replace(offset=new) for own, new in zip(form.cones, on_cones, strict=True)],
    )


def transposed_times(form: Form, z: Rows, sign: int = -1) -> Unknowns:
    """The transposed matrix times z. `sign` is that of the excesses in the pieces' rows."""
    on_bounds, on_rows = split_plain(form, z[0])
    u = (form.bounds.matrix * on_bounds).sum(0) + across(on_rows, form.rows.matrix)
    excesses = []
    for each, own, risk in zip(form.pieces, z[1:], on_risks(form, on_rows), strict=False):
        u += across(moments(each, own), each.lift)
        excesses.append((each.shares * risk)[:, None] + sign * own.sum(1))
    for cone, own in zip(form.cones, z[form.orthants :], strict=True):
        u += across(own, cone.matrix)
    return Unknowns(u, excesses)


def heights(pieces: Pieces, u: Float[Array, " n"]) -> Float[Array, "G P N"]:
    """Without their offsets."""
    return along(pieces.lift, u) @ pieces.features


def moments(pieces: Pieces, weights: Float[Array, "G P N"]) -> Float[Array, "G P F"]:
    return weights @ pieces.features.T


def along(matrix: Float[Array, "*rows n"], u: Float[Array, " n"]) -> Float[Array, " *rows"]:
    return matrix @ u


def across(weights: Float[Array, " *rows"], matrix: Float[Array, "*rows n"]) -> Float[Array, " n"]:
    return jnp.tensordot(weights, matrix, weights.ndim)


def split_plain(form: Form, plain: Array) -> tuple[Float[Array, "2 n"], Float[Array, " R"]]:
    count = form.bounds.offset.size
    return plain[:count].reshape(2, -1), plain[count:]


def on_risks(form: Form, on_rows: Float[Array, "R ..."]) -> list[Float[Array, "G ..."]]:
    """What belongs to each block's risk rows."""
    counts = [len(each.shares) for each in form.pieces]
    starts = len(on_rows) - sum(counts) + np.cumsum([0, *counts])
    return [on_rows[start : start + count] for start, count in zip(starts, counts, strict=False)]


def sizes(form: Form) -> list[Any]:
    """The typical size of the inequalities."""
    pieces = [each.sizes * each.remoteness for each in form.pieces]
    return [1.0, *pieces, *[1.0] * len(form.cones)]


def magnitudes(form: Form) -> Form:
    """The form whose products are the sums of the sizes of this one's terms."""
    return jax.tree.map(jnp.abs, form)


def bent(form: Form, u: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.zeros_like(u) if form.curvature is None else along(form.curvature, u)


def inner(first: Any, second: Any) -> Any:
    """Of two trees of arrays."""
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), first, second)))


def largest(tree: Any) -> Float[Array, ""]:
    return jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)]).max()
