"""A problem's limits on x, one by one: which it has, how to drop some, and what each is called."""

import numpy as np
from jaxtyping import Bool

from jaxcc.numerics import dense, scaled_rows
from jaxcc.text import number

from .chance import ChanceConstraint
from .modules import replaced
from .problem import Problem

LIMITS = ("lower", "upper", "b_ub", "b_eq", "integer")
"""The fields of a problem that have one entry for each limit on x."""
_MOST_TERMS = 8
"""The most terms of a row that are written out."""


def decision_name(problem: Problem, index: int) -> str:
    return problem.names[index] if problem.names else f"x[{index}]"


def condition_name(chance: ChanceConstraint, index: int) -> str:
    return chance.names[index] if chance.names else f"condition {index}"


def limits_in_force(problem: Problem) -> list[Bool[np.ndarray, " n"]]:
    """For each field in `LIMITS`, which of its entries limit x. An infinite bound does not."""
    whole = np.zeros(len(problem.cost), bool) if problem.integer is None else problem.integer
    return [*(np.isfinite(getattr(problem, field)) for field in LIMITS[:-1]), whole]


def with_limits(problem: Problem, kept: list[Bool[np.ndarray, " n"]]) -> Problem:
    """The problem with only the `kept` limits. The others always hold, so the shapes stay."""
    lower, upper, below, equal, whole = kept
    return replaced(
        problem,
        lower=np.where(lower, problem.lower, -np.inf),
        upper=np.where(upper, problem.upper, np.inf),
        b_ub=np.where(below, problem.b_ub, np.inf),
        A_eq=scaled_rows(problem.A_eq, equal),
        b_eq=problem.b_eq * equal,
        integer=whole.copy() if whole.any() else None,
    )


def limit_in_words(problem: Problem, field: str, index: int) -> str:
    """Describes the bound, row or integrality that is entry `index` of a `field` in `LIMITS`."""
    if field == "integer":
        return f"{decision_name(problem, index)} is whole"
    side = number(getattr(problem, field)[index])
    if field in ("lower", "upper"):
        sign = ">=" if field == "lower" else "<="
        return f"the {field} bound {decision_name(problem, index)} {sign} {side}"
    name, sign = ("A_ub", "<=") if field == "b_ub" else ("A_eq", "=")
    row = dense(getattr(problem, name)[index : index + 1])[0]
    used = np.flatnonzero(row)
    terms = [_term(row[k], decision_name(problem, k)) for k in used[:_MOST_TERMS]]
    total = " ".join(terms + ["+ …"] * (len(used) > _MOST_TERMS)).removeprefix("+ ") or "0"
    return f"row {index + 1} of {name} ({total} {sign} {side})"


def _term(factor: float, name: str) -> str:
    size = "" if abs(factor) == 1 else f"{number(abs(factor))} "
    return f"{'-' if factor < 0 else '+'} {size}{name}"
