"""Runs the samples of a page in the current folder, and fills in what they print.

A `python` block is run, with the names of those before it. A `toml` block is a problem file, saved
under the name in its first comment. An `sh` block has `jaxcc`, `cat` and `make` commands, and one
that is meant to fail says "# exits with 1". A `text` block shows the output of the block before it.
"""

import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

import jaxcc
from jaxcc.cli import main
from jaxcc.cli.output import wrapped

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WIDTH = 80


def furnish(folder: Path) -> None:
    """Gives a folder what the samples take from a checkout."""
    shutil.copytree(ROOT / "configs", folder / "configs")


def run_page(text: str) -> str:
    names: dict[str, Any] = {}
    output = io.StringIO()

    def run_block(block: re.Match) -> str:
        nonlocal output
        language, code = block.groups()
        if language == "text":
            return f"```text\n{output.getvalue().strip()}\n```"
        with contextlib.redirect_stdout(output := io.StringIO()):
            if language == "python":
                exec(code, names)
            elif language == "toml":
                _save_problem(code)
            else:
                for line in code.splitlines():
                    _run_command(line)
        return block[0]

    return re.sub(r"```(\w*)\n(.*?)```", run_block, text, flags=re.DOTALL)


def _save_problem(code: str) -> None:
    named = re.match(r"# (\S+\.toml)\n", code)
    path = Path(named[1] if named else "configs/page.toml")
    path.write_text(code, encoding="utf-8")
    problem = jaxcc.load(path, theta=0)
    assert named or jaxcc.solve(problem, "cvar").certificate, code


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line, comments=True)
    if program == "cat":
        print(Path(*arguments).read_text(encoding="utf-8"))
    elif program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text(), line
    else:
        with contextlib.redirect_stdout(output := io.StringIO()):
            status = main(arguments)
        assert (program, status) == ("jaxcc", int(line.endswith("# exits with 1"))), line
        print(wrapped(output.getvalue(), WIDTH))
