"""The adapter that approximates cones by tangent planes in a linear program on HiGHS.

Unlike Clarabel, it can resume from its last solution.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import Meter
from jaxcc.program import Entries, table_entries
from jaxcc.settings import RESOLUTION, ROUGH, Speed

from .base import ActiveSet
from .cones import NO_CONES, Cones
from .simplex import Simplex

CUTTING_ROUNDS: Speed[int] = 80
"""The most rounds of tangents for one program. Clarabel then takes it over, where it can."""
_GRID_RATIO: Speed[float] = 1.5
"""The ratio of neighbouring slopes in `cover_cones`. Their tangents miss a square by at most 4%."""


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

    def cover_cones(self) -> None:
        """Adds rows that come within 2% of each cone of the 2-norm, in every direction at once.

        ‖g‖ ≤ β holds exactly if there are r_j ≥ g_j²/β with Σ r_j ≤ β. Each r_j gets the tangents
        r_j ≥ 2 s g_j − s² β, on a geometric grid of s from 1 down to about 1/(4 √n).
        """
        for _, beta, g, _ in (cone for cone in self.outer.each if cone.order == 2):
            unit, count = self.column_scales[beta], len(g)
            r = self.add_columns(np.full(count, unit))
            total = table_entries(np.append(r, beta)[None], np.append(np.ones(count), -1)[None])
            self.add_rows(total, np.zeros(1), np.array([unit]))
            steps = math.ceil(math.log(4 * math.sqrt(count), _GRID_RATIO))
            grid = _GRID_RATIO ** -np.arange(steps + 1)
            places, s = np.arange(count).repeat(2 * len(grid)), np.tile([*grid, *-grid], count)
            columns = np.column_stack([g[places], np.full(len(s), beta), r[places]])
            values = np.column_stack([2 * s, -s * s, -np.ones(len(s))])
            self.add_rows(table_entries(columns, values), np.zeros(len(s)), np.full(len(s), unit))

    def active_set(self) -> ActiveSet:
        """The active set, in which each cone has the sum of its tangents' multipliers.

        A cone counts as tight if any of its tangents is.
        """
        found, rows = super().active_set(), self.outer.rows
        for by_row in (found.tight, found.multipliers):
            by_row[rows] = np.bincount(self.cut_cones, by_row[self.cut_rows], len(rows))
        return found._replace(strict=False)
