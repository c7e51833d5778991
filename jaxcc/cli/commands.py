"""What each command does once its arguments are parsed."""

import functools
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcc import plots, text
from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.calibration.largest import diagnosed
from jaxcc.calibration.radii import thetas_of, with_theta
from jaxcc.calibration.table import run_calibration
from jaxcc.certificate import Certificate, certify, problem_of
from jaxcc.certificate.verdict import decision_of
from jaxcc.certificate.words import describe_certificate
from jaxcc.files import result_file
from jaxcc.files.decision_table import save_backtest, save_table
from jaxcc.files.problem_file import read_problem
from jaxcc.files.result_file import certificate_record, result_record
from jaxcc.files.source import PREPARING, Source, as_option
from jaxcc.files.stated import ProblemFile
from jaxcc.files.template import EPSILON, first_problem
from jaxcc.files.writing import write_whole
from jaxcc.numerics import cost_at
from jaxcc.outcomes.backtest import backtest
from jaxcc.plots.decisions import every_constraint
from jaxcc.solving.comparison import run_comparison, with_tighter_bound
from jaxcc.solving.digits import with_few_digits
from jaxcc.solving.recipe import Recipe, checked_gap, checked_time_limit
from jaxcc.solving.result import Result, prices_in_time

from .output import Output, note_unwritten, show
from .targets import check_targets, check_writable

_DATA_OPTIONS = "columns", "header", "decimal", "sheet", "key", *PREPARING


def run(arguments: Namespace) -> int:
    """Runs the command and shows its output. The exit status is 0 if it succeeded, or else 1."""
    if arguments.command == "init":
        output = _init(arguments)
    else:
        file = read_problem(arguments.file).at_theta(getattr(arguments, "theta", None))
        check_targets(arguments, file)
        output = _ON_PROBLEMS[arguments.command](arguments, file)
    show(output, arguments)
    return 0 if output.succeeded else 1


def _init(arguments: Namespace) -> Output:
    given = {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    options = {name: as_option(name, own) for name, own in given.items() if own is not None}
    if arguments.pivot and arguments.no_pivot:
        raise ValueError("--pivot and --no-pivot are both given; expected at most one.")
    data = Source(Path(arguments.data), pooled=arguments.no_pivot, flags=_DATA_OPTIONS, **options)
    data.check_is_file()
    if data.path.suffix.lower() == ".toml":
        raise data.error("is a problem file already; expected a file of samples.")
    plain = data.path.with_suffix("") if data.path.suffix.lower() == ".gz" else data.path
    out = Path(arguments.out or plain.with_suffix(".toml"))
    if check_writable("out", out).exists():
        raise ValueError(f"{out} exists already. Remove it, or choose another name with --out.")
    content, (samples, note) = first_problem(data, arguments.form, out.parent)
    write_whole(out, content.encode())
    lines = [f"Wrote {out}. Edit it, and then run: jaxcc solve {shlex.quote(str(out))}"]
    if len(samples) < (needed := Validation().least_samples(np.array(EPSILON))):
        lines.append(f"Calibrating theta takes at least {needed} rows, so add some or set theta.")
    if arguments.form == "portfolio" and (samples > 0).all():
        lines.append(
            "Every number is positive. If they are prices, use --prices for their returns."
        )
    record = {"status": "written", "file": str(out), "message": " ".join(lines)}
    return Output(True, [note], lambda: "\n".join(map(text.printable, lines)), lambda: record)


def _validation(arguments: Namespace, file: ProblemFile) -> Validation | None:
    """The options for calibrating θ, or None if every chance constraint has its θ."""
    return None if file.fixed.all() else Validation(blocked=arguments.blocked, fixed=file.fixed)


def _tabled(result: Result | None, arguments: Namespace) -> Any:
    """Writes the decision to the file of --table, if that is given, and returns the result.

    The table has x rounded by `with_few_digits`, and the returned result then has that same x.
    """
    if arguments.table and result and result.certificate:
        problem, result = problem_of(result.certificate), with_few_digits(result)
        save_table(problem, np.asarray(result.x), arguments.table, prices_in_time(result))
    elif arguments.table:
        note_unwritten(arguments.table)
    return result


def _solve(arguments: Namespace, file: ProblemFile) -> Output:
    seconds, extra = checked_time_limit(arguments.time_limit), dict[str, Any]()
    recipe = Recipe(arguments.method, arguments.tune, checked_gap(arguments.gap))
    if validation := _validation(arguments, file):
        result = solve_calibrated(file.problem, recipe, seconds, validation=validation)
    else:
        result = recipe.solve(file.problem, seconds)
        result, extra = diagnosed(result, file.problem, recipe, seconds - result.seconds)
    if recipe.tune and result.certificate:
        solved = problem_of(result.certificate)
        result = with_tighter_bound(result, solved, seconds - result.seconds)
    result = _tabled(result, arguments)
    if arguments.out:
        result_file.save_result(result, arguments.out)
    found = result.certificate
    picture = functools.partial(every_constraint, found) if found else None
    return Output(
        bool(found), file.notes, lambda: str(result), lambda: result_record(result) | extra, picture
    )


def _compare(arguments: Namespace, file: ProblemFile) -> Output:
    options = arguments.methods, arguments.time_limit, arguments.gap
    validation = _validation(arguments, file)
    calibrated = functools.partial(solve_calibrated, validation=validation) if validation else None
    results = run_comparison(file.problem, *options, calibrated)
    return Output(
        any(result.x is not None for result in results),
        file.notes,
        lambda: str(results),
        lambda: {"results": [result_record(result, priced=False) for result in results]},
        lambda: plots.comparison(results),
    )


def _certify(arguments: Namespace, file: ProblemFile) -> Output:
    """Checks a saved decision, on the problem's samples or on those of --samples.

    Where the file leaves θ to calibration, θ is taken from the saved result. It is 0 with
    --samples, or if the decision's file has no θ.
    """
    x, note = result_file.read_decision(arguments.decision, file.problem.names)
    if arguments.samples:
        file = file.with_samples(list(map(Path, arguments.samples)), arguments.sheet)
    elif arguments.sheet:
        raise ValueError("--sheet is given without --samples, whose worksheet it names.")
    problem = file.problem
    if not (file.fixed.all() or arguments.samples):
        saved = result_file.saved_thetas(arguments.decision, len(file.fixed))
        radii = np.where(file.fixed, thetas_of(problem), 0 if saved is None else saved)
        problem = with_theta(problem, radii)
    try:
        certificate = certify(problem, x)
    except ValueError as error:
        raise ValueError(f"{arguments.decision}: {error}") from error
    value = float(cost_at(problem, x))

    def words() -> str:
        later = _on_later_rows(certificate) if arguments.samples else []
        cost = f"Cost: {text.number(value, 8)}"
        return "\n".join([cost, *later, "", describe_certificate(certificate)])

    def record() -> dict[str, Any]:
        fields = certificate_record(certificate)
        return fields | {"value": value, "x": x, "names": problem.names, "certificate": fields}

    picture = functools.partial(every_constraint, certificate)
    return Output(certificate.certified, [*file.notes, note], words, record, picture)


def _on_later_rows(certificate: Certificate) -> list[str]:
    """Sentences that say how often the decision failed on the rows of --samples, against ε."""
    problem, lines = problem_of(certificate), []
    plain = certify(with_theta(problem, 0 * thetas_of(problem)), decision_of(certificate))
    for index, chance in enumerate(problem.chance):
        failed, size = len(certificate.unsafe_samples(index)), len(chance.samples)
        within = plain.violation_probability[index] <= chance.epsilon
        which = f" chance constraint {index + 1}" * (len(problem.chance) > 1)
        lines.append(
            f"The decision failed{which} on {failed:,} of {size:,} rows ({failed / size:.1%}), "
            f"which is {'within' if within else 'MORE than'} epsilon = {chance.epsilon:g}."
        )
    if plain and not certificate:
        lines.append(
            "The certificate below also asks for room to spare. --theta 0 leaves that out."
        )
    return lines


def _calibrate(arguments: Namespace, file: ProblemFile) -> Output:
    validation = _validation(arguments, file) or Validation(blocked=arguments.blocked)
    validation = validation._replace(folds=arguments.folds, confidence=arguments.confidence)
    recipe = Recipe(arguments.method, arguments.tune)
    found = run_calibration(file.problem, arguments.thetas, recipe, validation)
    result = _tabled(found.result, arguments)

    def record() -> dict[str, Any]:
        fields = {name: value for name, value in vars(found).items() if name != "problem"}
        return fields | {"result": result and result_record(result)}

    return Output(
        result is not None,
        file.notes,
        lambda: f"{found}\n\n{result}" if result else str(found),
        record,
        lambda: plots.frontier(found, int(np.argmin(file.fixed))),
    )


def _backtest(arguments: Namespace, file: ProblemFile) -> Output:
    """A θ that the file leaves to calibration is zero here, since the margin takes its place."""
    problem = with_theta(file.problem, file.fixed * thetas_of(file.problem))
    options = {name: getattr(arguments, name) for name in ("window", "every", "method")}
    found = backtest(problem, **options, adapt=not arguments.no_adapt)
    if arguments.table:
        save_backtest(problem, found, arguments.table)
    return Output(
        found.result.x is not None,
        file.notes,
        lambda: f"{found}\n\nFor the period to come:\n\n{found.result}",
        lambda: vars(found) | {"result": result_record(found.result)},
        lambda: plots.backtest(found),
    )


_ON_PROBLEMS = {
    "solve": _solve,
    "compare": _compare,
    "certify": _certify,
    "calibrate": _calibrate,
    "backtest": _backtest,
}
