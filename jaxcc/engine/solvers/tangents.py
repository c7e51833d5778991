"""Cones as tangent planes in a linear program, which unlike Clarabel can resume where it was."""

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
    """An optimum is checked against the cones, unless the program serves as their `relaxation`."""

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
        found, rows = super().active_set(), self.outer.rows
        for by_row in (found.tight, found.multipliers):
            by_row[rows] = np.bincount(self.cut_cones, by_row[self.cut_rows], len(rows))
        return found._replace(strict=False)
