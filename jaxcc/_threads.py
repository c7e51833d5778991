"""A parallel map for work that releases the GIL, as NumPy's loops and both solvers do."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_local = threading.local()


def parallel_map(
    function: Callable[[Item], Answer],
    items: Iterable[Item],
    worthwhile: bool = True,
    in_turns: bool = False,
) -> list[Answer]:
    """The answers in order. Within another parallel map, whose threads fill the cores, it loops.

    `in_turns` lets one thread run at a time, but for what is `out_of_turn`. That suits work on
    small arrays, where passing the GIL on at every NumPy call costs more than it gains.
    """
    if not worthwhile or hasattr(_local, "turn"):
        return [function(item) for item in items]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    turn = threading.Lock() if in_turns else None

    def run(item: Item) -> Answer:
        _local.turn = turn
        with turn or contextlib.nullcontext():
            return function(item)

    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(run, items))


def out_of_turn(function: Callable[[], Answer]) -> Answer:
    """Calls a solver, and lets the next thread of a parallel map have its turn meanwhile."""
    if (turn := getattr(_local, "turn", None)) is None:
        return function()
    turn.release()
    try:
        return function()
    finally:
        turn.acquire()
