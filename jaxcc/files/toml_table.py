"""Parses a problem file's TOML, with advice on the mistakes that people commonly make in it."""

import difflib
import re
import tomllib
from typing import Any

from . import cells
from .source import Source

MAX_PROBLEM_BYTES = 2**26

_SYNONYMS = dict(c="cost", lb="lower", ub="upper", radius="theta", data="samples", p="norm")
_SYNONYMS |= dict(Q="quadratic", P="quadratic", integrality="integer")
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".gz", ".parquet", ".pq", ".npy", ".npz"}
_DATA_SUFFIXES |= {".xlsx", ".xlsm", ".xls", ".ods"}
_SHOWN = 80
_SLIPS = {
    r"=\s*[-+]?[1-9]\d*,\d{3}\b": "Numbers take no commas: write 1000, or else 1.000.",
    r"[=\[,]\s*[-+]?(True|False|TRUE|FALSE|Inf|INF)\b": "Write true, false and inf in lower case.",
    r"=\s*[-+]?\d+,\d": "Numbers take a decimal point, as in 0.05.",
    r"=.*\d\s*%": "Write a share as a number, as in 0.1 for 10%.",
    r"[=\[,]\s*[-+]?\.\d": "Numbers need a digit before the point, as in 0.05.",
    r'=\s*"[^"]*\\': "In a path, write / in place of each backslash.",
    r"=\s*[“”„]": 'Text takes straight quotes, as in "auto".',
    r"=[\s\[]*[A-Za-z]": 'Text takes quotes, as in "auto".',
}
"""For each pattern of a line that is not valid TOML, the advice to give. The first match counts."""


def parse(source: Source) -> dict[str, Any]:
    source.check_is_file()
    try:
        return _parse(source)
    except ValueError as error:
        if source.path.suffix.lower() not in _DATA_SUFFIXES:
            raise
        raise source.error(
            "looks like a data file, and a problem file was expected. "
            f"`jaxcc init {source.path}` writes one for it."
        ) from error


def _parse(source: Source) -> dict[str, Any]:
    text = source.text(MAX_PROBLEM_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause = f"cannot be read as a TOML problem file: {error}.{_slip(text, str(error))}"
        raise source.error(cause) from error


def _slip(text: str, message: str) -> str:
    """Quotes the line that the parser's `message` points at, with any advice from `_SLIPS`."""
    if not (place := re.search(r"at line (\d+)|at end of document", message)):
        return ""
    line = text.split("\n")[int(place[1]) - 1] if place[1] else text.rstrip().rpartition("\n")[2]
    advice = next((f" {words}" for slip, words in _SLIPS.items() if re.search(slip, line)), "")
    return f" That line is {line.strip()[:_SHOWN]!r}.{advice}"


def suggestion(key: str, valid: tuple[str, ...]) -> str:
    """What to say of a key that is not one of the `valid` ones."""
    by_spelling = {other.lower(): other for other in reversed(valid)}
    near = [by_spelling[found] for found in difflib.get_close_matches(key.lower(), by_spelling, 1)]
    near = [_SYNONYMS[key]] if _SYNONYMS.get(key) in valid else near
    keys = ", ".join(dict.fromkeys(valid))
    return f"Did you mean {near[0]!r}?" if near else f"The keys are {keys}."


def misplaced_text(key: str, text: str, alone: bool) -> str:
    """The error message for text where a number belongs. `alone` is False if it is in a list."""
    if key == "integer":
        advice = "expected true or false without quotes, for all of x or for each entry"
    elif meant := as_meant(text):
        point = " and with a decimal point" if "," in text and "." in meant else ""
        advice = f"write numbers without quotes{point}, as in {f'{key} = ' if alone else ''}{meant}"
    else:
        advice = 'expected a number, or "auto"' if key == "theta" else "expected a number"
    return f"{key} {'is' if alone else 'holds'} the text {text!r}; {advice}."


def first_text(value: Any) -> str | None:
    """`value` if it is text, or else the first text in its lists."""
    if isinstance(value, list):
        texts = (first_text(entry) for entry in value if isinstance(entry, str | list))
        return next((text for text in texts if text is not None), None)
    return value if isinstance(value, str) else None


def as_meant(text: str) -> str | None:
    """The number or list of numbers in `text`, as TOML writes it, or None if it is neither."""
    cell = cells.clean(text)
    # Both decimal marks are tried. 0,05 and 1,000.5 each parse under only one, and the point wins
    # where both fit.
    for mark in ".,":
        if (value := cells.to_number(cell, mark)) is not None:
            return f"{value:.15g}"
    entries = [entry.strip() for entry in cell.strip("[]").split(",")]
    return f"[{', '.join(entries)}]" if all(map(cells.is_number, entries)) else None
