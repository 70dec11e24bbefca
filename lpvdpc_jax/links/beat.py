"""A clock that does not drift, and that a signal stops between two samples."""

import contextlib
import gc
import signal
import threading
import time
from collections.abc import Iterator
from time import perf_counter

import numpy as np

# Ctrl-Z would leave the last input standing, so it ends a session too.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
_NAP = 0.05  # Seconds. A signal does not end a sleep.
_TOO_LATE = 0.3  # Of a sample. Then the next one is waited for.
_BINS = 1000


class Beat:
    """Sample k is due at `start + k * dt`, however long the others took."""

    def __init__(self, dt: float) -> None:
        self.dt, self.skipped = dt, 0
        self.caught: signal.Signals | None = None
        self._counts = np.zeros(_BINS + 1, int)

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Signals are only noted, so that none cuts a write short, not even a second Ctrl-C."""

        def note(number: int, _: object) -> None:
            self.caught = self.caught or signal.Signals(number)

        numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
        # Under nohup, a closed terminal is meant to change nothing.
        numbers = [
            n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN
        ]
        mine = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, note) for number in numbers if mine}
        gc.freeze()  # A full collection of all that JAX has made would take several samples.
        try:
            yield
        finally:
            gc.unfreeze()
            for number, handler in before.items():
                signal.signal(number, handler)

    def samples(self, count: float) -> Iterator[tuple[int, float]]:
        """The number and the time of each, until the last has lasted its while."""
        start, number = perf_counter(), 0
        while self.caught is None:
            late = (perf_counter() - (due := start + number * self.dt)) / self.dt
            if late < 0:
                time.sleep(min(-late * self.dt, _NAP))
            elif number >= count:
                return
            elif late > _TOO_LATE:
                missed = int(min(late + 1 - _TOO_LATE, count - number))
                number, self.skipped = number + missed, self.skipped + missed
            else:
                self._counts[int(late * _BINS)] += 1
                yield number, due
                number += 1

    @property
    def taken(self) -> int:
        return int(self._counts.sum())

    def lateness(self, share: float) -> float:
        """The seconds within which this share of the samples began. A skipped one is a whole."""
        counts = np.cumsum(self._counts)
        place = np.searchsorted(counts, share * (counts[-1] + self.skipped))
        return float(min(1, (place + 1) / _BINS) * self.dt)
