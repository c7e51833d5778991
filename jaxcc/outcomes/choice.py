"""Chooses a policy's margin on held-out outcomes, by Learn then Test (Angelopoulos and others).

A sequence of margins is fixed before the outcomes that test it are looked at. They are tested in
turn, from the safest down, until one fails. A wrong choice needs the first margin whose real rate
is above ε to pass its one test, so it has a probability of at most 1 − confidence. Nothing has to
be monotone. With a batch, or with many outcomes, the first few only propose the sequence, and are
not tested on.
"""

import bisect
import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.layers.own import check_is_layer
from jaxcc.model import Problem, as_floats
from jaxcc.model.checks import check_entries, checked_confidence
from jaxcc.numerics.rates import betting_bound, binomial_bound, chance_of_so_few_runs
from jaxcc.search import progress
from jaxcc.settings import MEMORY_CHUNK, ROUGH, TRIES

from .margins import LOWEST_MARGIN
from .policy import CLUSTERED, Policy
from .trials import Trials

_COARSE_MARGINS = 256.0, 64.0, 16.0, 8.0, 4.0, 3.0, 2.0, 1.5, 1.0, 0.5, 0.0, -1.0, -2.0
"""The margins that a proposal tries first."""
_PROPOSING = 1 / 8
"""The share of a batch that proposes the sequence."""
_PLENTY = 1000
"""With so many outcomes, a single problem's first ones propose too, which shortens the sequence."""
_STANDARD_ERRORS = 2
"""A rate among those members is clearly below ε if it is so many standard errors below."""
_LEAP = 4
"""In a batch, the margin so many steps above the fine ones is tested too, in case those fail."""
_WIDEST_STEP = 0.1
"""The most by which the fine steps differ, for margins of ordinary size."""


def calibrate_policy(
    layer: Any,
    problems: Problem,
    outcomes: Any,
    *,
    epsilon: Any = None,
    confidence: float = 0.95,
    block: int = 1,
) -> Policy:
    """Gives a layer the margin at which its decisions fail on real outcomes at a rate of at most ε.

    A member without a decision counts as a failure. With `elastic=True` it has one, and counts by
    what that does.

    Args:
        layer: One of ours or your own. It must not have been trained on these outcomes.
        problems: A batch of B, as `vmap` builds it. One problem stands for B equal ones.
        outcomes: Of shape (B, K): what really happened in each, with the columns in the order of
            the samples', or labelled with the conditions' names. With several chance constraints,
            a list of such arrays.
        epsilon: The real rate of failures to meet. By default it is the problems' own.
        confidence: The least probability with which the policy meets it.
        block: The length of the runs of consecutive outcomes that are independent of each other.

    Raises:
        ValueError: If the outcomes are too few, or no margin passes.
    """
    check_is_layer(layer)
    trials = Trials(layer, problems, outcomes)
    test = _Test(_as_epsilon(epsilon, trials.problems), confidence, block)
    if trials.size < (needed := test.needed(0.0)):
        raise ValueError(
            f"outcomes has {trials.size:,} rows; at least {needed:,} are needed at this epsilon, "
            "confidence and block, even if none of them fails."
        )
    proposing = trials.batched or trials.size >= _PLENTY
    kept = trials.size - int(_PROPOSING * trials.size) * proposing
    first = trials.size - max(kept // block * block, needed)
    margins = _proposal(trials, first, test, proposing)
    margin, bound, failed = _last_to_pass(trials, margins, first, test)
    if first:
        failed = np.concatenate([trials.failed(margin, slice(first)), failed])
    if clustered := block == 1 and bool((chance_of_so_few_runs(failed) < ROUGH).any()):
        warnings.warn(CLUSTERED, stacklevel=2)
    return Policy(
        layer=layer,
        margin=jnp.asarray(np.array(margin)),
        epsilon=np.squeeze(test.epsilon),
        violation=np.squeeze(failed.mean(0)),
        violation_bound=np.squeeze(bound),
        confidence=float(confidence),
        outcomes=trials.size,
        block=test.block,
        clustered=clustered,
        updates=jnp.zeros((), int),
    )


class _Test:
    """The upper confidence bound on each chance constraint's rate of failures."""

    def __init__(self, epsilon: Float[np.ndarray, " J"], confidence: float, block: int):
        self._confidence: float = checked_confidence(confidence)
        if not isinstance(block, numbers.Integral) or block < 1:
            raise ValueError(f"block is {block!r}; expected a whole number ≥ 1.")
        self.epsilon: np.ndarray = epsilon
        self.block: int = int(block)

    def bound(self, failed: Bool[np.ndarray, "n J"]) -> Float[np.ndarray, " J"]:
        """The bounds, from a whole number of blocks."""
        losses = failed.reshape(-1, self.block, failed.shape[1]).mean(1)
        return np.array([self._bound(own) for own in losses.T])

    def needed(self, share: float) -> int:
        """The fewest outcomes that can pass, if they fail at this `share` of the least ε."""
        epsilon, most = self.epsilon.min(), 1

        def passes(blocks: int) -> bool:
            return self._bound(np.full(blocks, share * epsilon)) <= epsilon

        while not passes(most) and most < MEMORY_CHUNK:
            most *= 2
        return self.block * bisect.bisect_left(range(most), True, most // 2 + 1, key=passes)

    def _bound(self, losses: Float[np.ndarray, " blocks"]) -> float:
        if self.block > 1:
            return betting_bound(losses, self._confidence)
        return float(binomial_bound(losses.sum(), len(losses), self._confidence))


def _proposal(trials: Trials, first: int, test: _Test, proposing: bool) -> list[float]:
    """The margins to test, from the safest down. It looks at no outcome from row `first` on.

    Limits on x can make a large margin fail too, so the sequence begins where failures are fewest.
    Unless the first outcomes are `proposing`, that is judged on a single problem's own samples.
    """
    # A step changes the rate by about a standard error. A batch is slow to solve, and takes wider
    # steps.
    step = min((3 if trials.batched else 2) / math.sqrt(trials.size - first), _WIDEST_STEP)

    @functools.cache
    def load(margin: float) -> float:
        """The highest rate of failures, as a share of its ε."""
        failed = trials.failed(margin, slice(first)) if proposing else trials.in_sample(margin)
        return (failed.mean(0) / test.epsilon).max()

    if proposing and not first:
        return _descending(_COARSE_MARGINS[2], step)
    least = min(map(load, _COARSE_MARGINS))
    safest = [margin for margin in _COARSE_MARGINS if load(margin) == least]
    if not proposing:
        above = [margin for margin in _COARSE_MARGINS if margin > safest[0]]
        top = _last_within(least, load, safest[0], above[-1]) if above else safest[0]
        return _descending(top, step)
    # Each margin costs a solve of the whole batch. So the sequence leaps over those at which the
    # first members fail clearly less often than ε, or never.
    top, epsilon = safest[(len(safest) - 1) // 2], test.epsilon.min()
    clear = max(1 - _STANDARD_ERRORS * math.sqrt((1 - epsilon) / epsilon * test.block / first), 0)
    start = top
    for margin in (each for each in _COARSE_MARGINS if each < top):
        if load(margin) > clear:
            start = _last_within(clear, load, start, margin)
            break
        start = margin
    # A single problem is quick to solve, so every step above the start is tested, and not just one.
    counts = [_LEAP] if trials.batched else range(_LEAP**2)
    leaps = {min(start + count * _step_at(start, step), top) for count in counts} | {top}
    return sorted(leaps - {start}, reverse=True) + _descending(start, step)


def _last_within(limit: float, load: Callable[[float], float], good: float, bad: float) -> float:
    """Bisects from `good` towards `bad`, for a margin whose load is still within the limit."""
    for _ in range(TRIES - 1):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if load(middle) <= limit else (good, middle)
    return good


def _descending(margin: float, step: float) -> list[float]:
    """Margins from this one down to the lowest."""
    margins = [float(margin)]
    while margins[-1] > LOWEST_MARGIN:
        margins.append(max(margins[-1] - _step_at(margins[-1], step), LOWEST_MARGIN))
    return margins


def _step_at(margin: float, step: float) -> float:
    """A large margin means that the samples' spread is too small, so the step grows with it."""
    return step * max(margin / 2, 1)


def _last_to_pass(
    trials: Trials, margins: list[float], first: int, test: _Test
) -> tuple[float, Float[np.ndarray, " J"], Bool[np.ndarray, "n J"]]:
    """Tests the margins in turn. Returns the last that passes, with its bounds and failures."""
    passed = None
    for margin in progress("testing margins", iterable=margins, delay=1):
        failed = trials.failed(margin, slice(first, None))
        if not ((bound := test.bound(failed)) <= test.epsilon).all():
            break
        passed = margin, bound, failed
    if passed:
        return passed
    share = (failed.mean(0) / test.epsilon).max()
    cause = f"No margin passes. At {margins[0]:.3g}, the safest, {failed.any(1).sum():,} of "
    cause += f"{len(failed):,} outcomes failed. "
    if share < 1:
        cause += f"At that rate, at least {test.needed(share) + first:,} outcomes are needed."
    else:
        cause += (
            f"That is not below epsilon, as is needed on {test.needed(0.0):,} outcomes or more."
        )
    raise ValueError(
        f"{cause} Limits on x may keep the decisions from being safe. A problem without a "
        "decision counts as a failure, and elastic=True gives it one."
    )


def _as_epsilon(given: Any, problems: Problem) -> Float[np.ndarray, " J"]:
    """The rate of failures to meet in each chance constraint."""
    if given is None:
        own = [np.unique(chance.epsilon) for chance in problems.chance]
        if max(map(len, own)) > 1:
            raise ValueError(
                "epsilon differs among the problems; give the rate to meet as epsilon."
            )
        # A float32 is read as the decimal that it was made from.
        return np.array([float(str(each[0])) for each in own])
    rates, count = np.asarray(as_floats("epsilon", given), float), len(problems.chance)
    if rates.shape not in ((), (count,)):
        raise ValueError(f"epsilon has shape {rates.shape}; expected a number, or ({count},).")
    check_entries("epsilon", rates, (rates > 0) & (rates < 1), "a rate between 0 and 1")
    return np.broadcast_to(rates, count)
