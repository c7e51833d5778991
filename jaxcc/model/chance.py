"""A chance constraint, as the user states it."""

import inspect
import math
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import Array, Matrix, issparse, row_counts, sparse_constant, tail_count

from . import arrays, checks
from .arrays import as_filled_vector, as_floats, check_size, is_float_array, is_narrow, is_traced
from .checks import as_names, as_number, check_entries, check_finite, check_shape, concrete
from .labels import Names, aligned, column_labels, first_labels, matching_order
from .modules import filled, replaced, with_float_arrays
from .support import Support, as_support, check_support


class ChanceConstraint(eqx.Module):
    """Conditions that must hold together with probability at least 1 − epsilon.

    Condition m is `(A_m ξ + a_m)·x < b_m·ξ + b0_m`, for the decision x and the uncertainty ξ. The
    probability must be reached under every distribution of ξ that is within type-1 Wasserstein
    distance `theta` of the samples.

    What is left out is zero. With one condition the leading axis M may be left out. `a` and `b` may
    be SciPy sparse, and `A` a `scipy.sparse.coo_array`; they are then constants. Labelled input is
    matched by label, to the names and to the columns of `samples`.

    Args:
        samples: Of shape (N, K), one sample of ξ on each row. With K = 1 it may be a vector.
        a: Of shape (M, L): the certain coefficients of x.
        b: Of shape (M, K): the coefficients of ξ on the right.
        b0: Of shape (M,): the constants on the right.
        A: Of shape (M, L, K): `A[m, l, k]` is the factor of `x[l] * ξ[k]` in condition m.
        epsilon: The probability of violation, such as 0.1.
        theta: The radius, in the unit of the samples. At 0, only the samples themselves count.
        norm: The p of the norm that measures how far a sample moves, from 1 to `inf`.
        names: One for each condition.
        decision_names: The labels of the axis L, to be matched to the problem's names.
        strict: If False, each condition has `≤` for `<`, and so holds where its sides are equal.
        support: A pair (lower, upper): a box that ξ cannot leave. Each side is a number or has the
            shape (K,), and may be infinite. The ball then holds only distributions on that box.
    """

    samples: Float[Array, "N K"]
    a: Float[Array, "M L"] | None
    b: Float[Array, "M K"]
    b0: Float[Array, " M"]
    A: Float[Array, "M L K"] | None
    epsilon: Float[Array, ""]
    theta: Float[Array, ""]
    norm: float = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    # The labels of the axis L, kept until a Problem or a labelled x has to be matched to them.
    decision_names: Names = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    support: Support | None

    def __init__(
        self,
        samples: Any,
        *,
        a: Any = None,
        b: Any = None,
        b0: Any = None,
        A: Any = None,
        epsilon: Any,
        theta: Any,
        norm: float = 2,
        names: Iterable[str] | None = None,
        decision_names: Names = None,
        strict: bool = True,
        support: Any = None,
    ):
        self.samples = as_samples(samples)
        size, width = self.samples.shape
        columns = column_labels(samples) or first_labels((b, -1), (A, -1))
        names = as_names(names, "conditions")
        conditions = names or first_labels((a, -2), (b, -2), (b0, -1), (A, -3))
        self.decision_names = decisions = decision_names or first_labels((a, -1), (A, -2))
        self.a, self.b, self.b0, self.A = _as_conditions(
            size,
            width,
            a=aligned("a", a, conditions, decisions),
            b=aligned("b", b, conditions, columns),
            b0=aligned("b0", b0, conditions),
            A=aligned("A", A, conditions, decisions, columns),
        )
        self.epsilon = as_scalar("epsilon", _without_allowance(epsilon))
        self.theta = as_scalar("theta", theta)
        self.norm = as_number("norm", norm, "a number p from 1 to inf", least=1)
        if not isinstance(strict, bool | np.bool_):
            raise ValueError(f"strict is {strict!r}; expected True or False.")
        self.strict = bool(strict)
        self.support = as_support(support, width, columns)
        checks.check_name_count(names, len(self.b0), "conditions")
        self.names = conditions
        check_chance(self)
        if (level := concrete(self.epsilon)) is not None and level > 0.5:
            warnings.warn(
                f"epsilon is {level:g}. It is the probability of violation, not of safety: "
                f"to be safe with probability {level:g}, pass epsilon={1 - level:g}.",
                stacklevel=_callers_depth(),
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack these fields.
        vars(self).update({"decision_names": None, "strict": True, "support": None} | state)


def fails(chance: ChanceConstraint, margins: Any) -> Any:
    """Which margins are unsafe. A margin of zero is unsafe only if the constraint is strict."""
    return margins <= 0 if chance.strict else margins < 0


def most_unsafe(chance: ChanceConstraint) -> int:
    """The most samples that a safe decision can leave unsafe: ⌊εN⌋ at θ = 0, else ⌈εN⌉ − 1."""
    count = float(tail_count(np, chance.epsilon, size := len(chance.samples)))
    return min(math.floor(count) if chance.theta == 0 else math.ceil(count) - 1, size - 1)


def moving_conditions(chance: ChanceConstraint) -> Bool[Array, " M"]:
    """Which conditions have a direction b_m − A_mᵀx that depends on x."""
    if chance.A is None:
        return np.zeros(chance.b.shape[-2], bool)
    if issparse(chance.A):
        return np.bincount(chance.A.coords[0], minlength=chance.A.shape[0]) > 0
    return (chance.A != 0).any((-2, -1))


def has_A(chance: ChanceConstraint) -> bool:
    """Whether the uncertainty multiplies x in some condition. An `A` of zeros counts as none."""
    return bool(moving_conditions(chance).any())


def uncertain_conditions(chance: ChanceConstraint) -> Bool[Array, " M"]:
    """Which conditions depend on ξ. The others belong to the polyhedron."""
    in_b = row_counts(chance.b) > 0 if issparse(chance.b) else (chance.b != 0).any(-1)
    return in_b | moving_conditions(chance)


def with_conditions(
    chance: ChanceConstraint, kept: Bool[np.ndarray, " M"], uncertain: Bool[np.ndarray, " M"]
) -> ChanceConstraint:
    """The constraint with only the `kept` conditions, and with ξ only in the `uncertain` ones.

    A condition that is not kept becomes 0 < 1, so that the other conditions keep their indices.
    """
    a, b = _masked(chance.a, kept), _masked(chance.b, uncertain)
    b0, A = np.where(kept, chance.b0, 1.0), _masked(chance.A, uncertain)
    return replaced(chance, a=a, b=b, b0=b0, A=A)


def _masked(array: Matrix | None, kept: Bool[np.ndarray, " M"]) -> Matrix | None:
    """An array with zeros for the conditions that are not `kept`."""
    if not issparse(array):
        return None if array is None else (array.T * kept).T
    entries = array.tocoo()
    return sparse_constant(entries.data * kept[entries.coords[0]], entries.coords, array.shape)


def _reordered(array: Matrix | None, order: list[int], axis: int) -> Matrix | None:
    """`a` or `A` with its axis L in the given `order`. `axis` is that axis's negative index."""
    if not issparse(array):
        return None if array is None else array.take(np.array(order), axis)
    entries = array.tocoo()
    conditions, decisions, *columns = entries.coords
    coords = conditions, np.argsort(order)[decisions], *columns
    return sparse_constant(entries.data, coords, array.shape)


def check_chance(chance: ChanceConstraint) -> None:
    """Checks every value that is not traced."""
    for name in ("samples", "a", "b", "b0", "A"):
        check_finite(name, getattr(chance, name))
    check_support(chance.support, chance.samples)
    if (epsilon := concrete(chance.epsilon)) is not None:
        expected = "a probability of violation strictly between 0 and 1"
        check_entries("epsilon", epsilon, (epsilon > 0) & (epsilon < 1), expected)
    if (theta := concrete(chance.theta)) is not None:
        check_entries("theta", theta, (theta >= 0) & (theta < np.inf), "a finite radius ≥ 0")


def normalized_chance(chance: ChanceConstraint) -> ChanceConstraint:
    """The constraint with its fields in the types that its constructor gives.

    This is the part of `problem.normalized` that concerns one constraint.
    """
    if not is_float_array(chance.epsilon):
        chance = replaced(chance, epsilon=_without_allowance(chance.epsilon))
    conditions, decisions = chance.names, chance.decision_names
    axes: dict[str, tuple[Names, ...]] = {
        "samples": (),
        "a": (conditions, decisions),
        "b": (conditions, None),
        "b0": (conditions,),
        "A": (conditions, decisions, None),
        "epsilon": (),
        "theta": (),
    }
    chance = filled(with_float_arrays(chance, axes), "b0", "b", -2)
    sides: Iterable[Any] = chance.support if isinstance(chance.support, Support) else [None]
    if chance.support is None or all(is_float_array(side) and side.ndim for side in sides):
        return chance
    return replaced(chance, support=as_support(chance.support, chance.samples.shape[-1]))


def as_samples(value: Any, name: str = "samples") -> Float[Array, "N K"]:
    samples = as_floats(name, aligned(name, value, column_labels(value)))
    if samples.ndim not in (1, 2) or samples.size == 0:
        raise ValueError(
            f"{name} has shape {samples.shape}; expected (N, K), with at least one sample "
            "and one column."
        )
    return samples[:, None] if samples.ndim == 1 else samples


def as_scalar(name: str, value: Any) -> Float[Array, ""]:
    scalar = as_floats(name, value)
    if scalar.ndim:
        raise ValueError(f"{name} has shape {scalar.shape}; expected a single number.")
    return scalar


def in_order(chance: ChanceConstraint, decisions: Names) -> ChanceConstraint:
    """The constraint with its axis L in the order of `decisions`, and labelled with them."""
    if decisions is None or chance.decision_names == decisions:
        return chance
    if places := matching_order("chance", chance.decision_names, decisions):
        a, A = _reordered(chance.a, places, -1), _reordered(chance.A, places, -2)
        chance = replaced(chance, a=a, A=A)
    return replaced(chance, decision_names=decisions)


def fit_length(chance: ChanceConstraint, length: int) -> ChanceConstraint:
    """The constraint for an x of this `length`. A missing `a` becomes zeros.

    It raises if `a` or `A` is for another length.
    """
    shape = (len(chance.b0), length)
    if chance.a is None:
        return replaced(chance, a=arrays.zeros(shape, "a", chance.b))
    name, array = ("a", chance.a) if chance.A is None else ("A", chance.A)
    if (found := array.shape[1]) != length:
        expected = f"expected L = {length}, the length of cost"
        raise ValueError(f"{name} has shape {array.shape}, so L = {found}; {expected}.")
    return chance


def _as_conditions(size: int, width: int, **given: Any) -> tuple[Any, Matrix, Array, Any]:
    """`a`, `b`, `b0` and `A` as checked arrays, each with its leading axis of conditions.

    `size` and `width` are the N and K of the samples. A missing array becomes zeros, except that
    `A` stays None, and `a` stays None if there is no `A` to give the length L.
    """
    symbols = {"A": "(M, L, K)", "a": "(M, L)", "b": "(M, K)"}
    found = {}
    for name, rank in (("A", 3), ("a", 2), ("b", 2)):
        if given[name] is not None:
            array = arrays.as_matrix(name, given[name], rank=rank)
            if array.ndim not in (rank - 1, rank) or 0 in array.shape:
                raise ValueError(f"{name} has shape {array.shape}; expected {symbols[name]}.")
            found[name] = array if array.ndim == rank else array[None]
    if not found and given["b0"] is None:
        raise ValueError("a, b, b0 and A are all missing; expected at least one condition.")
    b0 = as_floats("b0", 0.0 if given["b0"] is None else given["b0"])
    first = next(iter(found.values()), b0)
    count = max(first.shape[0], 1) if first.ndim else 1
    check_size("the margins of the samples", (size, count))
    a, b, A = (found.get(name) for name in ("a", "b", "A"))
    # `first` is A or else a, if either is given, and then has the length L.
    if A is not None:
        check_shape("A", A, (count, A.shape[1], width), symbols["A"])
        a = arrays.zeros(A.shape[:2], "a", A) if a is None else a
    if a is not None:
        check_shape("a", a, (count, first.shape[1]), symbols["a"])
    b = arrays.zeros((count, width), "b", first) if b is None else b
    check_shape("b", b, (count, width), "(M, K), with M as in a or A and K as in samples,")
    return a, b, as_filled_vector("b0", b0, count, "(M,)"), A


def _without_allowance(epsilon: Any) -> Any:
    """Converts a half-precision ε to float64, and leaves any other as it is.

    The tolerance within which εN is read as a whole number depends on ε's type. In float64 it is so
    small that εN counts as whole only if it really is.
    """
    if is_narrow(epsilon) and not is_traced(epsilon):
        return np.asarray(epsilon, np.float64)
    return epsilon


def _callers_depth() -> int:
    """The `stacklevel` of the first frame outside jaxcc and Equinox."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxcc.", "equinox.")):
        frame, depth = frame.f_back, depth + 1
    return depth
