"""The command line. It parses its arguments before it imports anything heavy."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxcc
from jaxcc.methods.names import METHODS

_START = "To begin with a spreadsheet of samples: jaxcc init DATA"
_EXITS = "Exit status: 0 with a certified decision, 1 without one, 2 for bad input."


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors, so that `main` can report them as JSON too."""

    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        raise _UsageError(message)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        advice = "with a decimal point, " * ("," in text) + "such as 0.05"
        raise argparse.ArgumentTypeError(f"found {text!r}; expected a number {advice}") from None


def _radius(text: str) -> float:
    if not 0 <= (radius := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"found {text}; expected a finite radius ≥ 0")
    return radius


def _radius_or_auto(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else _radius(text)


def _parser() -> argparse.ArgumentParser:
    purpose = "Certified decisions for chance-constrained programs, from samples."
    parser = _Parser(prog="jaxcc", description=f"{purpose} {_START}", epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"jaxcc {jaxcc.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")

    def option(commands: list, name: str, metavar: str | None, help: str, **more: Any) -> None:
        """Adds an option to each of the commands. Without a `metavar`, it is a flag."""
        more |= {"metavar": metavar} if metavar else {"action": more.get("action", "store_true")}
        for each in commands:
            each.add_argument(name, help=help, **more)

    init = command("init", "write a problem file for a data file")
    solve = command("solve", "find a certified decision")
    compare = command("compare", "run every method that applies")
    certify = command("certify", "check a decision")
    calibrate = command("calibrate", "choose theta by cross-validation")
    backtest = command("backtest", "decide period by period, and count the failures")
    on_problems, deciding = [solve, compare, certify, calibrate, backtest], [solve, calibrate]

    option([init], "data", "DATA", "a file with one sample on each row")
    form = "supply, to cover the columns, or portfolio; default: supply, but for stock prices"
    option([init], "--form", "FORM", form, choices=("supply", "portfolio"))
    option([init], "--out", "FILE", "default: DATA's name, ending in .toml")
    option([init], "--columns", "NAME", "default: all that hold data", nargs="+")
    option([init], "--decimal", "MARK", "the decimal mark, if in doubt", choices=(".", ","))
    option([init], "--header", None, "the first row holds names", default=None)
    option([init], "--key", "NAME", "the array of an npz file")
    option([init], "--missing", "drop", "leave out the rows with an empty cell", choices=["drop"])
    option([init], "--missing-code", "V", "leave out the rows with this number", type=_number)
    series = "the table is long, and this column names the series; may be repeated"
    option([init], "--pivot", "COLUMN", series, action="append")
    option([init], "--no-pivot", None, "take every row as a sample, even if the table looks long")
    option([init], "--minus", "NAME", "one column less another", nargs=2, action="append")
    option([init], "--prices", None, "the columns are prices; take their returns")

    option(on_problems, "file", "FILE", "a TOML problem file")
    methods = f"one of {', '.join(METHODS)}; default: auto"
    option([*deciding, backtest], "--method", "M", methods, choices=METHODS, default="auto")
    option([compare], "--methods", "M", "only these", choices=METHODS, nargs="+")
    option(deciding, "--tune", None, "tune the method's weights by gradient")
    radius = "a radius, or auto to calibrate it for each method; default: as in FILE"
    option([solve, compare], "--theta", "T", radius, type=_radius_or_auto)
    option([solve, compare], "--time-limit", "S", "seconds for each method", type=_number)
    option([solve, compare], "--gap", "G", "stop at this gap, such as 0.001", type=_number)

    option([certify], "--decision", "PATH", "a saved result, or a file with x", required=True)
    option([certify], "--samples", "DATA", "check it on these rows instead", nargs="+")
    option([certify], "--theta", "T", "a radius in place of FILE's", type=_radius)
    option([init, certify], "--sheet", "NAME", "the worksheet of DATA")

    option([calibrate], "--thetas", "T", "the radii to try", type=_number, nargs="+")
    option([calibrate], "--folds", "F", "default: 5", type=int, default=5)
    option([calibrate], "--confidence", "C", "default: 0.95", type=_number, default=0.95)
    runs = "calibrate on runs of consecutive rows, as time series need"
    option([compare, *deciding], "--blocked", None, runs, action=argparse.BooleanOptionalAction)

    option([backtest], "--window", "W", "decide from the last W rows", type=int, required=True)
    option([backtest], "--every", "E", "decide anew every E rows; default: 1", type=int, default=1)
    option([backtest], "--no-adapt", None, "add no margin that follows the failures")
    option([backtest], "--table", "PATH", "save each row's decision, as csv or xlsx")

    option([solve], "--out", "PATH", "save the result, as JSON")
    option(deciding, "--table", "PATH", "save the decision, as csv or xlsx")
    option(on_problems, "--plot", "PATH", "save a picture (png, svg or pdf)")
    option([init, *on_problems], "--json", None, "print one JSON object")

    # Scripts may abbreviate these two options to --t, which --theta, --tune and --table would make
    # ambiguous.
    option([compare], "--t", "S", argparse.SUPPRESS, dest="time_limit", type=_number)
    option([calibrate], "--t", "T", argparse.SUPPRESS, dest="thetas", type=_number, nargs="+")
    return parser


def _report(cause: str, as_json: bool) -> int:
    """Prints an error, and returns the exit status for bad input."""
    print(f"jaxcc: error: {cause}", file=sys.stderr)
    if as_json:
        print(json.dumps({"status": "error", "error": cause}))
    return 2


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    try:
        arguments = _parser().parse_args(argv)
    except _UsageError as error:
        # Parsing has failed, so --json and its abbreviations are looked for by hand.
        as_json = any(word.startswith("--j") and "--json".startswith(word) for word in argv)
        raise SystemExit(_report(str(error), as_json)) from None
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(
                f"jaxcc: warning: {text}", file=sys.stderr
            )
            return commands.run(arguments)
    except BrokenPipeError:
        # The reader of the pipe has gone. Standard output is pointed at the null device, since
        # Python would otherwise print an error when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        cause = f"out of memory. {error}".strip() if isinstance(error, MemoryError) else str(error)
        return _report(cause, arguments.json)
    except KeyboardInterrupt:
        print("jaxcc: interrupted", file=sys.stderr, flush=True)
        # A solver's thread may still be winding down, and must not hold up the exit.
        os._exit(130)
