"""Workers and HiGHS's threads, in processes of their own that start, fork and end in odd ways."""

import textwrap

import joblib
import pytest

from jaxcc.runtime import threads
from tests.processes import run_python

START = """
import multiprocessing, os, signal, sys, threading, time, numpy as np, jax, jaxcc
from jaxcc.runtime import workers
workers.core_count = lambda: 2
rng = np.random.default_rng(0)
def make(samples):
    return jaxcc.Problem([1, 2], jaxcc.supply_covers_demand(samples, epsilon=0.1, theta=0.01))
def worker_id():
    with workers.borrowed(64) as helpers:
        return helpers[0].run(eval, "__import__('os').getpid()") if helpers else None
"""


def last_line(code):
    return run_python("-c", START + textwrap.dedent(code)).splitlines()[-1]


@pytest.mark.slow
def test_workers_survive_prints_at_their_start_an_interrupt_and_a_kill(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Loaded site settings', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    code = """
    first = worker_id()
    try:
        os.killpg(0, signal.SIGINT)
        time.sleep(60)
    except KeyboardInterrupt:
        second = worker_id()
    os.kill(first, signal.SIGKILL)
    worker_id()
    print(first == second, worker_id() not in (None, first))
    """
    assert last_line(code) == "True True"


@pytest.mark.slow
def test_a_worker_ends_with_a_parent_that_could_not_stop_it():
    # The output is read to its end, which comes only once the worker has let go of it too.
    assert last_line("print(bool(worker_id()), flush=True); os._exit(0)") == "True"


@pytest.mark.slow
def test_a_program_with_workers_ends_in_silence():
    code = """
    os.dup2(1, 2)
    values = jax.vmap(lambda own: jaxcc.CVaRLayer()(make(own)).value)(rng.normal(size=(64, 20, 2)))
    print(np.isfinite(values).all(), bool(worker_id()))
    """
    assert last_line(code) == "True True"


def test_a_users_own_pool_starts_no_workers():
    code = """
    from concurrent.futures import ProcessPoolExecutor
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(workers._wanted).result(), workers._wanted())
    """
    assert last_line(code) == "0 1"


def test_the_cores_are_those_of_the_quota(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert threads._within_quota.__wrapped__(64) == 3


def test_highs_is_left_as_it_was_for_the_user_and_for_a_fork():
    code = """
    import highspy
    def own(threads):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        return highs.run() == highspy.HighsStatus.kOk
    problem = make(rng.normal(size=(60, 2)))
    jaxcc.solve(problem, "exact")
    if (child := os.fork()) == 0:
        jaxcc.solve(problem)
        sys.exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    print(status, own(3), jaxcc.solve(problem, "exact").status, own(3))
    """
    assert last_line(code) == "0 True optimal True"


@pytest.mark.slow
@pytest.mark.parametrize("warm", [False, True])
def test_a_thread_can_solve_after_the_main_thread_has_ended(warm):
    code = f"""
    from jaxcc.engine.solvers import highs
    highs._UNWATCHED_SECONDS *= 0
    samples = rng.normal(size=(64, 20, 2))
    def work():
        values = jax.vmap(lambda own: jaxcc.CVaRLayer()(make(own)).value)(samples)
        print(np.isfinite(values).all(), jaxcc.solve(make(samples[0]), "exact").status)
    if {warm}:
        work()
        print("The main thread has ended.")
    threading.excepthook = lambda error: print(repr(error.exc_value))
    threading.Thread(target=lambda: threading.main_thread().join() or work()).start()
    """
    assert last_line(code) == "True optimal"
