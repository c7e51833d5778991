"""The values of a literal program's parameters, in NumPy for a solve or in JAX for derivatives."""

from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcc import risk
from jaxcc.engine.formulation.program import VIOLATION, Block, Program
from jaxcc.model.problem import ChanceConstraint
from jaxcc.support import Array, sparse
from jaxcc.support.quadratic import square_root, symmetric

Parameters: TypeAlias = dict[str, Array]


class Scales(NamedTuple):
    """Typical sizes of x, the rows, the cost, and each block's weighted margins and samples."""

    x: Float[Array, " L"]
    rows: Float[Array, " U+E"]
    cost: Float[Array, ""]
    margins: Float[Array, " blocks"]
    samples: Float[Array, " blocks"]


class Plan(NamedTuple):
    """How a program is posed. The reverse pass poses it in the same way.

    Attributes:
        near: For the bounds, `b_ub` and the budget, the entries that get a row.
        relaxed: Whether the shortfall may be above zero.
        goal: The objective's weights: of the cost, and of each level.
        held: The engine's x, whose integers are kept.
    """

    scales: Scales
    near: dict[str, Bool[Array, " _"]]
    relaxed: Bool[Array, ""]
    goal: Float[Array, " 4"]
    held: Float[Array, " L"]


def literal_parameters(
    xp: ModuleType, program: Program, chances: tuple[ChanceConstraint, ...], plan: Plan
) -> Parameters:
    """The arrays of `program.Literal`, in units of their typical sizes."""
    scales = plan.scales
    ub, eq = xp.split(scales.rows, [len(program.b_ub)])
    cost = program.cost * scales.x / scales.cost
    limits = {
        "lower": -program.lower / scales.x,
        "upper": program.upper / scales.x,
        "b_ub": program.b_ub / ub,
    }
    found = {
        "cost": plan.goal[0] * cost,
        "goal": plan.goal[1:],
        "A_ub": program.A_ub * scales.x / ub[:, None],
        "A_eq": program.A_eq * scales.x / eq[:, None],
        "b_eq": program.b_eq / eq,
    }
    weight = plan.goal[0] / scales.cost
    if program.budget is not None:
        limits["budget"] = program.budget[None] / scales.cost
        found |= {"spending": cost[None], "leeway": scales.margins.max() / scales.cost}
        weight = plan.goal[1 + VIOLATION] / scales.margins.max()
    if program.quadratic is not None:
        share = plan.goal[0] if program.budget is None else 1.0
        found["root"] = _root(xp, program) * scales.x * xp.sqrt(share / scales.cost)
    if program.integer is not None:
        found["held"] = plan.held / scales.x
    found["curvature"] = scales.x * xp.sqrt(program.smoothing * weight)
    found |= {name: xp.where(plan.near[name], side, 0) for name, side in limits.items()}
    for index, block in enumerate(program.blocks):
        own = _block_parameters(xp, block, chances[index % len(chances)], scales, index)
        found |= {f"{name}{index}": value for name, value in own.items()}
    return found


def _root(xp: ModuleType, program: Program) -> Float[Array, "L L"]:
    """The quadratic cost's square root. JAX needs only its shape."""
    root = np.zeros((len(program.cost),) * 2)
    if xp is np:
        own = square_root(symmetric(program.quadratic))
        root[: own.shape[0]] = own.toarray()
    return root


def _block_parameters(
    xp: ModuleType, block: Block, chance: ChanceConstraint, scales: Scales, index: int
) -> Parameters:
    unit, spread, size = scales.margins[index], scales.samples[index], len(block.samples)
    w, b0 = block.w / unit, block.b0
    if block.kind == "quantile":
        b0 = b0 - xp.where(block.uncertain, _values_at_risk(xp, chance, block.counts / size), 0)
    # The derivative in w goes through a factor of 1 on y. In b0 − a·x it would cancel in float32.
    fixed = w if xp is np else jax.lax.stop_gradient(w)
    found = {
        "a": fixed[:, None] * block.a * scales.x,
        "b0": fixed * b0,
        "unweighting": fixed / w,
        "relief": scales.margins.max() / unit,
    }
    if block.kind == "quantile":
        return found
    slopes = xp.ones(size) if block.slopes is None else block.slopes
    sloped = slopes[:, None] * block.samples
    found |= {"slopes": slopes, "share": 1 / block.counts}
    if block.A is None:
        return found | {
            "values": w[:, None] * block.b @ sloped.T,
            "premium": block.premium * block.norm_term / unit,
        }
    A = sparse.along_rows(block.b, w * spread)[:, None] * block.A
    return found | {
        "A": A * scales.x,
        "b": w[:, None] * spread * block.b,
        "samples": sloped / spread,
        "premium": block.premium / spread,
    }


def _values_at_risk(
    xp: ModuleType, chance: ChanceConstraint, epsilons: Float[Array, " M"]
) -> Float[Array, " M"]:
    if xp is not np:
        return risk.worst_case_var(chance, epsilons)
    # With x64 on the result would be a JAX array, and a callback must not make one.
    with jax.enable_x64(False):
        return risk.worst_case_var(chance, epsilons)
