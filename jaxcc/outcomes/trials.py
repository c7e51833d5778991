"""Held-out problems with their real outcomes, on which a layer is tried at any margin."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.backends.solution import status_in
from jaxcc.model import ChanceConstraint, Problem, aligned
from jaxcc.model.arrays import is_traced
from jaxcc.model.chance import as_samples
from jaxcc.model.checks import check_finite
from jaxcc.model.labels import column_labels
from jaxcc.model.problem import check_is_problem, normalized
from jaxcc.numerics import Array
from jaxcc.risk import failures
from jaxcc.solving.batches import batch_shapes

from .policy import solve_with_margin, without_errors


class Trials:
    """B problems, or one that stands for B equal ones, and what really happened in each.

    Attributes:
        size: B.
        batched: Whether the problems differ, and so have a batch axis.
    """

    def __init__(self, layer: Any, problems: Problem, outcomes: Any):
        check_is_problem(problems)
        if is_traced(problems, outcomes, layer):
            raise ValueError("problems, outcomes or layer holds tracers; calibrate outside jit.")
        self._layer, self.problems = without_errors(layer), normalized(problems)
        self._outcomes = _as_outcomes(outcomes, self.problems)
        self.size, shapes = len(self._outcomes[0]), batch_shapes({"problem": self.problems})
        if found := sorted(set(shapes) - {(), (self.size,)}):
            raise ValueError(
                f"problems has the batch shape {found[0]}; expected ({self.size},), with one "
                "problem for each row of outcomes, or a single problem."
            )
        self.batched = any(shapes)
        self._has_axis = jax.tree.structure(self.problems).unflatten(map(bool, shapes))

    def failed(self, margin: float, rows: slice = slice(None)) -> Bool[np.ndarray, "n J"]:
        """Which chance constraints the outcomes in `rows` fail, when the layer has this margin."""
        outcomes = [own[rows] for own in self._outcomes]
        varying, shared = eqx.partition(self.problems, self._has_axis)
        varying = jax.tree.map(lambda leaf: leaf[rows], varying)
        function, given = _batch if self.batched else _single, (varying, shared, outcomes)
        try:
            return np.asarray(function(self._layer, np.array(margin), *given))
        except RuntimeError as error:
            # A layer that the user's module builds for itself raises for the whole batch if one
            # member has no decision. So the members are then tried one by one.
            if status_in(error) is None:
                raise
            places = range(self.size)[rows]
            if len(places) == 1 or not self.batched:
                return np.ones((len(places), len(outcomes)), bool)
            return np.concatenate([self.failed(margin, slice(i, i + 1)) for i in places])

    def in_sample(self, margin: float) -> Bool[np.ndarray, "N J"]:
        """Like `failed`, on a single problem's own samples. The shorter sets of them repeat."""
        samples = [np.asarray(chance.samples) for chance in self.problems.chance]
        rows = np.arange(max(map(len, samples)))
        repeated = [own[rows % len(own)] for own in samples]
        return Trials(self._layer, self.problems, repeated).failed(margin)


def _failed(layer: Any, margin: Array, problem: Problem, outcomes: list[Array]) -> Array:
    x = solve_with_margin(layer, problem, margin).x
    pairs = zip(problem.chance, outcomes, strict=True)
    return jnp.stack([failures(jnp, chance, x, own) for chance, own in pairs], -1)


@eqx.filter_jit
def _single(layer: Any, margin: Array, _: Any, problem: Problem, outcomes: list[Array]) -> Array:
    return _failed(layer, margin, problem, outcomes)


@eqx.filter_jit
def _batch(layer: Any, margin: Array, varying: Any, shared: Any, outcomes: list[Array]) -> Array:
    def member(own: Any, happened: list[Array]) -> Array:
        return _failed(layer, margin, eqx.combine(own, shared), [row[None] for row in happened])[0]

    return jax.vmap(member)(varying, outcomes)


def _as_outcomes(given: Any, problems: Problem) -> list[Float[np.ndarray, "B K"]]:
    """A checked table of outcomes for each chance constraint."""
    count, is_list = len(problems.chance), isinstance(given, list | tuple)
    if count == 1 and not (is_list and len(given) == 1 and np.ndim(given[0])):
        given = [given]
    elif not is_list or len(given) != count:
        raise ValueError(
            f"outcomes is not a list of {count}; expected one for each chance constraint."
        )
    pairs = zip(given, problems.chance, strict=True)
    tables = [np.asarray(as_samples(_by_name(*pair), "outcomes")) for pair in pairs]
    for table, chance in zip(tables, problems.chance, strict=True):
        check_finite("outcomes", table)
        if table.shape != (expected := (len(tables[0]), chance.samples.shape[-1])):
            raise ValueError(f"outcomes has shape {table.shape}; expected (B, K) = {expected}.")
    return tables


def _by_name(table: Any, chance: ChanceConstraint) -> Any:
    """The table, with labelled columns in the order of the conditions that are named after them."""
    return aligned("outcomes", table, chance.names) if column_labels(table) else table
