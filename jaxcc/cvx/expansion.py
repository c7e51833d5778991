"""Expands a CVXPY expression into affine pieces, of which each entry is the least or the largest.

Each subexpression is expanded once, however often it occurs. CVXPY's own reductions take time and
memory that can grow exponentially with the steps of an unrolled recursion.
"""

from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from scipy.sparse import csr_array, eye_array, hstack

from jaxcc.numerics import Indices, dense

from . import atoms
from .forms import Form, NotAffine, pairs, selection, stacked

LARGEST, LEAST = 1, -1
_SENSES: dict[Any, int] = {
    cp.maximum: LARGEST,
    cp.max: LARGEST,
    cp.cummax: LARGEST,
    cp.minimum: LEAST,
    cp.min: LEAST,
}
_MOST_PIECES = 2**12
"""The most conditions that a sum of maxima may become, for each of its entries."""


class TooManyPieces(NotAffine):
    """Raised for a sum of so many maxima that its choices cannot be listed."""


class Pieces(NamedTuple):
    """Affine functions, with the entry of the expression that each one belongs to."""

    form: Form
    owners: Indices


class Expansion:
    """Expands expressions in the entries of x and of ξ.

    Args:
        keys: For the id of each variable and uncertain parameter, the monomials of its entries.
        stride: That of the monomials' keys.
    """

    def __init__(self, keys: dict[int, Indices], stride: int):
        self._keys, self._stride = keys, stride
        # The nodes are kept with their results, so that their ids are not used again.
        self._pieces: dict[tuple[int, int], tuple[Any, Pieces]] = {}
        self._kinds: dict[int, tuple[Any, bool, bool]] = {}

    def pieces(self, node: Any, sense: int) -> Pieces:
        """The pieces of which each entry of `node` is the `LARGEST`, or the `LEAST`."""
        key = id(node), sense * self._kind(node)[1]
        if key not in self._pieces:
            self._pieces[key] = node, self._expanded(node, sense)
        return self._pieces[key][1]

    def varies(self, node: Any) -> bool:
        return self._kind(node)[0]

    def _kind(self, node: Any) -> tuple[bool, bool]:
        """Whether the expression depends on x or ξ, and whether it does so through a maximum."""
        if id(node) not in self._kinds:
            kinds = [self._kind(own) for own in node.args]
            is_leaf = isinstance(node, cp.Variable | cp.Parameter) and node.id in self._keys
            varies = is_leaf or any(own for own, _ in kinds)
            bent = any(own for _, own in kinds) or not (is_leaf or isinstance(node, AffAtom))
            self._kinds[id(node)] = node, varies, varies and bent
        return self._kinds[id(node)][1:]

    def _expanded(self, node: Any, sense: int) -> Pieces:
        whole = np.arange(node.size)
        if not self.varies(node):
            return Pieces(Form.of(0 * whole, _constant(node, dense).ravel()), whole)
        if not node.args:
            return Pieces(Form.of(self._keys[node.id], np.ones(node.size)), whole)
        if not isinstance(node, AffAtom):
            return self._extreme(node, sense)
        if not atoms.is_product(node):
            return self._mapped(atoms.linear_map(node), node.args, sense)
        places = [place for place, own in enumerate(node.args) if self.varies(own)]
        if len(places) == 1:
            values = [None if self.varies(own) else _constant(own) for own in node.args]
            matrix = atoms.partial_map(node, values, places[0])
            return self._mapped(matrix, [node.args[places[0]]], sense)
        if self._kind(node)[1]:
            raise NotAffine
        *chosen, sums = atoms.product_terms(node)
        left, right = (
            self.pieces(own, sense).form.mapped(selection(entries, own.size))
            for own, entries in zip(node.args, chosen, strict=True)
        )
        return Pieces(left.times(right, self._stride).mapped(sums), whole)

    def _extreme(self, node: Any, sense: int) -> Pieces:
        """The pieces of an absolute value, a maximum or a minimum: all those of its arguments."""
        first = node.args[0]
        if isinstance(node, norm_inf | norm1):
            reduction = cp.max if isinstance(node, norm_inf) else cp.sum
            return self.pieces(reduction(cp.abs(first), node.axis, keepdims=node.keepdims), sense)
        if isinstance(node, cp.abs):
            return self.pieces(cp.maximum(first, -first), sense)
        if _SENSES.get(type(node)) != sense:
            raise NotAffine
        if isinstance(node, cp.max | cp.min):
            form, owners = self.pieces(first, sense)
            return Pieces(form, atoms.reduced_to(node)[owners])
        if isinstance(node, cp.cummax):
            # Each entry is the largest of the terms that a cumulative sum would add up.
            axis = cast(int, node.axis)
            entries, terms = atoms.linear_map(cp.cumsum(first, axis)).nonzero()
            form, owners = self._mapped(selection(terms, first.size), [first], sense)
            return Pieces(form, entries[owners])
        spread = (selection(atoms.numbered(own, node.shape), own.size) for own in node.args)
        parts = [
            self._mapped(matrix, [own], sense)
            for matrix, own in zip(spread, node.args, strict=True)
        ]
        return Pieces(
            stacked([own.form for own in parts]), np.concatenate([own.owners for own in parts])
        )

    def _mapped(self, matrix: csr_array, arguments: list[Any], sense: int) -> Pieces:
        """The pieces of `matrix` times the arguments, one after another."""
        size = matrix.shape[0]
        if not any(self._kind(own)[1] for own in arguments):
            form = stacked([self.pieces(own, sense).form for own in arguments])
            return Pieces(form.mapped(matrix), np.arange(size))
        # A negative factor turns the least into the largest.
        parts, blocks, start = list[Pieces](), list[Any](), 0
        for own in arguments:
            block, start = matrix[:, start : start + own.size], start + own.size
            for sign in (1, -1):
                if (signed := block.multiply(sign * block > 0)).count_nonzero():
                    form, owners = self.pieces(own, sign * sense)
                    parts.append(Pieces(form, owners + sum(each.shape[1] for each in blocks)))
                    blocks.append(signed)
        if not parts:
            return Pieces(Form.of(np.zeros(size, int), np.zeros(size)), np.arange(size))
        sources = np.concatenate([own.owners for own in parts])
        choices, owners = _choices(csr_array(hstack(blocks, "csr")), sources)
        return Pieces(stacked([own.form for own in parts]).mapped(choices), owners)


def _choices(matrix: csr_array, sources: Indices) -> tuple[csr_array, Indices]:
    """A row for each way to choose one piece for every term of a row of `matrix`, and its row.

    `sources` has the column of the matrix that each piece belongs to.
    """
    size, width = matrix.shape
    counts = np.bincount(sources, minlength=width)
    chosen = csr_array(matrix.multiply(counts == 1)) @ selection(sources, width).T
    several, owners = csr_array(matrix.multiply(counts > 1)), np.arange(size)
    several.eliminate_zeros()
    lengths = np.diff(several.indptr)
    if ((several != 0) @ np.log2(np.maximum(counts, 1)) > np.log2(_MOST_PIECES))[lengths > 1].any():
        raise TooManyPieces
    for rank in range(lengths.max(initial=0)):
        # A row without a further term is paired with a piece of zeros, which is in no column.
        terms = np.where(rank < lengths, several.indptr[:-1] + rank, -1)[owners]
        columns, factors = (
            np.append(several.indices, [width])[terms],
            np.append(several.data, 0)[terms],
        )
        old, new = pairs(columns, np.append(sources, [width]), width + 1)
        added = csr_array(eye_array(len(sources) + 1, len(sources)))[new].multiply(
            factors[old, None]
        )
        chosen, owners = csr_array(chosen[old] + added), owners[old]
    return csr_array(chosen), owners


def _constant(node: Any, convert: Any = lambda value: value) -> Any:
    """The value of an expression without x and ξ, as floats. A sparse one may stay sparse."""
    value = convert(node.value)
    return value if hasattr(value, "tocoo") else np.reshape(np.asarray(value, float), node.shape)
