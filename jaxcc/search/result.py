"""What comes back from a layer and from a solve."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.certificate import Certificate
from jaxcc.support.arithmetic import Array


class LayerStatus(eqx.Enumeration):
    """How a layer's solve ended. The order is that of the engine's `Code`."""

    successful = "The layer solved its program."
    infeasible = (
        "The layer's program is infeasible, though the exact problem may not be. Try a smaller "
        "theta, a larger epsilon or budget, other weights, or elastic=True. Pass throw=False to "
        "get this as a status."
    )
    unbounded = (
        "The layer's program is unbounded. Give x bounds with lower and upper, or set smoothing. "
        "Pass throw=False to get this as a status."
    )
    invalid = (
        "The layer's input is invalid: NaN or infinite data, epsilon outside (0, 1), a negative "
        "theta, crossed bounds, weights that are not positive or slopes outside [0, 1]. Outside "
        "jit the error names the argument. Pass throw=False to get this as a status."
    )
    failed = (
        "The solver failed, most often on data whose magnitudes differ too much. Pass "
        "throw=False to get this as a status."
    )


class Solution(eqx.Module):
    """A layer's output. It is differentiable, and not certified.

    Attributes:
        x: The decision, or NaN if the solve failed.
        value: cost·x, or the subproblem's objective for `AlsoXLayer`.
        status: A `LayerStatus`.
        ok: Whether the status is `successful`.
        shortfall: By how much an elastic layer had to relax its constraints; otherwise 0.
        inexact: Whether the derivatives of `x` had to be damped or guessed.
    """

    x: Float[Array, " L"]
    value: Float[Array, ""]
    status: LayerStatus
    ok: Bool[Array, ""]
    shortfall: Float[Array, ""]
    inexact: Bool[Array, ""] = False


class Status(enum.StrEnum):
    """How a solve ended."""

    optimal = enum.auto()
    """Certified, and within 1e-6 of the lower bound, relatively."""
    certified = enum.auto()
    not_found = enum.auto()
    """This method found no safe decision. One may exist."""
    infeasible = enum.auto()
    """No safe decision exists."""
    unbounded = enum.auto()


class Step(NamedTuple):
    """One step of a search.

    Attributes:
        stage: The search that made it, such as "tuning" or "bisection".
        value: The cost, loss or budget that was tried. It is infinite if nothing was found.
        accepted: Whether the step gave a decision that the search could use.
        seconds: When it ended, counted from the start of the solve.
    """

    stage: str
    value: float
    accepted: bool
    seconds: float


@dataclass(frozen=True, eq=False)
class Result:
    """A certified decision, or the reason why there is none.

    Attributes:
        x: The decision in float64, or None. It has always passed certification.
        value: cost·x, or None.
        lower_bound: No safe decision costs less.
        layer: The layer that gave the decision, with the weights that it used, if one did.
        history: The steps of the search, in order.
        tuned: Whether the layer's weights were tuned.
        message: What the status leaves unsaid, such as that the time ran out.
        seconds: The time that the solve took.
        stats: What the solve did: its solver calls, rounds and retries, and the largest residuals
            and duality gap of an optimum that it accepted.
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
        difference = self.value - self.lower_bound
        if difference <= 0:
            return 0.0
        return difference / abs(self.value) if self.value else math.inf

    def __str__(self) -> str:
        from jaxcc.support.text import describe

        return describe(self)
