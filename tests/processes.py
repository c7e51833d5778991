"""Runs what could hang in a process of its own, which starts with JAX's and BLAS's defaults."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

_PATIENCE = 600


def run_python(*arguments):
    """What Python prints, run from the root of the checkout. Its children end with it."""
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=Path(__file__).parents[1],
        env={name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=_PATIENCE)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == 0, output + errors
    return output
