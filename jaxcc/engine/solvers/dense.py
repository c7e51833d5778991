"""Programs with long rows, on our own interior-point method with dense normal equations.

Clarabel factorises such a program as a sparse one, which is many times slower.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import WORK_OF_A_MARGIN, WORK_OF_A_SEED, Meter
from jaxcc.interior import method
from jaxcc.interior.cones import inside
from jaxcc.interior.form import Point, RowValues, Unknowns, inner
from jaxcc.numerics import Indices
from jaxcc.program import Code, Layout
from jaxcc.runtime.threads import one_blas_thread, out_of_turn
from jaxcc.settings import COARSE, ROUNDING_ONLY, WIDEST, Speed

from .base import Remedy
from .clarabel import Clarabel, RowPlaces, StandardForm, StandardSolution
from .condensed import Condensed, Roles
from .cones import Cones
from .mixed_matrix import Products

_ROOM_TO_MOVE: Speed[int] = 16
"""A warm start's duality gap is this many times the gap that the change of numbers has opened."""


class _Iterate(NamedTuple):
    """A point near the central path, in a standard form with these `rows`, and its barrier μ."""

    solution: StandardSolution
    rows: RowPlaces
    mu: float


class Dense(Clarabel):
    """Starts from an early iterate of the last solve. If that fails, Clarabel's remedies follow.

    An optimum would be a bad start, since it lies on the boundary, where steps are short.
    """

    remedies = (Remedy("from a cold start", {}), Remedy("by Clarabel", {}), *Clarabel.remedies)

    def __init__(self, meter: Meter, cones: Cones, layout: Layout):
        super().__init__(meter, cones)
        defined = [span.indices for place in layout.places for span in (place.y, place.g)]
        sizes = np.concatenate([place.sizes.indices for place in layout.places])
        self._roles = Roles(np.concatenate(defined), np.setdiff1d(np.arange(layout.width), sizes))
        self._x, self._products = layout.x.part, list[Products]()
        self.iterate: _Iterate | None = None

    def add_products(self, products: Products, factors: Float[np.ndarray, " rows"]) -> None:
        rows, columns, table = products
        factors, table = factors / self.row_scales[rows], table.astype(np.float32)
        table *= factors[:, None].astype(np.float32)
        table *= self.column_scales[columns].astype(np.float32)
        self._products.append(Products(rows, columns, table))

    def _follow_scales(self) -> None:
        self.iterate = None

    def _run(
        self, form: StandardForm, remedy: Remedy | None, rough: bool
    ) -> StandardSolution | None:
        if remedy not in (None, self.remedies[0]):
            return super()._run(form, remedy, rough)
        with one_blas_thread():
            return out_of_turn(lambda: self._condensed_solution(form, not remedy, rough))

    def _condensed_solution(self, form: StandardForm, warm: bool, rough: bool) -> StandardSolution:
        places = form.rows.places - form.equalities
        products = [own._replace(rows=places[own.rows]) for own in self._products]
        condensed = Condensed(form, self._roles, self.meter, products)
        if rough:
            condensed.accuracy.aim = condensed.accuracy.accepted = COARSE
        elif np.isinf(self.bounds[:, self._x]).all(0).any():
            # A free entry of x passes the check only with a reduced cost of next to nothing.
            condensed.accuracy.aim = ROUNDING_ONLY
        last, self.iterate = self.iterate if warm else None, None
        first = _warm_start(form, condensed, last) if last else _cold_start(condensed)
        state = method.solve(condensed, first)
        # The Python in one step costs about as much as seeding a master.
        self.meter.work += state.steps * (WORK_OF_A_SEED + WORK_OF_A_MARGIN * condensed.numbers)
        code = _claim(condensed, state)
        if code == Code.SUCCESSFUL:
            early = condensed.early or state.point
            mu = inner(early.s, early.z) / condensed.degree
            self.iterate = _Iterate(condensed.in_standard_form(early, code), form.rows, mu)
        return condensed.in_standard_form(state.point, code)


def _cold_start(form: Condensed) -> Point:
    v = form.first_excesses(np.zeros(len(form.cost)), method.FIRST_SLACK)
    return method.start(form, v, [1.0] * len(form.offsets))


def _warm_start(form: StandardForm, condensed: Condensed, last: _Iterate) -> Point:
    """The iterate `last` in a form that may have other numbers, and other rows for its samples.

    The core's rows keep about their multipliers, and the excesses are put on the central path at
    those. Every linear row then has s·z = μ, times its weight.
    """
    (_, columns, old_duals, _), old, mu = last
    old_duals, duals = np.append(old_duals, 0), np.zeros(len(form.sides) + 1)
    for new_places, old_places in zip(_by_kind(form.rows), _by_kind(old), strict=True):
        shared = min(len(new_places), len(old_places))
        duals[new_places[:shared]] = old_duals[old_places[:shared]]
    if old.cones:
        duals[form.rows.cones[0] : -1] = old_duals[old.cones[0] : -1]
    prices = duals[form.equalities : form.equalities + form.inequalities]
    prices = np.where(prices > 0, prices, np.sqrt(mu))

    def at(mu: float) -> tuple[Unknowns, Indices, RowValues]:
        v, centred = condensed.central_excesses(columns[condensed.unknowns], prices, mu)
        pairs = zip(condensed.times(v), condensed.offsets, strict=True)
        return v, centred, [-product - offset for product, offset in pairs]

    # The further the new numbers put the core's rows from the central path, the larger μ has to be.
    _, centred, (linear, *_) = at(mu)
    astray = np.delete(np.abs(prices * linear - mu * condensed.centre[0]), centred).sum()
    mu = max(mu, _ROOM_TO_MOVE * astray / condensed.degree)
    (v, centred, (linear, *cones)), products = at(mu), mu * condensed.centre[0]
    # A row's slack and multiplier rise by the same amount, until they have their product.
    half = np.abs(linear - prices) / 2
    larger = half + np.sqrt(half**2 + products)
    slacks = np.where(linear > prices, larger, products / larger)
    slacks[centred] = linear[centred]
    z = [duals[rows] for rows in condensed.cone_rows]
    cones = [inside(own, mu / price[:, :1]) for own, price in zip(cones, z, strict=True)]
    return Point(v, duals[condensed.equality_rows], [slacks, *cones], [products / slacks, *z])


def _by_kind(rows: RowPlaces) -> tuple[Indices, ...]:
    return rows.places, *rows.bounds


def _claim(form: Condensed, state: method.State) -> Code:
    """What the last point suggests. One that has not converged has grown into a proof or a ray."""
    v, y, _, z = state.point
    if state.error <= form.accuracy.accepted:
        return Code.SUCCESSFUL
    conflict = inner((form.offsets, form.equalities.offset), (z, y))
    fall = -form.cost @ v.u
    if max(conflict, fall) < WIDEST:
        return Code.FAILED
    return Code.INFEASIBLE if conflict > fall else Code.UNBOUNDED
