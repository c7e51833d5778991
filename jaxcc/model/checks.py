"""Checks on input. Each error names the argument, what was found and what was expected."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxcc.numerics import Array, issparse


class InvalidValue(ValueError):
    """Raised for a number that cannot be used, such as NaN or a negative radius.

    A wrong shape or type raises a plain `ValueError`.
    """


def check_shape(name: str, array: Array, shape: tuple[int, ...], symbols: str) -> None:
    if tuple(array.shape) != shape:
        raise ValueError(f"{name} has shape {tuple(array.shape)}; expected {symbols} = {shape}.")


def check_entries(name: str, values: Array, valid: Array, expected: str) -> None:
    """Reports the first entry of `values` that is not `valid`."""
    if not valid.all():
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        place = f"[{', '.join(map(str, index))}]" if index else ""
        found = "NaN" if values[index] != values[index] else values[index]
        raise InvalidValue(f"{name}{place} is {found!s}; expected {expected}.")


def concrete(array: Array | None) -> np.ndarray | None:
    """The values of `array`, or None if it is absent or traced and so cannot be checked yet."""
    if array is None or type(array) is np.ndarray:
        return array
    return None if isinstance(array, jax.core.Tracer) else np.asarray(array)


def check_finite(name: str, array: Array | None) -> None:
    if array is None or (type(array) is np.ndarray and np.isfinite(array).all()):
        return
    if issparse(array):
        name, array = f"{name}.data", array.data
    if (values := concrete(array)) is not None:
        check_entries(name, values, np.isfinite(values), "a finite number")


def check_not_nan(name: str, array: Array | None) -> None:
    if (values := concrete(array)) is not None:
        check_entries(name, values, ~np.isnan(values), "a number, which may be infinite")


def as_number(name: str, value: Any, expected: str, least: float) -> float:
    """`value` as a Python float of at least `least`.

    It refuses a tracer, since it is for arguments that decide a program's form, such as the norm.
    """
    values = None if isinstance(value, bool | str) else concrete(value)
    number = None if values is None or values.ndim else values.item()
    if not isinstance(number, numbers.Real) or not float(number) >= least:
        raise ValueError(f"{name} is {value!r}; expected {expected}.")
    return float(number)


def checked_confidence(confidence: Any) -> float:
    expected = "a number between 0 and 1"
    if not 0 < (level := as_number("confidence", confidence, expected, least=0)) < 1:
        raise ValueError(f"confidence is {confidence!r}; expected {expected}.")
    return level


def as_names(names: Iterable[str] | str | None, of: str) -> tuple[str, ...] | None:
    """Names as a tuple of strings. `of` says what they name, for the error message."""
    if names is None:
        return None
    if not isinstance(names, Iterable):
        raise ValueError(f"names is {names!r}; expected one name for each of the {of}.")
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def check_name_count(names: tuple[str, ...] | None, count: int, of: str) -> None:
    if names is not None and len(names) != count:
        raise ValueError(
            f"names has {len(names)} entries; expected one for each of the {count} {of}."
        )
