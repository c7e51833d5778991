"""Lets pickles load that name a module which has moved. Nothing is imported until one does."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "jaxcc._arrays": ("jaxcc.model.arrays",),
    "jaxcc._calibrate": ("jaxcc.search.calibrate", "jaxcc.search.radii.largest"),
    "jaxcc._compare": ("jaxcc.search.compare",),
    "jaxcc.layers.also_x": ("jaxcc.search.layers.also_x",),
    "jaxcc.problem": ("jaxcc.model.problem",),
    "jaxcc.result": ("jaxcc.layers.solution", "jaxcc.search.result"),
}


class MovedModules:
    """An importer that gives each old module the names of those that took its place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__]:
            names = vars(importlib.import_module(home)).items()
            vars(module).update({name: value for name, value in names if name[:2] != "__"})


sys.meta_path.append(MovedModules())
