"""A layer that chooses its own slopes, by a short search on the host."""

import contextlib
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxcc.backends import precision
from jaxcc.backends.call import Call, call_on_host
from jaxcc.backends.crossing.calls import on_the_host
from jaxcc.backends.dispatch import solve_call, traced
from jaxcc.backends.solution import Solution
from jaxcc.bounds.relaxation import relax
from jaxcc.methods.sharing import Sharing
from jaxcc.methods.slopes import SlopeSearch
from jaxcc.model import Problem, replaced, without_zero_A
from jaxcc.model.arrays import namespace
from jaxcc.numerics import Array, Library
from jaxcc.search import Effort, Unbounded
from jaxcc.settings import ROUGH, Search

from .base import built_in, solved
from .cvar import CVaRLayer

_LAYER_SOLVES: Search[int] = 24
"""With `A`, the search stops after this many programs. Up to a quarter of them go to `trim`."""
_LAYER_SHARING_WORK: Search[float] = 16
"""The counted work for the shared-samples bound, unless three times the first descent's is more."""


@built_in
class SlopesLayer(CVaRLayer):
    """Comes near to the exact optimum, by choosing which samples to give up.

    A short search picks the slopes. The solution and its derivatives are those of `CVaRLayer` at
    these slopes, so x is as safe as that layer's and costs no more. The search is deterministic,
    and the order of the samples makes no difference. Where a change of the data makes it pick other
    slopes, x jumps.

    The x that a call returns is **not certified**. `jaxcc.solve(problem, layer)` gives one that is.

    Args:
        w: As for `CVaRLayer`. The search leaves it as it is.
        smoothing: As for `CVaRLayer`. It applies once the slopes are chosen.
        backend: "auto" or "cvxpylayers". The search itself always runs on the host.
        throw: As for `CVaRLayer`.
        elastic: As for `CVaRLayer`.
    """

    def __init__(
        self,
        w: Any = None,
        *,
        smoothing: float = 0.0,
        backend: str = "auto",
        throw: bool = True,
        elastic: bool = False,
    ):
        if backend == "jax":
            raise ValueError("backend is 'jax', but SlopesLayer searches on the host; use 'auto'.")
        super().__init__(w, smoothing=smoothing, backend=backend, throw=throw, elastic=elastic)

    def __call__(self, problem: Problem) -> Solution:
        return solved(functools.partial(traced, _solve_at_chosen_slopes), self, problem)

    @property
    def method_name(self) -> str:
        return "slopes_layer"

    @property
    def is_one_program(self) -> bool:
        return False


class _Slopes(NamedTuple):
    """What the search chose.

    `orders` has the permutation that sorts each constraint's samples. `slopes` has the κ of the
    sorted samples, one constraint after another.
    """

    orders: list[Int[Array, " N"]]
    slopes: Float[Array, " all"]


def _solve_at_chosen_slopes(call: Call) -> Solution:
    """Searches for slopes on the host, and then solves the CVaR program at those slopes."""
    if (xp := namespace(call)) is np:
        chosen = _choose(call_on_host(call))
    else:
        chosen = _choose_traced(call, precision.remainders(call))
    approximation = call.approximation.at(slopes=chosen.slopes)
    problem = _reordered(xp, call.problem, chosen.orders)
    return solve_call(call._replace(approximation=approximation, problem=problem))


def _reordered(xp: Library, problem: Problem, orders: list[Int[Array, " N"]]) -> Problem:
    pairs = zip(problem.chance, orders, strict=True)
    constraints = tuple(replaced(c, samples=xp.asarray(c.samples)[own]) for c, own in pairs)
    return replaced(problem, chance=constraints)


@eqx.filter_jit
def _choose_traced(call: Call, remainders: list) -> _Slopes:
    """`_choose` for a traced call, by a callback to the host."""
    sizes = [len(chance.samples) for chance in call.problem.chance]
    # A call with invalid data gets slopes of 1 here, and the solve that follows reports the error.
    plain = _Slopes(list(map(np.arange, sizes)), np.ones(sum(sizes)))
    return on_the_host(_choose, plain, precision.narrowed(call), remainders)


def _choose(call: Call) -> _Slopes:
    """Searches for slopes. The samples are sorted first, so that their order has no effect."""
    orders = [_order(chance.samples) for chance in call.problem.chance]
    logs, effort = call.approximation.filled(np, call.problem).log_weights, Effort.from_now()
    search = SlopeSearch(without_zero_A(_reordered(np, call.problem, orders)), effort.meter, logs)
    with contextlib.suppress(Unbounded):
        _search(search, effort)
    blocks = search.best.blocks if search.best else search.program.blocks
    return _Slopes(orders, np.concatenate([block.slopes for block in blocks]))


def _order(samples: Float[np.ndarray, "N K"]) -> Int[np.ndarray, " N"]:
    """The permutation that sorts the samples lexicographically. The first column often suffices."""
    order = np.argsort(samples[:, 0])
    return order if np.diff(samples[order, 0]).all() else np.lexsort(samples.T[::-1])


def _search(search: SlopeSearch, effort: Effort) -> None:
    """Runs a short search, and leaves its best slopes in `search.best`.

    In constraints without `A`, the shared-samples bound proposes which samples to give up. With
    `A`, the search gives up the worst samples a few at a time, and then tries perturbations.
    """
    problem, bound = search.problem, -np.inf
    search.start_from(None, effort.share(0))
    first_work = effort.meter.work
    if not search.best:
        return
    with_A = [own.any() for own in search.moving]
    if any(with_A):
        search.trim(_LAYER_SOLVES // 4, effort)
    else:
        search.start_from(search.best.x, effort.share(first_work))
    if not all(with_A):
        sharing = Sharing(search, relax(problem, effort))
        work = max(_LAYER_SHARING_WORK, 3 * first_work)
        sharing.run(3 * ROUGH, effort.share(work))
        bound = sharing.bound
        if not any(with_A) and search.leaders:
            return
    search.explore(bound, effort, _LAYER_SOLVES)
