"""Problem files: TOML, with any array given in place or by a path."""

import dataclasses
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.calibration.radii import with_theta
from jaxcc.model import ChanceConstraint, Problem
from jaxcc.model.labels import column_labels, labels_of, matching_order, plain_name
from jaxcc.solving.recipe import Recipe
from jaxcc.text import printable

from . import toml_table
from .arrays import read_array, read_quadratic
from .cells import TRUTHS
from .column_names import named_by_columns
from .forms import CHANCE_KEYS, cause_of_width, form_of, width_of
from .source import OPTIONS, Source, as_option
from .stated import AUTO, Origin, ProblemFile

_VECTORS = ("cost", "lower", "upper", "b_ub", "b_eq", "b0", "integer", "support")
_ARRAYS = (*_VECTORS, "A_ub", "A_eq", "a", "b", "A", "quadratic", "supply", "samples")
_NUMBERS = ("epsilon", "theta", "norm", "target")
_PROBLEM_KEYS = (
    *("cost", "chance", "lower", "upper", "A_ub", "b_ub", "A_eq", "b_eq"),
    *("names", "quadratic", "integer"),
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
    validation = Validation(fixed=found.fixed)
    result = solve_calibrated(found.problem, Recipe("auto"), validation=validation)
    if result.held_out is None:
        raise ValueError(
            f"{path}: theta is left to calibration, which found no value. Pass one, as in "
            f"load(path, theta=0).\n{result}"
        )
    return with_theta(found.problem, result.held_out.theta)


def read_problem(path: str | os.PathLike) -> ProblemFile:
    return _Reader(Path(path)).read()


class _Reader:
    """Reads one problem file, and the data files that it names.

    `names` gathers the names seen so far, by which a later file's column of labels is recognised.
    """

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
        problem = named_by_columns(problem, [origin.labels for origin in self.origins])
        return ProblemFile(problem, np.array(fixed), self.origins, self.notes, self.paths)

    def _chance(self, table: dict, length: int | None, place: str) -> ChanceConstraint:
        """Builds the constraint of one [[chance]] table.

        `length` is that of x, if it is known. `place` is the prefix for error messages.
        """
        self._check_keys(table, CHANCE_KEYS, ("epsilon",), place)
        form = self._build(form_of, place, table)
        self._check_keys(table, CHANCE_KEYS, ("samples",), place)
        samples, columns = table.pop("samples"), table.pop("columns", None)
        if columns is not None:
            if not isinstance(samples, str | dict):
                raise self.source.error(f"{place}columns is given, but samples is not a path.")
            samples = _as_options(samples) | {"columns": columns}
        if str(table.get("norm")).lower() in ("inf", "infinity"):
            table["norm"] = np.inf
        # An array given in place says how many columns the files must have.
        known = width_of(form, table, length)
        widths = {"a": length, "supply": length}
        arguments = {
            key: self._value(key, own, widths.get(key, known)) for key, own in table.items()
        }
        source, has_form = None, form.samples != "samples"
        if isinstance(samples, str | dict):
            cause = cause_of_width(form, arguments, length)
            source = self._existing("samples", samples)
            source = dataclasses.replace(source, wary=has_form, cause_of_width=cause)
            samples = self._read("samples", source, width_of(form, arguments, length))
        else:
            samples = self._value("samples", samples)
        chance = self._build(form.build, place, samples, **arguments)
        labels = column_labels(samples)
        order = matching_order("demand", labels, chance.names) if form.samples == "demand" else None
        self.origins.append(Origin(source, labels, order))
        if has_form and length not in (None, found := chance.a.shape[1]):
            raise self.source.error(
                f"{place}its {chance.samples.shape[1]} columns of samples make {found} decisions, "
                f"but cost has {length} entries. Give cost, names and the bounds one for each."
            )
        return chance

    def _build(self, build: Callable[..., Any], place: str, *first: Any, **arguments: Any) -> Any:
        """Calls `build`, and prefixes any `ValueError` with the file's name and `place`."""
        try:
            return build(*first, **arguments)
        except ValueError as error:
            raise self.source.error(f"{place}{error}") from error

    def _value(self, key: str, value: Any, width: int | None = None) -> Any:
        """The value of a key: as it stands in the TOML, or read from the file that it names."""
        if key in ("integer", "strict") and isinstance(value, bool):
            return value
        if key == "strict":
            raise self.source.error(f"strict is {value!r}; expected true or false, without quotes.")
        if key == "support":
            if not isinstance(value, list):
                raise self.source.error(f"support is {value!r}; expected a pair, such as [0, inf].")
            return [self._side_of_support(side, width) for side in value]
        if isinstance(value, bool):
            found = str(value).lower()
            raise self.source.error(f"{key} is {found}; expected a number or an array.")
        if key not in _ARRAYS or not isinstance(value, str | dict):
            self._check_no_text(key, value)
            return value
        return self._read(key, self._existing(key, value), width)

    def _side_of_support(self, value: Any, width: int | None) -> Any:
        """One side of `support`. Unlike a whole array, it may be in a file beside one in place."""
        if isinstance(value, str | dict):
            return self._read("support", self._existing("support", value), width)
        self._check_no_text("support", value)
        return value

    def _existing(self, key: str, value: str | dict) -> Source:
        """The `Source` for a key's path. It raises if there is no such file."""
        source = self._source(key, _as_options(value))
        if os.path.exists(source.path):
            return source
        # The text may be no path at all, but a number or a truth value in quotes.
        is_truth = key == "integer" and str(value).lower() in TRUTHS
        if isinstance(value, str) and (toml_table.as_meant(value) or is_truth):
            self._check_no_text(key, value)
        advice = "" if str(source.path).isprintable() else " Write / in place of each backslash."
        cause = f"no such file. {self.source.path.name} gives it as {key}.{advice}"
        raise ValueError(f"{printable(str(source.path))}: {cause}")

    def _read(self, key: str, source: Source, width: int | None) -> Any:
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
            raise self.source.error(toml_table.misplaced_text(key, text, alone=text is value))

    def _learn(self, names: Any) -> None:
        """Remembers names, which help to recognise the column of labels in later files."""
        if isinstance(names, list | tuple):
            self.names.update(plain_name(str(name)) for name in names)

    def _source(self, key: str, options: dict) -> Source:
        """Checks the options of a table such as {path = "…", sheet = "…"}, and makes a `Source`."""
        self._check_keys(options := dict(options), tuple(OPTIONS), ("path",), f"{key}: ")
        options = {
            name: self._build(as_option, f"{key}: ", name, own) for name, own in options.items()
        }
        path = self.source.path.parent / options.pop("path").replace("\\", "/")
        return Source(path, names=frozenset(self.names), truths=key == "integer", **options)

    def _check_keys(
        self, table: dict, valid: tuple[str, ...], needed: tuple[str, ...], place: str
    ) -> None:
        for key in table:
            if key in valid:
                continue
            if valid is CHANCE_KEYS and key in _PROBLEM_KEYS:
                advice = "It belongs at the top, above the first [[chance]]."
            elif valid is _PROBLEM_KEYS and key in CHANCE_KEYS:
                advice = "It belongs in a [[chance]] table."
            elif valid is CHANCE_KEYS and key in OPTIONS:
                advice = f'It goes with the path, as in samples = {{path = "…", {key} = …}}.'
            else:
                advice = toml_table.suggestion(key, valid)
            raise self.source.error(f"{place}unknown key {key!r}. {advice}")
        for key in needed:
            if key not in table:
                raise self.source.error(f"{place}the key {key!r} is missing.")


def _as_options(given: str | dict) -> dict:
    return {"path": given} if isinstance(given, str) else given
