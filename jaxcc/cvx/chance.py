"""A chance constraint that is written in CVXPY."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from jaxcc.model import as_floats, as_names
from jaxcc.model.arrays import namespace
from jaxcc.model.support import as_support, check_support
from jaxcc.numerics import Array

from .conditions import as_margins, coefficients
from .copies import forget_compiled_forms, ids_used, reserve_ids
from .parameters import Reading, readings
from .polyhedron import quoted


class Chance:
    """The `conditions` hold together with probability 1 − epsilon, for every distribution of `xi`
    within Wasserstein distance `theta` of the samples.

    Args:
        conditions: CVXPY inequalities of any shape, affine in the variables and in `xi`. Each
            entry is one condition, in row-major order. One that bounds `abs`, `max`, `maximum` or
            `norm_inf` from above, or `min` or `minimum` from below, becomes several.
        xi: A `cvxpy.Parameter` that stands for the uncertainty, or a list of them. It needs no
            value.
        samples: Of shape (N, *xi.shape), or with each sample flattened in row-major order. For a
            list of parameters, it is a list with their samples on the same N occasions.
        epsilon: As for `ChanceConstraint`.
        theta: As for `ChanceConstraint`.
        norm: As for `ChanceConstraint`.
        names: One for each entry of the conditions.
        strict: By default `<=` means `<`, as in the paper. If False, it means what it says.
        support: As for `ChanceConstraint`. Each side may also have the shape of `xi`, or be a
            list with an entry for each parameter.
    """

    # This default serves older pickles, which lack the attribute.
    _readings: Sequence[Reading] = ()

    def __init__(
        self,
        conditions: Any,
        xi: Any,
        samples: Any,
        *,
        epsilon: Any,
        theta: Any,
        norm: float = 2,
        names: Iterable[str] | None = None,
        strict: bool = True,
        support: Any = None,
    ):
        self.xi, several = xi, isinstance(xi, list | tuple)
        real = all(isinstance(own, cp.Parameter) and own.is_real() for own in self.uncertain)
        if not (real and 0 < len(self.uncertain) == len({own.id for own in self.uncertain})):
            raise ValueError(
                f"xi is {quoted(xi)}; expected a real cvxpy.Parameter, or a list of distinct ones."
            )
        self.conditions = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
        self.margins = as_margins(self.conditions)
        used = {own.id for margin in self.margins for own in margin.parameters()}
        for own in (own for own in self.uncertain if own.id not in used):
            raise ValueError(
                f"xi is {own.name()}, which is in none of the conditions "
                f"{quoted(self.conditions)}; expected the parameter that stands for their "
                "uncertainty."
            )
        self.samples = (
            _side_by_side(self.uncertain, samples) if several else _samples_of(xi, samples)
        )
        names = as_names(names, "conditions")
        self.options = {"epsilon": epsilon, "theta": theta, "norm": norm, "names": names}
        if isinstance(support, list | tuple):
            support = [_flat_side(self.uncertain, own) for own in support]
        self.options |= {"strict": strict, "support": as_support(support, self.samples.shape[1])}
        check_support(self.options["support"], self.samples)
        self.variables = variables_of(self.margins)
        self._read()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ids_used": ids_used()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(state.pop("_ids_used", 0))
        vars(self).update(state)
        for node in (*self.conditions, *self.margins):
            forget_compiled_forms(node)

    @property
    def uncertain(self) -> list[cp.Parameter]:
        """The parameters whose entries make up ξ."""
        return list(self.xi) if isinstance(self.xi, list | tuple) else [self.xi]

    @property
    def readings(self) -> Sequence[Reading]:
        """The values that the other parameters had when the conditions were read."""
        return self._readings

    def refreshed(self) -> "Chance":
        """A copy that has read the other parameters' values again."""
        fresh = copy.copy(self)
        fresh._read()
        return fresh

    def _read(self) -> None:
        given = self.conditions, self.margins, self.variables, self.uncertain
        self.coefficients, self._readings = (
            coefficients(*given),
            readings(self.margins, self.uncertain),
        )


def variables_of(owners: Iterable[Any]) -> list[cp.Variable]:
    """The distinct variables of some expressions or problems, in the order of their creation."""
    found = {variable.id: variable for owner in owners for variable in owner.variables()}
    return [found[key] for key in sorted(found)]


def _samples_of(xi: cp.Parameter, given: Any) -> Array:
    """A parameter's samples, each flattened."""
    samples = as_floats("samples", given)
    if samples.shape[1:] not in (xi.shape, (xi.size,), () if xi.size == 1 else xi.shape):
        raise ValueError(
            f"samples has shape {samples.shape}; expected one sample on each row, of xi's "
            f"shape {xi.shape}."
        )
    return samples.reshape(-1, xi.size)


def _side_by_side(uncertain: list[cp.Parameter], given: Any) -> Array:
    """The samples of several parameters, as those of one vector."""
    if not isinstance(given, list | tuple) or len(given) != len(uncertain):
        raise ValueError(f"samples is not a list of {len(uncertain)}; expected one for each of xi.")
    parts = list(map(_samples_of, uncertain, given))
    if len(sizes := sorted({len(own) for own in parts})) > 1:
        raise ValueError(f"samples has {sizes} rows; expected the same rows for each of xi.")
    return namespace(parts).hstack(parts)


def _flat_side(uncertain: list[cp.Parameter], side: Any) -> Any:
    """One side of a support, if it has the parameter's shape or an entry for each parameter."""
    if len(uncertain) > 1 and isinstance(side, list | tuple) and len(side) == len(uncertain):
        pairs = zip(uncertain, side, strict=True)
        return np.concatenate([np.broadcast_to(own, xi.shape).ravel() for xi, own in pairs])
    return np.ravel(side) if np.ndim(side) > 1 and np.shape(side) == uncertain[0].shape else side
