"""The normal equations (curvature + Gᵀ W⁻² G) v = side, reduced to the short vector u.

G is the matrix of the inequalities in `form.py`, and W the scaling in `cones.py`. A row's weight is
its entry of W⁻². The excesses enter as a diagonal and each risk row as a term of rank one, so both
are eliminated in closed form. A factorisation then costs O(N (PF)² + n³), for N samples, P pieces,
F features and n entries of u.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.cones import Orthant, Scaling, SecondOrder
from jaxcc.interior.form import NormalSolve, Unknowns
from jaxcc.numerics import Array

from .form import Form, Pieces, across, along, moments, on_risks, split_plain


class _Eliminated(NamedTuple):
    """What is left of one block once its excesses have been eliminated.

    Attributes:
        give: For each item, 1 / (the sum of its pieces' weights).
        mix: Each piece's share of that sum.
        risk: The risk rows in u alone, with each excess replaced by Σ_p mix_p · height_p.
        risk_weights: The weights of those rows, 1 / (1/weight + share² Σ_i give_i).
    """

    pieces: Pieces
    give: Float[Array, "G N"]
    mix: Float[Array, "G P N"]
    risk: Float[Array, "G n"]
    risk_weights: Float[Array, " G"]


class Reduced:
    """The normal equations with the excesses eliminated. `matrix` is their Schur complement."""

    def __init__(self, form: Form, cones: list[Scaling]):
        on_plain, *on_pieces = (cone.weights for cone in cones if isinstance(cone, Orthant))
        on_bounds, on_rows = split_plain(form, on_plain)
        diagonal = (on_bounds * form.bounds.matrix**2).sum(0)
        matrix = jnp.where(np.eye(len(diagonal), dtype=bool), diagonal, 0)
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
        """The right-hand side of the system in u, given that of the full system."""
        total = side.u
        for block, own in zip(self._blocks, side.excesses, strict=True):
            weighted = own[:, None] * block.pieces.features
            total += across(block.mix @ weighted.mT, block.pieces.lift)
            total -= across(block.risk_weights * _pushed(block, own), block.risk)
        return total

    def expanded(self, u: Float[Array, " n"], side: Unknowns) -> Unknowns:
        """The full system's solution for `side`, given its part u: this recovers the excesses."""
        excesses = []
        for block, own in zip(self._blocks, side.excesses, strict=True):
            price = block.risk_weights * (along(block.risk, u) + _pushed(block, own))
            own_part = block.give * (own - (block.pieces.shares * price)[:, None])
            following = along(block.pieces.lift, u).mT @ block.mix * block.pieces.features
            excesses.append(own_part + following.sum(1))
        return Unknowns(u, excesses)


def _pushed(block: _Eliminated, side: Float[Array, "G N"]) -> Float[Array, " G"]:
    """How far the excesses' right-hand side alone raises each risk row: share · Σ give·side."""
    return block.pieces.shares * (block.give * side).sum(1)


def _eliminated(pieces: Pieces, weights: Array, risk: Array, risk_weights: Array) -> _Eliminated:
    give = 1 / weights.sum(1)
    mix = weights * give[:, None]
    following = (moments(pieces, mix)[..., None] * pieces.lift).sum((1, 2))
    risk_give = 1 / risk_weights + pieces.shares**2 * give.sum(1)
    return _Eliminated(pieces, give, mix, risk + pieces.shares[:, None] * following, 1 / risk_give)


def _coupling(pieces: Pieces, weights: Array, mix: Array) -> Float[Array, "n n"]:
    """What a block's pieces add to the matrix in u once the excesses are eliminated.

    Each item adds Hᵀ (diag(weights) − weights mixᵀ) H, where H has the gradient of each of its
    pieces as a row. The matrix in the middle is a graph Laplacian: its rows add up to zero.
    """
    groups, count, width, length = pieces.lift.shape
    shape = groups, count * width, -1
    features = pieces.features[..., None, :, :]
    left, right = ((own[:, :, None] * features).reshape(shape) for own in (weights, mix))
    own = np.eye(count, dtype=bool)[:, None, :, None]
    ties = jnp.where(own, 0, (left @ right.mT).reshape(groups, count, width, count, width))
    # The diagonal comes from the other entries, since the direct difference would cancel.
    laplacian = jnp.where(own, ties.sum(3, keepdims=True), -ties).reshape(groups, count * width, -1)
    lift = pieces.lift.reshape(groups, -1, length)
    return lift.reshape(-1, length).T @ (laplacian @ lift).reshape(-1, length)


def factorised(form: Form, cones: list[Scaling]) -> NormalSolve:
    """Factorises the normal equations, and returns a function that solves them for v and y.

    That function solves (curvature + Gᵀ W⁻² G) v + Aᵀy = `side` and A u = `targets`, where A is the
    matrix of the equalities.
    """
    reduced, A = Reduced(form, cones), form.equalities.matrix
    # The matrix is singular along a direction that only the equalities constrain. Adding AᵀA to it,
    # and Aᵀ targets to the side, mends that and leaves the solution unchanged.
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
    damping, identity = Accuracy(matrix.dtype).damping, np.eye(len(matrix), dtype=matrix.dtype)
    # A diagonal entry below zero is the rounding error of terms that cancel, as they do for a t
    # that is free to move. Its absolute value stands in for it.
    added = jnp.where(identity, jnp.where(matrix > 0, damping * matrix, damping - 2 * matrix), 0)
    root = jnp.linalg.cholesky(matrix + added, symmetrize_input=False)
    return solve_triangular(root, identity, lower=True)
