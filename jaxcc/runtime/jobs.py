"""Hands independent solves, called jobs, to the back end of the user's `joblib.parallel_config`.

Without such a context the jobs run in a plain loop, and joblib is not even imported.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

Item = TypeVar("Item")
Returned = TypeVar("Returned")


def job_count() -> int:
    """How many jobs run at once. It is 1 unless the user has asked joblib for more."""
    if "joblib" not in sys.modules:
        return 1
    from joblib.parallel import get_active_backend

    backend, count = get_active_backend()
    return backend.effective_n_jobs(backend.default_n_jobs if count is None else count)


def map_jobs(function: Callable[[Item], Returned], items: Iterable[Item]) -> Iterator[Returned]:
    """Applies `function` to each item as a job, and yields the answers in order."""
    if job_count() == 1:
        yield from (function(item) for item in items)
        return
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    from .remote import run_remotely

    backend, x64 = get_active_backend()[0], jax.config.jax_enable_x64
    # The back end "multiprocessing" gives no answer until it has all of them.
    parallel = Parallel(return_as="generator" if backend.supports_return_generator else "list")
    jobs = (functools.partial(_run, function, item, x64) for item in items)
    if getattr(backend, "supports_sharedmem", False):
        yield from parallel(delayed(job)() for job in jobs)
    else:
        yield from run_remotely(parallel, jobs)


def _run(function: Callable[[Item], Returned], item: Item, x64: bool) -> Returned:
    """Runs one job with the caller's x64 setting, which a worker does not inherit.

    The job's own jobs run in a loop, since waiting for a free worker would use up its time limit.
    """
    from joblib import parallel_config

    with jax.enable_x64(x64), parallel_config(backend="sequential"):
        return function(item)
