"""The adapter that approximates cones by tangent planes in a linear program on HiGHS.

Unlike Clarabel, it can resume from its last solution.
"""

import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import Meter
from jaxcc.program import Entries
from jaxcc.settings import RESOLUTION, ROUGH, Speed

from .base import ActiveSet
from .cones import NO_CONES, Cones
from .simplex import Simplex

CUTTING_ROUNDS: Speed[int] = 80
"""The most rounds of tangents for one program. Clarabel then takes it over, where it can."""


class Tangents(Simplex):
    """A `Simplex` to which `cut` adds tangents of the cones, as an outer approximation.

    An optimum is checked against the cones themselves. If `relaxation` is set, it is checked only
    against the linear program.

    Attributes:
        outer: The cones that are approximated.
        cut_rows, cut_cones: The row of each tangent, and the index of its cone.
    """

    def __init__(self, meter: Meter, cones: Cones, relaxation: bool = False):
        super().__init__(meter, cones=NO_CONES if relaxation else cones)
        self.outer = cones
        self.cut_rows, self.cut_cones = np.zeros(0, int), np.zeros(0, int)

    def cut(self, z: Float[np.ndarray, " columns"], rough: bool = False) -> bool:
        """Adds a tangent to each cone that z lies outside. Says whether there were any."""
        (rows, columns, values), betas = self.outer.tangents(z), self.outer.betas
        excess = np.bincount(rows, values * z[columns], len(betas))
        units = self.column_scales[betas]
        tolerance = ROUGH if rough else 2 * RESOLUTION
        # `excess` is ‖g‖ − β. A cone whose g is zero is skipped, since its norm has no gradient.
        outside = (excess > tolerance * units) & (excess + z[betas] > 0)
        broken, used = np.flatnonzero(outside), outside[rows]
        if not len(broken):
            return False
        cuts = Entries(np.searchsorted(broken, rows[used]), columns[used], values[used])
        added = self.add_rows(cuts.by_row(), np.zeros(len(broken)), units[broken])
        self.cut_rows = np.concatenate([self.cut_rows, added])
        self.cut_cones = np.concatenate([self.cut_cones, broken])
        return True

    def active_set(self) -> ActiveSet:
        """The active set, in which each cone has the sum of its tangents' multipliers.

        A cone counts as tight if any of its tangents is.
        """
        found, rows = super().active_set(), self.outer.rows
        for by_row in (found.tight, found.multipliers):
            by_row[rows] = np.bincount(self.cut_cones, by_row[self.cut_rows], len(rows))
        return found._replace(strict=False)
