"""The one rule by which labelled input is put in the order of its names.

Axes are counted from the last, since a leading axis of conditions may be left out and batch axes
may be added.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from .frames import axes_of, labelled_types, without_frames

Names: TypeAlias = tuple[str, ...] | None

_DASHES = str.maketrans("−–", "--")
_SPELLED_OUT = re.compile(r"\\(?:[nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")
"""Matches the escapes with which `text.printable` writes a character that cannot be shown."""
_SHOWN = 6
"""The most labels that an error message lists."""


class Labelled(np.ndarray):
    """Numbers from a file, with the labels of each axis. Results of arithmetic have no labels."""

    labels: tuple[Names, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


class StandIn(str):
    """A name that jaxcc gives to an entry that the user could not label, such as a target.

    When labels are matched to names, it pairs with the one label or name that is left over.
    """


def labelled(values: np.ndarray, *labels: Names) -> np.ndarray:
    """`values`, carrying the labels of its axes if it has any."""
    if not any(labels):
        return values
    array = values.view(Labelled)
    array.labels = labels
    return array


def plain_name(name: str) -> str:
    """The form in which names are compared: without letter case, spaces or underscores.

    Unprintable characters are dropped too, as is the apostrophe that marks text in a spreadsheet.
    """
    name = _SPELLED_OUT.sub("", name)
    folded = unicodedata.normalize("NFKC", name).casefold().translate(_DASHES)
    kept = (letter for letter in folded if letter.isprintable() and letter not in " _")
    return "".join(kept).lstrip("'")


def first_labels(*candidates: tuple[Any, int]) -> Names:
    """The first labels found among the `candidates`, each of which is a pair (value, axis)."""
    return next(filter(None, itertools.starmap(labels_of, candidates)), None)


def labels_of(value: Any, axis: int) -> Names:
    """The labels on a negative `axis`, or None if it has none or only pandas' default 0, 1, …."""
    if _holds_labelled(value):
        return first_labels(*((item, axis) for item in value))
    axes = _axes(value)
    if -axis > len(axes) or axes[axis] is None or _is_default_index(axes[axis]):
        return None
    return tuple(map(str, axes[axis]))


def column_labels(samples: Any) -> Names:
    """The labels of the samples' columns. A vector has none, since its labels name the samples."""
    return labels_of(samples, -1) if len(_axes(samples)) == 2 or _holds_labelled(samples) else None


def aligned(name: str, value: Any, *names: Names) -> Any:
    """`value`, with its last axes in the order of `names`. Unlabelled input comes back as it is."""
    if _holds_labelled(value):
        return [aligned(name, item, *names) for item in value]
    if not _axes(value):
        return value
    array = np.asarray(without_frames(name, value))
    for axis, wanted in enumerate(names, -len(names)):
        if wanted and (places := matching_order(name, labels_of(value, axis), wanted)):
            array = array.take(places, axis)
    return array


def matching_order(name: str, labels: Names, names: Names) -> list[int] | None:
    """The place among `labels` of each of the `names`, or None if entries go by position.

    Entries go by position if the labels are missing, are in order already, or are unrelated to the
    names. It raises if some label is a name in the wrong place and no reordering matches them all.
    """
    # A wrong length is left to the check of shapes.
    if not labels or not names or labels == names or len(labels) != len(names):
        return None
    given, wanted = _comparable(labels, names)
    if places := _permutation(given, wanted):
        return places
    known = set(wanted)
    for place, (label, expected) in enumerate(zip(given, wanted, strict=True)):
        if label != expected and label in known:
            cause = "some of them repeat" if set(given) == known else "only some are names"
            raise ValueError(
                f"{name} has the label {labels[place]!r} at position {place}, where the name is "
                f"{names[place]!r}. Its labels {_listed(labels)} cannot be matched to the names "
                f"{_listed(names)}, since {cause}. Correct the labels, or drop them to go by "
                "position."
            )
    return None


def joined_order(
    name: str, labels: tuple[str, ...], blocks: Sequence[tuple[str, ...]]
) -> list[int]:
    """The place among `labels` of each name, where the names come in consecutive `blocks`.

    Different blocks may use the same name, so labels are matched within each block first, and then
    across the blocks.
    """
    places: list[int] = []
    for names in blocks:
        start = len(places)
        own = _permutation(*_comparable(labels[start : start + len(names)], names))
        places += [start + place for place in own or range(len(names))]
    joined = tuple(itertools.chain(*blocks))
    across = matching_order(name, tuple(labels[place] for place in places), joined)
    return [places[place] for place in across] if across else places


def _comparable(labels: Sequence[str], names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """The labels and the names as `plain_name`s, unless that would merge two labels or two names.

    If just one label and one name are unmatched, and either is a `StandIn`, they are made equal.
    """
    given, wanted = ([plain_name(name) for name in each] for each in (labels, names))
    if len(set(given)) < len(set(labels)) or len(set(wanted)) < len(set(names)):
        given, wanted = list(labels), list(names)
    strays, missing = set(given) - set(wanted), set(wanted) - set(given)
    if len(strays) == len(missing) == 1:
        label, name = given.index(strays.pop()), wanted.index(missing.pop())
        if isinstance(labels[label], StandIn) or isinstance(names[name], StandIn):
            given[label] = wanted[name]
    return given, wanted


def _permutation(given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """The place in `given` of each `wanted` name, or None if labels repeat or the sets differ."""
    places = {label: place for place, label in enumerate(given)}
    if len(places) < len(given) or places.keys() != set(wanted):
        return None
    return [places[name] for name in wanted]


def _axes(value: Any) -> Sequence[Any]:
    if isinstance(value, Labelled):
        return value.labels
    if value is None or isinstance(value, np.ndarray | list | float | jax.Array):
        return ()
    return axes_of(value)


def _holds_labelled(value: Any) -> bool:
    """Whether `value` is a list or a tuple with labelled items, such as a Series for each row."""
    if not isinstance(value, list | tuple):
        return False
    kinds = set(map(type, value)) - {int, float}
    return any(issubclass(kind, (Labelled, *labelled_types())) for kind in kinds)


def _is_default_index(index: Any) -> bool:
    return getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1


def _listed(names: Sequence[str]) -> str:
    return f"[{', '.join(map(repr, names[:_SHOWN]))}{', …' * (len(names) > _SHOWN)}]"
