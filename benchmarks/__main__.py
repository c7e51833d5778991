"""Every table of docs/performance.md, in one run of about an hour.

    python -m benchmarks [--moreau PYTHON] [--wind MEASURED FORECAST] [--wind-problem FILE]
                         [--prices FILE] [--published FOLDER] [--against CHECKOUT] [--plot PATH]

Each part is a module of its own, whose help explains these. What needs a missing input is left out.
"""

import argparse
import subprocess
import sys
from pathlib import Path

PEER_SECONDS = "100"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--wind", nargs=2)
    for name in ("moreau", "wind-problem", "prices", "published", "against", "plot"):
        parser.add_argument(f"--{name}", nargs=1)
    options = vars(parser.parse_args())

    def given(*names: str) -> list[str]:
        return [word for n in names if options[n] for word in (f"--{n}", *options[n])]

    problem = ["--problem", *options["wind_problem"]] if options["wind_problem"] else []
    parts = {
        "speed": [*given("moreau", "plot"), "--patience", PEER_SECONDS],
        "compiling": [*(options["published"] or []), *given("moreau")],
        "quality": given("wind", "prices", "published", "against"),
        "tuning": given("wind") + problem,
        "published": [*options["published"], "--patience", "60"] if options["published"] else None,
        "gaps": [*options["published"], *given("prices")] if options["published"] else None,
        "guarantees": given("wind", "prices"),
        "long_rows": options["published"],
        "heuristics": given("published"),
    }
    for part, arguments in parts.items():
        if arguments is not None:
            print(f"\n# {part}", flush=True)
            command = [sys.executable, "-m", f"benchmarks.{part}", *arguments]
            subprocess.run(command, cwd=Path(__file__).parents[1], check=True)


if __name__ == "__main__":
    main()
