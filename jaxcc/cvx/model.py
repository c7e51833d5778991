"""A model that is written in CVXPY, as a `Problem`."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxcc.model.arrays import as_floats, namespace
from jaxcc.model.chance import ChanceConstraint
from jaxcc.model.checks import as_names, check_shape
from jaxcc.model.labels import aligned
from jaxcc.model.problem import Problem
from jaxcc.search.result import Result
from jaxcc.search.solve import solve
from jaxcc.support import Array

from .conditions import as_margins, coefficients
from .polyhedron import entry_names, quoted, reduced


class Chance:
    """The `conditions` hold together with probability 1 − epsilon, for every distribution of `xi`
    within Wasserstein distance `theta` of the samples.

    Args:
        conditions: CVXPY inequalities of any shape, affine in the variables and in `xi`. They hold
            strictly. Each entry is one condition, in row-major order.
        xi: A `cvxpy.Parameter` that stands for the uncertainty. It needs no value.
        samples: Of shape (N, *xi.shape), or with each sample flattened in row-major order.
        epsilon: As for `ChanceConstraint`.
        theta: As for `ChanceConstraint`.
        norm: As for `ChanceConstraint`.
        names: As for `ChanceConstraint`.
    """

    def __init__(
        self,
        conditions: Any,
        xi: cp.Parameter,
        samples: Any,
        *,
        epsilon: Any,
        theta: Any,
        norm: float = 2,
        names: Iterable[str] | None = None,
    ):
        if not isinstance(xi, cp.Parameter) or xi.is_complex():
            raise ValueError(f"xi is {quoted(xi)}; expected a real cvxpy.Parameter.")
        self.conditions = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
        self.xi, self.margins = xi, as_margins(self.conditions)
        samples = as_floats("samples", samples)
        if samples.shape[1:] not in (xi.shape, (xi.size,), () if xi.size == 1 else xi.shape):
            raise ValueError(
                f"samples has shape {samples.shape}; expected one sample on each row, of xi's "
                f"shape {xi.shape}."
            )
        self.samples = samples.reshape(-1, xi.size)
        names = as_names(names, "conditions")
        self.options = {"epsilon": epsilon, "theta": theta, "norm": norm, "names": names}
        self.variables = _variables_of(self.margins)
        self.coefficients = coefficients(self.conditions, self.margins, self.variables, xi)


class Model:
    """A CVXPY problem that reduces to a linear or quadratic program, with or without integers,
    under one `Chance` or several. Other parameters count with the values that they have now.

    Attributes:
        problem: The `jaxcc.Problem`. Its x has the variables' entries, then those that CVXPY adds,
            and last a fixed 1 if the objective has a constant. To maximise, it negates the cost.
        variables: The CVXPY variables, in the order of x.
    """

    def __init__(self, problem: cp.Problem, chance: Chance | Sequence[Chance]):
        if not isinstance(problem, cp.Problem):
            raise ValueError(f"problem is {quoted(problem)}; expected a cvxpy.Problem.")
        chances: list[Any] = list(chance) if isinstance(chance, list | tuple) else [chance]
        if not chances or not all(isinstance(each, Chance) for each in chances):
            raise ValueError(f"chance is {quoted(chance)}; expected one or more jaxcc.cvx.Chance.")
        self.variables = _variables_of([problem, *(m for each in chances for m in each.margins)])
        arguments, sources = reduced(problem, self.variables, [each.xi for each in chances])
        edges = np.cumsum([0, *(variable.size for variable in self.variables)])
        parts = itertools.starmap(slice, itertools.pairwise(edges))
        self._sources = [sources[part] for part in parts]
        by_id = {v.id: own for v, own in zip(self.variables, self._sources, strict=True)}
        length = len(arguments["cost"])
        constraints = [
            _placed(each, [by_id[v.id] for v in each.variables], length) for each in chances
        ]
        names = entry_names(self.variables, sources, length)
        self.problem = Problem(chance=constraints, names=names, **arguments)

    def solve(self, method: Any = "auto", **options: Any) -> Result:
        """As `jaxcc.solve`. It sets every variable's value, to None if there is no decision."""
        result = solve(self.problem, method, **options)
        parts = {} if result.x is None else self.split(result.x)
        for variable in self.variables:
            _assign(variable, parts.get(variable))
        return result

    def split(self, x: Any) -> dict[cp.Variable, Array]:
        """Each variable's part of x, in its shape. x may be a tracer, and may have batch axes."""
        x = as_floats("x", aligned("x", x, self.problem.names))
        check_shape("x", x, (*x.shape[:-1], len(self.problem.cost)), "(..., L)")
        return {
            variable: namespace(x)
            .where(own >= 0, x[..., own], 0)
            .reshape(x.shape[:-1] + variable.shape)
            for variable, own in zip(self.variables, self._sources, strict=True)
        }


def _variables_of(owners: Iterable[Any]) -> list[cp.Variable]:
    """In the order in which they were made."""
    found = {variable.id: variable for owner in owners for variable in owner.variables()}
    return [found[key] for key in sorted(found)]


def _placed(chance: Chance, sources: list[Int[np.ndarray, " n"]], length: int) -> ChanceConstraint:
    """The constraint in terms of x. `sources` has, for each of its variables, its places there."""
    places = np.concatenate([np.zeros(0, int), *sources])

    def moved(array: scipy.sparse.coo_array) -> scipy.sparse.coo_array:
        conditions, entries, *columns = array.coords
        used = places[entries] >= 0
        coords = conditions[used], places[entries][used], *(own[used] for own in columns)
        shape = array.shape[0], length, *array.shape[2:]
        return scipy.sparse.coo_array((array.data[used], coords), shape=shape)

    a, b, b0, A = chance.coefficients
    A = moved(A) if A.nnz else None
    return ChanceConstraint(chance.samples, a=moved(a), b=b, b0=b0, A=A, **chance.options)


def _assign(variable: cp.Variable, value: np.ndarray | None) -> None:
    if value is not None and variable.attributes["sparsity"]:
        places = variable.sparse_idx
        variable.value_sparse = scipy.sparse.coo_array((value[places], places), variable.shape)
    else:
        # The setter would refuse what the certificate tolerates, such as a bound's rounding.
        variable.save_value(value)
