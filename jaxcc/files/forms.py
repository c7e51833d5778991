"""The forms of a [[chance]] table, and the keys of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcc.model import ChanceConstraint, as_names, check_name_count, replaced
from jaxcc.model.forms import return_meets_target, supply_covers_demand


class ChanceForm(NamedTuple):
    """One way to state a chance constraint in a problem file.

    `build` makes the constraint, `samples` is the form's name for its samples, such as "demand",
    and `keys` has the names of its other arguments.
    """

    build: Callable[..., ChanceConstraint]
    samples: str
    keys: tuple[str, ...]


def _portfolio(returns: Any, names: Any = None, **arguments: Any) -> ChanceConstraint:
    chance, names = return_meets_target(returns, **arguments), as_names(names, "conditions")
    check_name_count(names, 1, "conditions")
    return replaced(chance, names=names or chance.names)


_FORMS = {
    None: ChanceForm(ChanceConstraint, "samples", ("a", "b", "b0", "A")),
    "supply_covers_demand": ChanceForm(supply_covers_demand, "demand", ("supply",)),
    "return_meets_target": ChanceForm(_portfolio, "returns", ("target",)),
}
_EVERY_FORM = (
    *("form", "samples", "columns", "epsilon", "theta"),
    *("norm", "names", "strict", "support"),
)
CHANCE_KEYS = _EVERY_FORM + tuple(k for form in _FORMS.values() for k in (form.samples, *form.keys))


def form_of(table: dict) -> ChanceForm:
    """The form of a [[chance]] table, whose keys it checks against that form.

    It changes `table`: it removes "form", and renames the form's key for the samples to "samples".
    """
    name, forms = table.pop("form", None), " or ".join(f'"{each}"' for each in _FORMS if each)
    if not isinstance(name, str | None) or name not in _FORMS:
        raise ValueError(f"form is {name!r}; expected {forms}.")
    form = _FORMS[name]
    if "samples" not in table and form.samples in table:
        table["samples"] = table.pop(form.samples)
    for key in sorted(table.keys() - {*_EVERY_FORM, *form.keys}):
        if key == form.samples:
            raise ValueError(f"{key} and samples are the same; give only one.")
        owner = next(n for n, other in _FORMS.items() if key in (other.samples, *other.keys))
        fault = f'needs form = "{owner}"' if owner else f'cannot stand beside form = "{name}"'
        raise ValueError(f"the key {key!r} {fault}.")
    if name is None and not table.keys() & set(form.keys):
        raise ValueError(f"it has no conditions; expected form = {forms}, or else a, b, b0 or A.")
    return form


def cause_of_width(form: ChanceForm, arguments: dict, length: int | None) -> str:
    """A clause for an error message, if the cost's `length` sets the samples' width, or else ""."""
    if form.samples == "samples" or "supply" in arguments:
        return ""
    cause = f", since cost has {length} {'entry' if length == 1 else 'entries'}"
    if form.samples == "returns" and "target" not in arguments:
        cause += ", of which the last is for the target unless you give `target`"
    return cause


def width_of(form: ChanceForm, arguments: dict, length: int | None) -> int | None:
    """How many columns the samples must have, if the other arguments tell."""
    if form.samples == "returns":
        return length and length - ("target" not in arguments)
    if form.samples == "samples":
        return next(filter(None, (_last_axis(arguments.get(key)) for key in ("b", "A"))), None)
    if (supply := arguments.get("supply")) is None:
        return length
    if isinstance(supply, list):
        return len(supply) if supply and isinstance(supply[0], list) else 1
    return supply.shape[0] if getattr(supply, "ndim", 0) == 2 else None


def _last_axis(value: Any) -> int | None:
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    if isinstance(value, list):
        return len(value)
    return value.shape[-1] if getattr(value, "ndim", 0) else None
