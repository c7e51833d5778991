"""Tells whether this process may run JAX.

A fork copies JAX's thread pools without their threads. If JAX had started by then, the child waits
for ever in its first compilation. Nothing here imports or starts JAX.
"""

import contextlib
import os
import sys
from pathlib import Path

_THIS_PROCESS = Path("/proc/self")
_FORKED_WITHOUT_EXEC = 0x40
"""Linux's flag PF_FORKNOEXEC."""


def jax_is_usable() -> bool:
    """False in a process that was forked after JAX had started."""
    return not _inherited_jax


def require_jax(purpose: str) -> None:
    """Raises where JAX would hang. `purpose` is the subject of the message, such as "Tuning"."""
    if not jax_is_usable():
        raise RuntimeError(
            f"{purpose} needs JAX, which hangs in a process that was forked after JAX had started. "
            'Start workers with the "spawn" or "forkserver" method, as in '
            'multiprocessing.get_context("spawn").'
        )


def _jax_has_started() -> bool:
    # JAX has no public way to ask whether it has started. Its private function takes a lock, which
    # a fork may have copied while it was held, so this reads the variable directly.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _forked_without_jax_threads() -> bool:
    """Whether this process is a fork that has no XLA threads. Only Linux can tell.

    This detects a fork that happened before this module was imported and registered its hook.
    """
    try:
        status = (_THIS_PROCESS / "stat").read_bytes()
    except OSError:
        return False
    # The flags are the seventh field after the program's name, which may hold spaces.
    flags = int(status.rpartition(b")")[2].split()[6])
    if not flags & _FORKED_WITHOUT_EXEC:
        return False
    for thread in (_THIS_PROCESS / "task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # The thread has ended.
            if b"XLA" in (thread / "comm").read_bytes():
                return False
    return True


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = _jax_has_started()


_inherited_jax = _jax_has_started() and _forked_without_jax_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
