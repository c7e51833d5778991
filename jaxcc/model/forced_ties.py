"""Takes out the conditions that the problem itself forces to tie, that is, to have zero margin.

An example is the condition of a generating unit whose capacity is zero. A joint approximation keeps
all its margins above one threshold t. A margin that is always zero would hold t at zero, and leave
the other conditions no room for safety.
"""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse import coo_array, csr_array

from jaxcc.numerics import sparse

from .arrays import is_traced
from .chance import ChanceConstraint, most_unsafe, uncertain_conditions, with_conditions
from .modules import replaced
from .problem import Problem

Values = Float[np.ndarray, " L"]
"""For each entry of x, its value if the problem allows only one, and otherwise NaN."""
Seen = dict[tuple[bytes, bytes], ChanceConstraint]
"""The margins met so far, each with its constraint. A key is the bytes of a row of
`_Margins.forms`: its column indices, and its factors divided by the largest of their sizes."""

_LIMITS, _TERMS = ("lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq"), ("a", "b", "b0", "A")


def without_constant_ties(problem: Problem) -> Problem:
    """`without_forced_ties` for a layer, whose problem may hold tracers.

    The problem comes back unchanged if its polyhedron or its conditions are traced, or if it has
    batch axes.
    """
    if not _lenient(problem):
        return problem
    limits = {name: getattr(problem, name) for name in _LIMITS}
    terms = [{name: getattr(chance, name) for name in _TERMS} for chance in problem.chance]
    if is_traced(limits, terms) or problem.lower.ndim > 1:
        return problem
    limits, terms = jax.tree.map(np.asarray, (limits, terms))
    constraints = []
    for chance, own in zip(problem.chance, terms, strict=True):
        # If the samples, ε or θ are traced, placeholders take their place, so that the ties found
        # are those that any θ > 0 would force.
        risk = {name: getattr(chance, name) for name in ("samples", "epsilon", "theta")}
        if is_traced(risk):
            risk = {"samples": np.full(1, np.nan), "epsilon": 0.5, "theta": 1.0}
        constraints.append(replaced(chance, **own, **jax.tree.map(np.asarray, risk)))
    constant = replaced(problem, chance=tuple(constraints), **limits)
    if (found := without_forced_ties(constant)) is constant:
        return problem
    pairs = zip(problem.chance, found.chance, strict=True)
    simpler = (replaced(old, **{name: getattr(new, name) for name in _TERMS}) for old, new in pairs)
    return replaced(problem, chance=tuple(simpler), lower=found.lower, upper=found.upper)


def without_forced_ties(problem: Problem) -> Problem:
    """A problem with the same safe decisions and no forced ties, or `problem` if none is found.

    The entries of x that can have only one value are fixed by their bounds. A condition whose
    direction is zero at those values becomes a plain row, or is dropped if it always holds.
    """
    if not (lenient := _lenient(problem)):
        return problem
    limits = [(problem.A_ub, problem.b_ub), (problem.A_eq, problem.b_eq)]
    limits.append((-problem.A_eq, -problem.b_eq))
    values = _forced_values(problem, limits)
    while True:
        # Fixed entries can reveal opposite margins, whose rows can fix further entries.
        seen: Seen = {}
        margins = {id(chance): _Margins(chance, values) for chance in lenient}
        limits += [rows for own in margins.values() for rows in own.forced_rows(seen)]
        values, before = _forced_values(problem, limits), values
        if np.isnan(values).sum() >= np.isnan(before).sum():
            break
    if np.isnan(values).all():
        return problem
    simplified = {key: own.simplified() for key, own in margins.items()}
    constraints = tuple(simplified.get(id(chance), chance) for chance in problem.chance)
    if all(new is old for new, old in zip(constraints, problem.chance, strict=True)):
        return problem
    lower, upper = (np.where(np.isnan(values), b, values) for b in (problem.lower, problem.upper))
    return replaced(problem, chance=constraints, lower=lower, upper=upper)


def _lenient(problem: Problem) -> list[ChanceConstraint]:
    """Returns the problem's chance constraints that have `A` and no support, and are not strict.

    Only in those may a margin be forced to zero: `A` lets x cancel the margin's terms in ξ, and a
    zero margin is safe only if the constraint is not strict.

    The list is empty if those constraints have only one condition in all. The harm of a zero margin
    is that it leaves the other conditions no room for safety, and there are then no others.
    """
    unlimited = (chance for chance in problem.chance if chance.support is None)
    found = [chance for chance in unlimited if not chance.strict and chance.A is not None]
    return found if sum(chance.b.shape[-2] for chance in found) > 1 else []


class _Margins:
    """Each margin as a bilinear form in (ξ, 1) and (x, 1), with x's fixed `values` put in.

    Attributes:
        forms: A row for each condition, and the column k·(L + 1) + l for the factor of ξ_k·x_l.
            The indices k = K and l = L stand for the constant 1.
    """

    def __init__(self, chance: ChanceConstraint, values: Values):
        self.chance, self.length = chance, len(values)
        (count, width), length = chance.b.shape, len(values)
        A, a, b = coo_array(chance.A), coo_array(chance.a), coo_array(chance.b)
        parts = [
            (-A.data, A.coords[0], A.coords[2], A.coords[1]),
            (-a.data, a.coords[0], width, a.coords[1]),
            (b.data, *b.coords, length),
            (chance.b0, np.arange(count), width, length),
        ]
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        factors, conditions, of_xi, of_x = map(np.concatenate, columns)
        known = np.append(values, 1.0)[of_x]
        factors = factors * np.where(np.isnan(known), 1, known)
        keys = of_xi.astype(np.int64) * (length + 1) + np.where(np.isnan(known), of_x, length)
        self.forms = csr_array((factors, (conditions, keys)), (count, (width + 1) * (length + 1)))
        self.forms.eliminate_zeros()

    def simplified(self) -> ChanceConstraint:
        """The constraint in which each condition with a zero direction is a plain row.

        Such a condition is dropped if its margin is a constant that is not negative.
        """
        offsets = self.chance.b.shape[1] * (self.length + 1)
        uncertain = self._has(self.forms.indices < offsets)
        constant = self.forms.indices == offsets + self.length
        kept = self._has(~constant | (self.forms.data < 0))
        if (uncertain == uncertain_conditions(self.chance)).all():
            return self.chance
        return with_conditions(self.chance, kept, uncertain)

    def forced_rows(self, seen: Seen) -> list[tuple[csr_array, np.ndarray]]:
        """The rows `matrix @ x ≤ sides` that follow from pairs of opposite margins.

        If one margin is a negative multiple of another, both are zero wherever both conditions
        hold. If the margin must then be zero for every ξ, its constant and its factor of each ξ_k
        are zero. Those are equalities in x, each returned as two inequalities. This constraint's
        margins are added to `seen`.
        """
        rows = []
        for start, end in zip(self.forms.indptr[:-1], self.forms.indptr[1:], strict=True):
            keys, factors = self.forms.indices[start:end], self.forms.data[start:end]
            shape = factors / np.abs(factors).max(initial=0)
            seen[keys.tobytes(), shape.tobytes()] = self.chance
            opposite = seen.get((keys.tobytes(), (-shape).tobytes()))
            if end == start or opposite is None or not self._holds_together_with(opposite):
                continue
            size = self.chance.b.shape[1] + 1, self.length + 1
            form = csr_array((factors, np.divmod(keys, self.length + 1)), size)
            if self.chance.theta > 0 or self._safe_samples_span(form):
                matrix, sides = form[:, :-1], -form[:, [-1]].toarray()[:, 0]
                rows += [(matrix, sides), (-matrix, -sides)]
        return rows

    def _holds_together_with(self, other: ChanceConstraint) -> bool:
        """Whether any safe decision has a sample that is safe for this constraint and `other`.

        At θ > 0 that sample must also be off the boundary of their safe sets.
        """
        own = self.chance
        if other is own:
            return True
        robust = min(own.theta, other.theta) > 0 and own.epsilon + other.epsilon <= 1
        return bool(robust) and np.array_equal(own.samples, other.samples)

    def _safe_samples_span(self, form: csr_array) -> bool:
        """Whether a margin that is zero on all safe samples has to be zero for every ξ.

        At most k samples are unsafe, so one of any k + 1 disjoint groups of samples is wholly safe.
        It is enough that in each group the points (ξ, 1), projected on the column space of the
        margin's `form`, span that space.
        """
        samples, groups = self.chance.samples, most_unsafe(self.chance) + 1
        basis = scipy.linalg.orth(form[:, np.unique(form.indices)].toarray())
        points = (samples @ basis[:-1] + basis[-1])[: len(samples) - len(samples) % groups]
        ranks = np.linalg.matrix_rank(points.reshape(groups, -1, basis.shape[1]))
        return bool((ranks == basis.shape[1]).all())

    def _has(self, entries: Bool[np.ndarray, " entries"]) -> Bool[np.ndarray, " M"]:
        """Which conditions have one of the marked `entries` in their row of `forms`."""
        return sparse.row_sums(np, self.forms, entries) > 0


@np.errstate(all="ignore")
def _forced_values(problem: Problem, limits: list[tuple[csr_array, np.ndarray]]) -> Values:
    """The entries of x that bound propagation fixes, with NaN for the others.

    It uses the problem's bounds, and the rows `matrix @ x ≤ sides` in `limits`. All entries are NaN
    if the bounds come to contradict each other.
    """
    matrix = scipy.sparse.vstack([csr_array(rows) for rows, _ in limits], format="coo")
    matrix.eliminate_zeros()
    sides, (rows, columns) = np.concatenate([own for _, own in limits]), matrix.coords
    lower, upper, positive = problem.lower.copy(), problem.upper.copy(), matrix.data > 0

    def by_row(terms: np.ndarray) -> np.ndarray:
        return np.bincount(rows, terms, len(sides))[rows]

    while True:
        before = np.append(lower, upper)
        free = (lower < upper)[columns]
        least = np.where(positive, lower[columns], upper[columns])
        # A row with one free entry is a bound on it.
        single = free & (by_row(free) == 1)
        rest = by_row(np.where(free, 0, matrix.data * least))
        limit = (sides[rows] - rest) / matrix.data + 0.0
        # The bound is used only if it is whole, or was computed without rounding. Fixing x at a
        # rounded value would lose the tolerance within which x may miss the polyhedron's rows.
        single &= (limit % 1 == 0) | ((rest * sides[rows] == 0) & (np.abs(matrix.data) == 1))
        # If a row's least possible value equals its side, each free entry is fixed at the bound
        # that gives that least value.
        full = free & ~single & (by_row(matrix.data * least) == sides[rows])
        limit, chosen = np.where(full, least, limit), single | full
        np.minimum.at(upper, columns[chosen & positive], limit[chosen & positive])
        np.maximum.at(lower, columns[chosen & ~positive], limit[chosen & ~positive])
        if not (lower <= upper).all():
            return np.full(len(lower), np.nan)
        if np.array_equal(before, np.append(lower, upper)):
            return np.where((lower == upper) & np.isfinite(lower), lower, np.nan)
