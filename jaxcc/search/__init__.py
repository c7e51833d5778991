"""What every method needs: limits on its effort, and the way from an optimum to a decision.

All of it takes problems that have been through `on_host`.
"""

from .backoff import Amounts, back_off, called, decide, is_large, plain_program
from .decision import Decision, Found, Source, Unbounded, accept
from .effort import Effort, Step, displayed, progress
from .own_layer import OwnLayer
