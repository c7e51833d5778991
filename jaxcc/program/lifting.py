"""Restates a problem with supports as one without, in which x has further entries.

For any multipliers p, n ≥ 0, and a support from l to u, the margin

    (g_m − p + n)·ξ + b0_m − a_m·x + p·l − n·u

is at most h_m on the support. So each condition gets its own p and n as decisions, and whatever is
safe for the new margins is safe for the old. If each condition is on one coordinate, the converse
holds too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.model.arrays import as_mask, is_traced, namespace
from jaxcc.model.checks import concrete
from jaxcc.numerics import Array, Library, Matrix, issparse, sparse, sparse_constant, tail_count
from jaxcc.numerics.arithmetic import largest_t
from jaxcc.settings import LEEWAY

from .approximations import Approximation
from .support import direction_places, places_in

_UNSMOOTHED = 2.0**8
"""With smoothing, the multipliers are counted in this unit, so that the ridge hardly sees them."""


class _Multipliers(NamedTuple):
    """The multipliers of one constraint.

    Attributes:
        signs: 1 for an entry of p, and −1 for one of n.
        edges: The entry of l or u that each one multiplies, or zero if that is infinite.
        upper: The most that each one may be.
    """

    conditions: Int[np.ndarray, " n"]
    columns: Int[np.ndarray, " n"]
    signs: Float[np.ndarray, " n"]
    edges: Float[Array, " n"]
    upper: Float[Array, " n"]


_NONE = _Multipliers(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))


def has_support(problem: Problem) -> bool:
    return any(chance.support is not None for chance in problem.chance)


def without_supports(problem: Problem) -> Problem:
    """The problem with its supports ignored. Its safe decisions are safe with them too."""
    return replaced(problem, chance=tuple(replaced(c, support=None) for c in problem.chance))


def lifted_for(approximation: Approximation, problem: Problem) -> tuple[Approximation, Problem]:
    """The approximation and the problem that the back ends solve in place of these.

    The new `A` would change the default weights, so they are filled in first. Bonferroni needs no
    multipliers for fixed directions, so such a constraint keeps its support.
    """
    if not has_support(problem):
        return approximation, problem
    if approximation.log_weights is None:
        bare = without_supports(problem)
        terms = [(chance.b, chance.A) for chance in bare.chance]
        approximation = approximation.filled(namespace(terms), bare)
    kept = [approximation.name == "bonferroni" and c.A is None for c in problem.chance]
    return approximation, lifted(problem, kept, _UNSMOOTHED if approximation.smoothing else 1.0)


def lifted(problem: Problem, kept: Sequence[bool] = (), unit: float = 1.0) -> Problem:
    """The problem with multipliers in place of its supports, except those that are `kept`."""
    pairs = list(zip(problem.chance, kept or [False] * len(problem.chance), strict=True))
    found = [_NONE if keeps else _multipliers(chance) for chance, keeps in pairs]
    length, count = len(problem.cost), sum(len(own.signs) for own in found)
    constraints, start = [], length
    for (chance, keeps), own in zip(pairs, found, strict=True):
        wider = _with_multipliers(chance, own, start, length + count, unit) if count else chance
        constraints.append(wider if keeps else _unsupported(wider))
        start += len(own.signs)
    problem = replaced(problem, chance=tuple(constraints))
    return _with_more_x(problem, _joined([own.upper / unit for own in found])) if count else problem


def _multipliers(chance: ChanceConstraint) -> _Multipliers:
    """The multipliers that may be of use. Where a traced value decides that, they are held at 0."""
    if chance.support is None or concrete(chance.theta) == 0:
        return _NONE
    rows, columns = (np.tile(own, 2) for own in direction_places(chance))
    sides = np.repeat([0, 1], len(rows) // 2)
    signs, keys = 1.0 - 2 * sides, rows * chance.b.shape[1] + columns
    moving = np.isin(keys, [] if chance.A is None else places_in(chance.A))
    # A fixed direction is of use only towards the edge at which it is least, and only down to zero.
    xp = namespace(chance.b)
    entries = chance.b[rows, columns] if len(rows) else np.zeros(0)
    upper = xp.where(moving, np.inf, xp.maximum(signs * entries, 0))
    useful = np.ones(len(rows), bool) if is_traced(upper) else np.asarray(upper) > 0
    near = [_is_near(chance, side) for side in chance.support]
    maybe = [np.ones(own.shape, bool) if is_traced(own) else own for own in near]
    useful &= np.array(maybe)[sides, columns]
    xp = namespace(chance)
    limited = xp.stack(near)[sides, columns]
    edges = xp.where(limited, xp.stack(chance.support)[sides, columns], 0)
    whole = _Multipliers(rows, columns, signs, edges, xp.where(limited, upper, 0))
    return _Multipliers(*(field[useful] for field in whole))


def _is_near(chance: ChanceConstraint, edges: Float[Array, " K"]) -> Bool[Array, " K"]:
    """Which edges are near enough to matter. One that is far off would only spoil the units."""
    if not is_traced(edges) and np.isinf(edges).all():
        return np.zeros(len(edges), bool)
    xp = namespace(chance.samples, chance.epsilon, chance.theta, edges)
    samples, theta = xp.asarray(chance.samples), xp.asarray(chance.theta)
    count = tail_count(xp, xp.asarray(chance.epsilon), len(samples))
    farthest = largest_t(theta * len(samples), count, xp.ceil(count) - 1)
    reach = LEEWAY * (xp.ptp(samples, axis=0) + farthest)
    return xp.abs(samples - xp.asarray(edges)).min(0) <= reach


def _unsupported(chance: ChanceConstraint) -> ChanceConstraint:
    """The constraint without its support. If a traced sample is outside that, it is invalid."""
    if chance.support is None or not is_traced(chance.samples, chance.support):
        return replaced(chance, support=None)
    lower, upper = map(jnp.asarray, chance.support)
    inside = jnp.all((lower <= chance.samples) & (chance.samples <= upper))
    return replaced(chance, support=None, b0=jnp.where(inside, chance.b0, np.nan))


def _with_multipliers(
    chance: ChanceConstraint, own: _Multipliers, start: int, length: int, unit: float
) -> ChanceConstraint:
    """The constraint for an x of this `length`, whose entries from `start` on are `own`."""
    places, b, A = start + np.arange(len(own.signs)), chance.b, chance.A
    a = _extended(chance.a, length, (own.conditions, places), -unit * own.signs * own.edges)
    if A is None and len(places):
        A = sparse_constant(np.zeros(0), np.zeros((3, 0), int), (b.shape[0], 0, b.shape[1]))
        if not (issparse(b) or is_traced(b)):
            # A dense b would give the program a variable for each of its zeros.
            b = sparse_constant(np.asarray(b, float)[np.nonzero(b)], np.nonzero(b), b.shape)
    if A is not None:
        A = _extended(A, length, (own.conditions, places, own.columns), unit * own.signs)
    return replaced(chance, a=a, b=b, A=A, decision_names=None)


def _extended(
    array: Matrix, length: int, coords: tuple = (), values: Array = _NONE.signs
) -> Matrix:
    """The array with its axis 1 padded to `length`, and with `values` at these new `coords`."""
    shape, coords = (array.shape[0], length, *array.shape[2:]), coords or (_NONE.columns,) * 2
    if issparse(array) and not is_traced(values):
        old = array.tocoo()
        joined = tuple(map(np.append, old.coords, coords))
        return sparse_constant(np.append(old.data, values), joined, shape)
    xp: Library = namespace(sparse.stored(array) if issparse(array) else array, values)
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    padded = xp.pad(xp.asarray(sparse.dense(array), float), widths)
    if xp is not np:
        return padded.at[coords].set(values.astype(padded.dtype))
    padded[coords] = values
    return padded


def _with_more_x(problem: Problem, upper: Float[Array, " n"]) -> Problem:
    """The problem with further entries of x, from zero to `upper`, that cost nothing."""
    zeros, length = np.zeros(len(upper)), len(problem.cost) + len(upper)
    fields = {name: _joined([getattr(problem, name), zeros]) for name in ("cost", "lower")}
    fields |= {name: _extended(getattr(problem, name), length) for name in ("A_ub", "A_eq")}
    if (quadratic := problem.quadratic) is not None:
        fields["quadratic"] = _padded_square(quadratic, len(upper))
    if problem.integer is not None:
        fields["integer"] = as_mask("integer", np.append(problem.integer, zeros), length)
    return replaced(problem, upper=_joined([problem.upper, upper]), names=None, **fields)


def _padded_square(matrix: Matrix, count: int) -> Matrix:
    if not issparse(matrix):
        return namespace(matrix).pad(matrix, (0, count))
    entries = matrix.tocoo()
    return sparse_constant(entries.data, entries.coords, (matrix.shape[0] + count,) * 2)


def _joined(vectors: list[Array]) -> Array:
    return namespace(vectors).concatenate(vectors)
