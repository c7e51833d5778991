"""What comes back from a layer."""

import contextlib
from typing import Any, cast

import equinox as eqx
import jax
from jaxtyping import Bool, Float

from jaxcc.model import replaced
from jaxcc.numerics import Array
from jaxcc.program import Code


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
        "theta, crossed bounds, a sample outside the support, a quadratic cost that is not "
        "positive semidefinite, weights that are not positive or slopes outside [0, 1]. Outside "
        "jit the error names the argument. Pass throw=False to get this as a status."
    )
    failed = (
        "The solver failed, most often on data whose magnitudes differ too much. Pass "
        "throw=False to get this as a status."
    )


STATUSES = [getattr(LayerStatus, code.name.lower()) for code in Code]


def message_of(status: LayerStatus) -> str:
    return cast(Any, LayerStatus)[status]


def status_in(error: RuntimeError) -> LayerStatus | None:
    """The status for which a layer raised `error`, as its message shows. None for other errors."""
    return next((status for status in STATUSES[1:] if message_of(status) in str(error)), None)


class Solution(eqx.Module):
    """A layer's output. It is differentiable, and not certified.

    Attributes:
        x: The decision, or NaN if the solve failed.
        value: The cost of x. For `AlsoXLayer` at a given budget, it is the violation instead.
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
    inexact: Bool[Array, ""] | bool = False


def shortened(solution: Solution, length: int) -> Solution:
    """The solution with only the first `length` entries of x, without a support's multipliers."""
    return solution if len(solution.x) == length else replaced(solution, x=solution.x[:length])


def _register_for_export(example: Any, name: str) -> None:
    """Lets `jax.export` serialise PyTree nodes like this one, whose static part never varies."""
    kind, static = cast(Any, jax.tree.structure(example)).node_data()

    def serialise(found: Any) -> bytes:
        if found != static:
            raise ValueError(f"Only {name} is registered for serialisation; found {found}.")
        return b""

    # All of Equinox's enumerations share one node type, which a program may have registered itself.
    with contextlib.suppress(ValueError):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=serialise,
            deserialize_auxdata=lambda _: static,
        )


_register_for_export(LayerStatus.successful, "jaxcc.LayerStatus")
_register_for_export(cast(Any, Solution)(0, 0, STATUSES[0], True, 0), "jaxcc.Solution")
