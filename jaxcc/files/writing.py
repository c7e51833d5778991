"""Writes a file whole or not at all."""

import contextlib
import os
import secrets
import stat
from pathlib import Path

_USUAL_MODE = 0o666
"""What `open` gives a new file, before the umask."""


def write_whole(path: str | os.PathLike, content: bytes) -> None:
    """Writes a temporary file and renames it to `path`, so that no reader sees a partial file.

    A file that exists keeps its permissions. A pipe or a device is written to, not replaced.
    """
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        Path(path).write_bytes(content)
        return
    path, mode = Path(path).resolve(), stat.S_IMODE(old.st_mode) if old else _USUAL_MODE
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        # The draft is created with the old file's mode, so that private content is never exposed.
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_access(old, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Gives the draft the old file's owner, group and mode, as far as that is allowed."""
    # Only root may give a file to another user, so the second try, with −1, sets only the group.
    # Windows has no `chown`.
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        draft.chmod(stat.S_IMODE(old.st_mode))
