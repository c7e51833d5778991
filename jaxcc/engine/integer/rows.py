"""What `big_m.py` and `chains.py` share: adding rows and columns, and reading the binaries."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.solvers.base import Solver
from jaxcc.numerics import Indices
from jaxcc.program import Entries, table_entries

MAX_ROWS = 2 * 10**6
_NONE = np.zeros(0, int)


class Marks(NamedTuple):
    """The binaries of a block, which say which of its samples are given up.

    Attributes:
        samples, conditions, binaries: Parallel arrays. The column `binaries[j]` is 1 if sample
            `samples[j]` fails condition `conditions[j]`.
        unsafe: The samples that are always given up, and so have no binary.
    """

    samples: Indices = _NONE
    conditions: Indices = _NONE
    binaries: Indices = _NONE
    unsafe: Int[np.ndarray, " fixed"] = _NONE

    def given_up(self, z: Float[np.ndarray, " columns"]) -> Int[np.ndarray, " k"]:
        return np.union1d(self.unsafe, self.samples[z[self.binaries] > 0.5])


def add_columns(
    solver: Solver, count: int, scale: float | np.ndarray, upper: float | np.ndarray
) -> Int[np.ndarray, " count"]:
    """Adds `count` columns from 0 to `upper`, in the unit `scale`, and returns their indices."""
    added = solver.add_columns(np.broadcast_to(scale, count))
    solver.set_bounds(np.stack([np.zeros(count), np.broadcast_to(upper, count)]), added)
    return added


def add_rows(
    solver: Solver, terms: list[tuple], sides: Float[np.ndarray, " n"], scale: float | np.ndarray
) -> Indices:
    """Adds a row Σ value · z[column] ≤ side for each of `sides`, in the unit `scale`.

    Each term is a pair (column, value). Either may be an array with an entry for each row, or one
    number for all the rows.
    """
    count = len(sides)
    columns = np.column_stack([np.broadcast_to(own, count) for own, _ in terms])
    values = np.column_stack([np.broadcast_to(own, count) for _, own in terms])
    entries = table_entries(columns, values + 0.0)
    return solver.add_rows(entries, sides, np.broadcast_to(scale, count))


def add_sum(solver: Solver, terms: list[tuple], side: float, scale: float) -> None:
    """Adds the single row Σ value · z[columns].sum() ≤ side, in the unit `scale`.

    Each term is a pair (columns, value), with one column or an array of them.
    """
    columns = np.concatenate([np.atleast_1d(own) for own, _ in terms])
    values = np.concatenate([np.full(np.size(own), float(value)) for own, value in terms])
    solver.add_rows(Entries(0 * columns, columns, values), np.array([side]), np.array([scale]))


def check_row_count(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"method 'exact' would need {rows:,} rows; the size limit is {MAX_ROWS:,}. Use 'auto'."
        )
