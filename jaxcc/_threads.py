"""A parallel map for work that releases the GIL, as NumPy's loops and both solvers do."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_local = threading.local()


def parallel_map(
    function: Callable[[Item], Answer], items: Iterable[Item], worthwhile: bool = True
) -> list[Answer]:
    """The answers in order. Within another parallel map, whose threads fill the cores, it loops."""
    if not worthwhile or getattr(_local, "inside", False):
        return [function(item) for item in items]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores, initializer=setattr, initargs=(_local, "inside", True)) as pool:
        return list(pool.map(function, items))
