"""Writes the output and the figures of the manual anew: python -m manual [PAGE ...]"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from . import ideas
from .pages import PAGES, ROOT, furnish, run_page

FIGURES = ROOT / "docs" / "figures"


def main(wanted: list[str]) -> None:
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        if "```text" not in text or (wanted and page.name not in wanted):
            continue
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            furnish(Path(folder))
            page.write_text(run_page(text), encoding="utf-8")
            for name in re.findall(r"\]\(figures/(\S+\.png)\)", text):
                shutil.copyfile(name, FIGURES / name)
    if not wanted or "ideas.md" in wanted:
        ideas.draw_all(FIGURES)


if __name__ == "__main__":
    main(sys.argv[1:])
