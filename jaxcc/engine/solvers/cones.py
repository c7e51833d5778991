"""Norm constraints, and their tangent planes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.numerics.arithmetic import largest_by
from jaxcc.program import Entries


class Cone(NamedTuple):
    """The constraint ‖z[directions]‖_order ≤ z[beta].

    `row` is an empty row of the program, under which the cone's multiplier is reported.
    """

    row: int
    beta: int
    directions: Int[np.ndarray, " K"]
    order: float


class Cones:
    """Several cones in flat arrays, so that NumPy can work on all of them at once.

    `directions` joins the columns of all the cones, and `owners` gives the cone of each of those.
    """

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
        """The tangent rows ∇‖g‖·g − β ≤ 0, with the gradient taken at z. Row i is for cone i.

        Every point of a cone satisfies its row, and the row's value at z is ‖g‖ − β.
        """
        rows = np.append(self.owners, np.arange(len(self)))
        values = np.append(self._gradients(z[self.directions], self.orders), -np.ones(len(self)))
        return Entries(rows, np.append(self.directions, self.betas), values)

    def steepest(self, prices: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " directions"]:
        """For each cone, the g of norm 1 that minimises prices·g.

        That is minus the gradient of the dual norm at the cone's prices.
        """
        return -self._gradients(prices[self.directions], self.orders / (self.orders - 1))

    def _gradients(self, g: np.ndarray, orders: np.ndarray) -> Float[np.ndarray, " directions"]:
        """The gradient sign(g) (|g|/‖g‖_q)^(q−1) of each cone's q-norm, or zero where its
        g is 0."""
        # Dividing by each cone's largest entry keeps the powers from overflowing.
        largest = largest_by(self.owners, np.abs(g), len(self))
        ratios = np.abs(g) / np.where(largest > 0, largest, 1)[self.owners]
        lengths = np.bincount(self.owners, ratios ** orders[self.owners], len(self)) ** (1 / orders)
        ratios /= np.maximum(lengths, 1)[self.owners]
        return np.sign(g) * ratios ** (orders[self.owners] - 1)


NO_CONES = Cones([])
