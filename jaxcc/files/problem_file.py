"""Problem files: TOML, with any array given in place or by a path."""

import difflib
import logging
import os
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcc.model.labels import labels_of, plain_name
from jaxcc.model.problem import ChanceConstraint, Problem

from .arrays import read_array, read_quadratic
from .source import Source

MAX_PROBLEM_BYTES = 2**26

_VECTORS = ("cost", "lower", "upper", "b_ub", "b_eq", "b0", "integer")
_MATRICES = ("A_ub", "A_eq", "a", "b", "A", "quadratic")
_PROBLEM_KEYS: tuple[str, ...] = (
    "cost",
    "chance",
    "lower",
    "upper",
    "A_ub",
    "b_ub",
    "A_eq",
    "b_eq",
    "names",
)
_PROBLEM_KEYS += ("quadratic", "integer")
_CHANCE_KEYS = ("samples", "columns", "a", "b", "b0", "A", "epsilon", "theta", "norm", "names")
_SOURCE_TYPES = dict(path=str, columns=list, header=bool, decimal=str, sheet=str, key=str)
_EXPECTED = {"columns": "a list of names", "header": "true or false", "decimal": '"." or ","'}
_SYNONYMS = dict(c="cost", lb="lower", ub="upper", radius="theta", data="samples", p="norm")
_SYNONYMS |= dict(Q="quadratic", P="quadratic", integrality="integer")


class ProblemFile(NamedTuple):
    """A problem, a line about each array that came from a file, and every file that was read."""

    problem: Problem
    notes: list[str]
    paths: list[Path]


def load(path: str | os.PathLike) -> Problem:
    """Reads a problem file. The columns that were used go to the logger "jaxcc", as INFO."""
    found = read_problem(path)
    for note in found.notes:
        logging.getLogger("jaxcc").info("%s", note)
    return found.problem


def read_problem(path: str | os.PathLike) -> ProblemFile:
    return _Reader(Path(path)).read()


class _Reader:
    def __init__(self, path: Path):
        self.source = Source(path)
        self.notes: list[str] = []
        self.paths = [path]
        self.names: set[str] = set()

    def read(self) -> ProblemFile:
        text = self.source.text(MAX_PROBLEM_BYTES)
        try:
            table = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise self.source.error(f"cannot be read as a TOML problem file: {error}") from error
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
        constraints = [
            self._chance(block, length, f"[[chance]] {number}: ")
            for number, block in enumerate(blocks, 1)
        ]
        problem = self._build(Problem, "", cost=cost, chance=constraints, **arguments)
        return ProblemFile(problem, self.notes, self.paths)

    def _chance(self, table: dict, length: int | None, place: str) -> ChanceConstraint:
        self._check_keys(table, _CHANCE_KEYS, ("samples", "epsilon", "theta"), place)
        samples, columns = table.pop("samples"), table.pop("columns", None)
        if columns is not None:
            if not isinstance(samples, str | dict):
                raise self.source.error(f"{place}columns is given, but samples is not a path.")
            samples = _as_options(samples) | {"columns": columns}
        if str(table.get("norm")).lower() in ("inf", "infinity"):
            table["norm"] = np.inf
        # An array given in place says how many columns the files must have.
        widths = [_last_axis(table.get(key)) for key in ("b", "A")]
        known = next(filter(None, widths), None)
        arguments = {
            key: self._value(key, value, length if key == "a" else known)
            for key, value in table.items()
        }
        width = next(filter(None, (_last_axis(arguments.get(key)) for key in ("b", "A"))), None)
        arguments["samples"] = self._value("samples", samples, width)
        return self._build(ChanceConstraint, place, **arguments)

    def _build(self, kind: type, place: str, **arguments: Any) -> Any:
        try:
            return kind(**arguments)
        except ValueError as error:
            raise self.source.error(f"{place}{error}") from error

    def _value(self, key: str, value: Any, width: int | None = None) -> Any:
        if key == "integer" and isinstance(value, bool):
            return value
        if isinstance(value, bool):
            raise self.source.error(
                f"{key} is {str(value).lower()}; expected a number or an array."
            )
        if key not in (*_VECTORS, *_MATRICES, "samples") or not isinstance(value, str | dict):
            return value
        source = self._source(key, _as_options(value))
        if key == "quadratic":
            loaded = read_quadratic(source, width)
        else:
            loaded = read_array(source, key, width, vector=key in _VECTORS)
        self.notes.append(loaded.note)
        self.paths.append(source.path)
        for axis in (-2, -1):
            self._learn(labels_of(loaded.values, axis))
        return loaded.values

    def _learn(self, names: Any) -> None:
        """Keeps names, by which the labels of the next files are found."""
        if isinstance(names, list | tuple):
            self.names.update(plain_name(str(name)) for name in names)

    def _source(self, key: str, options: dict) -> Source:
        self._check_keys(options, tuple(_SOURCE_TYPES), ("path",), f"{key}: ")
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
                advice = f"Did you mean {_nearest(key, valid)!r}?"
            raise self.source.error(f"{place}unknown key {key!r}. {advice}")
        for key in needed:
            if key not in table:
                raise self.source.error(f"{place}the key {key!r} is missing.")


def _as_options(given: str | dict) -> dict:
    return {"path": given} if isinstance(given, str) else given


def _nearest(key: str, valid: tuple[str, ...]) -> str:
    if _SYNONYMS.get(key) in valid:
        return _SYNONYMS[key]
    return max(
        valid, key=lambda other: difflib.SequenceMatcher(None, key.lower(), other.lower()).ratio()
    )


def _last_axis(value: Any) -> int | None:
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    if isinstance(value, list):
        return len(value)
    return value.shape[-1] if getattr(value, "ndim", 0) else None
