"""Leaves out the entries of conditions that are only rounding noise, such as a PTDF matrix's 1e-17.

Such entries hide zeros and low rank, and make a solver's dust matter. A condition gives them up
only if the bounds on x keep their sum negligible, and its b0 then rises by the most that this sum
can be. So lower bounds and proofs of infeasibility stay valid. The certificate sees every entry.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import Indices, Matrix, issparse, sparse
from jaxcc.numerics.arithmetic import largest_t
from jaxcc.program import Block, Program, Units
from jaxcc.settings import FINE, RESOLUTION, SMALL_SHARE


class _Tiny(NamedTuple):
    """The entries of a matrix that are tiny beside its largest one, in columns of bounded x.

    Attributes:
        places: Their indices among the matrix's stored values.
        terms: The largest size of each entry times its entry of x.
    """

    matrix: Matrix
    places: Indices
    rows: Indices
    terms: Float[np.ndarray, " n"]

    def sums(self) -> Float[np.ndarray, " rows"]:
        return np.bincount(self.rows, self.terms, self.matrix.shape[0])

    def dropped_from(self, rows: Bool[np.ndarray, " rows"]) -> Matrix:
        """The matrix with zeros for the tiny entries of these rows. It keeps its pattern."""
        if not rows[self.rows].any():
            return self.matrix
        values = sparse.stored(self.matrix).copy()
        values[self.places[rows[self.rows]]] = 0
        return sparse.with_values(self.matrix, values)


def _tiny_places(matrix: Matrix) -> Indices:
    sizes = np.abs(sparse.stored(matrix))
    # A larger entry than this cap is a big-M, beside which ordinary entries would look like noise.
    largest = min(sizes.max(initial=0), 1 / SMALL_SHARE)
    return ((sizes <= FINE * largest) & (sizes > 0)).nonzero()[0]


def _tiny(matrix: Matrix, reach: Float[np.ndarray, " columns"]) -> _Tiny:
    """The `_Tiny` entries of a matrix that multiplies a vector whose sizes are at most `reach`."""
    sizes = np.abs(sparse.stored(matrix)[places := _tiny_places(matrix)])
    rows = np.searchsorted(sparse.row_starts(matrix), places, "right") - 1
    columns = matrix.indices[places] if issparse(matrix) else places % matrix.shape[1]
    bounded = np.isfinite(terms := sizes * reach[columns])
    return _Tiny(matrix, places[bounded], rows[bounded], terms[bounded])


def may_be_noisy(block: Block) -> bool:
    """Whether the block has tiny entries, and `A`, without which they do no harm."""
    own = block.conditions
    return own.lifted > 0 and any(len(_tiny_places(matrix)) for matrix in (own.A, own.a, own.b))


def quiet_block(program: Program, block: Block) -> Block:
    """The block without noise in `a`, `A` and `b`, and with a higher `b0` to make up for that."""
    if not may_be_noisy(block):
        return block
    conditions, reach = block.conditions, _reach(program)
    a, A = _tiny(conditions.a, reach), _tiny(conditions.A, reach)
    b = _tiny(sparse.stored(conditions.b)[:, None], np.ones(1))
    sizes = sparse.along_columns(conditions.b, _sample_reach(block))
    slips = a.sums() + sparse.row_sums(np, conditions.b, sizes * (A.sums() + b.sums()))
    negligible = (slips > 0) & (slips <= RESOLUTION * np.abs(conditions.b0))
    if not negligible.any():
        return block
    by_entry = sparse.along_rows(conditions.b, negligible)
    quiet = {"a": a.dropped_from(negligible), "A": A.dropped_from(by_entry)}
    quiet["b"] = sparse.with_values(conditions.b, b.dropped_from(by_entry).ravel())
    return block.with_conditions(b0=conditions.b0 + slips * negligible, **quiet)


def boxed_for_noise(program: Program, units: Units) -> Program | None:
    """The program with wide bounds on its unbounded x, or None if those would reveal no noise.

    Such bounds are only an assumption. So the program's claims are not the true one's, and its
    optimum is of use only if it lies within them.
    """
    if program.integer is not None or not any(map(may_be_noisy, program.blocks)):
        return None
    if np.isfinite(_reach(program)).all():
        return None
    centre, wide = np.clip(0, program.lower, program.upper), units.x / SMALL_SHARE
    lower = np.where(program.lower > -np.inf, program.lower, centre - wide)
    upper = np.where(program.upper < np.inf, program.upper, centre + wide)
    boxed = program._replace(lower=lower, upper=upper)
    noisy = any(quiet_block(boxed, own) is not own for own in boxed.blocks)
    return boxed if noisy else None


def _reach(program: Program) -> Float[np.ndarray, " L"]:
    """The largest size of each entry of x. An integer has none, since searches move its bounds."""
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    return reach if program.integer is None else np.where(program.integer, np.inf, reach)


def _sample_reach(block: Block) -> Float[np.ndarray, " K"]:
    """The largest size of each entry of ξ that Theorem 1 can depend on."""
    moved = largest_t(block.counts * block.premium, block.counts, np.ceil(block.counts) - 1).max()
    return np.maximum(block.samples.max(0), -block.samples.min(0)) + moved
