"""Writes a file whole or not at all."""

import os
import secrets
from pathlib import Path


def write_whole(path: str | os.PathLike, content: bytes) -> None:
    path = Path(path).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
