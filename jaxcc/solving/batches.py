"""Takes apart a batch of problems, such as `jax.vmap` makes, into its members."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.model import Problem, field_of
from jaxcc.model.arrays import is_traced
from jaxcc.model.problem import RANKS
from jaxcc.runtime.jobs import map_jobs
from jaxcc.search import progress


def _quadratic_rank(problem: Problem) -> int:
    """The number of axes of `quadratic` in one member: 2 for a matrix, and 1 for a diagonal.

    A batch of L diagonals has the shape of one L × L matrix. It is read as a batch only if the cost
    and both bounds have that batch axis too, as they do after `vmap`.
    """
    vectors = problem.cost, problem.lower, problem.upper
    assert problem.quadratic is not None
    own = problem.quadratic.shape[min(vector.ndim for vector in vectors) - 1 :]
    return 2 if own[-2:] == problem.cost.shape[-1:] * 2 else 1


def batch_shapes(tree: dict) -> list[tuple[int, ...]]:
    """The batch axes of each leaf of `tree`, which has a problem under the key "problem"."""
    shapes = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = field_of(path) or path[-1].key
        rank = _quadratic_rank(tree["problem"]) if name == "quadratic" else RANKS.get(name, 1)
        shapes.append(np.shape(leaf)[: np.ndim(leaf) - (0 if name == "budget" else rank)])
    return shapes


def map_members(function: Callable[[dict], Any], tree: dict, as_jobs: bool = False) -> list[Any]:
    """Applies `function` to each member of `tree`, whose arrays' batch axes are broadcast.

    The answers are in lists nested like the batch axes. Without such axes, there is one answer in a
    list. `as_jobs` is for work that is worth sending to the workers of a joblib back end.
    """
    if is_traced(tree):
        raise ValueError("problem or x holds tracers; certify outside jit, vmap and grad.")
    leaves, structure = jax.tree.flatten(tree)
    leaves, batches = list(map(np.asarray, leaves)), batch_shapes(tree)
    try:
        batch = np.broadcast_shapes(*batches) or (1,)
    except ValueError:
        found = sorted(set(filter(None, batches)))
        raise ValueError(f"the arguments have the batch shapes {found}; expected one.") from None
    pairs = zip(leaves, batches, strict=True)
    leaves = [np.broadcast_to(leaf, batch + leaf.shape[len(axes) :]) for leaf, axes in pairs]
    members = (structure.unflatten([leaf[(*i, ...)] for leaf in leaves]) for i in np.ndindex(batch))
    answers = map_jobs(function, members) if as_jobs else (function(each) for each in members)
    results = np.empty(batch, object)
    for place, answer in enumerate(progress("batch", results.size, iterable=answers, delay=1)):
        results[np.unravel_index(place, batch)] = answer
    return results.tolist()
