"""The command line. It parses its arguments before it imports anything heavy."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence

from jaxcc.search.names import METHODS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcc",
        description="Certified decisions for chance-constrained programs, from samples.",
        epilog="Exit status: 0 with a certified decision, 1 without one, 2 for bad input.",
    )
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        sub.add_argument("file", metavar="FILE", help="a TOML problem file")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    solve = command("solve", "find a certified decision")
    compare = command("compare", "run every method that applies")
    certify = command("certify", "check a decision")
    calibrate = command("calibrate", "choose theta by cross-validation")
    for sub in (solve, calibrate):
        sub.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    solve.add_argument("--tune", action="store_true", help="tune the method's weights by gradient")
    for sub in (solve, compare):
        sub.add_argument("--time-limit", type=float, metavar="S", help="seconds for each method")
        sub.add_argument("--gap", type=float, metavar="G", help="stop at this gap, such as 0.001")
    solve.add_argument("--out", metavar="PATH", help="save the result, as JSON")
    certify.add_argument(
        "--decision", required=True, metavar="PATH", help="a saved result, or a file with x"
    )
    calibrate.add_argument("--thetas", type=float, nargs="+", metavar="T", help="the radii to try")
    calibrate.add_argument("--folds", type=int, default=5, metavar="F", help="default: 5")
    calibrate.add_argument("--blocked", action="store_true", help="keep a time series in order")
    calibrate.add_argument(
        "--confidence", type=float, default=0.95, metavar="C", help="default: 0.95"
    )
    for sub in (solve, compare, certify, calibrate):
        sub.add_argument("--plot", metavar="PATH", help="save a picture (png, svg or pdf)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"jaxcc: warning: {message}", file=sys.stderr
            )
            return commands.run(arguments)
    except BrokenPipeError:
        # Whoever read the output has gone, and Python would complain as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        cause = f"out of memory. {error}".strip() if isinstance(error, MemoryError) else str(error)
        print(f"jaxcc: error: {cause}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "error", "error": cause}))
        return 2
    except KeyboardInterrupt:
        print("jaxcc: interrupted", file=sys.stderr, flush=True)
        # A solver's thread may still be winding down, and must not hold up the exit.
        os._exit(130)
