"""A session's log. A thread writes it, so that no disk holds the session up."""

import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from lpvdpc_jax.base.tables import csv_line
from lpvdpc_jax.links.columns import version_1

_WAITING = 10_000  # Lines, beyond which further ones are dropped.
_SYNC = 2.0  # Seconds that a power cut may lose.


class Writer:
    def __init__(self, write: Callable[[str], None]) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue()
        self._thread = threading.Thread(target=self._drain, args=(write,), daemon=True)
        self._thread.start()

    def _drain(self, write: Callable[[str], None]) -> None:
        for line in iter(self._lines.get, None):
            write(line)

    @property
    def idle(self) -> bool:
        return self._lines.empty()

    def put(self, line: str) -> bool:
        if room := self._lines.qsize() < _WAITING:
            self._lines.put(line)
        return room

    def finish(self) -> None:
        self._lines.put(None)
        self._thread.join(5.0)


def header_for(path: Path, header: list[str], append: bool) -> list[str]:
    """An older log keeps its columns. An experiment cannot be had again, so none is replaced."""
    if not path.is_file() or not path.stat().st_size:
        return header
    with open(path, "rb") as file:
        first = file.readline(1 << 20)
    for known in (header, version_1(header)) if append else ():
        if first == csv_line(known).encode():
            return known
    whose = " with other columns" * append
    raise ValueError(f"{path} exists{whose}, and would be lost. Give another name.")


class Journal(Writer):
    """A CSV file of whole rows. Each goes to the system at once, and so outlasts the process.

    Attributes:
        trouble: Why the last row could not be written, if it could not.
    """

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self.trouble, self.dropped, self._synced = "", 0, time.monotonic()
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        if size := self._file.seek(0, os.SEEK_END):
            self._file.seek(size - 1)
        self._append(csv_line(header) if not size else "" if self._file.read(1) == b"\n" else "\n")
        if self.trouble:
            self._file.close()
            raise OSError(f"Cannot write {path}: {self.trouble}. Make room, or give another place.")
        super().__init__(self._append)

    def _append(self, line: str) -> None:
        content, size = line.encode(), None
        try:
            size = self._file.seek(0, os.SEEK_END)
            while content:
                content = content[self._file.write(content) :]
        except OSError as error:
            self.trouble, self.dropped = error.strerror or str(error), self.dropped + 1
            with contextlib.suppress(OSError):  # Half a number would read as another.
                self._file.truncate(size)
            return
        self.trouble = ""
        if time.monotonic() > self._synced + _SYNC:
            self._synced = time.monotonic()
            with contextlib.suppress(OSError):
                os.fsync(self._file.fileno())

    def add(self, cells: Sequence[object]) -> None:
        if not self.put(csv_line(cells)):
            self.trouble, self.dropped = "the disk does not keep up", self.dropped + 1

    def finish(self) -> None:
        super().finish()
        self._file.close()
