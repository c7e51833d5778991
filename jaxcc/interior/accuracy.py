"""What the interior-point method aims at and accepts, in each float type."""

from typing import Any

import numpy as np


class Accuracy:
    """The tolerances for one float type. Each line gives float64's value, and then float32's.

    All are relative, or in the units of `program/units.py`.
    """

    def __init__(self, dtype: Any):
        wide = dtype == np.float64
        self.aim = 1e-10 if wide else 5e-6
        """The iterations go on until the residuals and the gap are this small, or stall."""
        self.accepted = 1e-7 if wide else 1e-3
        """A solve that ends with a larger error than this does not count as successful."""
        self.cancelled = 1e-9 if wide else 2e-5
        """A risk row may be violated by this share of the terms that cancel in its margins."""
        self.least_cost = 1e-3 if wide else 1e-1
        """In relative errors, the objective counts as at least this share of the least cost of a
        unit of any entry of x."""
        self.far = 1e14 if wide else 1e6
        """An iterate this large has become a ray or a Farkas certificate."""
        self.dust = 1e-12 if wide else 1e-6
        """In a ray or a Farkas certificate, entries below this share of the largest are zero."""
        self.proof = 1e-9 if wide else 1e-4
        """Each sum in a ray or a Farkas certificate may be off by this share of its terms."""
        self.give = 1e-10 if wide else 1e-4
        """The regularisation of a step: no row's weight z/s exceeds the inverse of this."""
        self.damping = 4e-15 if wide else 1e-6
        """Before a Cholesky factorisation, the diagonal grows by this share to stay positive."""
        self.stiffness = 1e8 if wide else 3e3
        """In derivatives, the penalty weight of an active row. More would hide the curvature."""
        self.flat = 1e-6 if wide else 1e-2
        """In derivatives, x does not move along a direction with less curvature than this."""
        self.faint_weights = (1e-3, 1e-5) if wide else (1e-2, 1e-3)
        """The weights of a second objective, tried in turn until the first one keeps its value."""
        self.unchanged_level = 1e-9 if wide else 1e-4
        """The first objective has kept its value if it has risen by no more than this."""
        self.polished = 1e-6 if wide else 2e-4
        """The largest estimated error at which the Newton step of `polish.py` is accepted."""
        self.overdrawn = 1e-3 if wide else 1e-2
        """The polishing step may take a multiplier or a slack below zero by this share of it."""
        self.bisection = 1e-10 if wide else 3e-5
        """ALSO-X's bisection on the budget stops when its bracket is this narrow."""
