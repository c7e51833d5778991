"""Runs a method on a problem, and turns what it found into a `Result`."""

import contextlib
import dataclasses
import math
import time
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcc.bounds.relaxation import relax
from jaxcc.engine import LOGGER
from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.own import LAYERS, holds_jax_arrays, layer_of, method_name, ready, source_of
from jaxcc.methods.approximate import Approximate
from jaxcc.methods.auto import Auto
from jaxcc.methods.exact import Exact
from jaxcc.methods.gradient_descent import Tuning
from jaxcc.methods.interface import Method
from jaxcc.methods.names import METHODS
from jaxcc.methods.supported import WithSupports
from jaxcc.model import Problem, as_number, on_host
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.program.lifting import has_support
from jaxcc.search import Decision, Effort, Found, Unbounded
from jaxcc.search.decision import taken_back
from jaxcc.text import listed, printable

from .result import Result, Status, status_and_bound

_OVERTIME_SHARE, _OVERTIME_SECONDS = 0.1, 1.0


class Recipe(NamedTuple):
    """The arguments of `solve` or `tune`, once they are checked. One recipe serves many problems.

    Attributes:
        method: A name or a layer.
        tuning: How to tune, if `tune`.
        budget: The cap on the cost, for a layer that takes one.
    """

    method: str | eqx.Module
    tune: bool = False
    gap: float | None = None
    tuning: Tuning = Tuning()
    budget: float | None = None

    @property
    def name(self) -> str:
        return method_name(self.method)

    def solve(self, problem: Problem, seconds: float = math.inf) -> Result:
        return self.run(problem, Effort.from_now(seconds, self.gap))

    def run(self, problem: Problem, effort: Effort) -> Result:
        """Like `solve`, but within an `Effort` that the caller has already started."""
        on_device, problem = holds_jax_arrays(problem), on_host(problem)
        if self.method == "exact":
            return _run(_for_supports(Exact(self.tune), problem), problem, effort)
        if self.method in ("auto", "slopes"):
            tune = None if self.method == "auto" and not self.tune else self.tune
            return _run(_for_supports(Auto(self.name, tune), problem), problem, effort)
        layer = LAYERS[self.method]() if isinstance(self.method, str) else self.method
        layer = ready(layer, problem)
        if self.tune and isinstance(layer, AbstractLayer):
            layer = layer.init(problem)
        source = source_of(layer, problem, on_device)
        method = Approximate(source, self.tuning if self.tune else None, self.budget)
        result = _run(method, problem, effort, layer)
        return dataclasses.replace(result, tuned=self.tune)

    def decide(self, problem: Problem, seconds: float = math.inf) -> Float[np.ndarray, " L"] | None:
        """Only the decision, or None. It raises `Unbounded` if the problem is unbounded.

        "auto" and "slopes" run a short search here, since callers such as calibration solve often.
        """
        if self.method in ("auto", "slopes"):
            effort = Effort.from_now(seconds, self.gap)
            method = _for_supports(Auto(self.name, self.tune, short=True), problem, short=True)
            result = _run(method, problem, effort)
        else:
            result = self.solve(problem, seconds)
        if result.status == Status.unbounded:
            raise Unbounded
        return result.x

    def finds(self, problem: Problem, seconds: float = math.inf) -> bool:
        """Whether the method finds a safe decision. An unbounded problem counts as having one."""
        with contextlib.suppress(Unbounded):
            return self.decide(problem, seconds) is not None
        return True


def _for_supports(method: Method, problem: Problem, short: bool = False) -> Method:
    return WithSupports(method, short) if has_support(problem) else method


def _run(method: Method, problem: Problem, effort: Effort, layer: Any = None) -> Result:
    """Runs a method on a problem that has been through `on_host`, and builds the `Result`.

    `layer` is the layer that the method was made from, if any. `Result.layer` keeps its options.
    """
    stated = searched = method.restated(problem)
    if (simpler := without_forced_ties(stated)) is not stated:
        searched = method.restated(simpler)
    method.check(searched, effort)
    bound, otherwise = relax(searched, effort), Status.not_found
    try:
        possible = bound.value < math.inf
        best, lower = method.search(searched, bound, effort) if possible else Found(None, math.inf)
    except Unbounded:
        best, lower, otherwise = None, -math.inf, Status.unbounded
    if best and searched is not stated:
        # The search ran without the forced ties, so x is certified again on the stated problem.
        best = taken_back(stated, best, best.source)
    x, value, certificate, source, origin = best or (None,) * len(Decision._fields)
    status, lower = status_and_bound(best, lower, otherwise)
    layer = layer_of(source, searched, layer) if source else layer
    LOGGER.info("Solved by %s: %s", method.name, stats := effort.meter.stats())
    found = x, value, status, method.name, certificate, lower, layer, tuple(effort.history)
    message = " ".join(effort.notes + _notes(status, effort, method.loops))
    seconds = time.monotonic() - effort.start
    private: dict = {"_origin": origin, "_seconds_for_prices": _seconds_for_prices(effort)}
    return Result(*found, message=message, seconds=seconds, stats=stats, **private)


def _seconds_for_prices(effort: Effort) -> float:
    """What is left of the time limit. A search may leave nothing, so some overtime is allowed."""
    overtime = max(_OVERTIME_SHARE * (effort.deadline - effort.start), _OVERTIME_SECONDS)
    return max(effort.deadline - time.monotonic(), overtime)


def _notes(status: Status, effort: Effort, loops: bool) -> list[str]:
    """Sentences for `Result.message` on what ended the search: time, ties or a failed solver."""
    meter, notes = effort.meter, []
    stopped = meter.cut_short or (loops and effort.out_of_time)
    if stopped and status in (Status.certified, Status.not_found):
        notes.append("The time limit cut the search short.")
    if meter.unmet_ties and status == Status.not_found:
        notes.append(
            f"These conditions can only tie: {printable(listed(meter.unmet_ties))}. No floats were "
            "found that meet them exactly. Give an equality as a row of A_eq."
        )
    elif meter.failures and status == Status.not_found:
        notes.append("A solver failed, most often on data whose magnitudes differ too much.")
    return notes


def check_method(method: Any) -> None:
    is_layer = isinstance(method, eqx.Module) and callable(method)
    if not is_layer and (not isinstance(method, str) or method not in METHODS):
        raise ValueError(f"method is {method!r}; expected one of {', '.join(METHODS)}, or a layer.")


def checked_gap(gap: Any) -> float | None:
    expected = "a finite share ≥ 0, such as 0.001 for 0.1%, or None"
    if gap is not None and as_number("gap", gap, expected, least=0) == math.inf:
        raise ValueError(f"gap is inf; expected {expected}.")
    return None if gap is None else float(gap)


def checked_time_limit(time_limit: Any) -> float:
    """The time limit in seconds, with +∞ for None."""
    if time_limit is None:
        return math.inf
    return as_number("time_limit", time_limit, "a number of seconds ≥ 0, or None", least=0)
