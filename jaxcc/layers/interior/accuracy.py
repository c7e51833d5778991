"""What the interior-point method aims at and accepts, in each float type."""

from typing import Any, NamedTuple

import numpy as np


class Accuracy(NamedTuple):
    """All are relative, or in the units of `units.py`."""

    aim: float  # The iterations go on until the residuals and the gap are this small, or stall.
    accepted: float  # A member that ends above this is not `ok`.
    cancelled: float  # A risk row may also miss by this share of the terms in its tail's margins.
    least_cost: float  # A cost near zero counts as this share of its smallest unit.
    far: float  # An iterate this large has become a ray or a Farkas certificate,
    dust: float  # whose entries below this share of the largest are zero,
    proof: float  # and which must hold to this share of each sum's terms.
    give: float  # No row weighs more than its inverse in a step.
    damping: float  # Of each diagonal entry, so that rounding leaves every pivot positive.
    stiffness: float  # In derivatives, the weight of an active row. More would drown curvature.
    flat: float  # A direction with less curvature is held.
    faint_weights: tuple[float, ...]  # For a second objective, tried in turn,
    unchanged_level: float  # until the first one rises by no more than this.
    polished: float  # The step to the exact optimum may be this far off,
    overdrawn: float  # and in it a multiplier may fall this share of itself below zero.
    bisection: float  # ALSO-X's last bracket.


_FLOAT64 = Accuracy(
    aim=1e-10,
    accepted=1e-7,
    cancelled=1e-9,
    least_cost=1e-3,
    far=1e14,
    dust=1e-12,
    proof=1e-9,
    give=1e-10,
    damping=4e-15,
    stiffness=1e8,
    flat=1e-6,
    faint_weights=(1e-3, 1e-5),
    unchanged_level=1e-9,
    polished=1e-6,
    overdrawn=1e-3,
    bisection=1e-10,
)
_FLOAT32 = Accuracy(
    aim=5e-6,
    accepted=1e-3,
    cancelled=2e-5,
    least_cost=1e-1,
    far=1e6,
    dust=1e-6,
    proof=1e-4,
    give=1e-4,
    damping=1e-6,
    stiffness=3e3,
    flat=1e-2,
    faint_weights=(1e-2, 1e-3),
    unchanged_level=1e-4,
    polished=2e-4,
    overdrawn=1e-2,
    bisection=3e-5,
)


def accuracy_of(dtype: Any) -> Accuracy:
    return _FLOAT64 if dtype == np.float64 else _FLOAT32
