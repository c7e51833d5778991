"""A command's answer, and how it is shown."""

import shutil
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcc.files.result_file import to_json
from jaxcc.text import printable

_WIDEST = 100


class Output(NamedTuple):
    """A command's answer as text, as a JSON record and as a picture, each made only on demand.

    Attributes:
        notes: What was read from which file.
    """

    succeeded: bool
    notes: list[str]
    text: Callable[[], str]
    record: Callable[[], dict[str, Any]]
    picture: Callable[[], Any] | None = None


def show(output: Output, arguments: Namespace) -> None:
    if path := getattr(arguments, "plot", None):
        if output.picture:
            output.picture().figure.savefig(path, dpi=150)
        else:
            note_unwritten(path)
    if arguments.json:
        print(to_json(output.record() | {"inputs": output.notes}), flush=True)
        return
    notes = [f"Read {printable(note)}" for note in output.notes]
    text = "\n".join([*notes, *[""] * bool(notes), output.text()])
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    print(wrapped(text, width) if sys.stdout.isatty() else text, flush=True)


def wrapped(text: str, width: int) -> str:
    """Wraps long lines between words. A line with a run of spaces is a table's, and stays whole."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    lines = text.split("\n")
    return "\n".join(
        line if "  " in line.strip() else textwrap.fill(line, width, **options) for line in lines
    )


def note_unwritten(path: str) -> None:
    print(f"jaxcc: there is no decision, so {path} was not written.", file=sys.stderr)
