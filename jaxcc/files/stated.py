"""What a problem file says, and the changes that a command may make to it."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcc.model.checks import as_number
from jaxcc.model.labels import Names
from jaxcc.model.modules import replaced
from jaxcc.model.problem import Problem, on_host
from jaxcc.search.radii.scale import with_theta

from .arrays import read_later_samples
from .source import Source

AUTO = "auto"


class Origin(NamedTuple):
    """Where a chance constraint's samples came from, if from a file, and their columns' labels."""

    source: Source | None
    labels: Names


class ProblemFile(NamedTuple):
    """What a problem file says.

    Attributes:
        fixed: Which chance constraints have their θ. The others leave it to calibration, and have
            0 in `problem`.
        notes: A line about each array that came from a file.
        paths: Every file that was read.
    """

    problem: Problem
    fixed: Bool[np.ndarray, " J"]
    origins: list[Origin]
    notes: list[str]
    paths: list[Path]

    def at_theta(self, theta: Any) -> "ProblemFile":
        """With one number for every constraint's θ, or with "auto". None changes nothing."""
        if theta is None:
            return self
        fixed = np.full(len(self.fixed), not (isinstance(theta, str) and theta == AUTO))
        radius = as_number("theta", theta, f"a radius ≥ 0, or {AUTO!r}", 0) if fixed.all() else 0.0
        return self._replace(problem=on_host(with_theta(self.problem, radius * fixed)), fixed=fixed)

    def with_samples(self, paths: list[Path], sheet: str | None) -> "ProblemFile":
        """With other samples, from one file for each chance constraint or from one for all."""
        constraints, notes = [], [note for note in self.notes if not note.startswith("samples: ")]
        if len(paths) not in (1, count := len(self.origins)):
            expected = "one" + f", or one for each of the {count} chance constraints" * (count > 1)
            raise ValueError(f"--samples has {len(paths)} files; expected {expected}.")
        every = paths * (count // len(paths))
        for chance, (earlier, labels), path in zip(
            self.problem.chance, self.origins, every, strict=True
        ):
            alike = earlier and earlier.path.suffix.lower() == path.suffix.lower()
            source = earlier if earlier and alike else Source(path)
            source = dataclasses.replace(source, path=path, flags=("sheet",))
            source = dataclasses.replace(
                source, sheet=sheet or source.sheet, sheet_is_a_hint=not sheet
            )
            samples, note = read_later_samples(source, labels, chance.samples.shape[1])
            constraints.append(replaced(chance, samples=samples))
            notes.append(note)
        problem = replaced(self.problem, chance=tuple(constraints))
        return self._replace(problem=problem, notes=notes, paths=self.paths + paths)
