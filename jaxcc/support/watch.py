"""Runs a solver in a thread, since Python sees Ctrl-C and the clock only between its own steps."""

import math
import os
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

Answer = TypeVar("Answer")

_POLL_SECONDS = 0.1
_PARTING_SECONDS = 0.7
_MOST_THREADS = 32
"""Threads are reused, since SCIP crashes on the 64th that solves a nonlinear program."""


def _start_pool() -> None:
    global _pool
    _pool = futures.ThreadPoolExecutor(_MOST_THREADS, "jaxcc-solver")


_pool: futures.ThreadPoolExecutor
_start_pool()
if hasattr(os, "register_at_fork"):
    # A forked child has the pool but not its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=_start_pool)


def watched(
    run: Callable[[], Answer],
    stop: Callable[[], Any],
    deadline: float = math.inf,
    tick: Callable[[], Any] = lambda: None,
) -> Answer | None:
    """What `run` returns or raises, or None if it is still running at `deadline`.

    `stop` asks it to end, then and on Ctrl-C. `tick` is called while it runs.
    """
    running = _pool.submit(run)
    try:
        while not futures.wait([running], _POLL_SECONDS).done:
            if time.monotonic() >= deadline:
                stop()
                return None
            tick()
    except BaseException:
        stop()
        futures.wait([running], _PARTING_SECONDS)
        raise
    return running.result()
