"""A layer's program with all of its rows, in CVXPY, with every array as a parameter."""

import math
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jaxcc.engine.formulation.program import LEVELS, SHORTFALL, TIE_BREAK
from jaxcc.support import TOLERANCES


class BlockForm(NamedTuple):
    kind: str
    order: float
    threshold: str
    level_kind: int
    uncertain: tuple[bool, ...]


class Form(NamedTuple):
    """All that shapes the program, and so the key under which it is kept.

    Attributes:
        limits: For the bounds, `b_ub`, the budget and the integers, the entries that get a row.
        relaxed: Whether the shortfall may be above zero.
    """

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    limits: tuple[tuple[str, tuple[int, ...]], ...]
    blocks: tuple[BlockForm, ...]
    smoothed: bool
    relaxed: bool


def norm_rows(vector: cp.Expression, order: Any, bound: cp.Expression) -> list:
    """‖vector‖ ≤ bound, in second-order cones, which every conic solver has."""
    if order in (1, 2, math.inf):
        return [cp.norm(vector, order) <= bound]
    # The norm falls as its order grows, so rounding the order down errs on the safe side.
    inverse: Any = Fraction(1 / order).limit_denominator(1024)
    if abs(inverse - 1 / order) > 1e-12:
        inverse = Fraction(math.ceil(2**20 / order), 2**20)
    with warnings.catch_warnings(action="ignore"):
        return [cp.pnorm(vector, 1 / inverse, max_denom=2**20) <= bound]


class Literal:
    def __init__(self, form: Form):
        self.parameters = {
            name: cp.Parameter(shape) for name, shape in form.shapes if 0 not in shape
        }
        p, limits = self.parameters, {name: list(places) for name, places in form.limits}
        self.x, self.levels = x, levels = cp.Variable(p["cost"].size), cp.Variable(LEVELS)
        self.shortfall = levels[SHORTFALL] if form.relaxed else 0
        rows = [levels[SHORTFALL] >= 0] if form.relaxed else []
        sides = {"lower": -x, "upper": x}
        if "A_ub" in p:
            sides["b_ub"] = p["A_ub"] @ x
        squares = cp.sum_squares(p["root"] @ x) / 2 if "root" in p else 0
        if "budget" in p:
            sides["budget"] = p["spending"] @ x + squares - p["leeway"] * self.shortfall
        rows += [sides[name][near] <= p[name][near] for name in sides if (near := limits[name])]
        if limits.get("held"):
            rows.append(x[limits["held"]] == p["held"][limits["held"]])
        if "A_eq" in p:
            rows.append(p["A_eq"] @ x == p["b_eq"])
        for index, block in enumerate(form.blocks):
            rows += self._block_rows(block, lambda name, index=index: p.get(f"{name}{index}"))
        used = {block.level_kind for block in form.blocks if any(block.uncertain)} - {SHORTFALL}
        rows += [levels[k] == 0 for k in range(LEVELS) if k not in used and (k or not form.relaxed)]
        if TIE_BREAK in used:
            rows.append(levels[TIE_BREAK] >= -TOLERANCES.tie_break_floor)
        objective = p["cost"] @ x + p["goal"] @ levels + (0 if "budget" in p else squares)
        if form.smoothed:
            objective += cp.sum_squares(cp.multiply(p["curvature"], x)) / 2
        self.problem = cp.Problem(cp.Minimize(objective), rows)
        present = {id(parameter) for parameter in self.problem.parameters()}
        self.parameters = {name: each for name, each in p.items() if id(each) in present}

    def _block_rows(self, block: BlockForm, p: Any) -> list:
        count, live = len(block.uncertain), np.flatnonzero(block.uncertain)
        y = cp.Variable(count)
        rows = [cp.multiply(p("unweighting"), y) == p("b0") - p("a") @ self.x]
        floored = np.flatnonzero(~np.array(block.uncertain) | (block.kind == "quantile"))
        if len(floored) and block.level_kind != TIE_BREAK:
            rows.append((y + p("relief") * self.shortfall)[floored] >= 0)
        if block.kind == "quantile" or not len(live):
            return rows
        level = self.shortfall if block.level_kind == SHORTFALL else self.levels[block.level_kind]
        for group, members in enumerate([live] if block.kind == "joint" else live[:, None]):
            group = group if block.kind == "joint" else members[0]
            t, s = cp.Variable(), cp.Variable(p("slopes").size, nonneg=True)
            premium = p("premium")[group]
            if p("A") is not None:
                beta = cp.Variable()
                premium = premium * beta
            for m in members:
                if p("A") is None:
                    varying = p("values")[m]
                else:
                    width = p("b").shape[1]
                    g = cp.Variable(width)
                    rows.append(g == p("b")[m] - p("A")[m * width : (m + 1) * width] @ self.x)
                    rows += norm_rows(g, block.order, beta)
                    varying = p("samples") @ g
                rows.append(s >= t - p("slopes") * y[m] - varying)
            rows.append(p("share")[group] * cp.sum(s) - t + premium <= p("relief") * level)
            rows += {"free": [], "zero": [t == 0], "nonnegative": [t >= 0]}[block.threshold]
        return rows
