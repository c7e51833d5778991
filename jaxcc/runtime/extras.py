"""Imports of optional packages, which name the extra to install."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str, advice: str = "") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the extra jaxcc[{extra}]: "
            f'pip install ".[{extra}]" in a checkout.{advice}'
        ) from error
