"""Which budget ALSO-X's bisection tries next, in NumPy or in JAX.

It is a state machine, so that the host and a compiled loop with one solver in it can share it:

1. It opens with a first budget and, if that is refused, with no budget at all.
2. Once a budget is accepted, it bisects between that cost and the lower bound. Without a lower
   bound, it first falls by growing steps until a budget is refused.
3. Acceptance is not monotone in the budget, so it then probes lower ones. If one of those is
   accepted, it bisects once more.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcc.numerics import Library
from jaxcc.settings import GROWTH, LEEWAY, SMALL_SHARE, TRIES, Search

_BLIND_BUDGET_PROBES: Search[int] = 24
"""The evenly spaced budgets that are probed while none has been accepted."""


FIRST, UNLIMITED = -2.0, -1.0
"""The values of `Bracket.probe` that stand for the two opening budgets: `Bisecting.first` and
+∞."""


class Bisecting(NamedTuple):
    """What stays the same during a bisection.

    Attributes:
        first: The budget to open with, or +∞.
        bound: A lower bound on the cost of every safe decision. It may be −∞.
        unit: The typical size of the cost.
        tolerance: The relative width of the bracket at which the bisection stops.
        rounding: The least relative width that the floats resolve.
    """

    first: Any
    bound: Any
    unit: Any
    tolerance: float
    rounding: float


class Bracket(NamedTuple):
    """The state of a bisection: what the tries so far have shown.

    Attributes:
        best: The cost of the cheapest accepted decision, or +∞.
        top: The upper end of the probes. It is `best` if that is finite, and otherwise the cost of
            the x at an infinite budget, or +∞.
        low, high: The bracket. `low` is −∞ until a budget below `best` is known to be too low.
        bottom: The first finite value of `low` in this bracket, or −∞.
        fall: How far below `best` the next budget is, while `low` is −∞.
        probe: The position of the next probe above the lowest one, counted in the spacing of the
            probes. It is `FIRST` or `UNLIMITED` during the opening, and +∞ if no probes are left.
    """

    best: Any
    top: Any
    low: Any
    high: Any
    bottom: Any
    fall: Any
    probe: Any


def bracket_below(plan: Bisecting, best: Any, probe: Any) -> Bracket:
    """A new bracket from the lower bound up to the cost `best`, which may be +∞."""
    return Bracket(best, best, plan.bound, best, plan.bound, abs(best) + plan.unit, probe)


def next_budget(xp: Library, plan: Bisecting, state: Bracket) -> Any:
    """The budget to try, or NaN once the bisection has ended."""
    lowest, spacing, count = _probing(xp, plan, state)
    may_probe = (state.probe < count) & (state.top < np.inf)
    probed = xp.where(may_probe, lowest + state.probe * spacing, np.nan)
    budget = xp.where(_is_wide(xp, plan, state), (state.low + state.high) / 2, probed)
    budget = xp.where(_is_falling(state), state.best - state.fall, budget)
    return xp.where(state.probe < 0, xp.where(state.probe == FIRST, plan.first, np.inf), budget)


def after(
    xp: Library, plan: Bisecting, old: Bracket, budget: Any, cost: Any, accepted: Any
) -> Bracket:
    """The state after trying `budget`. `cost` is the cost of the x found, or +∞ without one."""
    best = xp.where(accepted, xp.minimum(cost, old.best), old.best)
    opening = old.probe < 0
    falling = _is_falling(old) & ~opening
    narrowing = _is_wide(xp, plan, old) & ~opening & ~falling
    # A budget that is refused while falling or bisecting becomes the bracket's lower end.
    low = xp.where((falling | narrowing) & ~accepted, budget, old.low)
    high = xp.where(accepted, xp.minimum(xp.where(narrowing, budget, best), best), old.high)
    top = xp.where(best < np.inf, best, xp.where(budget == np.inf, cost, old.top))
    bottom, fall = xp.where(falling, low, old.bottom), GROWTH * old.fall
    probe = xp.where(falling | narrowing, old.probe, _next_probe(xp, plan, old, budget, best))
    new = Bracket(best, top, low, high, bottom, fall, probe)
    # An accepted opening budget or probe starts a new bracket. Probing follows the bracket of an
    # opening budget, but not that of a probe.
    starts = ~falling & ~narrowing & (accepted | opening) & (best < np.inf)
    fresh = bracket_below(plan, best, xp.where(opening, 0.0, np.inf))
    return Bracket(*(xp.where(starts, *pair) for pair in zip(fresh, new, strict=True)))


def _is_falling(state: Bracket) -> Any:
    """Whether a budget has been accepted, but the bracket has no lower end yet."""
    return (state.best < np.inf) & (state.low == -np.inf)


def _is_wide(xp: Library, plan: Bisecting, state: Bracket) -> Any:
    """Whether there is a bracket, and it is still wider than the tolerance.

    The tolerance is relative to the cost, or to `high − bottom` if that is smaller. So a large
    constant in the cost does not end the bisection early.
    """
    size = xp.minimum(abs(state.high), state.high - state.bottom)
    size = xp.maximum(size, SMALL_SHARE * plan.unit)
    narrow = xp.maximum(plan.tolerance * size, plan.rounding * abs(state.high))
    return (state.best < np.inf) & (state.high - state.low > narrow)


def _probing(xp: Library, plan: Bisecting, state: Bracket) -> tuple[Any, Any, Any]:
    """The lowest budget to probe, the spacing of the probes, and their number."""
    lowest = xp.maximum(plan.bound, state.top - LEEWAY * (abs(state.top) + plan.unit))
    count = xp.where(state.best < np.inf, TRIES, _BLIND_BUDGET_PROBES)
    return lowest, (state.top - lowest) / count, count


def _next_probe(xp: Library, plan: Bisecting, old: Bracket, budget: Any, best: Any) -> Any:
    """The value of `Bracket.probe` after an opening budget or a probe.

    Probes are at the positions 0, 1, 2 and so on. While no budget has been accepted, further probes
    between 0 and 1 grow geometrically, so that budgets just above the lowest are tried too.
    """
    spacing = _probing(xp, plan, old)[1]
    near = xp.maximum(GROWTH * old.probe, plan.unit / GROWTH**2 / abs(spacing))
    near = xp.where(best < np.inf, np.inf, near)
    # After the first budget comes the infinite one, unless the first was infinite already.
    opened = xp.where(budget == np.inf, 0.0, UNLIMITED)
    return xp.where(old.probe < 0, opened, xp.fmin(near, xp.floor(old.probe) + 1))
