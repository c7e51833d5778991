"""Names each shadow price, and says the largest in plain words."""

from typing import NamedTuple

import numpy as np

from jaxcc.model import Problem, condition_name, decision_name
from jaxcc.model.limits import limit_in_words
from jaxcc.settings import OPTIMAL
from jaxcc.text import number, printable

from .prices import OF_CHANCES, Prices

_MOST_LINES = 8
_POINT = 0.01


class Line(NamedTuple):
    """One price: the field of the problem that it is for, what that limits, and its value."""

    field: str
    subject: str
    price: float


def lines_of(problem: Problem, prices: Prices) -> list[Line]:
    """A line for every price that is not zero."""
    lines = list[Line]()
    for field in ("lower", "upper", "b_ub", "b_eq"):
        places = np.flatnonzero(prices[field])
        if field in ("lower", "upper"):
            # A variable that its bounds fix, such as an objective's constant, has no limit to move.
            places = places[problem.lower[places] < problem.upper[places]]
            subjects = [
                f"the {field} limit on {decision_name(problem, k)}" for k in places.tolist()
            ]
        else:
            subjects = [
                f"the limit in {limit_in_words(problem, field, k)}" for k in places.tolist()
            ]
        lines += map(Line, [field] * len(places), subjects, prices[field][places].tolist())
    for j, chance in enumerate(problem.chance):
        where = f" in constraint {j + 1}" * (len(problem.chance) > 1)
        for m in np.flatnonzero(of_b0 := prices["b0"][j]).tolist():
            lines.append(
                Line("b0", f"slack on {condition_name(chance, m)}{where}", float(of_b0[m]))
            )
        lines += [Line(name, name + where, prices[name][j]) for name in OF_CHANCES[1:]]
    return [line for line in lines if line.price]


def describe_prices(problem: Problem, prices: Prices, maximize: bool) -> str:
    """The largest prices of the limits and of the conditions, and those of ε."""
    lines = [line for line in lines_of(problem, prices) if np.isfinite(line.price)]
    limits = sorted((own for own in lines if own.field not in OF_CHANCES), key=_size)
    conditions = sorted((own for own in lines if own.field == "b0"), key=_size)
    risks = sorted((own for own in lines if own.field == "epsilon"), key=_size)
    least = OPTIMAL * max((abs(own.price) for own in limits + conditions), default=0)
    shown = [own for own in limits + conditions if abs(own.price) > least][:_MOST_LINES]
    better, worse = ("gains", "loses") if maximize else ("saves", "costs")
    sentences = []
    for field, subject, price in shown + risks[: _MOST_LINES // 2]:
        amount, step = ("a point more", _POINT) if field == "epsilon" else ("one more unit", 1)
        verb = better if price < 0 else worse
        sentences.append(
            f"  {amount} of {printable(subject)} {verb} {number(abs(price) * step, 3)}"
        )
    heading = "Shadow prices, at the rates that hold for small changes:"
    parts = [heading, *sentences] if sentences else []
    if np.isnan(prices["epsilon"]).any():
        parts.append("Some shadow prices were not found. A longer time limit may help.")
    return "\n".join(parts)


def _size(line: Line) -> float:
    return -abs(line.price)
