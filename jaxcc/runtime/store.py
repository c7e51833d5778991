"""A thread-safe cache of limited size, for values that can be computed again."""

import collections
import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value")
_PROBES = 8


def probe(array: np.ndarray) -> bytes:
    """A few evenly spaced entries of an array, as a cheap key. Different arrays may share a key."""
    return array.ravel()[:: array.size // _PROBES + 1].tobytes()


class Store(Generic[Value]):
    """Drops its oldest values once their sizes add up to more than `room`. Threads may share it."""

    def __init__(self, room: int):
        self._room, self._used, self._lock = room, 0, threading.Lock()
        self._values = collections.OrderedDict[Hashable, tuple[Value, int]]()

    def take(self, key: Hashable) -> Value | None:
        """Removes and returns the key's value, or None, so that no other thread can use it too."""
        with self._lock:
            value, size = self._values.pop(key, (None, 0))
            self._used -= size
        return value

    def put(self, key: Hashable, value: Value, size: int = 1) -> None:
        """Stores the value, unless the key is present or the value alone exceeds the room."""
        with self._lock:
            if size <= self._room and key not in self._values:
                self._values[key] = value, size
                self._used += size
            while self._used > self._room:
                self._used -= self._values.popitem(last=False)[1][1]
