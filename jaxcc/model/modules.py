"""What our Equinox modules need beyond Equinox: copies, and fields of known types."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .arrays import ConstantMatrix, as_exact_floats, as_matrix, is_float_array
from .labels import Names, aligned

Module = TypeVar("Module")

_MAY_BE_SPARSE = ("A_ub", "A_eq")


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other fields. Unlike `eqx.tree_at`, this reaches the static ones."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def with_float_arrays(module: Module, axes: Mapping[str, tuple[Names, ...]]) -> Module:
    """The module with exactly the same numbers, as float arrays, in the fields named in `axes`.

    `axes` has the names that a labelled value of each field is matched to.
    """
    fields, converted = vars(module), {}
    for name, names in axes.items():
        value = fields.get(name)
        if value is None or is_float_array(value) or isinstance(value, ConstantMatrix):
            continue
        value = aligned(name, value, *names)
        if name in _MAY_BE_SPARSE:
            converted[name] = as_matrix(name, value, as_exact_floats)
        else:
            converted[name] = as_exact_floats(name, value)
    return replaced(module, **converted) if converted else module


def float64_in_numpy(name: str) -> Callable[[Module], Module]:
    """Makes a class widen NumPy float32 in the field `name`, also when it is rebuilt from leaves.

    Training with x64 off leaves float32. Equinox reads that into a NumPy template as NumPy, and
    refuses it unless the rebuilt module has the template's float64.
    """

    class Widening:
        def __set__(self, module: Any, value: Any) -> None:
            narrow = isinstance(value, np.ndarray) and value.dtype == np.float32
            vars(module)[name] = value.astype(np.float64) if narrow else value

    def decorate(cls: Module) -> Module:
        setattr(cls, name, Widening())
        return cls

    return decorate
