"""What each command does once its arguments are parsed."""

import dataclasses
import os
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcc import plots
from jaxcc.certificate import certify
from jaxcc.certificate.words import describe_certificate
from jaxcc.files import result_file
from jaxcc.files.problem_file import ProblemFile, read_problem
from jaxcc.files.result_file import certificate_record, result_record, to_json
from jaxcc.search.calibrate import calibrate, largest_theta, too_large_note
from jaxcc.search.compare import compare
from jaxcc.search.result import Status
from jaxcc.search.solve import solve
from jaxcc.support import text
from jaxcc.support.extras import require
from jaxcc.support.quadratic import cost_at


class Output(NamedTuple):
    """A command's answer in each of its forms. Only those that are asked for are made."""

    certified: bool
    text: Callable[[], str]
    record: Callable[[], dict[str, Any]]
    picture: Callable[[], Any] | None


def run(arguments: Namespace) -> int:
    file = read_problem(arguments.file)
    _check_targets(arguments, file)
    command = {"solve": _solve, "compare": _compare, "certify": _certify, "calibrate": _calibrate}
    output = command[arguments.command](arguments, file)
    if arguments.plot and output.picture:
        output.picture().figure.savefig(arguments.plot, dpi=150)
    if arguments.json:
        print(to_json(output.record() | {"inputs": file.notes}), flush=True)
    else:
        notes = [f"Read {text.printable(note)}" for note in file.notes]
        print(*notes, *[""] * bool(notes), output.text(), sep="\n", flush=True)
    return 0 if output.certified else 1


def _check_targets(arguments: Namespace, file: ProblemFile) -> None:
    """Fails before the work, and not after it, if its results could not be written."""
    inputs = [*file.paths, *map(Path, filter(None, [getattr(arguments, "decision", None)]))]
    for option in ("out", "plot"):
        if not (target := getattr(arguments, option, None)):
            continue
        path = Path(target).resolve()
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"--{option} is {target}; expected a file in a folder that can be written to."
            )
        if path.exists() and not path.is_file():
            raise ValueError(f"--{option} is {target}; expected an ordinary file.")
        if path in [source.resolve() for source in inputs]:
            raise ValueError(
                f"--{option} is {target}, which would overwrite another file of this command."
            )
        inputs.append(path)
    if arguments.plot:
        canvas = require("matplotlib.backend_bases", "plot", "--plot").FigureCanvasBase
        if Path(arguments.plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(
                f"--plot is {arguments.plot}; expected a name that ends in .png, .svg or .pdf."
            )


def _solve(arguments: Namespace, file: ProblemFile) -> Output:
    problem, method, limit = file.problem, arguments.method, arguments.time_limit
    result, extra = (
        solve(problem, method, tune=arguments.tune, time_limit=limit, gap=arguments.gap),
        {},
    )
    failed = result.status in (Status.not_found, Status.infeasible) and not result.message
    if failed and any(chance.theta > 0 for chance in problem.chance):
        left = None if limit is None else max(limit - result.seconds, 0)
        quick = "auto" if method == "exact" else method
        started = time.monotonic()
        extra["largest_theta"] = largest = largest_theta(problem, quick, time_limit=left)
        note = "Without tuning: " * result.tuned + too_large_note(quick, largest)
        if left is not None and time.monotonic() - started >= left:
            note = f"The time limit cut short the search for a theta that works. So far: {note}"
        result = dataclasses.replace(result, message=note)
    if arguments.out:
        result_file.save_result(result, arguments.out)
    picture = None if result.x is None else lambda: plots.distances(problem, result.x)
    return Output(
        result.x is not None, lambda: str(result), lambda: result_record(result) | extra, picture
    )


def _compare(arguments: Namespace, file: ProblemFile) -> Output:
    results = compare(file.problem, time_limit=arguments.time_limit, gap=arguments.gap)
    return Output(
        any(result.x is not None for result in results),
        lambda: str(results),
        lambda: {"results": [result_record(result) for result in results]},
        lambda: plots.comparison(results),
    )


def _certify(arguments: Namespace, file: ProblemFile) -> Output:
    decision = result_file.read_decision(arguments.decision, file.problem.names)
    file.notes.append(decision.note)
    try:
        certificate = certify(file.problem, x := decision.values)
    except ValueError as error:
        raise ValueError(f"{arguments.decision}: {error}") from error
    value = float(cost_at(file.problem, x))

    def record() -> dict[str, Any]:
        fields = certificate_record(certificate)
        return fields | {"value": value, "x": x, "certificate": fields}

    return Output(
        certificate.certified,
        lambda: f"Cost: {text.number(value, 8)}\n\n{describe_certificate(certificate)}",
        record,
        lambda: plots.distances(file.problem, x),
    )


def _calibrate(arguments: Namespace, file: ProblemFile) -> Output:
    names = "method", "folds", "blocked", "confidence"
    options = {name: getattr(arguments, name) for name in names}
    found = calibrate(file.problem, arguments.thetas, **options)

    def record() -> dict[str, Any]:
        fields = {name: value for name, value in vars(found).items() if name != "problem"}
        return fields | {"result": found.result and result_record(found.result)}

    return Output(
        found.result is not None,
        lambda: f"{found}\n\n{found.result}" if found.result else str(found),
        record,
        lambda: plots.frontier(found),
    )
