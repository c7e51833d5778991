"""A parallel map in threads, for work that releases the GIL, as NumPy, HiGHS and Clarabel do."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_local = threading.local()


def parallel_map(
    function: Callable[[Item], Returned],
    items: Iterable[Item],
    worthwhile: bool = True,
    in_turns: bool = False,
) -> list[Returned]:
    """Applies `function` to the items in threads, and returns the answers in order.

    It is a plain loop if not `worthwhile`, or within another parallel map, whose threads already
    fill the cores.

    With `in_turns`, only one thread runs at a time, except inside calls of `out_of_turn`. That
    suits work on small arrays, where passing the GIL on at every NumPy call costs more than it
    gains.

    The first error is raised once the items in progress have ended, and Ctrl-C at once. After
    either, no further item starts. The threads last for one call, so a fork inherits no pool.
    """
    waiting = collections.deque(enumerate(items))
    worthwhile = worthwhile and len(waiting) > 1 and not hasattr(_local, "turn")
    workers = min(core_count(), len(waiting)) if worthwhile else 1
    if workers <= 1:
        return [function(item) for _, item in waiting]
    answers: list[Any] = [None] * len(waiting)
    errors: list[BaseException] = []
    turn = threading.Lock() if in_turns else None
    # The wait uses a semaphore, since an interrupted `Thread.join` can mark a running thread as
    # ended.
    finished = threading.Semaphore(0)

    def work() -> None:
        _local.turn = turn
        try:
            while entry := _take(waiting):
                index, item = entry
                with turn or contextlib.nullcontext():
                    answers[index] = function(item)
        except BaseException as error:
            waiting.clear()
            errors.append(error)
        finally:
            finished.release()

    try:
        for _ in range(workers):
            threading.Thread(target=work).start()
        for _ in range(workers):
            finished.acquire()
    finally:
        waiting.clear()
    if errors:
        raise errors[0]
    return answers


def out_of_turn(function: Callable[[], Returned]) -> Returned:
    """Calls `function` without the lock of `parallel_map(in_turns=True)`, if this thread has it.

    It is for solvers that release the GIL, so that another thread can run Python meanwhile.
    """
    if (turn := getattr(_local, "turn", None)) is None:
        return function()
    turn.release()
    try:
        return function()
    finally:
        turn.acquire()


def in_background(function: Callable[[], Returned]) -> "Future[Returned]":
    """Starts `function` in a thread of its own, and returns the future of its answer."""
    future = Future[Returned]()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jaxcc-branching").start()
    return future


def one_blas_thread() -> contextlib.AbstractContextManager:
    """A context in which BLAS runs on one thread.

    Its threads spin while they wait for each other. On a busy machine that makes the many modest
    products of an interior-point method several times slower than one thread would be.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def core_count() -> int:
    """The cores that this process may use, within a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _within_quota(allowed or 1)


@functools.cache
def _within_quota(allowed: int) -> int:
    try:
        from joblib import cpu_count
    except RuntimeError:  # joblib cannot be imported once the main thread has ended.
        return allowed
    return min(allowed, cpu_count())


def _take(waiting: collections.deque[tuple[int, Item]]) -> tuple[int, Item] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
