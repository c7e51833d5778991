"""`Source`: a file to read, with the user's options for reading it, and its decoding as text."""

import contextlib
import gzip
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .encodings import code_page, unicode_encoding

MAX_TEXT_BYTES = 2**30
"""The size limit for text files and spreadsheets, both packed and unpacked."""
MAX_BINARY_BYTES = 2**33

_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    SyntaxError,
    NotImplementedError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What the libraries raise for a damaged file."""

PREPARING = "missing", "missing_code", "pivot", "minus", "prices"
"""The options that turn a table into samples."""
_TEXT = "text", lambda value: isinstance(value, str)
_TRUTH = "true or false", lambda value: isinstance(value, bool)
OPTIONS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "path": _TEXT,
    "columns": ("a list of names", lambda value: _are_names(value)),
    "header": _TRUTH,
    "decimal": ('"." or ","', lambda value: value in (".", ",")),
    "sheet": _TEXT,
    "key": _TEXT,
    "missing": ('"drop"', lambda value: value == "drop"),
    "missing_code": ("a number", lambda value: type(value) in (int, float)),
    "pivot": ("a name, or a list of names", lambda value: _are_names(value)),
    "minus": ("a pair of names, or a list of pairs", lambda value: _are_pairs(value)),
    "prices": _TRUTH,
}
"""The keys of a data file's table, each with what it expects, and a test for that."""


def as_option(name: str, value: Any) -> Any:
    """The checked value of an option, in the form that a `Source` holds."""
    given = value
    listed = name in ("columns", "pivot")
    if (listed and isinstance(value, str)) or (name == "minus" and _are_names(value)):
        value = [value]
    expected, fits = OPTIONS[name]
    if not fits(value):
        raise ValueError(f"{name} is {given!r}; expected {expected}.")
    if name == "minus":
        return tuple(map(tuple, value))
    return tuple(value) if listed else value


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(own, str) for own in value)


def _are_pairs(value: Any) -> bool:
    return isinstance(value, list) and all(_are_names(own) and len(own) == 2 for own in value)


@dataclass(frozen=True)
class Source:
    """A file that holds an array, and the options for reading it.

    Attributes:
        columns: The names of the columns to take, in order.
        header: Whether the first row holds names.
        decimal: The decimal mark, "." or ",".
        sheet: The worksheet of a spreadsheet.
        sheet_is_a_hint: Whether to choose a sheet as usual if the file has none named `sheet`.
        key: The array in an npz file.
        missing: "drop" to leave out the rows of samples that have an empty cell.
        missing_code: A number that stands for an empty cell, such as −9999.
        pivot: The columns that name the series, in a long table.
        pooled: Whether the user has said that every row is a sample, even if the table looks long.
        minus: Pairs of columns, whose differences are the samples.
        prices: Whether the columns are prices, whose returns are the samples.
        names: Known names of decisions and conditions, in plain spelling. They help to recognise a
            column of labels, and the file's encoding.
        truths: Whether words such as "true" and "no" are numbers, as they are in a mask.
        flags: The options that the user sets on the command line, and not in a problem file. Error
            messages show these as flags.
        wary: Whether a column with a header such as "day" counts as labels only if its values look
            like times too.
        cause_of_width: A clause for error messages that says why so many columns are needed.
    """

    path: Path
    columns: tuple[str, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    sheet_is_a_hint: bool = False
    key: str | None = None
    missing: str | None = None
    missing_code: float | None = None
    pivot: tuple[str, ...] = ()
    pooled: bool = False
    minus: tuple[tuple[str, str], ...] = ()
    prices: bool = False
    names: frozenset[str] = frozenset()
    truths: bool = False
    flags: tuple[str, ...] = ()
    wary: bool = False
    cause_of_width: str = ""

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}: {message}")

    def example(self, option: str) -> str:
        """The end of a sentence that shows how to set an option, which is given as in TOML."""
        name, value = option.split(" = ", 1)
        if name in self.flags:
            flag = f"--{name.replace('_', '-')}"
            # The flag is repeated for each entry of a list.
            value = value.strip("[]").replace('", "', f'" {flag} "')
            value = value.strip('"') if name == "missing" else value
            return f"as in {flag} {value}".removesuffix(" true") + "."
        return f'as in {{path = "{self.path.name}", {option}}}.'

    @contextlib.contextmanager
    def reading(self, *also: type[Exception]) -> Iterator[None]:
        """Turns the errors that a library raises on a damaged file into a `ValueError` about it.

        Only calls of libraries belong inside, so that bugs in jaxcc are not blamed on the file.
        """
        damage: tuple[type[Exception], ...] = (*_DAMAGE, *also)
        try:
            yield
        except damage as error:
            if "pickle" in str(error) or "Python objects" in str(error):
                message = "holds pickled objects, which are never loaded; expected numbers."
            else:
                message = f"cannot be read as {self.path.suffix.lower() or 'text'}: {error}"
            raise self.error(message) from error

    def check_is_file(self) -> None:
        if not self.path.is_file():
            raise self.error("is not a file." if self.path.exists() else "no such file.")

    def check_size(self, limit: int, size: int | None = None) -> None:
        """Raises if the file's size on disk, or the unpacked `size` if given, exceeds `limit`."""
        self.check_is_file()
        size = self.path.stat().st_size if size is None else size
        if size > limit:
            raise self.error(
                f"holds {size / 2**20:,.0f} MiB; the size limit is {limit // 2**20:,} MiB."
            )

    def text(self, limit: int = MAX_TEXT_BYTES) -> str:
        """The file's text, with every kind of line end as a newline."""
        self.check_size(limit)
        with self.reading():
            if self.path.suffix.lower() == ".gz":
                with gzip.open(self.path) as file:
                    data = file.read(limit + 1)
            else:
                data = self.path.read_bytes()
        self.check_size(limit, len(data))
        text = self._decode(data).lstrip("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise self.error("holds binary data; expected text.")
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def _decode(self, data: bytes) -> str:
        encoding = unicode_encoding(data)
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                raise self.error(f"is not valid {encoding} at byte {error.start}.") from None
        return data.decode(code_page(data, self.columns or (), self.names), "replace")
