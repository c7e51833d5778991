"""What the parts of a problem are called, for people."""

import numpy as np

from jaxcc.numerics import dense
from jaxcc.text import number

from .chance import ChanceConstraint
from .problem import Problem

LIMITS = ("lower", "upper", "b_ub", "b_eq", "integer")
"""The fields of a problem that have one entry for each limit on x."""
_MOST_TERMS = 8
"""The most terms of a row that are written out."""


def decision_name(problem: Problem, index: int) -> str:
    return problem.names[index] if problem.names else f"x[{index}]"


def condition_name(chance: ChanceConstraint, index: int) -> str:
    return chance.names[index] if chance.names else f"condition {index}"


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
