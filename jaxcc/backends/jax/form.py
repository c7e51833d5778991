"""A cone program that keeps the structure of the samples' rows, and its products with vectors.

The unknowns are a short vector u and, for each sample in each group of conditions, its excess e:

    minimise  cost·u + ½ uᵀ curvature u
    subject to  equalities(u) = 0,  bounds(u) ≤ 0,  rows(u) ≤ 0,  −cones(u) in second-order cones,
                height_gpi(u) − e_gi ≤ 0  for each piece p,  risk_g(u) + share_g Σ_i e_gi ≤ 0.

Here g is a group, p a piece and i a sample. With v = (u, e), the inequalities together are written
G v + offsets + s = 0, where the slacks s lie in their cones.

The type `RowValues` holds a value for each inequality, as a list. It has one vector for the
bounds, the rows and the risk rows, then an array for each block's pieces, and then an array for
each set of cones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.interior.cones import head
from jaxcc.interior.form import Affine, RowValues, Unknowns
from jaxcc.numerics import Array


class Pieces(NamedTuple):
    """The pieces of one stack of blocks, as affine functions of u. Piece 0 is always zero.

    For sample i, piece p of group g has the height

        Σ_f features[g, f, i] · lift[g, p, f]·u + offsets[g, p, i].

    Attributes:
        features: They lack the axis of the groups if those all have the same samples.
        sizes: The typical size of each piece.
        remoteness: How many times larger a sample's row is than those of usual samples. It is 1
            except for far samples in a block with `A`.
        shares: The factor of the excesses in each risk row, which is 1/count.
    """

    features: Float[Array, "*G F N"]
    lift: Float[Array, "G P F n"]
    offsets: Float[Array, "G P N"]
    sizes: Float[Array, "G P 1"]
    remoteness: Float[Array, "G P N"] | Float[Array, ""]
    shares: Float[Array, " G"]


class Form(NamedTuple):
    """The data of the cone program, in units in which they are about 1.

    An inequality that is not in use reads −1 ≤ 0, which keeps the shapes fixed.

    Attributes:
        bounds: The lower and the upper bound of each entry of u. Both have diagonal matrices, so
            `bounds.matrix` holds just the two diagonals.
        rows: The linear inequalities. The last are the risk rows of each block in turn.
        least_cost: The smallest nonzero cost of one unit of an entry of x, and at most 1.
        barrier: The μ of the central point to stop at. With 0 or None, the optimum is wanted.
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
        """How many arrays of `RowValues` come before the cones."""
        return 1 + len(self.pieces)


PIECE_WEIGHT = 20
"""In the barrier, the N rows of one piece together weigh as much as this many ordinary rows."""


def offsets(form: Form) -> RowValues:
    """The constant term of every inequality."""
    plain = jnp.concatenate([form.bounds.offset.ravel(), form.rows.offset])
    return [plain, *(each.offsets for each in form.pieces), *(each.offset for each in form.cones)]


def times(form: Form, v: Unknowns) -> RowValues:
    """G v, where G is the matrix of all the inequalities."""
    pairs = list(zip(form.pieces, v.excesses, strict=True))
    rows = along(form.rows.matrix, v.u)
    if pairs:
        sums = jnp.concatenate([each.shares * excess.sum(1) for each, excess in pairs])
        rows += jnp.pad(sums, (len(rows) - len(sums), 0))
    plain = jnp.concatenate([(form.bounds.matrix * v.u).ravel(), rows])
    pieces = [heights(each, v.u) - excess[:, None] for each, excess in pairs]
    return [plain, *pieces, *(along(cone.matrix, v.u) for cone in form.cones)]


def about(form: Form, origin: Unknowns) -> Form:
    """The same program in the unknowns v − origin.

    The method's tolerances are relative to the unknowns, so they are tighter near `origin`.
    """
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


def transposed_times(form: Form, z: RowValues, sign: int = -1) -> Unknowns:
    """Gᵀz, where G is the matrix of all the inequalities.

    `sign` is the factor of an excess in its pieces' rows. Pass +1 with `magnitudes` to get |G|ᵀz.
    """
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
    """The height of every piece at u, without its offset."""
    return along(pieces.lift, u) @ pieces.features


def moments(pieces: Pieces, weights: Float[Array, "G P N"]) -> Float[Array, "G P F"]:
    """Σ_i weights[g, p, i] · features[g, f, i], the weighted sums of the samples' features."""
    return weights @ pieces.features.mT


def along(matrix: Float[Array, "*rows n"], u: Float[Array, " n"]) -> Float[Array, " *rows"]:
    return matrix @ u


def across(weights: Float[Array, " *rows"], matrix: Float[Array, "*rows n"]) -> Float[Array, " n"]:
    """The sum of the matrix's rows with these weights: the transpose of `along`."""
    return jnp.tensordot(weights, matrix, weights.ndim)


def split_plain(form: Form, plain: Array) -> tuple[Float[Array, "2 n"], Float[Array, " R"]]:
    """Splits the first array of a `RowValues` into the bounds' values and the rows'."""
    count = form.bounds.offset.size
    return plain[:count].reshape(2, -1), plain[count:]


def on_risks(form: Form, on_rows: Float[Array, "R ..."]) -> list[Float[Array, "G ..."]]:
    """Given a value for each of `form.rows`, the values for each block's risk rows."""
    counts = [len(each.shares) for each in form.pieces]
    starts = len(on_rows) - sum(counts) + np.cumsum([0, *counts])
    return [on_rows[start : start + count] for start, count in zip(starts, counts, strict=False)]


def sizes(form: Form) -> list[Any]:
    """The typical size of the inequalities."""
    pieces = [each.sizes * each.remoteness for each in form.pieces]
    return [1.0, *pieces, *[1.0] * len(form.cones)]


def magnitudes(form: Form) -> Form:
    """The form with absolute values. Its products add up the sizes of the terms of `form`'s."""
    return jax.tree.map(jnp.abs, form)


def bent(form: Form, u: Float[Array, " n"]) -> Float[Array, " n"]:
    """The gradient of the objective's quadratic part: curvature @ u."""
    return jnp.zeros_like(u) if form.curvature is None else along(form.curvature, u)


def centre(form: Form) -> list[Any]:
    """s∘z/μ on the central path."""
    pieces = [PIECE_WEIGHT / each.features.shape[-1] for each in form.pieces]
    return [1.0, *pieces, *(head(cone.offset).astype(cone.offset.dtype) for cone in form.cones)]


def degree(form: Form) -> float:
    """s·z/μ on the central path."""
    pieces = PIECE_WEIGHT * sum(each.sizes.size for each in form.pieces)
    cones = sum(len(cone.offset) for cone in form.cones)
    return form.bounds.offset.size + form.rows.offset.size + pieces + cones
