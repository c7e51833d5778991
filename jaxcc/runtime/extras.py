"""Imports optional packages, with an error that names the extra to install if one is missing."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str, advice: str = "") -> ModuleType:
    """Imports `module`. `purpose` is the subject of the error's message, such as "Plotting"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the extra jaxcc[{extra}]: "
            f'pip install ".[{extra}]" in a checkout.{advice}'
        ) from error
