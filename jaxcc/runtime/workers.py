"""Worker processes, from joblib's loky, for work that holds the GIL and so cannot use threads.

A worker imports jaxcc, and not the user's main script. If a worker cannot do a task, for any
reason, the caller does that task itself.
"""

import atexit
import contextlib
import gc
import importlib
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from .threads import core_count

_LEAST_BATCH, _LEAST_WORK = 8, 64
"""Workers serve batches of at least `_LEAST_BATCH` members.

Starting the workers takes a second, so they are used only once such batches have had `_LEAST_WORK`
members in all.
"""
_MOST_BY_DEFAULT = 7
_MOST_DEATHS = 3
"""A worker that has died this often in a row is not started again."""
_IDLE_SECONDS, _ORPHAN_SECONDS = 600, 0.5
_SETTING = "JAXCC_WORKERS"
_KNOWN = {"jaxcc", "jax", "jaxlib", "equinox", "numpy", "scipy", "functools", "builtins"}
"""The packages from which a worker may unpickle classes and functions."""


class Worker:
    """One worker process.

    It has an executor to itself, so that it gets the same lane of every batch, and can reuse that
    lane's warm engines.
    """

    def __init__(self) -> None:
        self._executor: Any = None
        self.deaths = 0

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's answer, or None if it could not be sent, or raised, or the worker died."""
        try:
            request = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        try:
            self._executor = self._executor or _new_executor()
            answer = self._executor.submit(_answer, request).result()
        # A pool that is broken, or that Python has closed at its exit, raises a RuntimeError.
        except (OSError, RuntimeError, CancelledError):
            self.deaths += 1
            self.stop()
            return None
        self.deaths = 0
        return answer and pickle.loads(answer)

    def stop(self) -> None:
        """Kills the process. The next call of `run` starts a new one."""
        executor, self._executor = self._executor, None
        if executor:
            executor.shutdown(kill_workers=True)


class _Pool:
    """This process's workers. `work` counts the members of the large batches so far."""

    def __init__(self) -> None:
        self.lock, self.owner, self.work = threading.Lock(), os.getpid(), 0
        self.workers: list[Worker] | None = None

    def usable(self) -> list[Worker]:
        if self.workers is None:
            self.workers = [Worker() for _ in range(_wanted())]
        # A fork cannot use its parent's workers, and Python closes them when the main thread ends.
        if os.getpid() != self.owner or not threading.main_thread().is_alive():
            return []
        return [worker for worker in self.workers if worker.deaths < _MOST_DEATHS]

    def close(self) -> None:
        """Stops the workers. A loky executor that outlives Python's modules prints an error."""
        if os.getpid() == self.owner:
            for worker in self.workers or ():
                worker.stop()


_pool = _Pool()
atexit.register(_pool.close)


@contextlib.contextmanager
def borrowed(batch: int) -> Iterator[list[Worker]]:
    """Lends the workers for a batch of this size.

    It lends none if the batch is small, if there has been little work so far, or if another thread
    has them.
    """
    _pool.work += batch * (batch >= _LEAST_BATCH)
    if batch < _LEAST_BATCH or _pool.work < _LEAST_WORK or not _pool.lock.acquire(blocking=False):
        yield []
        return
    try:
        yield _pool.usable()
    finally:
        _pool.lock.release()


def _wanted() -> int:
    """How many workers to start: `JAXCC_WORKERS` or the default, and at most the cores less one."""
    given, process = os.environ.get(_SETTING), multiprocessing.current_process()
    if given is not None and not given.isdecimal():
        raise ValueError(f"{_SETTING} is {given!r}; expected a number of processes, or 0 for none.")
    # A daemon may have no children, and a frozen application's executable is no interpreter.
    if process.daemon or not sys.executable or getattr(sys, "frozen", False):
        return 0
    # A child process is probably in a pool of the user's, which already fills the other cores.
    default = 0 if multiprocessing.parent_process() else _MOST_BY_DEFAULT
    return min(default if given is None else int(given), core_count() - 1)


def _new_executor() -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    # A worker never computes with JAX, and must not claim an accelerator.
    options = {"env": {"JAX_PLATFORMS": "cpu"}, "timeout": _IDLE_SECONDS}
    return ProcessPoolExecutor(1, initializer=_settle_in, initargs=(os.getpid(),), **options)


def _settle_in(parent: int) -> None:
    """Prepares a new worker process. `parent` is the process id of its parent."""
    # A notebook sends its interrupt to the whole process group, but only the parent should react.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    # loky collects garbage every second. Importing the back end and then freezing its objects keeps
    # each collection from scanning all of JAX's modules.
    importlib.import_module("jaxcc.backends.host.backend")
    gc.freeze()


def _end_with(parent: int) -> None:
    """Ends this worker once its parent has gone, since a killed parent cannot end its workers.

    On Windows the parent's id never changes, so there the idle timeout ends the worker instead.
    """
    while os.name == "nt" or os.getppid() == parent:
        time.sleep(_ORPHAN_SECONDS)
    os._exit(0)


class _OwnCode(pickle.Unpickler):
    """An unpickler that imports only from the `_KNOWN` packages.

    A user's subclass of a layer would import the user's module, which could run any code.
    """

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] not in _KNOWN:
            raise pickle.UnpicklingError(module)
        return super().find_class(module, name)


def _answer(request: bytes) -> bytes | None:
    """Runs a pickled request in a worker, and returns the pickled answer, or None on any error."""
    # Given None, the caller does the work itself, and so raises any real error in its own process.
    with contextlib.suppress(Exception):
        function, arguments = _OwnCode(io.BytesIO(request)).load()
        return pickle.dumps(function(*arguments), pickle.HIGHEST_PROTOCOL)
    return None
