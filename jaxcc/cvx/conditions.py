"""Extracts the arrays a, b, b0 and A from conditions that are written in CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg
from jaxtyping import Float
from scipy.sparse import coo_array

from jaxcc.numerics import Indices
from jaxcc.settings import FEASIBLE

from . import atoms
from .expansion import LEAST, Expansion, Pieces, TooManyPieces
from .forms import Form, NotAffine, selection, stacked
from .polyhedron import check_values, quoted


class Coefficients(NamedTuple):
    """The arrays of a `ChanceConstraint` whose x is the variables' entries, one after another.

    Attributes:
        owners: For each condition, the entry of the inequalities that it comes from. One with `abs`
            or `max` gives several conditions. It is None in older pickles.
    """

    a: coo_array
    b: coo_array
    b0: Float[np.ndarray, " M"]
    A: coo_array
    owners: Indices | None = None


def as_margins(conditions: list[Any]) -> list[cp.Expression]:
    """For each inequality, the expression that it keeps positive."""
    if not conditions:
        raise ValueError("conditions is empty; expected at least one CVXPY inequality.")
    for condition in conditions:
        if not isinstance(condition, Inequality | NonNeg):
            raise ValueError(
                f"The condition {quoted(condition)} is no CVXPY inequality; expected one with <= "
                "or >=. An equality cannot hold strictly, and belongs with the other constraints."
            )
    return [each.expr if isinstance(each, NonNeg) else -each.expr for each in conditions]


def coefficients(
    conditions: list[Any],
    margins: list[cp.Expression],
    variables: list[cp.Variable],
    uncertain: list[cp.Parameter],
) -> Coefficients:
    """The arrays for which each margin is the least of its (b_m − A_mᵀx)·ξ + b0_m − a_m·x.

    They are checked against CVXPY's values of the margins, at one random x and ξ.
    """
    length, width = (sum(leaf.size for leaf in own) for own in (variables, uncertain))
    x, xi = (np.random.default_rng(0).normal(size=size) for size in (length, width))
    keys = _by_leaf(variables, (1 + np.arange(length)) * (width + 1))
    expansion = Expansion(keys | _by_leaf(uncertain, 1 + np.arange(width)), width + 1)
    point, forms, owners, start = _by_leaf(variables, x) | _by_leaf(uncertain, xi), [], [], 0
    known: dict[int, Any] = {}
    for condition, margin in zip(conditions, margins, strict=True):
        check_values(condition, uncertain)
        pieces = _pieces(condition, margin, expansion, uncertain)
        if not _agrees(pieces, x, xi, np.ravel(_value(margin, point, expansion, known))):
            raise ValueError(f"The condition {quoted(condition)} cannot be reduced to its arrays.")
        order = np.argsort(pieces.owners, kind="stable")
        forms.append(pieces.form.mapped(selection(order, len(order))))
        owners.append(start + pieces.owners[order])
        start += margin.size
    return _split(stacked(forms), length, width)._replace(owners=np.concatenate(owners))


def _by_leaf(leaves: list[Any], values: np.ndarray) -> dict[int, np.ndarray]:
    """Deals a flat vector to some variables or parameters, by their ids."""
    parts = np.split(values, np.cumsum([leaf.size for leaf in leaves], dtype=int))
    return {leaf.id: part for leaf, part in zip(leaves, parts, strict=False)}


def _pieces(
    condition: Any, margin: cp.Expression, expansion: Expansion, uncertain: list[cp.Parameter]
) -> Pieces:
    try:
        if any(leaf.is_complex() for leaf in (margin, *margin.variables(), *margin.constants())):
            raise NotAffine
        return expansion.pieces(margin, LEAST)
    except TooManyPieces:
        raise ValueError(
            f"The condition {quoted(condition)} sums so many maxima that it would become too many "
            "affine conditions. Bound each term by a variable instead."
        ) from None
    except NotAffine:
        name = " or ".join(own.name() for own in uncertain)
        raise ValueError(
            f"The condition {quoted(condition)} is not affine in the variables and in {name}. It "
            f"may multiply a variable by {name}, but neither by itself. It may bound abs, max or "
            "norm_inf from above, and min from below."
        ) from None


def _value(node: Any, point: dict[int, np.ndarray], expansion: Expansion, known: dict) -> Any:
    """CVXPY's value of an expression at the `point`. `known` has those found so far, by id."""
    if id(node) not in known:
        if not expansion.varies(node):
            known[id(node)] = node.value
        elif not node.args:
            known[id(node)] = point[node.id].reshape(node.shape)
        else:
            values = [_value(own, point, expansion, known) for own in node.args]
            known[id(node)] = atoms.evaluated(node, values)
    return known[id(node)]


def _agrees(pieces: Pieces, x: np.ndarray, xi: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the least piece of each entry has the `expected` value at x and xi."""
    form, terms = pieces.form, pieces.form.terms_at(x, xi)
    values, sizes = (np.bincount(form.rows, own, form.size) for own in (terms, np.abs(terms)))
    found = np.full(len(expected), np.inf)
    np.minimum.at(found, pieces.owners, values)
    # A difference of NaN passes here, so that `ChanceConstraint` can report the non-finite entry.
    with np.errstate(invalid="ignore"):
        return not (np.abs(found - expected) > FEASIBLE * (1 + sizes.max())).any()


def _split(form: Form, length: int, width: int) -> Coefficients:
    """Splits the margins into a, b, b0 and A, for `length` entries of x and `width` of ξ."""
    entries, columns = (own - 1 for own in np.divmod(form.keys, width + 1))
    varying, uncertain = entries >= 0, columns >= 0

    def part(chosen: np.ndarray, sign: int, *axes: tuple[np.ndarray, int]) -> coo_array:
        coords = form.rows[chosen], *(places[chosen] for places, _ in axes)
        shape = form.size, *(max(size, 1) for _, size in axes)
        return coo_array((sign * form.values[chosen], coords), shape=shape)

    return Coefficients(
        a=part(varying & ~uncertain, -1, (entries, length)),
        b=part(~varying & uncertain, 1, (columns, width)),
        b0=part(~varying & ~uncertain, 1).toarray(),
        A=part(varying & uncertain, -1, (entries, length), (columns, width)),
    )
