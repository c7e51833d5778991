"""A layer that chooses its own slopes, by a short search on the host."""

import contextlib
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxcc.layers import host, precision
from jaxcc.layers.base import built_in, call_of, solve
from jaxcc.layers.call import Call, call_on_host
from jaxcc.layers.crossing import Crossing, crossed, to_cross
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.solution import Solution
from jaxcc.layers.tracing import traced
from jaxcc.model.arrays import namespace
from jaxcc.model.checks import InvalidValue
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem
from jaxcc.model.thinning import without_zero_A
from jaxcc.search.backoff import Unbounded
from jaxcc.search.bounds import relax
from jaxcc.search.effort import Effort
from jaxcc.search.methods.sharing import Sharing
from jaxcc.search.methods.slopes import SlopeSearch
from jaxcc.support import HEURISTICS, Array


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
        return traced(_solve_at_chosen_slopes, call_of(self, problem))

    @property
    def method_name(self) -> str:
        return "slopes_layer"

    @property
    def is_one_program(self) -> bool:
        return False


class _Choice(NamedTuple):
    """For each constraint an order of its samples, and in these orders the slopes."""

    orders: list[Int[Array, " N"]]
    slopes: Float[Array, " all"]


def _solve_at_chosen_slopes(call: Call) -> Solution:
    if (xp := namespace(call)) is np:
        choice = _choose(call_on_host(call))
    else:
        choice = _choose_traced(call, precision.remainders(call))
    pairs = zip(call.problem.chance, choice.orders, strict=True)
    constraints = tuple(replaced(c, samples=xp.asarray(c.samples)[order]) for c, order in pairs)
    layer = replaced(call.layer, slopes=choice.slopes)
    return solve(layer, replaced(call.problem, chance=constraints))


@eqx.filter_jit
def _choose_traced(call: Call, remainders: list) -> _Choice:
    sizes = [len(chance.samples) for chance in call.problem.chance]
    plain = _Choice(list(map(np.arange, sizes)), np.ones(sum(sizes)))
    subject = to_cross(precision.narrowed(call), remainders)
    return host.call(functools.partial(_choose_on_host, plain), host.like(plain), subject)


def _choose_on_host(plain: _Choice, subject: Crossing, _: list) -> list[_Choice]:
    try:
        return [_choose(crossed(subject))]
    except InvalidValue:
        return [plain]  # The solve that follows reports it.


def _choose(call: Call) -> _Choice:
    layer, problem, _ = call
    orders = [_order(chance.samples) for chance in problem.chance]
    pairs = zip(problem.chance, orders, strict=True)
    constraints = tuple(replaced(chance, samples=chance.samples[order]) for chance, order in pairs)
    logs = layer.init(problem).log_weights
    problem, effort = without_zero_A(replaced(problem, chance=constraints)), Effort.from_now()
    search = SlopeSearch(problem, effort.meter, logs)
    with contextlib.suppress(Unbounded):
        _search(search, effort)
    blocks = search.best.blocks if search.best else search.program.blocks
    return _Choice(orders, np.concatenate([block.slopes for block in blocks]))


def _order(samples: Float[np.ndarray, "N K"]) -> Int[np.ndarray, " N"]:
    """Lexicographic. The first column mostly settles it."""
    order = np.argsort(samples[:, 0])
    return order if np.diff(samples[order, 0]).all() else np.lexsort(samples.T[::-1])


def _search(search: SlopeSearch, effort: Effort) -> None:
    """The shared-samples bound leads where there is no `A`, and the samples' prices elsewhere."""
    problem, bound = search.problem, -np.inf
    search.start_from(None, effort.share(0))
    first_work = effort.meter.work
    if not search.best:
        return
    if any(chance.A is not None for chance in problem.chance):
        search.trim(effort)
    else:
        search.start_from(search.best.x, effort.share(first_work))
    if any(chance.A is None for chance in problem.chance):
        sharing = Sharing(search, relax(problem, effort))
        work = max(HEURISTICS.layer_sharing_work, HEURISTICS.layer_sharing_solves * first_work)
        sharing.run(HEURISTICS.layer_gap, effort.share(work))
        bound = sharing.bound
        if all(chance.A is None for chance in problem.chance) and search.leaders:
            return
    search.explore(bound, effort, HEURISTICS.layer_solves)
