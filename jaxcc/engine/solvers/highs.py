"""Creates, loads and runs HiGHS, with limits on its time and with its threads cleaned up."""

import time
from typing import Any

import highspy
import numpy as np

from jaxcc.engine.meter import WORK_OF_A_MARGIN, WORK_OF_A_SOLVER_ENTRY, Meter
from jaxcc.runtime.threads import out_of_turn
from jaxcc.runtime.watch import watched
from jaxcc.settings import Speed

from .evidence import ConeProgram

SIMPLEX_TOLERANCE: Speed[float] = 1e-9
"""HiGHS's tolerance, in units. With a looser one its claims fail the check, which costs retries."""
CRAWL_SECONDS: Speed[float] = 0.5
"""The CPU time that even a tiny program gets, before its run is stopped as too slow (crawling)."""
HANG_RATIO: Speed[int] = 50
"""A run counts as hung once the wall clock shows this many times its limit on CPU time."""
_CYCLING_STEPS: Speed[int] = 10
"""A run counts as cycling after this many simplex steps for each row and column."""
_UNWATCHED_SECONDS: Speed[float] = 1.0
"""A run that is given no more CPU time than this needs no thread to watch for Ctrl-C."""


Status = highspy.HighsModelStatus
INFINITE = 1e20
"""HiGHS takes bounds, sides and costs of this size for infinite."""
LARGEST_ENTRY = 1e15
"""HiGHS rejects a matrix with an entry of this size."""

_ANY_POOL = 0
"""The value of the option `threads` with which HiGHS accepts an existing pool of any size."""
_LEAST_ENTRY, _USUAL_LEAST_ENTRY = 1e-12, 1e-9
"""The range of the option `small_matrix_value`. HiGHS drops smaller entries both from the matrix
and from its proofs of infeasibility. With a low value it keeps rounding noise in a proof, rejects
the proof, and becomes very slow. So `load` lowers the option only as far as the matrix needs."""


def new_highs(options: dict[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    set_options(highs, {"output_flag": False} | options)
    return highs


def set_options(highs: highspy.Highs, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise RuntimeError(f"HiGHS does not accept the option {name} = {value}.")


def load(highs: Any, program: ConeProgram) -> bool:
    """Replaces the model in `highs` by `program`. Says whether HiGHS accepted all its numbers."""
    highs.clearModel()
    (rows, columns, values), height = program.matrix.by_row(), len(program.sides)
    bounds = program.bounds.copy()
    none, starts = np.zeros(0, int), np.searchsorted(rows, np.arange(height))
    low = np.where(program.equal, program.sides, -np.inf)
    least = np.abs(values[np.abs(values) > _LEAST_ENTRY]).min(initial=1) / 2
    set_options(highs, {"small_matrix_value": np.clip(least, _LEAST_ENTRY, _USUAL_LEAST_ENTRY)})
    of_columns = highs.addCols(len(program.cost), program.cost, *bounds, 0, none, none, none)
    of_rows = highs.addRows(height, low, program.sides, len(rows), starts, columns, values)
    finite = np.isfinite(program.cost).all() and np.isfinite(values).all()
    return bool(finite) and highspy.HighsStatus.kError not in (of_columns, of_rows)


def run_in_own_pool(highs: Any, threads: int = 1) -> Any:
    """Runs HiGHS without leaving a thread pool behind. A pool of the user's is used and kept.

    HiGHS keeps a pool for each calling thread. One that stays behind makes a forked child abort at
    its exit, and makes HiGHS refuse a user's later call with another number of threads.
    """
    users_pool = highspy.Highs.getThreadSchedulerNumThreads() > 0
    highs.setOptionValue("threads", _ANY_POOL if users_pool else threads)
    try:
        return highs.run()
    finally:
        if not users_pool:
            highspy.Highs.resetThreadScheduler(True)


def run(highs: Any, meter: Meter, cpu_seconds: float) -> Status:
    """Solves the linear program in `highs`, and adds the work to `meter`.

    The run is limited in its steps and its CPU time, which do not depend on how busy the machine
    is. HiGHS's own time limit is on the wall clock, so it only enforces the deadline and ends a
    hang.
    """
    seconds = max(min(HANG_RATIO * cpu_seconds, meter.seconds_left), 0)
    # HiGHS applies its time limit to the total time of all the runs of this object.
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
    size = highs.getNumRow() + highs.getNumCol() + _CYCLING_STEPS**2
    highs.setOptionValue("simplex_iteration_limit", _CYCLING_STEPS * size)

    def solve() -> None:
        before = time.thread_time()
        run_in_own_pool(highs)
        meter.simplex_seconds += time.thread_time() - before

    def stop() -> None:
        highs.setOptionValue("time_limit", 0.0)

    if cpu_seconds <= _UNWATCHED_SECONDS:
        out_of_turn(solve)
    else:
        out_of_turn(lambda: watched(solve, stop, cpu_seconds=cpu_seconds))
    meter.solver_calls += 1
    status = highs.getModelStatus()
    if status == Status.kMemoryLimit:
        raise MemoryError("HiGHS ran out of memory.")
    # Counted work has to be reproducible, and the number of steps before a time limit is not. So a
    # run that timed out counts as one step for each row.
    steps = highs.getInfoValue("simplex_iteration_count")[1]
    steps = highs.getNumRow() if status == Status.kTimeLimit else max(steps, 0)
    meter.work += work_of(highs, steps)
    return status


def work_of(highs: Any, steps: int) -> float:
    """The counted work of a run of `steps` simplex steps on the model in `highs`."""
    by_entry = WORK_OF_A_SOLVER_ENTRY + 2 * WORK_OF_A_MARGIN * steps
    return (highs.getNumNz() + highs.getNumCol()) * by_entry
