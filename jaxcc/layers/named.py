"""Our layers, by the names that `solve` and saved results know them by."""

import functools
from collections.abc import Callable

from .also_x import AlsoXLayer
from .base import AbstractLayer
from .bonferroni import BonferroniLayer
from .cvar import CVaRLayer

LAYERS: dict[str, Callable[..., AbstractLayer]] = {
    "cvar": CVaRLayer,
    "bonferroni": BonferroniLayer,
    "also_x": AlsoXLayer,
    "also_x_sharp": functools.partial(AlsoXLayer, sharp=True),
}
