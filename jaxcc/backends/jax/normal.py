"""The normal equations (curvature + Gᵀ W⁻² G) v = side, reduced to the short vector u.

The excesses enter as a diagonal and each risk row as a term of rank one, so both are eliminated in
closed form. That leaves O(N (PF)² + n³) for each factorisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcc.numerics import Array

from .accuracy import Accuracy
from .cones import Cone, Orthant, SecondOrder
from .form import Form, Pieces, Unknowns, across, along, moments, on_risks, split_plain


class _Eliminated(NamedTuple):
    """One block, without its excesses.

    Attributes:
        give: One over the sum of the weights of each item's pieces.
        mix: Each piece's share of that sum.
        risk, risk_weights: The risk rows, with each excess following its pieces, and their weights.
    """

    pieces: Pieces
    give: Float[Array, "G N"]
    mix: Float[Array, "G P N"]
    risk: Float[Array, "G n"]
    risk_weights: Float[Array, " G"]


class Reduced:
    """`matrix` is the system in u alone. The two methods take a side there, and a solution back."""

    def __init__(self, form: Form, cones: list[Cone]):
        on_plain, *on_pieces = (cone.weights for cone in cones if isinstance(cone, Orthant))
        on_bounds, on_rows = split_plain(form, on_plain)
        matrix = jnp.diag((on_bounds * form.bounds.matrix**2).sum(0))
        risks = zip(on_risks(form, form.rows.matrix), on_risks(form, on_rows), strict=True)
        self._blocks = []
        for pieces, own, risk in zip(form.pieces, on_pieces, risks, strict=True):
            self._blocks.append(block := _eliminated(pieces, own, *risk))
            matrix += _coupling(pieces, own, block.mix)
        plain = len(on_rows) - sum(len(block.risk) for block in self._blocks)
        rows = jnp.concatenate([form.rows.matrix[:plain], *(b.risk for b in self._blocks)])
        weights = jnp.concatenate([on_rows[:plain], *(b.risk_weights for b in self._blocks)])
        matrix += rows.T * weights @ rows
        for affine, cone in zip(form.cones, cones[form.orthants :], strict=True):
            assert isinstance(cone, SecondOrder)
            scaled = cone.half_weigh(jnp.moveaxis(affine.matrix, -1, 0)).reshape(len(matrix), -1)
            matrix += scaled @ scaled.T
        self.matrix = matrix if form.curvature is None else matrix + form.curvature

    def side(self, side: Unknowns) -> Float[Array, " n"]:
        total = side.u
        for block, own in zip(self._blocks, side.excesses, strict=True):
            weighted = own[:, None] * block.pieces.features
            total += across(block.mix @ weighted.mT, block.pieces.lift)
            total -= across(block.risk_weights * _pushed(block, own), block.risk)
        return total

    def expanded(self, u: Float[Array, " n"], side: Unknowns) -> Unknowns:
        excesses = []
        for block, own in zip(self._blocks, side.excesses, strict=True):
            price = block.risk_weights * (along(block.risk, u) + _pushed(block, own))
            own_part = block.give * (own - (block.pieces.shares * price)[:, None])
            following = along(block.pieces.lift, u).mT @ block.mix * block.pieces.features
            excesses.append(own_part + following.sum(1))
        return Unknowns(u, excesses)


def _pushed(block: _Eliminated, side: Float[Array, "G N"]) -> Float[Array, " G"]:
    return block.pieces.shares * (block.give * side).sum(1)


def _eliminated(pieces: Pieces, weights: Array, risk: Array, risk_weights: Array) -> _Eliminated:
    give = 1 / weights.sum(1)
    mix = weights * give[:, None]
    following = (moments(pieces, mix)[..., None] * pieces.lift).sum((1, 2))
    risk_give = 1 / risk_weights + pieces.shares**2 * give.sum(1)
    return _Eliminated(pieces, give, mix, risk + pieces.shares[:, None] * following, 1 / risk_give)


def _coupling(pieces: Pieces, weights: Array, mix: Array) -> Float[Array, "n n"]:
    """Each item ties its pieces together, as the Laplacian diag(weights) − weights mixᵀ."""
    groups, count, width, length = pieces.lift.shape
    shape = groups, count * width, -1
    left, right = ((own[:, :, None] * pieces.features).reshape(shape) for own in (weights, mix))
    own = np.eye(count, dtype=bool)[:, None, :, None]
    ties = jnp.where(own, 0, (left @ right.mT).reshape(groups, count, width, count, width))
    # The diagonal comes from the other entries, since the direct difference would cancel.
    laplacian = jnp.where(own, ties.sum(3, keepdims=True), -ties).reshape(groups, count * width, -1)
    lift = pieces.lift.reshape(groups, -1, length)
    return lift.reshape(-1, length).T @ (laplacian @ lift).reshape(-1, length)


def factorised(
    form: Form, cones: list[Cone]
) -> Callable[[Unknowns, Array], tuple[Unknowns, Array]]:
    """Solves the normal equations plus Aᵀy = `side`, with A u = `targets`, for v and y."""
    reduced, A = Reduced(form, cones), form.equalities.matrix
    # The equalities may be all that holds a direction, so they are in the matrix too.
    inverse = _inverse_root(reduced.matrix + A.T @ A)
    images = inverse @ A.T
    schur = _inverse_root(images.T @ images) if len(A) else A[:, :0]

    def solve(side: Unknowns, targets: Float[Array, " E"]) -> tuple[Unknowns, Array]:
        half = along(inverse, reduced.side(side) + across(targets, A))
        y = across(along(schur, across(half, images) - targets), schur)
        return reduced.expanded(across(half - along(images, y), inverse), side), y

    return solve


def _inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's factor, for a matrix that may be singular."""
    damping, diagonal = Accuracy(matrix.dtype).damping, jnp.diag(matrix)
    added = jnp.where(diagonal > 0, damping * diagonal, damping)
    root = jnp.linalg.cholesky(matrix + jnp.diag(added), symmetrize_input=False)
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
