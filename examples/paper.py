"""The paper's four examples: no approximation beats the others, and "auto" solves all four.

python examples/paper.py
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import jaxcc

CONFIGS = Path(__file__).parents[1] / "configs"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", default="paper.png")
    options = parser.parse_args(argv)
    methods, tables = ["cvar", "bonferroni", "also_x", "exact"] if options.small else None, {}
    for number in range(1, 5):
        tables[f"Example {number}"] = table = jaxcc.compare(
            jaxcc.load(CONFIGS / f"example{number}.toml"), methods
        )
        print(f"Example {number}\n{table}\n")

    ax = Figure(figsize=(7, 5), layout="constrained").add_subplot()
    grades = [
        [(r.x is not None) + (r.status == "optimal") for r in table] for table in tables.values()
    ]
    ax.imshow(
        np.transpose(grades),
        cmap=ListedColormap(["#e5e7eb", "#fde7c2", "#b9dcf5"]),
        vmin=0,
        vmax=2,
        aspect="auto",
    )
    for column, table in enumerate(tables.values()):
        for row, result in enumerate(table):
            ax.text(
                column,
                row,
                "none" if result.x is None else f"{result.value:.5f}",
                ha="center",
                va="center",
            )
    ax.set_xticks(range(4), tables)
    ax.set_yticks(range(len(table)), [result.method + ", tuned" * result.tuned for result in table])
    ax.set_title("Certified cost by method; blue is optimal")
    ax.figure.savefig(options.out, dpi=150)
    return tables


if __name__ == "__main__":
    main()
