"""A session's log and its messages. Threads write them, so that no disk or terminal holds it up."""

import contextlib
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from lpvdpc_jax.base.tables import csv_line

_WAITING = 10_000  # Lines, beyond which further ones are dropped.
_SYNC = 2.0  # Seconds that a power cut may lose.


class _Writer:
    def __init__(self, write: Callable[[str], None]) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue()
        self._thread = threading.Thread(target=self._drain, args=(write,), daemon=True)
        self._thread.start()

    def _drain(self, write: Callable[[str], None]) -> None:
        for line in iter(self._lines.get, None):
            write(line)

    def put(self, line: str) -> bool:
        if room := self._lines.qsize() < _WAITING:
            self._lines.put(line)
        return room

    def finish(self) -> None:
        self._lines.put(None)
        self._thread.join(5.0)


class Messages(_Writer):
    def __init__(self) -> None:
        super().__init__(self._print)

    def _print(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # The terminal may be gone.
            print(f"lpvdpc: {line}", file=sys.stderr, flush=True)


def check_log(path: Path, header: Sequence[str], append: bool) -> None:
    """An experiment cannot be had again, so no log is ever replaced."""
    if not path.is_file() or not path.stat().st_size:
        return
    with open(path, "rb") as file:
        if not append or file.readline(1 << 20) != csv_line(header).encode():
            whose = " with other columns" * append
            raise ValueError(f"{path} exists{whose}, and would be lost. Give another name.")


class Journal(_Writer):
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
