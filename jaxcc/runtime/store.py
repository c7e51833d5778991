"""A store for what is worth keeping but can be worked out again."""

import collections
import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value")
_PROBES = 8


def probe(array: np.ndarray) -> bytes:
    """A few of an array's numbers, for a key. Equal keys do not show that two arrays are equal."""
    return array.ravel()[:: array.size // _PROBES + 1].tobytes()


class Store(Generic[Value]):
    """Drops its oldest values once their sizes add up to more than `room`. Threads may share it."""

    def __init__(self, room: int):
        self._room, self._used, self._lock = room, 0, threading.Lock()
        self._values = collections.OrderedDict[Hashable, tuple[Value, int]]()

    def take(self, key: Hashable) -> Value | None:
        """Removes the value, which is then the caller's alone."""
        with self._lock:
            value, size = self._values.pop(key, (None, 0))
            self._used -= size
        return value

    def put(self, key: Hashable, value: Value, size: int = 1) -> None:
        with self._lock:
            if size <= self._room and key not in self._values:
                self._values[key] = value, size
                self._used += size
            while self._used > self._room:
                self._used -= self._values.popitem(last=False)[1][1]
