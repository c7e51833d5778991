"""Chooses new units for a program after a solver's claim about it has failed the check.

A false claim usually means that some term was below the solver's absolute tolerances. The new units
are fitted to the point that the solver reached, so that it resolves that term next time.
"""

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
    """New units, given the rejected claim `code` with its point z and multipliers y.

    z is a ray if the claim was unboundedness. z and y may be empty. z is first moved to where the
    true solution seems to be, and the units are fitted there. An optimum is not moved if the solver
    gives `vertices`, since a smaller unit of cost is then enough to reveal an overlooked reduced
    cost.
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
    # Each unit moves only halfway to its fitted value, as a geometric mean. If the entries of z
    # differ widely in size, the fitted units themselves would make small matrix entries vanish.
    columns, rows = _fitted(program.without_constants(), z, old)
    columns = np.sqrt(_near(columns, old.columns) * old.columns)
    rows = np.sqrt(_near(rows, old.rows) * old.rows)
    cost = _cost_scale(program, code, z, y, columns)
    _shrink_dear(program, z, columns, cost)
    return Scales(columns, rows, float(_near(cost, old.cost)))


def _near(new: np.ndarray | float, old: np.ndarray | float) -> np.ndarray:
    """`new`, clipped to within a factor `WIDEST`⁴ of `old`, or `old` where `new` is unusable."""
    usable, most = np.isfinite(new) & (new > 0), WIDEST**4
    return np.where(usable, np.clip(new, old / most, old * most), old)


def _length(program: ConeProgram, ray: Float[np.ndarray, " columns"]) -> float:
    """How far a claimed ray goes from zero until a row, a bound or the cost's curvature stops it.

    It is 1 if nothing does.
    """
    speeds = np.concatenate([program.matrix.times(ray, len(program.sides)), ray, -ray])
    limits = np.concatenate([program.sides, program.bounds[1], -program.bounds[0]])
    lengths = (limits / speeds)[(speeds > 0) & (limits > 0)]
    curved = program.bend(ray)
    least = min(lengths.min(initial=np.inf), -(program.cost @ ray) / curved if curved else np.inf)
    return least if 0 < least < np.inf else 1.0


def _loophole(program: ConeProgram, z: np.ndarray, y: np.ndarray) -> Float[np.ndarray, " columns"]:
    """Moves z towards where a rejected Farkas certificate y suggests that feasible points are.

    The rows, weighted by y, add up to one row. Each column with a coefficient in that row moves far
    enough to remove the row's violation by itself.
    """
    y, reduced, terms, _ = prices(program.without_cost(), y, z)
    violation = reduced @ z - y @ np.where(y != 0, program.sides, 0)
    return np.where(np.abs(reduced) > ROUNDING_ONLY * terms, z - max(violation, 0) / reduced, z)


def _onward(program: ConeProgram, z: np.ndarray, y: np.ndarray, old: Scales) -> np.ndarray:
    """Moves an interior-point solver's rejected optimum z towards the true one.

    Entries within `DUST` of the bound that their reduced cost favours go to that bound. A column
    whose cost the multipliers do not balance, and whose reduced cost was too small for the solver
    to see, moves downhill until it changes the cost by the cost's own size.
    """
    _, reduced, terms, _ = prices(program, y, z)
    rest = np.where(reduced > 0, *program.bounds)
    z = np.where(np.abs(z - rest) < DUST * old.columns, rest, z)
    size = np.abs(program.cost) @ np.abs(z) + program.bend(z) or old.cost
    unseen = np.abs(reduced) * old.columns < DUST * size
    unbalanced = np.minimum(np.abs(program.cost), np.abs(reduced)) > terms / 2
    return np.where(unseen & unbalanced, z - size / reduced, z)


def _fitted(program: ConeProgram, z: np.ndarray, old: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The units of the columns and of the rows that suit the point z.

    A row's unit is the size of its terms or of its slack, whichever is larger. A column's unit is
    |z_j|. If that is negligible, it is the least step that changes one of its rows by the row's
    size.
    """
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
    """The new unit of cost, given the new `units` of the columns.

    After a claimed optimum it is the largest cost of a nonzero column, lowered if need be until the
    solver can see the reduced costs that it overlooked. Otherwise it is the largest cost of all.
    """
    sizes = program.cost_sizes(units)
    if code != Code.SUCCESSFUL:
        return sizes.max()
    scale = sizes[z != 0].max(initial=0) or sizes[sizes > 0].min(initial=np.inf)
    _, reduced, terms, _ = prices(program, y, z)
    resting = z == np.where(reduced > 0, *program.bounds)
    loose = (np.abs(reduced) > RESOLUTION * terms) & ~resting
    if not (overlooked := (np.abs(reduced) * units)[loose].max(initial=0)):
        return scale
    # The unit must not fall so far that the scaled costs become too large for the solver. The cost
    # of a column at a bound enters no multiplier, so it may be far larger than the others.
    free = (z > program.bounds[0]) & (z < program.bounds[1])
    least = max(sizes[free].max(initial=0) / WIDEST, scale / WIDEST**3)
    return float(np.clip(overlooked / SMALL_SHARE, least, scale))


def for_branching(program: ConeProgram, z: np.ndarray, old: Scales, integers: Indices) -> Scales:
    """Units for a mixed-integer solver, given the relaxation's optimum z.

    The cost's unit is at most the size of its terms at z. Integer columns get the unit 1, so that
    they are still whole after scaling.
    """
    columns = old.columns.copy()
    cost = min(np.abs(program.cost) @ np.abs(z) or np.inf, old.cost)
    _shrink_dear(program, z, columns, cost)
    columns[integers] = 1
    return Scales(columns, old.rows, cost)


def _shrink_dear(program: ConeProgram, z: np.ndarray, units: np.ndarray, cost: float) -> None:
    """Lowers, in place, the units of expensive columns that are zero at z.

    Their scaled costs are then at most 1/`SMALL_SHARE`, and do not dwarf the other costs.
    """
    dear = (z == 0) & (np.abs(program.cost) * units > cost / SMALL_SHARE)
    units[dear] = cost / SMALL_SHARE / np.abs(program.cost[dear])
