"""Cones as tangent planes in a linear program, which unlike Clarabel can resume where it was."""

import numpy as np
from jaxtyping import Float

from .._tail import norms
from .frame import Cone
from .model import Activity
from .scaling import Entries
from .simplex import Simplex

_TOLERANCE = 2e-9


class Tangents(Simplex):
    def __init__(self, cones: list[Cone]):
        super().__init__()
        self.cone_rows = np.array([cone.row for cone in cones])
        self.betas = np.array([cone.beta for cone in cones])
        # Shorter cones repeat their first column, with a factor of zero.
        width = max(len(cone.directions) for cone in cones)
        self.directions = np.array([np.resize(cone.directions, width) for cone in cones])
        self.present = np.arange(width) < np.array([[len(cone.directions)] for cone in cones])
        self.orders = np.array([cone.order for cone in cones])
        self.cut_rows, self.cut_cones = np.zeros(0, int), np.zeros(0, int)

    def cut(self, z: Float[np.ndarray, " columns"]) -> bool:
        """Adds a tangent to each cone that z lies outside. Says whether there were any."""
        g, lengths = z[self.directions] * self.present, np.empty(len(self.betas))
        for order in set(self.orders.tolist()):
            lengths[self.orders == order] = norms(np, g[self.orders == order], order)
        scales = self.column_scales[self.betas]
        excess = (lengths - z[self.betas]) / scales
        broken = np.flatnonzero((excess > _TOLERANCE) & (lengths > 0))
        if not len(broken):
            return False
        ratios = g[broken] / lengths[broken, None]
        slopes = np.sign(ratios) * np.abs(ratios) ** (self.orders[broken, None] - 1)
        columns = np.column_stack([self.directions[broken], self.betas[broken]])
        values = np.column_stack([slopes, -np.ones(len(broken))])
        rows = np.repeat(np.arange(len(broken)), columns.shape[1])
        added = self.add_rows(
            Entries(rows, columns.ravel(), values.ravel()), np.zeros(len(broken)), scales[broken]
        )
        self.cut_rows = np.concatenate([self.cut_rows, added])
        self.cut_cones = np.concatenate([self.cut_cones, broken])
        return True

    def activity(self) -> Activity:
        found, count = super().activity(), len(self.betas)
        found.tight[self.cone_rows] = (
            np.bincount(self.cut_cones, found.tight[self.cut_rows], count) > 0
        )
        found.multipliers[self.cone_rows] = np.bincount(
            self.cut_cones, found.multipliers[self.cut_rows], count
        )
        return found._replace(strict=False)
