"""What our Equinox modules need beyond Equinox: copies, and fields of known types."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .arrays import CONSTANTS, as_exact_floats, as_matrix, is_float_array, namespace
from .labels import Names, aligned

Module = TypeVar("Module")

_SPARSE_RANKS = {"A_ub": 2, "A_eq": 2, "quadratic": 2, "a": 2, "b": 2, "A": 3}
"""The fields that may be sparse, each with its number of axes."""


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other values in some fields. Unlike `eqx.tree_at`, it can set static fields."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def with_float_arrays(module: Module, axes: Mapping[str, tuple[Names, ...]]) -> Module:
    """The module with the fields named in `axes` converted, without rounding, to float arrays.

    For each field, `axes` has the names along its last axes, to which labelled input is matched.
    """
    fields, converted = vars(module), {}
    for name, names in axes.items():
        value = fields.get(name)
        if value is None or is_float_array(value) or isinstance(value, CONSTANTS):
            continue
        value = aligned(name, value, *names)
        if name in _SPARSE_RANKS:
            converted[name] = as_matrix(name, value, as_exact_floats, _SPARSE_RANKS[name])
        else:
            converted[name] = as_exact_floats(name, value)
    return replaced(module, **converted) if converted else module


def filled(module: Module, name: str, like: str, axis: int) -> Module:
    """The module with the field `name` made a vector, if that field holds a single number.

    The vector is as long as the given `axis` of the field `like`.
    """
    value = getattr(module, name)
    if value.ndim:
        return module
    length = getattr(module, like).shape[axis]
    return replaced(module, **{name: namespace(value).full(length, value)})


def float64_in_numpy(name: str) -> Callable[[Module], Module]:
    """A class decorator that stores a NumPy float32 array in the field `name` as float64.

    That also happens when the module is rebuilt from its leaves, which loading needs. A module
    trained with x64 off is saved in float32. Equinox reads it into a NumPy template as NumPy, and
    refuses the result unless it has the template's float64.
    """

    class Widening:
        def __set__(self, module: Any, value: Any) -> None:
            narrow = isinstance(value, np.ndarray) and value.dtype == np.float32
            vars(module)[name] = value.astype(np.float64) if narrow else value

    def decorate(cls: Module) -> Module:
        setattr(cls, name, Widening())
        return cls

    return decorate


def field_of(path: tuple) -> str:
    """The name of the field that holds a PyTree's leaf, given the leaf's path."""
    return getattr(path[-1], "name", "")
