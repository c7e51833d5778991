"""Norm constraints, and their tangent planes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.numerics.arithmetic import largest_by
from jaxcc.program import Entries


class Cone(NamedTuple):
    """‖z[directions]‖_order ≤ z[beta], which is the core's row `row`."""

    row: int
    beta: int
    directions: Int[np.ndarray, " K"]
    order: float


class Cones:
    """Several cones side by side, to be worked on all at once."""

    def __init__(self, cones: list[Cone]):
        self.each = cones
        self.rows = np.array([cone.row for cone in cones], int)
        self.betas = np.array([cone.beta for cone in cones], int)
        self.orders = np.array([cone.order for cone in cones], float)
        self.directions = np.concatenate([self.rows[:0], *(cone.directions for cone in cones)])
        self.owners = np.repeat(np.arange(len(cones)), [len(cone.directions) for cone in cones])

    def __len__(self) -> int:
        return len(self.each)

    def tangents(self, z: Float[np.ndarray, " columns"]) -> Entries:
        """For each cone, counted from 0, a row that it keeps ≤ 0 and that is ‖g‖ − β at z."""
        rows = np.append(self.owners, np.arange(len(self)))
        values = np.append(self._gradients(z[self.directions], self.orders), -np.ones(len(self)))
        return Entries(rows, np.append(self.directions, self.betas), values)

    def steepest(self, prices: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " directions"]:
        """In each cone, the g of norm 1 at which prices·g is least."""
        return -self._gradients(prices[self.directions], self.orders / (self.orders - 1))

    def _gradients(self, g: np.ndarray, orders: np.ndarray) -> Float[np.ndarray, " directions"]:
        """The gradient of each cone's norm at its part of g, or zero where that part is."""
        largest = largest_by(self.owners, np.abs(g), len(self))
        ratios = np.abs(g) / np.where(largest > 0, largest, 1)[self.owners]
        lengths = np.bincount(self.owners, ratios ** orders[self.owners], len(self)) ** (1 / orders)
        ratios /= np.maximum(lengths, 1)[self.owners]
        return np.sign(g) * ratios ** (orders[self.owners] - 1)


NO_CONES = Cones([])
