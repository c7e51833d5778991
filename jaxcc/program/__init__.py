"""The one convex program behind every layer and method, stated once for NumPy and for JAX.

`approximations` turns a problem into a `Program`, and `statement` writes that out as named terms.
The engine and the back ends only translate those terms. A function that takes `xp` computes with
that module, which is `numpy` or `jax.numpy`.
"""

from .conditions import Conditions, FixedDirections, conditions_of
from .integers import has_free_integers, whole_bounds, with_integers_held, without_integers
from .layout import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Layout, Lifted, Place
from .pieces import ZERO, Fold, Means, PairRows, reference_type
from .probes import FAR_FROM_ZERO, centred
from .program import Block, Code, Program
from .stages import Goal, breaks_ties
from .statement import Tail
from .terms import NO_ENTRIES, Entries, entries_of, join, table_entries, term
from .units import Scales, Units, scales_of
