"""Atomic file writing."""

import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_WAITS = (0.01, 0.05, 0.2)  # Seconds. A virus scanner or an indexer lets go again.
_UNLOCKED = 5.0  # Seconds. A writer holds no lock just after it opens, and just before it renames.


def _lock(file: BinaryIO) -> None:
    """Until it is closed, or its process dies. Windows removes no open file anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_stale(target: Path) -> None:
    """Remove what the writers of this file left when they were killed."""
    own = re.compile(rf"\.{re.escape(target.name)}\.[0-9a-f]{{32}}\.part")
    for partial in map(target.with_name, filter(own.fullmatch, os.listdir(target.parent))):
        with suppress(OSError):
            if partial.is_file():
                with open(partial, "rb") as file:
                    _lock(file)
                    age = time.time() - partial.stat().st_mtime
                if age > _UNLOCKED:
                    partial.unlink()


def _inherit(partial: Path, target: Path) -> None:
    """The target's mode and access list, and its group and owner as far as we may set them."""
    if sys.platform == "win32":  # There a file takes its folder's permissions.
        return
    status = target.stat()
    with suppress(OSError):
        os.chown(partial, -1, status.st_gid)
        os.chown(partial, status.st_uid, -1)
    shutil.copystat(target, partial)
    if partial.stat().st_gid != status.st_gid:  # Our own group gets what anyone had.
        partial.chmod(status.st_mode & 0o707 | (status.st_mode & 0o007) << 3)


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
    """Open a file that replaces `path` only once it is complete, and keeps its permissions."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    with suppress(OSError):  # A folder that can be written may still refuse a listing.
        _clear_stale(target)
    try:
        with open(partial, "xb") as file:
            with suppress(OSError):  # Some file systems have no locks,
                _lock(file)
            with suppress(OSError):  # and some no permissions. A new file inherits none.
                _inherit(partial, target)
            yield file
            file.flush()
            os.fsync(file.fileno())
            with suppress(OSError):
                os.utime(partial)
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
