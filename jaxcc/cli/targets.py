"""Checks that a command's output files can be written, before the command does its work."""

import os
from argparse import Namespace
from pathlib import Path

from jaxcc.files.decision_table import MOST_SHEET_COLUMNS, MOST_SHEET_ROWS, WRITERS
from jaxcc.files.stated import ProblemFile
from jaxcc.runtime.extras import require


def check_writable(option: str, target: str | Path) -> Path:
    path = Path(target).resolve()
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"--{option} is {target}; expected a file in a folder that can be written to."
        )
    if path.exists() and not path.is_file():
        raise ValueError(f"--{option} is {target}; expected an ordinary file.")
    return path


def check_targets(arguments: Namespace, file: ProblemFile) -> None:
    """Raises if --out, --table or --plot cannot be written, or would overwrite a file in use."""
    given = vars(arguments)
    read = [*file.paths, given.get("decision"), *(given.get("samples") or [])]
    taken = [Path(path).resolve() for path in read if path]
    for option in filter(given.get, ("out", "table", "plot")):
        if (path := check_writable(option, given[option])) in taken:
            raise ValueError(
                f"--{option} is {given[option]}, which would overwrite a file that is in use."
            )
        taken.append(path)
    if table := given.get("table"):
        if (suffix := Path(table).suffix.lower()) not in WRITERS:
            raise ValueError(f"--table is {table}; expected a name that ends in .csv or .xlsx.")
        rows, columns = len(file.problem.cost), 2
        if arguments.command == "backtest":
            # A backtest has a row for each sample, and a few columns beside those of x.
            chances = file.problem.chance
            rows, columns = len(chances[0].samples), rows + len(chances) + 3
        if suffix == ".xlsx" and (rows > MOST_SHEET_ROWS or columns > MOST_SHEET_COLUMNS):
            short = "rows" if rows > MOST_SHEET_ROWS else "columns"
            raise ValueError(f"--table is {table}, but a sheet has too few {short}; expected .csv.")
    if arguments.plot:
        canvas = require("matplotlib.backend_bases", "plot", "--plot").FigureCanvasBase
        if Path(arguments.plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(
                f"--plot is {arguments.plot}; expected a name that ends in .png, .svg or .pdf."
            )
