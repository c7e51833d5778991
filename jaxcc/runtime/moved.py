"""Lets a pickle load although it names a module of an earlier release that has since moved.

A pickle refers to each class and function by module and name. The old modules are made on demand,
and look each name up among the public ones and in `_HOMES`. Nothing is imported until then.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_OLD_MODULES = {
    "": "_arrays _batch _calibrate _compare _solve forms io problem result support",
    ".io": "problem_file result_file",
    ".layers": "call solution",
    ".search": "batch calibrate compare layers radii result solve",
    ".search.layers": "also_x slopes",
    ".search.radii": "largest",
    ".support": "constants",
}
"""For each package within jaxcc, the modules that it no longer has."""
_HOMES = ("", ".solving.result", ".backends.call", ".model.arrays")
"""The modules, relative to jaxcc, that together have every name that an old pickle can refer to."""


def _find(name: str) -> Any:
    for home in () if name.startswith("__") else _HOMES:
        if hasattr(module := importlib.import_module(f"jaxcc{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)


class MovedModules:
    """An importer that Python asks last, for the modules that it has not found as files."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        old = _OLD_MODULES.get(package.removeprefix("jaxcc"), "").split()
        if not package.startswith("jaxcc") or module not in old:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


sys.meta_path.append(MovedModules())
