"""Reading and writing by a deadline, whatever the protocol.

The libraries run on an event loop in a thread of their own, which also connects again. So however
they block, the caller waits no longer than it has said.
"""

import asyncio
import contextlib
import logging
import math
import socket
import struct
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

from lpvdpc_jax.links.points import Point, Reading

Answer = TypeVar("Answer")
_PAUSES = (0.05, 1.0)  # Seconds between attempts to connect: the first, and the longest.
_NO_ANSWER = "no answer in time"


class Refused(Exception):
    """The device has answered, and said no."""


class Unreached(Exception):
    """It has not answered, or not sensibly."""


class Protocol(ABC):
    """What a library is asked for. Any error but `Refused` ends the connection.

    The constructor takes the table `[link]`, and the folder that its files are relative to.
    """

    patience: float = 1  # Reads in a row that may go unanswered before it is ended too.
    streams = False  # Whether the device speaks unasked, and may listen while it is silent.

    def __init__(self, link: dict[str, Any], folder: Path) -> None:
        self.address: str = link["address"].strip()

    @abstractmethod
    def point(self, key: str, name: str, given: dict[str, Any]) -> Point: ...

    @abstractmethod
    def places(self, point: Point) -> Iterable[object]:
        """What it takes up in the device."""

    @abstractmethod
    async def connect(self, points: Sequence[Point], dt: float) -> None: ...

    @abstractmethod
    async def read(self, points: Sequence[Point], deadline: float) -> dict[Point, Reading | str]:
        """For a reading that is lost, the reason."""

    @abstractmethod
    async def write(self, stored: dict[Point, float], in_time: Callable[[], None]) -> None:
        """`in_time` must be called before each message. It raises once that would be late."""

    @abstractmethod
    async def close(self, politely: bool) -> None: ...

    def forget(self) -> None:  # noqa: B027
        """Drop what a device that streams has said so far."""

    def type_of(self, point: Point) -> str:
        """Once connected."""
        assert point.type is not None
        return point.type


def silence(library: str) -> None:
    """Its log would repeat each failure at every sample, and may hold a login."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def never_linger(transport: Any) -> None:
    """Or the system would go on trying to deliver an old input after the socket is closed."""
    linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)


def _words(error: BaseException) -> str:
    return str(error) or (_NO_ANSWER if isinstance(error, TimeoutError) else type(error).__name__)


def _outside(point: Point, value: float) -> bool:
    """By more than a float32 rounds. The `min` and `max` of a signal are the session's to watch."""
    slack = 1e-6 * abs(value)
    return point.section != "signals" and not point.min - slack <= value <= point.max + slack


async def _awaited(work: Awaitable[Answer]) -> Answer:
    """A library cancels the requests of a connection that ends. That is just a failure."""
    try:
        return await work
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) is None or task.cancelling():
            # For a reply that comes with its deadline, asyncua raises a subclass of this,
            # which `asyncio.timeout` of Python 3.11 does not take for its own.
            raise asyncio.CancelledError from None
        raise ConnectionError("the connection has ended") from None


class Link:
    """A connection that is kept up. Deadlines are times of `perf_counter`."""

    def __init__(
        self, protocol: Protocol, points: Sequence[Point], dt: float, give_up: float
    ) -> None:
        self._protocol, self._points, self._dt, self._give_up = protocol, points, dt, give_up
        self._up, self._down = asyncio.Event(), asyncio.Event()
        self._trouble, self._unanswered, self._was_up = _NO_ANSWER, 0, False
        self._changes: dict[Point, tuple[Reading, float]] = {}
        self._loop = asyncio.SelectorEventLoop()
        self._loop.set_exception_handler(lambda *_: None)  # Each shows in a call that fails.
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._keeper = asyncio.run_coroutine_threadsafe(self._keep_up(), self._loop)

    async def _keep_up(self) -> None:
        pause, limit = _PAUSES[0], (longest := max(self._give_up, 2.0))
        while True:
            began = perf_counter()
            try:
                async with asyncio.timeout(limit):
                    await _awaited(self._protocol.connect(self._points, self._dt))
            except Exception as error:
                self._trouble = _words(error)
                if isinstance(error, Refused) and not self._was_up:
                    raise  # More tries with a wrong password could lock the account.
                wait, pause = pause, min(2 * pause, _PAUSES[1])
                limit = min(1.5 * limit, longest) if isinstance(error, TimeoutError) else limit
            else:
                self._was_up, self._unanswered, wait, pause = True, 0, 0, _PAUSES[0]
                # An attempt that hangs must not outlast the trouble by much.
                limit = min(0.25 + 3 * (perf_counter() - began), longest)
                self._up.set()
                await self._down.wait()
                self._down.clear()
            await self._closed(False)
            await asyncio.sleep(wait)

    async def _closed(self, politely: bool) -> None:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(_awaited(self._protocol.close(politely)), 1.0)

    async def _exchange(
        self, work: Callable[[], Awaitable[Answer]], deadline: float, patience: float
    ) -> Answer:
        begun = False
        try:
            async with asyncio.timeout(deadline - perf_counter()):
                await self._up.wait()
                begun = perf_counter() < deadline
                if not begun:
                    raise TimeoutError
                answer = await _awaited(work())
        except Refused:
            raise
        except Exception as error:
            if begun:
                timed_out = isinstance(error, TimeoutError)
                late = timed_out or perf_counter() >= deadline
                self._trouble = _NO_ANSWER if late and not timed_out else _words(error)
                self._unanswered += 1
                if (not late or self._unanswered >= patience) and self._up.is_set():
                    self._up.clear()
                    self._down.set()
            raise Unreached(self._trouble) from None
        self._unanswered, self._trouble = 0, _NO_ANSWER
        return answer

    def _call(
        self, work: Callable[[], Awaitable[Answer]], deadline: float, patience: float
    ) -> Answer:
        if self._keeper.done():
            raise Refused(self._trouble)
        job = asyncio.run_coroutine_threadsafe(self._exchange(work, deadline, patience), self._loop)
        try:
            return job.result(max(0.0, deadline - perf_counter()) + min(0.03 * self._dt, 0.1))
        except TimeoutError:
            raise Unreached(self._trouble) from None

    def read(
        self, points: Sequence[Point], deadline: float, anew: bool = False
    ) -> tuple[dict[Point, float], dict[Point, str]]:
        """The values, with NaN for those that are lost, and why they are.

        With `anew`, none is from before this call, and one that has not changed is not stale.
        """
        protocol, values, lost = self._protocol, {}, {}
        if anew:
            self._loop.call_soon_threadsafe(protocol.forget)
            for point in points:
                self._changes.pop(point, None)
        found = self._call(lambda: protocol.read(points, deadline), deadline, protocol.patience)
        for point, reading in found.items():
            why = reading if isinstance(reading, str) else self._against(point, reading)
            values[point] = (
                math.nan if why or isinstance(reading, str) else point.value(reading.stored)
            )
            if why:
                lost[point] = why
        return values, lost

    def _against(self, point: Point, reading: Reading) -> str:
        now = perf_counter()
        if point.bit is not None and not reading.stored.is_integer():
            return "it is not a whole number"
        if not (math.isfinite(reading.stored) and math.isfinite(x := point.value(reading.stored))):
            return "it is not a number"
        if _outside(point, x):
            end = f"min of {point.min:g}" if x < point.min else f"max of {point.max:g}"
            return f"it reads {x:g}, beyond its {end}"
        if point not in self._changes or self._changes[point][0] != reading:
            self._changes[point] = reading, now
        stale = now - self._changes[point][1] > point.stale
        return f"it has not changed for {point.stale:g} s" if stale else ""

    def write(self, stored: dict[Point, float], deadline: float) -> None:
        """One that is not confirmed in time ends the connection, so that it cannot arrive later."""

        def in_time() -> None:
            if perf_counter() >= deadline:
                raise TimeoutError

        self._call(lambda: self._protocol.write(stored, in_time), deadline, 1)

    def close(self) -> None:
        async def wind_up() -> None:
            self._keeper.cancel()
            await self._closed(self._up.is_set())
            for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(wind_up(), self._loop).result(2.0)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(1.0)
        if not self._thread.is_alive():
            self._loop.close()
