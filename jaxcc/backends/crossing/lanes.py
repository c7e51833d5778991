"""Runs the members of a `vmap` on all cores.

A lane is a list of members that run one after another, and there is one lane for each core. Members
are always dealt to the lanes in the same way, so that a run repeats exactly even with warm starts.
A small solve is mostly Python, which threads cannot run in parallel, so each lane but the first
goes to a worker process if there is one.
"""

import functools
import operator
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcc.runtime import workers
from jaxcc.runtime.threads import core_count, parallel_map

from .packing import Packing

_IN_TURNS = 2**18
"""Threads take turns on members with fewer numbers than this, since passing the GIL on is slow."""
_MOST_SENT = 2**21
"""A member with this many numbers or more is not sent to a worker process.

Its solve is mostly outside Python, so threads serve as well and need no copy.
"""

Buffers = list[np.ndarray]
Index = tuple[int, ...]

_local = threading.local()


class Job(NamedTuple):
    """The function to run on the host, and how its subjects, queries and results are packed."""

    function: Callable[[Any, list[Any]], list[Any]]
    subjects: Packing
    queries: Packing
    results: Packing


class _Member(NamedTuple):
    """One subject of the batch, with all the queries about it."""

    subject: Buffers
    queries: list[Buffers]


def current_lane() -> int:
    """The lane that this thread is running, or 0. Each lane keeps its own warm data."""
    return getattr(_local, "lane", 0)


def run_batch(job: Job, subject: Buffers, query: Buffers, axes: int) -> Buffers:
    """Runs the job on every member of a batch, and returns the buffers of the results.

    Each buffer has `axes` leading batch axes. An axis of length 1 is broadcast.
    """
    if not axes:
        return _run(job, _Member(subject, [query]))[0]
    own = np.broadcast_shapes(*(flat.shape[:axes] for flat in subject))
    batch = np.broadcast_shapes(own, *(flat.shape[:axes] for flat in query))
    # An index modulo the subject's shape is 0 on the broadcast axes, so it names the subject.
    by_subject: dict[Index, list[Index]] = {}
    for index in np.ndindex(batch):
        by_subject.setdefault(tuple(map(operator.mod, index, own)), []).append(index)
    subject_at, query_at = _indexer(subject), _indexer(query)
    members = [_Member(subject_at(k), list(map(query_at, own))) for k, own in by_subject.items()]
    found = [np.empty(batch + output.shape, output.dtype) for output in job.results.buffers]
    for indices, answers in zip(by_subject.values(), _run_all(job, members), strict=True):
        for index, answer in zip(indices, answers, strict=True):
            for target, flat in zip(found, answer, strict=True):
                target[index] = flat
    return found


def _indexer(buffers: Buffers) -> Callable[[Index], Buffers]:
    """A function from an index in the batch to that member's buffers.

    Members that share a buffer get the very same view of it, which is then pickled once.
    """

    @functools.cache
    def view(place: int, index: Index) -> np.ndarray:
        return buffers[place][index]

    def at(index: Index) -> Buffers:
        own = (tuple(map(operator.mod, index, flat.shape)) for flat in buffers)
        return [view(*pair) for pair in enumerate(own)]

    return at


def _run_all(job: Job, members: list[_Member]) -> list[list[Buffers]]:
    """The members' answers in order. A lane that no worker process answers runs in a thread."""
    size, stop = sum(job.subjects.sizes), threading.Event()
    with workers.borrowed(len(members) if size < _MOST_SENT else 0) as helpers:
        count = min(1 + len(helpers) if helpers else core_count(), len(members))

        def run_lane(lane: int) -> list[list[Buffers]]:
            own = members[lane::count]
            if 0 < lane <= len(helpers) and (found := helpers[lane - 1].run(_run_each, job, own)):
                return found
            _local.lane = lane
            try:
                return _run_each(job, own, stop)
            except BaseException:
                stop.set()
                for helper in helpers:
                    helper.stop()
                raise

        lanes = parallel_map(run_lane, range(count), in_turns=size < _IN_TURNS and not helpers)
    return [lanes[index % count][index // count] for index in range(len(members))]


def _run_each(
    job: Job, members: list[_Member], stop: threading.Event | None = None
) -> list[list[Buffers]]:
    found = []
    for member in members:
        if stop and stop.is_set():
            break
        if _ended_by_ctrl_c():
            raise KeyboardInterrupt
        found.append(_run(job, member))
    return found


def _run(job: Job, member: _Member) -> list[Buffers]:
    queries = list(map(job.queries.unpack, member.queries))
    answers = job.function(job.subjects.unpack(member.subject), queries)
    return [job.results.pack(np, answer) for answer in answers]


def _ended_by_ctrl_c() -> bool:
    """Whether Ctrl-C has ended the main thread.

    Ctrl-C does not reach XLA's threads, and the process cannot exit until they are done.
    """
    uncaught = getattr(sys, "last_value", None)
    return isinstance(uncaught, KeyboardInterrupt) and not threading.main_thread().is_alive()
