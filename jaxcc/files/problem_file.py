"""Problem files: TOML, with any array given in place or by a path."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcc.model.checks import as_names, check_name_count
from jaxcc.model.forms import return_meets_target, supply_covers_demand
from jaxcc.model.labels import column_labels, labels_of, plain_name
from jaxcc.model.modules import replaced
from jaxcc.model.problem import ChanceConstraint, Problem
from jaxcc.search.radii.automatic import solve_calibrated
from jaxcc.search.radii.folds import Plan
from jaxcc.search.radii.scale import with_theta
from jaxcc.search.recipe import Recipe

from . import toml_table
from .arrays import read_array, read_quadratic
from .source import Source
from .stated import AUTO, Origin, ProblemFile

_VECTORS = ("cost", "lower", "upper", "b_ub", "b_eq", "b0", "integer")
_ARRAYS = (*_VECTORS, "A_ub", "A_eq", "a", "b", "A", "quadratic", "supply", "samples")
_NUMBERS = ("epsilon", "theta", "norm", "target")
_PROBLEM_KEYS = (
    *("cost", "chance", "lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq"),
    *("names", "quadratic", "integer"),
)
_SOURCE_TYPES = dict(path=str, columns=list, header=bool, decimal=str, sheet=str, key=str)
_EXPECTED = {"columns": "a list of names", "header": "true or false", "decimal": '"." or ","'}


class _Form(NamedTuple):
    """A constructor, its own name for the samples, and its other arrays."""

    build: Callable[..., ChanceConstraint]
    samples: str
    keys: tuple[str, ...]


def _portfolio(returns: Any, names: Any = None, **arguments: Any) -> ChanceConstraint:
    chance, names = return_meets_target(returns, **arguments), as_names(names, "conditions")
    check_name_count(names, 1, "conditions")
    return replaced(chance, names=names or chance.names)


_FORMS = {
    None: _Form(ChanceConstraint, "samples", ("a", "b", "b0", "A")),
    "supply_covers_demand": _Form(supply_covers_demand, "demand", ("supply",)),
    "return_meets_target": _Form(_portfolio, "returns", ("target",)),
}
_EVERY_FORM = ("form", "samples", "columns", "epsilon", "theta", "norm", "names")
_CHANCE_KEYS = _EVERY_FORM + tuple(
    k for form in _FORMS.values() for k in (form.samples, *form.keys)
)


def load(path: str | os.PathLike, *, theta: float | str | None = None) -> Problem:
    """Reads a problem file. The columns that were used go to the logger "jaxcc", as INFO.

    Where the file leaves θ to calibration, this calibrates it for the default method, as
    `jaxcc solve` does. That takes some seconds, and raises a `ValueError` if no θ passes.

    Args:
        path: A TOML file.
        theta: A radius for every chance constraint, or "auto", in place of the file's own.
    """
    found = read_problem(path).at_theta(theta)
    for note in found.notes:
        logging.getLogger("jaxcc").info("%s", note)
    if found.fixed.all():
        return found.problem
    result = solve_calibrated(found.problem, Recipe("auto"), Plan(fixed=found.fixed))
    if result.held_out is None:
        raise ValueError(
            f"{path}: theta is left to calibration, which found no value. Pass one, as in "
            f"load(path, theta=0).\n{result}"
        )
    return with_theta(found.problem, result.held_out.theta)


def read_problem(path: str | os.PathLike) -> ProblemFile:
    return _Reader(Path(path)).read()


class _Reader:
    def __init__(self, path: Path):
        self.source = Source(path)
        self.notes: list[str] = []
        self.paths = [path]
        self.names: set[str] = set()
        self.origins: list[Origin] = []

    def read(self) -> ProblemFile:
        table = toml_table.parse(self.source)
        self._check_keys(table, _PROBLEM_KEYS, ("cost", "chance"), "")
        blocks = table.pop("chance")
        blocks = [blocks] if isinstance(blocks, dict) else blocks
        if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
            raise self.source.error(f"chance is {blocks!r}; expected [[chance]] tables.")
        for part in (table, *blocks):
            self._learn(part.get("names"))
        cost = self._value("cost", table.pop("cost"))
        is_vector = isinstance(cost, list | np.ndarray) and np.ndim(cost[:1]) == 1
        length = len(cost) if is_vector else None
        arguments = {key: self._value(key, value, length) for key, value in table.items()}
        fixed = [str(block.get("theta", AUTO)).lower() != AUTO for block in blocks]
        constraints = [
            self._chance(block | ({} if own else {"theta": 0}), length, f"[[chance]] {number}: ")
            for number, (block, own) in enumerate(zip(blocks, fixed, strict=True), 1)
        ]
        problem = self._build(Problem, "", cost, constraints, **arguments)
        return ProblemFile(problem, np.array(fixed), self.origins, self.notes, self.paths)

    def _chance(self, table: dict, length: int | None, place: str) -> ChanceConstraint:
        form = self._form(table, place)
        samples, columns = table.pop("samples"), table.pop("columns", None)
        if columns is not None:
            if not isinstance(samples, str | dict):
                raise self.source.error(f"{place}columns is given, but samples is not a path.")
            samples = _as_options(samples) | {"columns": columns}
        if str(table.get("norm")).lower() in ("inf", "infinity"):
            table["norm"] = np.inf
        # An array given in place says how many columns the files must have.
        known = _width(form, table, length)
        arguments = {
            key: self._value(key, value, length if key in ("a", "supply") else known)
            for key, value in table.items()
        }
        values = self._value("samples", samples, _width(form, arguments, length))
        in_file = isinstance(samples, str | dict)
        source = self._source("samples", _as_options(samples)) if in_file else None
        self.origins.append(Origin(source, column_labels(values)))
        chance = self._build(form.build, place, values, **arguments)
        if form.samples != "samples" and length not in (None, found := chance.a.shape[1]):
            raise self.source.error(
                f"{place}its {chance.samples.shape[1]} columns of samples make {found} decisions, "
                f"but cost has {length} entries. Give cost, names and the bounds one for each."
            )
        return chance

    def _form(self, table: dict, place: str) -> _Form:
        """Checks the keys against the form. It leaves the samples under that name."""
        self._check_keys(table, _CHANCE_KEYS, ("epsilon",), place)
        name = table.pop("form", None)
        if not isinstance(name, str | None) or name not in _FORMS:
            forms = " or ".join(f'"{each}"' for each in _FORMS if each)
            raise self.source.error(f"{place}form is {name!r}; expected {forms}.")
        form = _FORMS[name]
        if "samples" not in table and form.samples in table:
            table["samples"] = table.pop(form.samples)
        for key in table.keys() - {*_EVERY_FORM, *form.keys}:
            if key == form.samples:
                raise self.source.error(f"{place}{key} and samples are the same; give only one.")
            owner = next(n for n, other in _FORMS.items() if key in (other.samples, *other.keys))
            fault = f'needs form = "{owner}"' if owner else f'cannot stand beside form = "{name}"'
            raise self.source.error(f"{place}the key {key!r} {fault}.")
        self._check_keys(table, _CHANCE_KEYS, ("samples",), place)
        return form

    def _build(self, build: Callable[..., Any], place: str, *first: Any, **arguments: Any) -> Any:
        try:
            return build(*first, **arguments)
        except ValueError as error:
            raise self.source.error(f"{place}{error}") from error

    def _value(self, key: str, value: Any, width: int | None = None) -> Any:
        if key == "integer" and isinstance(value, bool):
            return value
        if isinstance(value, bool):
            raise self.source.error(
                f"{key} is {str(value).lower()}; expected a number or an array."
            )
        if key not in _ARRAYS or not isinstance(value, str | dict):
            self._check_no_text(key, value)
            return value
        source = self._source(key, _as_options(value))
        if not os.path.exists(source.path):
            if isinstance(value, str) and toml_table.as_meant(value):
                self._check_no_text(key, value)
            raise source.error(f"no such file. {self.source.path.name} gives it as {key}.")
        if key == "quadratic":
            loaded = read_quadratic(source, width)
        else:
            loaded = read_array(source, key, width, vector=key in _VECTORS)
        self.notes.append(loaded.note)
        self.paths.append(source.path)
        for axis in (-2, -1):
            self._learn(labels_of(loaded.values, axis))
        return loaded.values

    def _check_no_text(self, key: str, value: Any) -> None:
        if key in (*_ARRAYS, *_NUMBERS) and (text := toml_table.first_text(value)) is not None:
            meant, verb = toml_table.as_meant(text), "is" if text is value else "holds"
            advice = "expected a number" + f', or "{AUTO}"' * (key == "theta")
            if meant:
                advice = "write numbers without quotes" + " and with a decimal point" * (
                    "," in text and "," not in meant and "." in meant
                )
                advice += f", as in {f'{key} = ' * (text is value)}{meant}"
            raise self.source.error(f"{key} {verb} the text {text!r}; {advice}.")

    def _learn(self, names: Any) -> None:
        """Keeps names, by which the labels of the next files are found."""
        if isinstance(names, list | tuple):
            self.names.update(plain_name(str(name)) for name in names)

    def _source(self, key: str, options: dict) -> Source:
        self._check_keys(options := dict(options), tuple(_SOURCE_TYPES), ("path",), f"{key}: ")
        if isinstance(options.get("columns"), str):
            options["columns"] = [options["columns"]]
        for name, value in options.items():
            fits = isinstance(value, _SOURCE_TYPES[name])
            if fits and name == "columns":
                fits = bool(value) and all(isinstance(column, str) for column in value)
            if not fits or (name == "decimal" and value not in (".", ",")):
                expected = _EXPECTED.get(name, "text")
                raise self.source.error(f"{key}: {name} is {value!r}; expected {expected}.")
        if "columns" in options:
            options["columns"] = tuple(options["columns"])
        path = self.source.path.parent / options.pop("path").replace("\\", "/")
        return Source(path, names=frozenset(self.names), truths=key == "integer", **options)

    def _check_keys(
        self, table: dict, valid: tuple[str, ...], needed: tuple[str, ...], place: str
    ) -> None:
        for key in table:
            if key in valid:
                continue
            if valid is _CHANCE_KEYS and key in _PROBLEM_KEYS:
                advice = "It belongs at the top, above the first [[chance]]."
            elif valid is _PROBLEM_KEYS and key in _CHANCE_KEYS:
                advice = "It belongs in a [[chance]] table."
            else:
                advice = f"Did you mean {toml_table.nearest(key, valid)!r}?"
            raise self.source.error(f"{place}unknown key {key!r}. {advice}")
        for key in needed:
            if key not in table:
                raise self.source.error(f"{place}the key {key!r} is missing.")


def _as_options(given: str | dict) -> dict:
    return {"path": given} if isinstance(given, str) else given


def _width(form: _Form, arguments: dict, length: int | None) -> int | None:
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
