"""Runs jobs in other processes, and brings back their answers and their warnings.

The jobs are pickled here and not by joblib's back end, for two reasons. With x64 off, JAX rounds a
float64 array to float32 as it is unpickled. And an Equinox module whose class was defined in a
script or a notebook would arrive as a PyTree without leaves.
"""

import collections
import contextlib
import dataclasses
import functools
import io
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import joblib
import numpy as np

_LARGE = 2**20
"""A job of more bytes than this is sent as an array, which Dask keeps away from its scheduler."""
_SHOWN: dict[Any, Any] = {}
"""The registry in which `warnings` notes what it has shown, so that it shows nothing twice."""

_Warning = tuple[str, type[Warning], str, int, str]
"""The arguments of `warnings.warn_explicit`: the text, category, file, line and module."""


def run_remotely(parallel: joblib.Parallel, jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """Yields the jobs' answers in order, and at the end issues their warnings in this process."""
    copied, issued = collections.deque[list[type]](), list[_Warning]()

    def packed(job: Callable[[], Any]) -> Any:
        pickler = _JobPickler(file := io.BytesIO())
        pickler.dump(job)
        pickler.dump(pickler.copied)
        copied.append(pickler.copied)
        return np.frombuffer(file.getvalue(), np.uint8) if file.tell() > _LARGE else file.getvalue()

    try:
        for reply in parallel(joblib.delayed(_reply)(packed(job)) for job in jobs):
            with jax.enable_x64():
                answer, own = _ReplyUnpickler(reply, copied.popleft()).load()
            issued += own
            yield answer
    finally:
        for warning in issued:
            warnings.warn_explicit(*warning, registry=_SHOWN)


def _reply(request: Any) -> bytes:
    """Runs a pickled job in a worker, and returns its answer and its warnings, pickled."""
    unpickler = pickle.Unpickler(io.BytesIO(request))
    with jax.enable_x64():
        job, copied = unpickler.load(), unpickler.load()
    with _recorder.recording() as issued:
        answer = job()
    _ReplyPickler(file := io.BytesIO(), copied).dump((answer, issued))
    return file.getvalue()


class _JobPickler(cloudpickle.Pickler):
    """Pickles a job. `copied` lists the Equinox classes that a worker could not have imported.

    cloudpickle copies such a class by making an empty one, and filling that in afterwards. Equinox
    reads the fields while the class is made, so the empty class is given them from the start.
    """

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.copied: list[type] = []

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_module_class = isinstance(value, type) and issubclass(value, eqx.Module)
        if is_module_class and reduced is not NotImplemented:
            self.copied.append(value)
            body = next(argument for argument in reduced[1] if isinstance(argument, dict))
            fields = dataclasses.fields(value)
            body["__annotations__"] = {field.name: Any for field in fields}
            for field in fields:
                body[field.name] = eqx.field(static=field.metadata.get("static", False), init=False)
        return reduced


class _ReplyPickler(cloudpickle.Pickler):
    """Pickles a reply, with each class that its job `copied` as only an index into that list.

    A class that was copied back would overwrite the methods of the user's own class.
    """

    def __init__(self, file: io.BytesIO, copied: list[type]):
        super().__init__(file)
        self._places = {id(kind): place for place, kind in enumerate(copied)}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))


class _ReplyUnpickler(pickle.Unpickler):
    """Reads what a `_ReplyPickler` has written, given the originals of the `copied` classes."""

    def __init__(self, reply: bytes, copied: list[type]):
        super().__init__(io.BytesIO(reply))
        self._copied = copied

    def persistent_load(self, place: int) -> type:
        return self._copied[place]


class _Recorder:
    """Records the warnings of each job apart, although a worker may run several jobs in threads.

    `warnings.catch_warnings` changes the whole process. So the first job to start enters it, and
    the last job to end leaves it.
    """

    def __init__(self) -> None:
        self._lock, self._catching = threading.Lock(), contextlib.ExitStack()
        self._by_thread: dict[int, list[_Warning]] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[_Warning]]:
        with self._lock:
            if not self._by_thread:
                self._catching.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = functools.partial(self._show, warnings.showwarning)
            issued = self._by_thread[threading.get_ident()] = []
        try:
            yield issued
        finally:
            with self._lock:
                del self._by_thread[threading.get_ident()]
                if not self._by_thread:
                    self._catching.close()

    def _show(self, as_usual: Callable[..., None], *warning: Any) -> None:
        """Records a warning of a job's thread, and shows any other `as_usual`."""
        if (issued := self._by_thread.get(threading.get_ident())) is None:
            return as_usual(*warning)
        message, category, path, line = warning[:4]
        # The caller's filters may name a module, which `showwarning` is not told.
        frames = (frame for frame, _ in traceback.walk_stack(None))
        names = (own.f_globals.get("__name__") for own in frames if own.f_code.co_filename == path)
        issued.append((str(message), category, path, line, next(names, None) or path))


_recorder = _Recorder()
