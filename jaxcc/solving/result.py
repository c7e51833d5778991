"""The `Result` of a solve, its `Status`, and the text that it prints as."""

import dataclasses
import enum
import functools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.bounds.relaxation import is_closed, standing
from jaxcc.certificate import Certificate, problem_of
from jaxcc.certificate.words import describe_certificate
from jaxcc.methods.names import SEARCHES
from jaxcc.model import Problem, decision_name
from jaxcc.numerics.arithmetic import relative_gap
from jaxcc.search import Decision, Step
from jaxcc.settings import OPTIMAL
from jaxcc.text import at_most, listed, number, numbers, printable, table

from .price_words import describe_prices
from .prices import Prices, is_quick_to_price, shadow_prices


class Status(enum.StrEnum):
    """How a solve ended. Each member equals its name as a string."""

    optimal = enum.auto()
    """Certified, and within 1e-6 of the lower bound, relatively, or both round to zero."""
    certified = enum.auto()
    """Safe. A cheaper safe decision may exist."""
    not_found = enum.auto()
    """This method found no safe decision. One may exist."""
    infeasible = enum.auto()
    """No safe decision exists."""
    unbounded = enum.auto()
    """Safe decisions exist at every cost."""


_MOST_LINES = 30
_LOOSE = 0.01
"""Above this gap, a printed result says that the lower bound may be to blame."""
_MAY_BE_THE_BOUND = "The bound may be the cause of this gap, and the decision nearer to the best."
_OF_A_COST = 1, "Cost", "lower", "above", "cheaper"
_OF_AN_OBJECTIVE = -1, "Objective", "upper", "below", "better"
_TRY_AUTO = " Method 'auto' tightens both."
AUTO_FINDS = "The default search finds a safe decision that costs"
"""The start of a message which shows that a gap is real, and not the bound's fault."""
_WITHOUT_A_DECISION = {
    Status.not_found: "This method found no safe decision. One may still exist: try another "
    "method, tuning, a smaller theta or a larger epsilon.",
    Status.infeasible: "No safe decision exists. Loosen the bounds, lower theta or raise epsilon.",
    Status.unbounded: "Safe decisions exist at every cost. Give x bounds with lower and upper.",
}


class HeldOut(NamedTuple):
    """How the method fared, at the calibrated θ, on samples that it had not seen.

    Attributes:
        theta: The radius of each chance constraint.
        calibrated: For each, whether it was chosen by this test. Otherwise it was given.
        violation: For each, the share of the held-out samples that failed.
        violation_bound: The upper confidence bound on that share.
        confidence: The level of that bound.
        blocked: Whether runs of consecutive samples were held out, and not random ones.
    """

    theta: Float[np.ndarray, " J"]
    calibrated: Bool[np.ndarray, " J"]
    violation: Float[np.ndarray, " J"]
    violation_bound: Float[np.ndarray, " J"]
    confidence: float
    blocked: bool


class Conflict(NamedTuple):
    """Some parts of a problem that leave no decision, even without all the others.

    Attributes:
        conditions: The names of the conditions among them.
        limits: The bounds, rows and integrality requirements among them, in words.
        proved: Whether it is proved that no safe decision meets them. If not, the method merely
            found none.
    """

    conditions: tuple[str, ...]
    limits: tuple[str, ...]
    proved: bool


@dataclass(frozen=True, eq=False)
class Result:
    """A certified decision, or the reason why there is none.

    Attributes:
        x: The decision in float64, or None. It has always passed certification.
        value: Its cost, with any quadratic part, or None.
        status: A `Status`.
        method: The name of the method or of the layer.
        certificate: Theorem 1's verdict on x, or None.
        lower_bound: No safe decision costs less.
        layer: The layer that gave the decision, with the weights that it used, if one did.
        history: The steps of the search, in order.
        tuned: Whether the layer's weights were tuned.
        message: What the status leaves unsaid, such as that the time ran out.
        seconds: The time that the solve took.
        stats: What the solve did: its engine calls, rounds and retries, and the largest residuals
            and duality gap of an optimum that it accepted.
        held_out: If θ was calibrated, what cross-validation saw there: `theta`, `calibrated`,
            `violation` and `violation_bound` for each chance constraint; `confidence`, `blocked`.
        conflicts: If the problem is infeasible, small sets of its parts that are too. Each has the
            names of its `conditions`, its `limits` in words, and whether it is `proved`.
        maximize: Whether the cost is a negated objective, which the printed result then shows.
    """

    x: Float[np.ndarray, " L"] | None
    value: float | None
    status: Status
    method: str
    certificate: Certificate | None
    lower_bound: float
    layer: Any = field(default=None, repr=False)
    history: tuple[Step, ...] = field(default=(), repr=False)
    tuned: bool = False
    message: str = ""
    seconds: float = 0.0
    stats: dict[str, Any] = field(default_factory=dict, repr=False)
    held_out: HeldOut | None = field(default=None, repr=False)
    conflicts: tuple[Conflict, ...] = field(default=(), repr=False)
    maximize: bool = field(default=False, repr=False)
    _origin: Decision | None = field(default=None, repr=False)
    _seconds_for_prices: float = field(default=math.inf, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have no stats.
        self.__dict__.update({"stats": {}} | state)

    def __post_init__(self) -> None:
        if self.x is not None and not self.certificate:
            raise ValueError("x is not certified; a Result holds certified decisions only.")

    @property
    def gap(self) -> float | None:
        """(value − lower_bound) / |value|: the most that a better decision could save."""
        if self.value is None:
            return None
        gap = relative_gap(self.value, self.lower_bound)
        # At an optimum of zero, the gap is a ratio of two rounding errors, so it is reported as 0.
        return 0.0 if self.status == Status.optimal and gap > OPTIMAL else gap

    @functools.cached_property
    def shadow_prices(self) -> Prices | None:
        """The derivatives of `value`, or None without a decision. They are found on first use.

        The keys "lower", "upper", "b_ub" and "b_eq" have arrays. The keys "b0", "epsilon" and
        "theta" have lists, with an entry for each chance constraint. The integers, the weights and
        the samples that are given up are held fixed.
        """
        decision = decision_of(self)
        return None if decision is None else shadow_prices(decision, self.layer)

    @functools.cached_property
    def _prices_in_time(self) -> Prices | None:
        decision = decision_of(self)
        return decision and shadow_prices(decision, self.layer, self._seconds_for_prices)

    def __str__(self) -> str:
        lines = [f"Status: {self.status} ({label(self)}; {self.seconds:.2f} s)"]
        if self.x is None or self.certificate is None:
            lines += [_WITHOUT_A_DECISION[self.status], self.message, describe_conflicts(self)]
            return "\n".join(filter(None, lines))
        lines += filter(None, [*_cost_and_bound(self), self.message])
        lines += ["", _describe_decision(problem_of(self.certificate), self.x)]
        if is_quick_to_price(self.layer) and (prices := prices_in_time(self)):
            words = describe_prices(problem_of(self.certificate), prices, self.maximize)
            lines += ["", words] * bool(words)
        lines += ["", describe_certificate(self.certificate)]
        return "\n".join([*lines, _describe_held_out(self.held_out)] if self.held_out else lines)


def nothing_found(method: str, cause: Exception | str) -> Result:
    return Result(None, None, Status.not_found, method, None, -math.inf, message=str(cause))


def decision_of(result: Result) -> Decision | None:
    if result.x is None or result.value is None or result.certificate is None:
        return None
    return Decision(result.x, result.value, result.certificate, origin=result._origin)


def prices_in_time(result: Result, of_risks: bool = True) -> Prices | None:
    """The shadow prices for output that nobody asked them for, which keeps the solve's time limit.

    Without `of_risks`, those of ε and θ may be NaN.
    """
    if not of_risks and (decision := decision_of(result)):
        return shadow_prices(decision, result.layer, result._seconds_for_prices, of_risks=False)
    if result._seconds_for_prices == math.inf or "shadow_prices" in vars(result):
        return result.shadow_prices
    return result._prices_in_time


def label(result: Result) -> str:
    return f"{result.method}, tuned" if result.tuned else result.method


def _cost_and_bound(result: Result) -> list[str]:
    sign, name, kind, side, better = _OF_AN_OBJECTIVE if result.maximize else _OF_A_COST
    cost = f"{name}: {number(sign * (result.value or 0.0) + 0.0, 8)}"
    bound = f"{kind} bound {number(sign * result.lower_bound + 0.0, 8)}"
    if result.status == Status.optimal:
        return [f"{cost}, the best possible ({bound})"]
    if result.gap is None or result.lower_bound == -math.inf:
        return [f"{cost}; no {kind} bound is known, so a {better} decision may exist"]
    # `result.gap` is relative to this cost, but the sentence is relative to the best possible cost.
    # So it divides by the smallest magnitude that the best cost can have.
    sizes = result.value or 0.0, result.lower_bound
    excess = sizes[0] - sizes[1]
    nearest = min(map(abs, sizes)) if np.sign(sizes[0]) == np.sign(sizes[1]) else 0
    amount = at_most(excess / nearest) if nearest else number(excess, 8)
    lines = [f"{cost}, at most {amount} {side} the best possible ({bound})"]
    if result.gap > _LOOSE and AUTO_FINDS not in result.message:
        lines.append(_MAY_BE_THE_BOUND + ("" if result.method in SEARCHES else _TRY_AUTO))
    return lines


def _describe_decision(problem: Problem, x: Float[np.ndarray, " L"]) -> str:
    """A table of x. Of a long x it has only the first entries that are not zero."""
    shown = (np.arange(len(x)) if len(x) <= _MOST_LINES else np.flatnonzero(x))[:_MOST_LINES]
    rows = [(printable(decision_name(problem, i)), number(x[i])) for i in shown]
    hidden, nonzero = len(x) - len(shown), np.count_nonzero(x) - len(shown)
    which = f"{nonzero:,} of them not" if nonzero else "all"
    more = f"\nand {hidden:,} more, {which} zero" if hidden else ""
    return table([("Decision", "rounded"), *rows]) + more


def _describe_held_out(held: HeldOut) -> str:
    seen = " and ".join(f"{share:.1%}" for share in held.violation)
    bound = " and ".join(map(at_most, held.violation_bound))
    rows = "runs of consecutive rows" if held.blocked else "random rows"
    return (
        f"Held-out violation: {seen}, and at most {bound} with {100 * held.confidence:g}% "
        f"confidence. That is how often this method failed on {rows} that it had not seen, once "
        f"calibrated to theta = {numbers(held.theta)}.{unchecked_note(held.calibrated)}"
    )


def unchecked_note(calibrated: Bool[np.ndarray, " J"]) -> str:
    """A sentence for each chance constraint that kept its own θ."""
    return "".join(
        f" The theta of constraint {index + 1} was given, and need not pass this test."
        for index in np.flatnonzero(~calibrated)
    )


def describe_conflicts(result: Result) -> str:
    lines = []
    for conditions, limits, proved in result.conflicts:
        which = "the condition" + "s" * (len(conditions) > 1)
        parts = [f"{which} on {listed(conditions)}"] * bool(conditions)
        parts += [listed(limits)] * bool(limits)
        heading = "In conflict" if proved else f"In conflict for method {label(result)!r}"
        lines.append(printable(f"{heading}: {'; and '.join(parts)}."))
    return "\n".join(lines)


def status_and_bound(
    best: Decision | None, lower: float, otherwise: Status
) -> tuple[Status, float]:
    """The status of a solve, and the lower bound to report, given its best decision and bound.

    `otherwise` is the status if there is no decision, and no proof that there is none.
    """
    if best is None:
        return Status.infeasible if lower == math.inf else otherwise, lower
    lower = standing(lower, best)
    closed = is_closed(best, lower, OPTIMAL)
    return Status.optimal if closed else Status.certified, lower


def with_decision(result: Result, found: Decision) -> Result:
    """The result with `found` as its decision, and with its status and bound updated to match."""
    status, bound = status_and_bound(found, result.lower_bound, result.status)
    decision: dict = {"x": found.x, "value": found.value, "certificate": found.certificate}
    return dataclasses.replace(result, status=status, lower_bound=bound, **decision)
