"""What comes back from a layer."""

from typing import Any, cast

import equinox as eqx
from jaxtyping import Bool, Float

from jaxcc.engine.formulation.program import Code
from jaxcc.support import Array


class LayerStatus(eqx.Enumeration):
    """How a layer's solve ended: `successful`, `infeasible`, `unbounded`, `invalid` or `failed`.

    `LayerStatus[solution.status]` is a message that gives the likely cause.
    """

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
        "theta, crossed bounds, a quadratic cost that is not positive semidefinite, weights that "
        "are not positive or slopes outside [0, 1]. Outside jit the error names the argument. Pass "
        "throw=False to get this as a status."
    )
    failed = (
        "The solver failed, most often on data whose magnitudes differ too much. Pass "
        "throw=False to get this as a status."
    )


STATUSES = [getattr(LayerStatus, code.name.lower()) for code in Code]


def message_of(status: LayerStatus) -> str:
    return cast(Any, LayerStatus)[status]


class Solution(eqx.Module):
    """A layer's output. It is differentiable, and not certified.

    Attributes:
        x: The decision, or NaN if the solve failed.
        value: The cost of x, but for `AlsoXLayer` at a given budget, where it is the violation.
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
