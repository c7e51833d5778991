"""What the interior-point method aims at and accepts, in each float type."""

from typing import Any

import numpy as np


class Accuracy:
    """Each tolerance has its value for float64 first, and then that for float32.

    All are relative, or in the units of `program/units.py`.
    """

    def __init__(self, dtype: Any):
        wide = dtype == np.float64
        self.aim = 1e-10 if wide else 5e-6
        """The iterations go on until the residuals and the gap are this small, or stall."""
        self.accepted = 1e-7 if wide else 1e-3
        """A solve that ends with a larger error is not `ok`."""
        self.cancelled = 1e-9 if wide else 2e-5
        """A risk row may also miss by this share of the terms in its tail's margins."""
        self.least_cost = 1e-3 if wide else 1e-1
        """A cost near zero counts as this share of its smallest unit."""
        self.far = 1e14 if wide else 1e6
        """An iterate this large has become a ray or a Farkas certificate."""
        self.dust = 1e-12 if wide else 1e-6
        """In such a certificate, an entry below this share of the largest counts as zero."""
        self.proof = 1e-9 if wide else 1e-4
        """Such a certificate must hold to this share of the terms of each sum."""
        self.give = 1e-10 if wide else 1e-4
        """The regularisation of a step: no row's weight z/s exceeds the inverse of this."""
        self.damping = 4e-15 if wide else 1e-6
        """Each diagonal entry grows by this share, so that rounding leaves the pivots positive."""
        self.stiffness = 1e8 if wide else 3e3
        """In derivatives, the weight of an active row. A larger one would hide the curvature."""
        self.flat = 1e-6 if wide else 1e-2
        """In derivatives, x does not move along a direction that has less curvature."""
        self.faint_weights = (1e-3, 1e-5) if wide else (1e-2, 1e-3)
        """The weights of a second objective, tried in turn until the first one keeps its value."""
        self.unchanged_level = 1e-9 if wide else 1e-4
        """The first objective has kept its value if it has risen by no more than this."""
        self.polished = 1e-6 if wide else 2e-4
        """The most by which the Newton step to the exact optimum may be off."""
        self.overdrawn = 1e-3 if wide else 1e-2
        """In that step, a multiplier may fall below zero by this share of itself."""
        self.bisection = 1e-10 if wide else 3e-5
        """The width of ALSO-X's last bracket."""
