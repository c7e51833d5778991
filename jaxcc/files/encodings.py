"""Turns a file's bytes into text, in the encoding that they most likely have."""

import codecs
import re
from collections.abc import Iterable

from jaxcc.model.labels import plain_name

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_ASIAN_PAGES = ("cp932", "gb18030", "cp949", "cp950")
_OLD_PAGES = ("cp850", "mac_roman", "latin-1")
_HEAD = 2**16
"""So many bytes at the start of a file are examined to choose its code page."""
_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*")
"""A word with a byte beyond ASCII. The second byte of an Asian character may be within it."""


def unicode_encoding(data: bytes) -> str:
    """UTF-16 or UTF-32 if there are signs of it, and otherwise UTF-8."""
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    # Without a byte order mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > len(data[:4096]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def code_page(data: bytes, columns: Iterable[str], names: Iterable[str]) -> str:
    """The code page that spells all the `columns` and most of the `names`, or else the likeliest.

    A code page affects names, but never numbers.
    """
    head = data[:_HEAD]
    needed = [plain_name(name) for name in columns]
    known = [name for name in names if not name.isascii()]

    def spelled(page: str) -> tuple[bool, int]:
        text = plain_name(head.decode(page, "replace"))
        return all(name in text for name in needed), sum(name in text for name in known)

    return max((_likeliest(head), *_WINDOWS_PAGES, *_ASIAN_PAGES, *_OLD_PAGES), key=spelled)


def _likeliest(head: bytes) -> str:
    """chardet's guess for text in a script other than Latin, and otherwise the Western code page.

    chardet sees the words alone, since numbers mislead it. On a few Latin words it is wrong more
    often than the Western page is.
    """
    words = list(dict.fromkeys(_WORD.findall(head)))
    if not any(map(_is_not_latin, words)):
        return _WINDOWS_PAGES[0]
    import chardet

    guess = chardet.detect(b", ".join(words), include_encodings=_WINDOWS_PAGES + _ASIAN_PAGES)
    return guess["encoding"] or _WINDOWS_PAGES[0]


def _is_not_latin(word: bytes) -> bool:
    """Whether most of a word is beyond ASCII. Repeated marks, such as a line of dashes, are not."""
    return len(set(word)) >= 4 and 2 * sum(byte > 0x7F for byte in word) > len(word)
