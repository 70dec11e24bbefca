"""Atomic file writing."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_WAITS = (0.01, 0.05, 0.2)  # Seconds. A virus scanner or an indexer lets go again.


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses while any program has the target open."""
    for wait in (*_WAITS, 0):
        try:
            os.replace(partial, target)
        except PermissionError:
            time.sleep(wait)
        else:
            return
    os.replace(partial, kept := target.with_name(f"{target.stem}.unsaved{target.suffix}"))
    raise PermissionError(
        f"Cannot replace {target}: another program has it open, or it is read-only. The new "
        f"content is beside it as {kept.name}. Close that program, and rename the new file."
    )


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
