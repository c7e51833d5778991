"""Shadow prices: the derivatives of a decision's cost in the problem's limits, ε and θ.

They belong to the program that gave the decision, so its integers, its weights and the samples that
it gives up are held fixed.
"""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.certificate import problem_of
from jaxcc.engine import Engine, Meter
from jaxcc.layers.own import runs_on_engine, source_of
from jaxcc.methods.slopes import SlopeSearch
from jaxcc.model import ChanceConstraint, Problem, replaced, thinned, without_zero_A
from jaxcc.model.forced_ties import without_forced_ties
from jaxcc.numerics import X, cost_at
from jaxcc.program import Block, with_integers_held
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision
from jaxcc.settings import COARSE, OPTIMAL, ROUNDING_ONLY

Prices = dict[str, Any]
OF_LIMITS, OF_CHANCES = ("lower", "upper", "b_ub", "b_eq"), ("b0", "epsilon", "theta")
_STEP = 1e-5
"""The relative step of the differences in ε and θ."""


def is_quick_to_price(layer: Any) -> bool:
    """Whether the prices come from the engine's multipliers, and so need no compiling."""
    if layer is None:
        return True
    one_cost = runs_on_engine(layer) and not layer.approximation_name.startswith("also_x")
    return one_cost and not layer.smoothing


def shadow_prices(
    decision: Decision, layer: Any, seconds: float = math.inf, of_risks: bool = True
) -> Prices:
    """The prices of a decision, which `layer` gave, if any did.

    One that is not found within `seconds` is NaN. So may be those of ε and θ without `of_risks`,
    which saves two solves for each constraint.
    """
    problem, meter = problem_of(decision.certificate), Meter(time.monotonic() + seconds)
    if not is_quick_to_price(layer):
        held = with_integers_held(problem, decision.x)
        found = meter.in_time(lambda: _by_differentiating(held, layer))
    elif decision.origin:
        found = _from_multipliers(decision.origin, meter, of_risks)
    else:
        source = layer and source_of(layer, problem, on_device=False)
        found = _from_multipliers(decision._replace(source=source), meter, of_risks)
    found = found or _in_shape(problem, np.nan)
    for name in ("lower", "upper"):
        whole = False if problem.integer is None else problem.integer
        found[name] = np.where(whole, 0, found[name][: len(problem.cost)])
    # Adding 0.0 turns −0.0 into 0.0.
    return jax.tree.map(lambda own: own + 0.0 if np.ndim(own) else float(own) + 0.0, found)


def _in_shape(problem: Problem, fill: float | None = None) -> Prices:
    """The problem's numbers that have prices, or `fill` in place of each."""
    found = {name: getattr(problem, name) for name in OF_LIMITS}
    found |= {name: [getattr(chance, name) for chance in problem.chance] for name in OF_CHANCES}
    return found if fill is None else jax.tree.map(lambda own: np.full(own.shape, fill), found)


def _from_multipliers(decision: Decision, meter: Meter, of_risks: bool) -> Prices | None:
    """Solves the decision's program again for its multipliers. None if that fails."""
    problem = thinned(problem_of(decision.certificate))
    problem, engine = with_integers_held(without_forced_ties(problem), decision.x), Engine(meter)
    source = decision.source
    if not isinstance(source, Approximation):
        source = SlopeSearch(without_zero_A(problem), Meter()).approximation_at(decision.x)
    stated = source.program(np, problem)
    first = engine.solve(stated, guess=decision.x, polish=True, with_bound=True)
    if not first.ok:
        return None

    def slope(index: int, name: str) -> float:
        """A difference to the right, since the cost has a kink in ε wherever εN is whole."""
        constraints, chance = list(problem.chance), problem.chance[index]
        if not first.prices[index].any():
            return 0.0
        if (known := _at_zero_theta(name, chance, stated.blocks[index], first.x)) is not None:
            return known
        if not of_risks or meter.out_of_time:
            return np.nan
        step = _STEP * _scale(chance, name)
        raised = np.array(float(getattr(chance, name)) + step)
        constraints[index] = replaced(chance, **{name: raised})
        program = source.program(np, replaced(problem, chance=tuple(constraints)))
        # An engine keeps its form from one solve to the next, and at θ = 0 that has no norms.
        moved = (engine if chance.theta else Engine(meter)).solve(program, polish=True)
        if not moved.ok:
            return np.inf if moved.bound == np.inf else np.nan
        change = float(cost_at(problem, moved.x) - cost_at(problem, first.x))
        # The small step would turn a rounding error of the cost into a price.
        rounding = ROUNDING_ONLY * np.abs(problem.cost) @ np.abs(first.x)
        return change / step if abs(change) > rounding else 0.0

    reduced, of_ub, of_eq = first.limit_prices
    sizes = np.abs(first.x) + engine.units(stated).x
    slack = problem.b_ub - problem.A_ub @ first.x
    return {
        "lower": np.maximum(reduced, 0) * (first.x - problem.lower <= OPTIMAL * sizes),
        "upper": np.minimum(reduced, 0) * (problem.upper - first.x <= OPTIMAL * sizes),
        "b_ub": -of_ub * (slack <= OPTIMAL * (abs(problem.A_ub) @ sizes)),
        "b_eq": -of_eq,
        "b0": [-own for own in first.prices],
        **{name: [slope(j, name) for j in range(len(problem.chance))] for name in OF_CHANCES[1:]},
    }


def _at_zero_theta(name: str, chance: ChanceConstraint, block: Block, x: X) -> float | None:
    """The price of ε or of θ, where θ = 0 and the samples given up settle it without a solve.

    With ⌊εN⌋ samples given up, the constraint asks only that the others hold, whatever ε is. With
    all of εN given up, any θ > 0 moves further mass to where a condition fails.
    """
    if chance.theta or block.slopes is None:
        return None
    spare = block.counts[0] - np.sum(block.slopes == 0)
    if name == "epsilon":
        return 0.0 if spare < 1 else None
    can_fail = chance.support is None and block.conditions.norms(np, x).any()
    return np.inf if spare <= 0 and can_fail else None


def _scale(chance: ChanceConstraint, name: str) -> float:
    """The size of ε or of θ. A tiny θ gets one from the spread of the samples."""
    if name == "epsilon":
        return float(min(chance.epsilon, 1 - chance.epsilon))
    spread = np.median(np.abs(chance.samples - np.median(chance.samples, 0)), 0).max()
    return max(float(chance.theta), COARSE * float(chance.epsilon) * (spread or 1.0))


def _by_differentiating(problem: Problem, layer: Any) -> Prices | None:
    """The derivatives of a layer's own cost. None if it has none, or needs a budget."""

    def cost(given: Prices) -> Float[jax.Array, ""]:
        constraints = tuple(
            replaced(chance, **{name: given[name][j] for name in OF_CHANCES})
            for j, chance in enumerate(problem.chance)
        )
        limits = {name: given[name] for name in OF_LIMITS}
        return cost_at(problem, layer(replaced(problem, chance=constraints, **limits)).x, jnp)

    try:
        with jax.enable_x64():
            given = jax.tree.map(lambda own: np.array(own, float), _in_shape(problem))
            return jax.device_get(jax.jit(jax.grad(cost))(given))
    except (TypeError, ValueError, RuntimeError):
        return None
