"""Our layers, by the names that `solve` and saved results know them by."""

import functools
from collections.abc import Callable

from jaxcc.layers.base import AbstractLayer
from jaxcc.layers.bonferroni import BonferroniLayer
from jaxcc.layers.cvar import CVaRLayer

from .also_x import AlsoXLayer
from .slopes import SlopesLayer

LAYERS: dict[str, Callable[..., AbstractLayer]] = {
    "cvar": CVaRLayer,
    "bonferroni": BonferroniLayer,
    "also_x": AlsoXLayer,
    "also_x_sharp": functools.partial(AlsoXLayer, sharp=True),
}
SAVED_LAYERS = LAYERS | {"slopes_layer": SlopesLayer}
