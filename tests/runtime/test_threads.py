"""The parallel map: order, turns, errors and Ctrl-C."""

import signal
import threading

import pytest

from jaxcc.runtime import threads
from jaxcc.runtime.threads import out_of_turn, parallel_map

PATIENCE = 60


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)


@pytest.mark.parametrize("in_turns", [False, True])
def test_answers_come_in_order_and_solvers_overlap(in_turns):
    both = threading.Barrier(2, timeout=PATIENCE)

    def work(item):
        out_of_turn(both.wait)
        return parallel_map(lambda power: item**power, [1, 2])

    assert parallel_map(work, iter(range(6)), in_turns=in_turns) == [[k, k * k] for k in range(6)]
    assert parallel_map(work, []) == []


@pytest.mark.parametrize("in_turns", [False, True])
def test_an_error_keeps_its_cause_and_stops_the_queue(in_turns):
    started, failing, failed = [], [], threading.Event()

    def work(item):
        started.append(item)
        if item == 1:
            failing.append(threading.current_thread())
            failed.set()
            raise MemoryError("no room") from OSError("the cause")
        out_of_turn(lambda: failed.wait(PATIENCE) and failing[0].join(PATIENCE))

    with pytest.raises(MemoryError, match="no room") as caught:
        parallel_map(work, range(50), in_turns=in_turns)
    assert str(caught.value.__cause__) == "the cause"
    assert sorted(started) == [0, 1]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_waits_for_nothing():
    workers, ended, caller, release = [], [], threading.get_ident(), threading.Event()
    both = threading.Barrier(2, lambda: signal.pthread_kill(caller, signal.SIGINT), PATIENCE)

    def work(item):
        workers.append(threading.current_thread())
        both.wait()
        release.wait(PATIENCE)
        ended.append(item)

    # A shell starts its background jobs with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            parallel_map(work, range(50))
        assert not ended
    finally:
        signal.signal(signal.SIGINT, previous)
        release.set()
    for worker in workers:
        worker.join(PATIENCE)
    assert sorted(ended) == [0, 1]
