"""Runs a solver in another thread, so that Ctrl-C and time limits can stop it.

A thread that is inside a solver's native code can handle no signal and check no clock.
"""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

Returned = TypeVar("Returned")

_POLL_SECONDS = 0.1
_PARTING_SECONDS = 0.7
"""How long a solver is given to stop after Ctrl-C."""
_MOST_THREADS = 32
"""The size of the pool.

Threads are reused, since SCIP crashes in the 64th thread that solves a nonlinear program.
"""


@functools.cache
def _pool() -> "futures.ThreadPoolExecutor":
    return futures.ThreadPoolExecutor(_MOST_THREADS, "jaxcc-solver")


if hasattr(os, "register_at_fork"):
    # A forked child has the pool but not its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _cpu_stopwatch() -> Callable[[], float]:
    """A function that gives the CPU time of this thread from now on. Other threads may call it."""
    # macOS and Windows let a thread read only its own clock, so there the process's stands in.
    read: Callable[[], float] = time.process_time
    if hasattr(time, "pthread_getcpuclockid"):
        clock = time.pthread_getcpuclockid(threading.get_ident())
        read = functools.partial(time.clock_gettime, clock)
    start = read()
    return lambda: read() - start


def watched(
    run: Callable[[], Returned],
    stop: Callable[[], Any],
    deadline: float = math.inf,
    tick: Callable[[], Any] = lambda: None,
    cpu_seconds: float = math.inf,
) -> Returned | None:
    """Calls `run` in another thread, and returns its answer, or None once `deadline` has passed.

    `stop` asks `run` to end. It is called at the deadline, on Ctrl-C, and once `run` has used
    `cpu_seconds`. `tick` is called at each poll. An error in `run` is raised here.
    """
    used: Callable[[], float] | None = None

    def timed() -> Returned:
        nonlocal used
        used = _cpu_stopwatch()
        return run()

    running = None
    # Python closes all pools when the main thread ends. No Ctrl-C can come after that, so `run` is
    # then called directly.
    if threading.main_thread().is_alive():
        with contextlib.suppress(RuntimeError):
            running = _pool().submit(timed)
    if running is None:
        return run()
    try:
        while not futures.wait([running], _POLL_SECONDS).done:
            if time.monotonic() >= deadline:
                stop()
                return None
            # The thread may end as soon as its work is done, and reading its clock then fails.
            with contextlib.suppress(OSError):
                if used and used() >= cpu_seconds:
                    stop()
            tick()
    except BaseException:
        stop()
        futures.wait([running], _PARTING_SECONDS)
        raise
    return running.result()
