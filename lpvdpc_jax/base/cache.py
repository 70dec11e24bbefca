"""Where downloads and compiled programs are kept."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

from lpvdpc_jax.base.atomic import atomic_write

_LARGEST = 256 * 2**20  # Bytes of compiled programs.
_DIGEST = hashlib.sha256().digest_size


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lpvdpc-jax"
    return Path(os.environ.get("LPVDPC_CACHE") or default)


def _is_ours(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _is_private(folder: Path) -> bool:
    """Whether only we can write it. Whoever may enter it could also change an entry in place."""
    status = folder.stat()
    entries = folder.iterdir() if status.st_mode & 0o011 else ()
    return _is_ours(status) and all(_is_ours(entry.stat()) for entry in entries)


def programs_folder() -> Path | None:
    """`None` if it cannot be written, or if another user could put code into it."""
    try:
        folder = cache_folder() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and not _is_private(folder):
            return None
    except (OSError, RuntimeError):  # A missing or read-only home costs only the compile time.
        return None
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path) -> None:
    """Remove the oldest entries until the rest fit."""
    with contextlib.suppress(OSError):  # Another process is at the same work.
        entries = sorted(folder.iterdir(), key=lambda entry: -entry.stat().st_mtime)
        total = 0
        for entry in entries:
            if (total := total + entry.stat().st_size) > _LARGEST:
                entry.unlink()


@functools.cache
def _build() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def name_for(*sources: object) -> str:
    """For what this very code of the package makes of those."""
    return hashlib.sha256(repr((_build(), *sources)).encode()).hexdigest()


def fetch(name: str) -> bytes | None:
    """What was kept under this name, unless it is damaged."""
    if (folder := programs_folder()) is None:
        return None
    try:
        entry = (folder / name).read_bytes()
        os.utime(folder / name)
    except OSError:
        return None
    data = entry[_DIGEST:]
    return data if hashlib.sha256(data).digest() == entry[:_DIGEST] else None


def keep(name: str, data: bytes) -> None:
    if (folder := programs_folder()) is not None:
        with contextlib.suppress(OSError), atomic_write(folder / name) as file:
            file.write(hashlib.sha256(data).digest() + data)
        trim(folder)
