"""Batches, comparisons and calibrations under `joblib.parallel_config`, on Dask and in threads."""

import io
import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxcc
from jaxcc.calibration.choice import solve_calibrated
from jaxcc.calibration.folds import Validation
from jaxcc.runtime import remote
from jaxcc.runtime.jobs import map_jobs
from jaxcc.solving.recipe import Recipe

DEMANDS = np.random.default_rng(0).normal([10, 20], [1, 3], (6, 60, 2))


def supply(demand):
    return jaxcc.Problem([1, 4], jaxcc.supply_covers_demand(demand, epsilon=0.2, theta=0.01))


PROBLEM = supply(DEMANDS[0])
BATCH = eqx.tree_at(lambda p: p.chance[0].samples, PROBLEM, DEMANDS.reshape(2, 3, 60, 2))


def place():
    return os.getpid(), threading.get_ident()


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback. The scheduler's HTTP server gets a free port there too."""
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_kwargs": no_dashboard}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as own, Client(own) as client:
        yield client


@pytest.fixture(params=["dask", "threading"])
def elsewhere(request, monkeypatch):
    """Calls a function under a joblib back end, and fails if this thread solves anything itself."""
    if request.param == "dask":
        request.getfixturevalue("client")
    run, here = Recipe.run, place()

    def call(function, *arguments, solves_here=0, **options):
        places = []
        with monkeypatch.context() as patch, joblib.parallel_config(request.param, n_jobs=2):
            patch.setattr(Recipe, "run", lambda *given: places.append(place()) or run(*given))
            answer = function(*arguments, **options)
        assert places.count(here) == solves_here
        return answer

    return call


def assert_same(results, expected):
    for result, other in zip(np.ravel(results), np.ravel(expected), strict=True):
        assert (result.status, result.method) == (other.status, other.method)
        assert (result.message, result.lower_bound) == (other.message, other.lower_bound)
        assert np.array_equal(result.x, other.x)


def test_a_batch(elsewhere):
    batch = eqx.tree_at(lambda p: p.chance[0].theta, BATCH, np.array([0.01, -1, 0.02]))
    results = elsewhere(jaxcc.solve_batch, jaxcc.CVaRLayer(), batch)
    assert np.shape(results) == (2, 3) and "theta is -1" in results[1][1].message
    assert results[1][2].certificate and results[1][2].x.dtype == np.float64
    assert_same(results, jaxcc.solve_batch(jaxcc.CVaRLayer(), batch))


@pytest.mark.parametrize("options", [{}, {"calibrated": True}, {"time_limit": 0}], ids=str)
def test_a_comparison(elsewhere, options):
    methods = ["cvar", "bonferroni"] + ["also_x", "auto"] * ("calibrated" not in options)
    if "time_limit" in options:
        with_limit = elsewhere(jaxcc.compare, PROBLEM, methods, **options)
        assert "time limit" in with_limit[2].message
        return
    results = elsewhere(jaxcc.compare, PROBLEM, iter(methods), **options)
    assert_same(results, jaxcc.compare(PROBLEM, methods, **options))


def test_a_calibration(elsewhere):
    # The caller checks that the problem is bounded and has a decision, and solves at the chosen θ.
    found = elsewhere(jaxcc.calibrate, PROBLEM, [0, 0.03, 0.3], method="cvar", solves_here=3)
    expected = jaxcc.calibrate(PROBLEM, [0, 0.03, 0.3], method="cvar")
    assert str(found) == str(expected) and np.array_equal(found.cost, expected.cost)
    assert_same(found.result, expected.result)


def test_a_calibration_that_stops_at_the_first_radius_that_passes(elsewhere):
    arguments, options = (PROBLEM, Recipe("also_x")), {"validation": Validation(folds=2)}
    result = elsewhere(solve_calibrated, *arguments, solves_here=1, **options)
    expected = solve_calibrated(*arguments, **options)
    assert result.held_out.theta == expected.held_out.theta > 0
    assert_same(result, expected)
    assert "time limit ended" in elsewhere(solve_calibrated, *arguments, 0, **options).message


def notebook_layer(by):
    """A layer whose class no worker can import. It warns with the id of the process that calls."""

    class Parent(eqx.Module):
        inner: jaxcc.CVaRLayer

    class Cautious(Parent):
        by: jax.Array
        text: str = eqx.field(static=True, default="called in")

        def __call__(self, problem):
            if self.by < 0:
                raise ArithmeticError("by is negative")
            warnings.warn(f"{self.text} {os.getpid()}", stacklevel=1)
            b0 = problem.chance[0].b0 - self.by
            return self.inner(eqx.tree_at(lambda p: p.chance[0].b0, problem, b0))

    with jax.enable_x64():
        return Cautious(jaxcc.CVaRLayer(), jnp.array(by))


def test_the_workers_of_the_cluster_call_a_layer_from_a_notebook(client):
    layer = notebook_layer(1 / 3)
    call = vars(type(layer))["__call__"]
    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config(backend="dask"):
        warnings.simplefilter("always", UserWarning)
        results = jaxcc.solve_batch(layer, BATCH)
    callers = {int(str(warning.message).removeprefix("called in ")) for warning in caught}
    assert callers and callers <= set(client.run(os.getpid).values()) - {os.getpid()}
    with pytest.warns(UserWarning, match=f"called in {os.getpid()}"):
        assert_same(results, jaxcc.solve_batch(layer, BATCH))
    returned = results[0][0].layer
    assert type(returned) is type(layer) and vars(type(layer))["__call__"] is call
    assert returned.by.dtype == np.float64 and float(returned.by) == 1 / 3


def test_errors_and_warnings_reach_the_caller(elsewhere):
    with pytest.raises(ArithmeticError, match="by is negative"):
        elsewhere(jaxcc.compare, PROBLEM, ["cvar", notebook_layer(-1.0)])
    with pytest.raises(UserWarning, match="called in"):
        elsewhere(jaxcc.compare, PROBLEM, ["cvar", notebook_layer(1.0)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)
        assert elsewhere(jaxcc.compare, PROBLEM, ["cvar", notebook_layer(1.0)])[1].certificate


@pytest.mark.parametrize("on", [False, True])
def test_the_callers_x64_setting_holds_in_a_job(elsewhere, on):
    with jax.enable_x64(on):
        answers = elsewhere(lambda: list(map_jobs(lambda _: jnp.ones(1), range(2))))
    assert {answer.dtype.itemsize for answer in answers} == {8 if on else 4}


def test_large_jobs_and_empty_batches(elsewhere):
    arrays = np.random.default_rng(0).normal(size=(2, 2**21))
    assert elsewhere(lambda: list(map_jobs(np.max, arrays))) == arrays.max(1).tolist()
    empty = eqx.tree_at(lambda p: p.chance[0].samples, PROBLEM, DEMANDS[:0])
    assert elsewhere(jaxcc.solve_batch, jaxcc.CVaRLayer(), empty) == []


def test_progress_shows_in_the_caller(elsewhere, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    elsewhere(jaxcc.compare, PROBLEM, ["cvar", "bonferroni"])
    assert "methods" in stream.getvalue() and "0/2" in stream.getvalue()


@pytest.mark.parametrize("config", [{}, {"backend": "sequential"}, {"backend": "loky"}], ids=str)
def test_with_one_job_at_a_time_the_caller_runs_them_and_stops_at_ctrl_c(config):
    places = []

    def job(item):
        places.append(place())
        if item == 1:
            raise KeyboardInterrupt

    with joblib.parallel_config(**config), pytest.raises(KeyboardInterrupt):
        list(map_jobs(job, range(5)))
    assert places == [place()] * 2


def test_jobs_that_share_a_worker_keep_their_warnings_apart():
    both, before = threading.Barrier(2, timeout=60), (warnings.showwarning, list(warnings.filters))

    def job(text):
        with remote._recorder.recording() as issued:
            both.wait()
            warnings.warn(text, stacklevel=1)
            both.wait()
        return [warning[0] for warning in issued]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, "ab")) == [["a"], ["b"]]
    assert (warnings.showwarning, warnings.filters) == before
