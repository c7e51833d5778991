"""Python processes that last as long as this one, and take work that threads could not share.

`multiprocessing` would import the user's main script again. These import jaxcc alone, and whatever
they cannot do, for any reason, the caller does itself.
"""

import atexit
import contextlib
import io
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .threads import core_count

_LEAST_BATCH, _LEAST_WORK = 8, 64
"""Starting takes a second. It is worth that once batches this large have had this many members."""
_MOST_BY_DEFAULT = 7
_SETTING = "JAXCC_WORKERS"
_KNOWN = {"jaxcc", "jax", "jaxlib", "equinox", "numpy", "scipy", "functools", "builtins"}
_START = "import sys; sys.path[:] = sys.argv[1:]; from jaxcc.support.workers import serve; serve()"


class Worker:
    def __init__(self) -> None:
        command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
        # It never computes with JAX, and must not claim an accelerator.
        environment = os.environ | {"JAX_PLATFORMS": "cpu"}
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's answer, or None if it could not be sent, or raised, or the worker died."""
        assert self.process.stdin and self.process.stdout
        try:
            request = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            stop([self])
            return None


class _Pool:
    def __init__(self) -> None:
        self.lock, self.owner, self.work = threading.Lock(), os.getpid(), 0
        self.workers: list[Worker] | None = None

    def started(self) -> list[Worker]:
        """One that has died is not replaced, since the next would most likely die as well."""
        if self.workers is None:
            count, self.workers = _wanted(), []
            with contextlib.suppress(OSError):
                self.workers.extend(Worker() for _ in range(count))
        return [worker for worker in self.workers if worker.process.poll() is None]

    def close(self) -> None:
        if not self.workers or os.getpid() != self.owner:
            return
        stop(self.workers)
        for worker in self.workers:
            with contextlib.suppress(OSError), worker.process:  # Leaving it closes its pipes.
                pass


_pool = _Pool()
atexit.register(_pool.close)


@contextlib.contextmanager
def borrowed(batch: int) -> Iterator[list[Worker]]:
    """The workers for a batch of this size: none if it is small, or another thread has them."""
    _pool.work += batch * (batch >= _LEAST_BATCH)
    if batch < _LEAST_BATCH or _pool.work < _LEAST_WORK or not _pool.lock.acquire(blocking=False):
        yield []
        return
    try:
        yield _pool.started()
    finally:
        _pool.lock.release()


def stop(workers: list[Worker]) -> None:
    for worker in workers:
        worker.process.kill()
        worker.process.wait()


def _wanted() -> int:
    if (given := os.environ.get(_SETTING)) is None:
        # A frozen application's executable is no Python interpreter.
        usable = sys.executable and not getattr(sys, "frozen", False)
        return min(core_count() - 1, _MOST_BY_DEFAULT) if usable else 0
    if not given.isdecimal():
        raise ValueError(f"{_SETTING} is {given!r}; expected a number of processes, or 0 for none.")
    return min(int(given), core_count() - 1)


class _OwnCode(pickle.Unpickler):
    """Importing a user's module, for a subclass of a layer, could do anything."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] not in _KNOWN:
            raise pickle.UnpicklingError(module)
        return super().find_class(module, name)


def serve() -> None:
    """A worker's life, which ends with its input."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt), answers:
        while True:
            request, answer = pickle.load(sys.stdin.buffer), None
            # The caller meets the same error, and reports it.
            with contextlib.suppress(Exception):
                function, arguments = _OwnCode(io.BytesIO(request)).load()
                answer = function(*arguments)
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
