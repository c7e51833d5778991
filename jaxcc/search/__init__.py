"""What every method needs: limits on its effort, and turning an optimum into a certified decision.

Everything here expects a problem that `on_host` has checked and converted to NumPy float64.
"""

from .backoff import Amounts, back_off, called, decide, is_large, plain_program
from .decision import Decision, Found, Source, Unbounded, accept
from .effort import Effort, Step, displayed, progress
from .own_layer import OwnLayer
