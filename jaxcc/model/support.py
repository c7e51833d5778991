"""The support of a chance constraint: a box that the uncertainty cannot leave."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array

from .arrays import as_filled_vector, is_traced
from .checks import InvalidValue, check_not_nan
from .labels import Names, aligned


class Support(NamedTuple):
    """The least and the most that each coordinate of ξ can be. Either may be infinite."""

    lower: Float[Array, " K"]
    upper: Float[Array, " K"]


def as_support(given: Any, width: int, columns: Names = None) -> Support | None:
    """The checked pair (lower, upper). `columns` has the labels of the samples' columns."""
    if given is None:
        return None
    is_array = isinstance(given, np.ndarray | jax.Array) and given.ndim
    if not (is_array or isinstance(given, list | tuple)) or len(given) != 2:
        raise ValueError(
            f"support is {given!r}; expected a pair (lower, upper), each a number or one for each "
            "column of the samples."
        )
    sides = []
    for name, side, endless in zip(("lower", "upper"), given, (-np.inf, np.inf), strict=True):
        name = f"the {name} side of support"
        side = endless if side is None else aligned(name, side, columns)
        sides.append(as_filled_vector(name, side, width, "(K,)"))
    return Support(*sides)


def check_support(support: Support | None, samples: Float[Array, "N K"]) -> None:
    """Checks that the samples lie in the support, unless either is traced."""
    if support is None or is_traced(support, samples):
        return
    box, values = np.array(support), np.asarray(samples)
    check_not_nan("support", box)
    if (outside := (values < box[0]) | (values > box[1])).any():
        row, column = np.argwhere(outside)[0]
        lower, upper = box[:, column]
        raise InvalidValue(
            f"samples[{row}, {column}] is {float(values[row, column])}, outside the support from "
            f"{float(lower)} to {float(upper)}; expected every sample inside it. Widen the "
            "support, or clip the samples to it."
        )
