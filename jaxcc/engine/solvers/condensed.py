"""A standard form with its defined columns substituted, and normal equations without its slacks.

The columns of a master are of three kinds. The y and g are defined by equalities, and are replaced
by their definitions. The slacks of the samples, and the bounds on |g|, are excesses: no row but a
risk row or a norm row has two of them, so they are eliminated in closed form. That leaves x and a
few others, the vector u, for one dense Cholesky factor in each step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dsyrk, dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array

from jaxcc.engine.meter import Meter
from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.cones import Orthant, Scaling, SecondOrder, head
from jaxcc.interior.form import (
    Affine,
    ConeForm,
    NormalSolve,
    Point,
    Residuals,
    RowValues,
    Unknowns,
    inner,
    largest,
)
from jaxcc.numerics import ULP, Array, Indices
from jaxcc.numerics.arithmetic import largest_by
from jaxcc.program import Code, Entries, entries_of, join, table_entries, term
from jaxcc.settings import COARSE, LEEWAY, TRIES, Speed

from .clarabel import StandardForm, StandardSolution
from .mixed_matrix import MixedMatrix, Products

_PRODUCTS_PER_NUMBER: Speed[int] = 25
"""BLAS does this many multiplications of a matrix product while NumPy passes over one number."""
_EXCESSES_PER_WEIGHT: Speed[int] = 5
"""In the barrier, a row that sums excesses weighs as much as one row for so many of them. Otherwise
their own rows press the iterates against it, and the steps become short."""


class Roles(NamedTuple):
    """Which columns an equality defines in terms of x, and which must not be taken for excesses."""

    defined: Indices
    kept: Indices


class Condensed(ConeForm):
    """A `StandardForm` with second-order cones only, in the unknowns u and the excesses.

    `products` are further terms of its linear rows, which are numbered from the first of those.

    Attributes:
        unknowns, excesses: The columns of the standard form that are u, and the excesses.
        equality_rows, cone_rows: The standard form's rows for A, and for each array of cones.
        early: The first iterate with two correct digits, from which a similar program can start.
    """

    xp, orthants = np, 1

    def __init__(
        self, form: StandardForm, roles: Roles, meter: Meter, products: Sequence[Products]
    ):
        self._form, self._meter, self.accuracy = form, meter, Accuracy(np.float64)
        height, width = len(form.sides), len(form.cost)
        self._matrix = csr_array((form.matrix.values, form.matrix[:2]), (height, width))
        self._linear = slice(form.equalities, form.equalities + form.inequalities)
        self._substitute(*roles)
        substitution, offsets = self._substitution, self._matrix @ self._origin - form.sides
        self.cost = (form.cost + form.curvature.times(self._origin, width)) @ substitution
        self._bend = _among(form.curvature, self.unknowns, width)
        matrix = (self._matrix[self.equality_rows] @ substitution).toarray()
        self.equalities = Affine(matrix, offsets[self.equality_rows])
        # The equalities may be all that holds a direction, so they are in the normal matrix too.
        self._constant = self._bend + matrix.T @ matrix
        linear = self._matrix[self._linear]
        self._rows = MixedMatrix.product(linear, substitution, products)
        for rows, columns, table in products:
            offsets[self._linear.start + rows] += table @ self._origin[columns].astype(table.dtype)
        self._prepare_elimination(linear)
        # Cones of one size share an array, which has their rows of the standard form.
        edges = np.array([*form.rows.cones, height])
        sizes = np.diff(edges)
        self.cone_rows = [edges[:-1][sizes == size, None] + np.arange(size) for size in set(sizes)]
        self._cones = [
            (self._matrix[own.ravel()] @ substitution).toarray() for own in self.cone_rows
        ]
        self.offsets = [offsets[self._linear], *(offsets[own] for own in self.cone_rows)]
        weights = np.bincount(self._summed.rows, minlength=form.inequalities) / _EXCESSES_PER_WEIGHT
        self.centre = [np.maximum(weights, 1), *(1.0 * head(own) for own in self.cone_rows)]
        self.degree = max(self.centre[0].sum() + len(sizes), 1)
        self.early: Point | None = None

    def _substitute(self, defined: Indices, kept: Indices) -> None:
        """Sorts the columns into the three kinds, and writes z as origin + substitution @ u."""
        width, equalities = len(self._form.cost), self._matrix[: self._form.equalities]
        rows, columns, values = entries_of(equalities)
        # An equality defines its one entry, if it has no other, or else its column in `defined`.
        pivots = np.flatnonzero(np.isin(columns, defined) | (np.diff(equalities.indptr) == 1)[rows])
        pivots = pivots[np.unique(columns[pivots], return_index=True)[1]]
        self._pivots = Entries(rows, columns, values).take(pivots)
        self.equality_rows = np.setdiff1d(np.arange(equalities.shape[0]), self._pivots.rows)
        in_cones = self._matrix[self._linear.stop :].indices
        staying = self._form.cost != 0
        staying[self._form.curvature.rows] = True
        staying[np.concatenate([kept, columns, in_cones])] = True
        self.excesses = np.flatnonzero(~staying)
        staying[self._pivots.columns] = False
        self.unknowns = np.flatnonzero(staying)
        # A definition may hold columns that are fixed by an equality of their own.
        alone = self._pivots.take(np.diff(equalities.indptr)[self._pivots.rows] == 1)
        self._origin = np.zeros(width)
        self._origin[alone.columns] = self._form.sides[alone.rows] / alone.values
        definitions, count = equalities[self._pivots.rows], len(self.unknowns)
        missing = self._form.sides[self._pivots.rows] - definitions @ self._origin
        self._origin[self._pivots.columns] += missing / self._pivots.values
        own, of_u, factors = entries_of(definitions[:, self.unknowns])
        by_pivots = Entries(self._pivots.columns[own], of_u, -factors / self._pivots.values[own])
        entries = join([term(np.arange(count), 1.0, self.unknowns), by_pivots])
        self._substitution = csr_array((entries.values, entries[:2]), (width, count))

    def _prepare_elimination(self, linear: csr_array) -> None:
        """Finds the rows that the normal matrix is a weighted sum of, once the excesses are gone.

        An excess e has some rows a_r·u + c_r e, with weights w_r, and d = Σ w_r c_r². Eliminating
        it leaves Σ (w_r w_q / d) (c_q a_r − c_r a_q)² over the pairs of its rows. No term of that
        sum cancels another, and its rows are the same in every step.
        """
        stored = np.flatnonzero(np.isin(np.arange(linear.shape[1]), self.excesses)[linear.indices])
        rows = np.searchsorted(linear.indptr, stored, "right") - 1
        columns = np.searchsorted(self.excesses, linear.indices[stored])
        on_excesses = self._on_excesses = Entries(rows, columns, linear.data[stored])
        counts = np.bincount(on_excesses.rows, minlength=linear.shape[0])
        self._free, self._sums = np.flatnonzero(counts == 0), np.flatnonzero(counts > 1)
        self._summed = on_excesses.take(counts[on_excesses.rows] > 1)
        own = on_excesses.take(counts[on_excesses.rows] == 1)
        self._own = own = own.take(np.argsort(own.columns, kind="stable"))
        # Each of an excess's rows is paired with each of its `later` rows.
        later = np.searchsorted(own.columns, own.columns, "right") - np.arange(len(own.rows)) - 1
        earlier = np.repeat(np.arange(len(later)), later)
        other = earlier + 1 + np.arange(len(earlier)) - np.repeat(later.cumsum() - later, later)
        self._first, self._second = first, second = own.take(earlier), own.take(other)
        pairs = np.stack([first.rows, second.rows], 1), np.stack([second.values, -first.values], 1)
        mixing = join([table_entries(*pairs), term(self._free, 1.0).shifted(len(first.rows))])
        shape = len(first.rows) + len(self._free), linear.shape[0]
        self._squares = self._rows.combined(csr_array((mixing.values, mixing[:2]), shape))

    def times(self, v: Unknowns) -> RowValues:
        rows = self._rows.times(v.u) + self._on_excesses.times(v.excesses[0], self._rows.height)
        cones = zip(self._cones, self.cone_rows, strict=True)
        return [rows, *((matrix @ v.u).reshape(own.shape) for matrix, own in cones)]

    def transposed_times(self, z: RowValues) -> Unknowns:
        u = self._rows.across(z[0])
        for matrix, own in zip(self._cones, z[1:], strict=True):
            u += own.ravel() @ matrix
        return Unknowns(u, [self._on_excesses.transposed().times(z[0], len(self.excesses))])

    def bent(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._bend @ u

    def factorised(self, cones: list[Scaling]) -> NormalSolve:
        weights, count = cast(Orthant, cones[0]).weights, len(self.excesses)
        own, first, second, summed = self._own, self._first, self._second, self._summed
        pulls = own._replace(values=weights[own.rows] * own.values)
        give = 1 / (np.bincount(own.columns, pulls.values * own.values, count) + ULP**2)
        by_pair = weights[first.rows] * weights[second.rows] * give[first.columns]
        matrix = self._squares.gram(np.append(by_pair, weights[self._free]))
        matrix += self._constant
        # A row that sums many excesses adds one more square, in which each excess follows u.
        sums = np.searchsorted(self._sums, summed.rows)
        places, shares = np.zeros(count, int), np.zeros(count)
        places[summed.columns], shares[summed.columns] = sums, summed.values * give[summed.columns]
        mixing = np.zeros((max(len(self._sums), 1), len(weights)))
        mixing[places[own.columns], own.rows] = -shares[own.columns] * pulls.values
        mixing[np.arange(len(self._sums)), self._sums] = 1
        rows = self._rows.across(mixing[: len(self._sums)])
        yielding = np.bincount(sums, summed.values * shares[summed.columns], len(rows))
        stiffness = 1 / (1 / weights[self._sums] + yielding)
        _add_squares(matrix, rows * np.sqrt(stiffness[:, None]))
        for dense, cone in zip(self._cones, cones[1:], strict=True):
            scaled = cast(SecondOrder, cone).half_weigh(dense.T.reshape(-1, *cone.s.shape))
            _add_squares(matrix, scaled.reshape(len(matrix), -1).T)
        solve_for_u = self._dense_solver(matrix)

        def solve(side: Unknowns, targets: Array) -> tuple[Unknowns, Array]:
            (of_excesses,) = side.excesses
            pushed = np.bincount(places, shares * of_excesses, len(mixing))[: len(rows)]
            moved = self._rows.across(pulls.times(give * of_excesses, len(weights)))
            u, y = solve_for_u(side.u - moved - (stiffness * pushed) @ rows, targets)
            prices = np.append(stiffness * (rows @ u + pushed), 0)[places]
            following = pulls.transposed().times(self._rows.times(u), count)
            return Unknowns(u, [give * (of_excesses - following) - shares * prices]), y

        return solve

    def _dense_solver(self, matrix: Float[np.ndarray, "n n"]) -> Callable:
        """Solves (matrix − AᵀA) u + Aᵀy = side with A u = targets, by Cholesky's method."""
        A, root = self.equalities.matrix, self._root(matrix)
        images = solve_triangular(root, A.T, lower=True, check_finite=False)
        schur = self._root(images.T @ images)

        def solve(side: Array, targets: Array) -> tuple[Array, Array]:
            half, y = _divided(root, side + targets @ A), targets
            if len(A):
                y = _divided(schur, _divided(schur, half @ images - targets), transposed=True)
            return _divided(root, half - images @ y, transposed=True), y

        return solve

    def _root(self, matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        """Cholesky's factor, once the diagonal has grown by as little as rounding allows."""
        diagonal, damping = matrix.diagonal().copy(), self.accuracy.damping
        while damping < 1:
            np.fill_diagonal(matrix, diagonal + damping * np.where(diagonal > 0, diagonal, 1))
            root, failed = dpotrf(matrix.T, clean=False) if len(matrix) else (matrix, False)
            if not failed:
                return root.T
            damping *= LEEWAY
        return np.full(matrix.shape, np.nan) + np.eye(len(matrix))

    def error(self, point: Point, residuals: Residuals) -> Float[Array, ""]:
        """Each residual counts against the terms that are known without another product."""
        (v, y, s, z), dual = point, residuals.dual
        rows = zip(residuals.primal, self.offsets, s, strict=True)
        primal = [own / (1 + abs(offset) + abs(slack)) for own, offset, slack in rows]
        primal.append(residuals.equalities / (1 + abs(self.equalities.matrix) @ abs(v.u)))
        terms, floor = abs(self.cost) + abs(self.bent(v.u)), self.accuracy.least_cost
        prices = floor + largest((terms, residuals.forces.u, y))
        gap = (inner(s, z) + abs(inner(dual, v))) / (floor + terms @ abs(v.u))
        return largest((primal, largest(dual) / prices, gap))

    def repeat(self, unfinished: Callable, advance: Callable, state: Any) -> Any:
        while unfinished(state) and not self._meter.out_of_time:
            state = advance(state)
            if self.early is None and state.error <= COARSE:
                self.early = state.point
        return state

    @property
    def numbers(self) -> float:
        """The size of a pass over an array that would take as long as one step."""
        count = len(self.unknowns)
        rows = self._squares.height + sum(map(len, self._cones)) + count / 3
        return count**2 * rows / 2 / _PRODUCTS_PER_NUMBER

    def first_excesses(self, u: Float[np.ndarray, " n"], room: float) -> Unknowns:
        """The unknowns at u, with each excess so large that all its own rows have this `room`."""
        own, values = self._own, self._rows.times(u) + self.offsets[0]
        needed = (values[own.rows] + room) / abs(own.values)
        return Unknowns(u, [largest_by(own.columns, needed, len(self.excesses))])

    def central_excesses(
        self, u: Float[np.ndarray, " n"], duals: Float[np.ndarray, " rows"], mu: float
    ) -> tuple[Unknowns, Indices]:
        """The unknowns at u with the excesses on the central path, and the excesses' own rows.

        An excess has a price from the `duals` of the row that sums it. It is central if its own
        rows pay that price: Σ μ/room_r = price, where room_r is how far row r lets it fall.
        """
        own, count = self._own, len(self.excesses)
        prices = np.maximum(self._summed.transposed().times(duals, count), mu)
        floors = (self._rows.times(u) + self.offsets[0])[own.rows] / abs(own.values)
        highest = np.full(count, -np.inf)
        np.maximum.at(highest, own.columns, floors)
        # Newton's method starts below the root of a convex function, and so rises to it.
        depths, above = highest[own.columns] - floors, mu / prices
        for _ in range(TRIES):
            inverses = 1 / (depths + above[own.columns])
            paid, slopes = (np.bincount(own.columns, inverses**k, count) for k in (1, 2))
            above += (paid - prices / mu) / slopes
        return Unknowns(u, [highest + above]), own.rows

    def in_standard_form(self, point: Point, code: Code) -> StandardSolution:
        """The point in the standard form's rows and columns, as a solution, a ray or a proof."""
        (v, y, s, z), form, solved = point, self._form, code == Code.SUCCESSFUL
        columns = self._substitution @ v.u + self._origin * (code != Code.UNBOUNDED)
        columns[self.excesses] = v.excesses[0]
        duals, slacks = np.zeros((2, len(form.sides)))
        for rows, slack, dual in zip((self._linear, *self.cone_rows), s, z, strict=True):
            slacks[rows], duals[rows] = slack, dual
        duals[self.equality_rows] = y
        # Each definition gets the multiplier that leaves its column with no reduced cost.
        reduced = duals @ self._matrix + solved * (
            form.cost + form.curvature.times(columns, len(columns))
        )
        duals[self._pivots.rows] = -reduced[self._pivots.columns] / self._pivots.values
        return StandardSolution(code, columns, duals, slacks)


def _among(curvature: Entries, unknowns: Indices, width: int) -> Float[np.ndarray, "n n"]:
    """The curvature in u. It is in x alone, whose entries are unknowns unless they are fixed."""
    places, count = np.full(width, -1), len(unknowns)
    places[unknowns] = np.arange(count)
    moved = Entries(places[curvature.rows], places[curvature.columns], curvature.values)
    rows, columns, values = moved.take((moved.rows >= 0) & (moved.columns >= 0))
    return np.bincount(rows * count + columns, values, count**2).reshape(count, count) + 0.0


def _add_squares(total: Float[np.ndarray, "n n"], rows: Float[np.ndarray, "rows n"]) -> None:
    """Adds rowsᵀ rows to the lower triangle of `total`, which is stored by rows, in place."""
    if rows.size:
        dsyrk(1.0, rows.T, 1.0, total.T, overwrite_c=True)


def _divided(root: Float[np.ndarray, "n n"], side: Array, transposed: bool = False) -> Array:
    """root⁻¹ side, or root⁻ᵀ side, for a lower triangular `root` that is stored by rows."""
    return dtrsv(root.T, side, trans=not transposed)
