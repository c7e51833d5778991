"""What a problem file says, and the changes that a command may make to it."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcc.calibration.radii import with_theta
from jaxcc.model import Problem, as_number, on_host, replaced
from jaxcc.model.labels import Names

from .arrays import Loaded, read_later_samples
from .source import PREPARING, Source

AUTO = "auto"


class Origin(NamedTuple):
    """Where a chance constraint's samples came from.

    Attributes:
        source: Their file, if they have one.
        labels: The labels of the samples' columns, as they were read.
        order: For each of the constraint's columns, its index as read, if the constraint's names
            reordered the columns.
    """

    source: Source | None
    labels: Names
    order: list[int] | None


class ProblemFile(NamedTuple):
    """What a problem file says.

    Attributes:
        fixed: Which chance constraints have a given θ. The others leave θ to calibration, and
            have θ = 0 in `problem`.
        notes: A line about each array that came from a file.
        paths: Every file that was read.
    """

    problem: Problem
    fixed: Bool[np.ndarray, " J"]
    origins: list[Origin]
    notes: list[str]
    paths: list[Path]

    def at_theta(self, theta: Any) -> "ProblemFile":
        """A copy with `theta` for every constraint: a radius, or "auto". None changes nothing."""
        if theta is None:
            return self
        fixed = np.full(len(self.fixed), not (isinstance(theta, str) and theta == AUTO))
        radius = as_number("theta", theta, f"a radius ≥ 0, or {AUTO!r}", 0) if fixed.all() else 0.0
        return self._replace(problem=on_host(with_theta(self.problem, radius * fixed)), fixed=fixed)

    def with_samples(self, paths: list[Path], sheet: str | None) -> "ProblemFile":
        """A copy with new samples, from one file for each chance constraint or from one for all."""
        constraints, notes = [], [note for note in self.notes if not note.startswith("samples: ")]
        if len(paths) not in (1, count := len(self.origins)):
            expected = "one" + f", or one for each of the {count} chance constraints" * (count > 1)
            raise ValueError(f"--samples has {len(paths)} files; expected {expected}.")
        every = paths * (count // len(paths))
        for chance, origin, path in zip(self.problem.chance, self.origins, every, strict=True):
            samples, note = _later_samples(origin, path, sheet, chance.samples.shape[1])
            constraints.append(replaced(chance, samples=samples))
            notes.append(note)
        problem = replaced(self.problem, chance=tuple(constraints))
        return self._replace(problem=problem, notes=notes, paths=self.paths + paths)


def _later_samples(origin: Origin, path: Path, sheet: str | None, width: int) -> Loaded:
    """Reads new samples for a constraint, with their columns in the constraint's order.

    A file with the same suffix as the original samples' file is read with that file's options. Any
    other takes only those that turn a table into samples.
    """
    source = Source(path)
    if origin.source:
        kept = {name: getattr(origin.source, name) for name in (*PREPARING, "columns")}
        source = Source(path, **kept)
    if origin.source and origin.source.path.suffix.lower() == path.suffix.lower():
        source = dataclasses.replace(origin.source, path=path, sheet_is_a_hint=True)
    if sheet:
        source = dataclasses.replace(source, sheet=sheet, sheet_is_a_hint=False)
    source = dataclasses.replace(source, flags=("sheet",), wary=True, cause_of_width="")
    samples, note = read_later_samples(source, origin.labels, width)
    return Loaded(samples[:, origin.order] if origin.order else samples, note)
