"""A file to read, the options that settle what it leaves open, and its text."""

import codecs
import gzip
import unicodedata
from dataclasses import dataclass
from pathlib import Path

MAX_TEXT_BYTES = 2**30
"""For text files and spreadsheets, packed or unpacked."""
MAX_BINARY_BYTES = 2**33

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_MORE_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman", "latin-1")


@dataclass(frozen=True)
class Source:
    """Where an array is.

    Attributes:
        columns: The names of the columns to take, in order.
        header: Whether the first row holds names.
        decimal: The decimal mark, "." or ",".
        sheet: The worksheet of a spreadsheet.
        key: The array in an npz file.
    """

    path: Path
    columns: tuple[str, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    key: str | None = None

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}: {message}")

    def check_size(self, limit: int, size: int | None = None) -> None:
        """Checks the size on disk, or else a given unpacked one."""
        if not self.path.is_file():
            raise self.error("is not a file." if self.path.exists() else "no such file.")
        size = self.path.stat().st_size if size is None else size
        if size > limit:
            raise self.error(
                f"holds {size / 2**20:,.0f} MiB; the size limit is {limit // 2**20:,} MiB."
            )

    def text(self, limit: int = MAX_TEXT_BYTES) -> str:
        """The file's text, with every kind of line end as a newline."""
        self.check_size(limit)
        if self.path.suffix.lower() != ".gz":
            data = self.path.read_bytes()
        else:
            with gzip.open(self.path) as packed:
                data = packed.read(limit + 1)
            self.check_size(limit, len(data))
        text = self._decode(data).lstrip("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise self.error("holds binary data; expected text.")
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def _decode(self, data: bytes) -> str:
        marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
        if marked is None and abs(even - odd) > len(data[:4096]) / 4:
            marked = "utf-16-be" if even > odd else "utf-16-le"
        try:
            return data.decode(marked or "utf-8")
        except UnicodeDecodeError as error:
            if marked:
                raise self.error(f"is not valid {marked} at byte {error.start}.") from None
        # A code page changes names but never numbers, so take one that spells the wanted names.
        for page in _CODE_PAGES + _MORE_CODE_PAGES:
            head = plain_name(data[: 2**16].decode(page, "replace"))
            if all(plain_name(name) in head for name in self.columns or ()):
                return data.decode(page, "replace")
        return data.decode(_CODE_PAGES[0], "replace")


def plain_name(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(letter for letter in folded if letter.isprintable() and letter not in " _")
