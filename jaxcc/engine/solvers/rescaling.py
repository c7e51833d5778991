"""New units for a program whose solver's claim did not stand, from the point that it reached."""

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Indices
from jaxcc.numerics.arithmetic import largest_by
from jaxcc.program import Code, Scales
from jaxcc.settings import DUST, RESOLUTION, ROUNDING_ONLY, SMALL_SHARE, WIDEST

from .evidence import ConeProgram, prices
from .highs import SIMPLEX_TOLERANCE
from .region import fit


def rescaled(
    program: ConeProgram, code: Code, z: np.ndarray, y: np.ndarray, old: Scales, vertices: bool
) -> Scales:
    """Units in which the solver sees what it overlooked. `z` is a ray if it claimed one.

    At `vertices`, an overlooked reduced cost needs only a smaller unit of cost.
    """
    z = np.nan_to_num(z, posinf=0, neginf=0) if len(z) else np.zeros(len(program.cost))
    y = np.nan_to_num(y, posinf=0, neginf=0) if len(y) else np.zeros(len(program.sides))
    if code == Code.UNBOUNDED:
        z = z * _length(program, z)
    elif code == Code.INFEASIBLE:
        z = _loophole(program, np.clip(z, *program.bounds), y)
    elif code == Code.SUCCESSFUL and not vertices:
        z = _onward(program, z, y, old)
    z = np.clip(z, *program.bounds)
    # Halfway, since units that follow a lopsided point fully would make small entries vanish.
    columns, rows = _fitted(program.without_constants(), z, old)
    columns = np.sqrt(_near(columns, old.columns) * old.columns)
    rows = np.sqrt(_near(rows, old.rows) * old.rows)
    cost = _cost_scale(program, code, z, y, columns)
    _shrink_dear(program, z, columns, cost)
    return Scales(columns, rows, float(_near(cost, old.cost)))


def _near(new: np.ndarray | float, old: np.ndarray | float) -> np.ndarray:
    usable, most = np.isfinite(new) & (new > 0), WIDEST**4
    return np.where(usable, np.clip(new, old / most, old * most), old)


def _length(program: ConeProgram, ray: Float[np.ndarray, " columns"]) -> float:
    """How far a supposed ray goes from zero before a row or a bound stops it."""
    speeds = np.concatenate([program.matrix.times(ray, len(program.sides)), ray, -ray])
    limits = np.concatenate([program.sides, program.bounds[1], -program.bounds[0]])
    lengths = (limits / speeds)[(speeds > 0) & (limits > 0)]
    curved = program.bend(ray)
    least = min(lengths.min(initial=np.inf), -(program.cost @ ray) / curved if curved else np.inf)
    return least if 0 < least < np.inf else 1.0


def _loophole(program: ConeProgram, z: np.ndarray, y: np.ndarray) -> Float[np.ndarray, " columns"]:
    """z, with the columns that could undo a supposed Farkas certificate gone far enough to."""
    y, reduced, terms, _ = prices(program.without_cost(), y, z)
    violation = reduced @ z - y @ np.where(y != 0, program.sides, 0)
    return np.where(np.abs(reduced) > ROUNDING_ONLY * terms, z - max(violation, 0) / reduced, z)


def _onward(program: ConeProgram, z: np.ndarray, y: np.ndarray, old: Scales) -> np.ndarray:
    """An interior point without its dust, and gone on where a reduced cost was too small to see."""
    _, reduced, terms, _ = prices(program, y, z)
    rest = np.where(reduced > 0, *program.bounds)
    z = np.where(np.abs(z - rest) < DUST * old.columns, rest, z)
    size = np.abs(program.cost) @ np.abs(z) + program.bend(z) or old.cost
    unseen = np.abs(reduced) * old.columns < DUST * size
    unbalanced = np.minimum(np.abs(program.cost), np.abs(reduced)) > terms / 2
    return np.where(unseen & unbalanced, z - size / reduced, z)


def _fitted(program: ConeProgram, z: np.ndarray, old: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Each row's size at z, and each column's own size or else what its rows would notice."""
    (rows, columns, values), height = program.matrix, len(program.sides)
    found, values = fit(program.region(z), z), np.abs(values)
    sizes = np.maximum(found.terms, np.abs(found.slack))[:height]
    sized = (sizes > 0) & (sizes < np.inf)
    noticed = 1 / largest_by(columns, values / np.where(sized, sizes, np.inf)[rows], len(z))
    widest = old.columns * WIDEST
    idle = np.where(noticed < np.inf, np.minimum(noticed, widest), old.columns)
    units = np.where(np.abs(z) > SIMPLEX_TOLERANCE * idle, np.abs(z), idle)
    largest = largest_by(rows, values * units[columns], height)
    return units, np.where(sized, np.minimum(sizes, largest * WIDEST), largest)


def _cost_scale(
    program: ConeProgram, code: Code, z: np.ndarray, y: np.ndarray, units: np.ndarray
) -> float:
    """The largest cost in use, or as much less as it takes to see what was overlooked."""
    sizes = program.cost_sizes(units)
    if code != Code.SUCCESSFUL:
        return sizes.max()
    scale = sizes[z != 0].max(initial=0) or sizes[sizes > 0].min(initial=np.inf)
    _, reduced, terms, _ = prices(program, y, z)
    resting = z == np.where(reduced > 0, *program.bounds)
    loose = (np.abs(reduced) > RESOLUTION * terms) & ~resting
    if not (overlooked := (np.abs(reduced) * units)[loose].max(initial=0)):
        return scale
    # A cost at a bound enters no multiplier, and so can be far larger without harm.
    free = (z > program.bounds[0]) & (z < program.bounds[1])
    widest = WIDEST
    least = max(sizes[free].max(initial=0) / widest, scale / widest**3)
    return float(np.clip(overlooked / SMALL_SHARE, least, scale))


def for_branching(program: ConeProgram, z: np.ndarray, old: Scales, integers: Indices) -> Scales:
    """Units in which the cost near z is at least about 1, and whole numbers are still whole."""
    columns = old.columns.copy()
    cost = min(np.abs(program.cost) @ np.abs(z) or np.inf, old.cost)
    _shrink_dear(program, z, columns, cost)
    columns[integers] = 1
    return Scales(columns, old.rows, cost)


def _shrink_dear(program: ConeProgram, z: np.ndarray, units: np.ndarray, cost: float) -> None:
    """A column that is idle for its price must not dwarf the other costs."""
    dear = (z == 0) & (np.abs(program.cost) * units > cost / SMALL_SHARE)
    units[dear] = cost / SMALL_SHARE / np.abs(program.cost[dear])
