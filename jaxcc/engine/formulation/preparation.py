"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

import numpy as np
from jaxtyping import Float

from jaxcc.support import HEURISTICS, TOLERANCES, Array, sparse
from jaxcc.support.arithmetic import affine_margins
from jaxcc.support.outliers import typical_samples
from jaxcc.support.quadratic import convexified

from .program import Block, Program
from .units import Units, find_units


class Preparation:
    """For programs that share their data: centres the samples, drops the limits that are none,
    rounds the bounds of integers inward, and makes the quadratic cost a symmetric sparse matrix.

    Attributes:
        centres: For each block, what is taken from its samples.
    """

    def __init__(self, program: Program):
        probes = list(map(probes_of, program.blocks))
        self.centres = tuple(map(centre_of, probes, (b.premium.min() for b in program.blocks)))
        self._blocks = {
            index: centred(block._replace(b0=np.zeros(len(block.b0))), centre)
            for index, (block, centre) in enumerate(zip(program.blocks, self.centres, strict=True))
            if centre.any()
        }
        self._quadratic = prepared_quadratic(program)
        limits = true_limits(program)
        self._limited = bool(limits)
        centred_probes = [own - centre for own, centre in zip(probes, self.centres, strict=True)]
        self.units = find_units(self._restated(program)._replace(**limits), centred_probes)

    def __call__(self, program: Program) -> Program:
        program = self._restated(program)
        return program._replace(**true_limits(program, self.units)) if self._limited else program

    def _restated(self, program: Program) -> Program:
        blocks = list(program.blocks)
        for index, own in self._blocks.items():
            block = blocks[index]
            blocks[index] = block._replace(samples=own.samples, a=own.a, b0=block.b0 + own.b0)
        if program.integer is not None:
            lower, upper = whole_bounds(program.lower, program.upper, program.integer)
            program = program._replace(lower=lower, upper=upper)
        return program._replace(blocks=tuple(blocks), quadratic=self._quadratic)


def prepared_quadratic(program: Program) -> Array | None:
    matrix = None if program.quadratic is None else convexified(program.quadratic)
    return matrix if matrix is not None and matrix.nnz else None


def whole_bounds(lower: Array, upper: Array, integer: np.ndarray) -> tuple[Array, Array]:
    """A whole number that a bound misses only by rounding stays inside, as it can be certified."""

    def inward(limits: np.ndarray) -> np.ndarray:
        nearest = np.round(limits)
        with np.errstate(invalid="ignore"):
            near = nearest - limits <= TOLERANCES.polyhedron * np.abs(nearest)
        return np.where(integer, np.where(near, nearest, np.floor(limits)), limits)

    return 0.0 - inward(-lower), inward(upper)


def without_integers(program: Program) -> Program:
    """The continuous relaxation."""
    if program.integer is None:
        return program
    lower, upper = whole_bounds(program.lower, program.upper, program.integer)
    return program._replace(lower=lower, upper=upper, integer=None)


def for_steps_from(program: Program, x: Float[np.ndarray, " L"]) -> Program:
    """A program without a budget, in terms of the step from x."""
    blocks, slope = [], program.cost + program.smoothing * x
    for block in program.blocks:
        directions, offsets = affine_margins(block, x)
        blocks.append(block._replace(b=directions, b0=offsets))
    if (quadratic := prepared_quadratic(program)) is not None:
        slope = slope + quadratic @ x
    return program._replace(
        cost=slope,
        lower=program.lower - x,
        upper=program.upper - x,
        b_ub=program.b_ub - program.A_ub @ x,
        b_eq=program.b_eq - program.A_eq @ x,
        blocks=tuple(blocks),
    )


def centred(block: Block, centre: Float[np.ndarray, " K"]) -> Block:
    """The same margins, in terms of ξ − centre. They then come about without cancellation."""
    if not centre.any():
        return block
    if block.A is not None:
        block = block._replace(a=sparse.added(block.a, sparse.contracted(block.b, block.A, centre)))
    return block._replace(samples=block.samples - centre, b0=block.b0 + block.b @ centre)


def probes_of(block: Block) -> Float[np.ndarray, "probes K"]:
    """The samples from which a block's centre and units are taken."""
    directions = block.b if block.A is None else None
    return typical_samples(block.samples, directions, float(block.epsilon), block.premium.min())


def centre_of(probes: Float[np.ndarray, "probes K"], premium: float) -> Float[np.ndarray, " K"]:
    """Each column's median where that is far from zero, and otherwise zero. `premium` is θ/ε."""
    probes = np.sort(probes, axis=0)
    median, spread = probes[len(probes) // 2], probes[-1] - probes[0] + premium
    # It is a float32, so that it reaches JAX unchanged in any mode.
    size = np.abs(median)
    far = (size > HEURISTICS.far_from_zero * spread) & (size < np.finfo(np.float32).max)
    return np.where(far, median, 0).astype(np.float32).astype(float)


def true_limits(program: Program, units: Units | None = None) -> dict[str, Array]:
    """Those of `lower`, `upper` and `b_ub` that need infinity where a number means no limit."""
    found = {}
    x, rows = (0, 0) if units is None else (units.x, units.rows[: len(program.b_ub)])
    for name, sign, unit in (("lower", -1, x), ("upper", 1, x), ("b_ub", 1, rows)):
        limits = sign * getattr(program, name)
        none = (limits >= TOLERANCES.no_limit) & (limits < np.inf)
        if none.any():
            none &= limits > TOLERANCES.no_limit_in_units * unit
            found[name] = sign * np.where(none, np.inf, limits)
    return found
