"""Lines of text on a serial port, by pyserial. The board prints at its own pace."""

import asyncio
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import serial

from lpvdpc_jax.links.lines import LABEL, Damaged, Lines
from lpvdpc_jax.links.link import Protocol
from lpvdpc_jax.links.points import TEXT, Point, Reading

_LONGEST = 4096


def _place(point: Point) -> str | int:
    return point.label if point.column is None else point.column


class Serial(Protocol):
    patience = math.inf  # Opening the port again would reset an Arduino.
    streams = True

    def __init__(self, link: dict[str, Any], folder: Path) -> None:
        super().__init__(link, folder)
        self._baud = link.get("baud", 115200)
        self._port: Any = None
        self._listener: asyncio.Task[None] | None = None
        self._heard: dict[str | int, tuple[float, float]] = {}  # Each value, and when it came.
        self._dropped = "", -math.inf  # The last line that was, and when.
        self._news, self._dt = asyncio.Event(), 0.0

    def point(self, key: str, name: str, given: dict[str, Any]) -> Point:
        section = key.partition(".")[0]
        ends = {"setpoints": "_setpoint", "applied": "_applied", "limits": f"_{key[-3:]}"}
        label = name + ends.get(section, "")
        fields: dict[str, Any] = {"label": label, "type": TEXT} | given
        point = Point(key, name, **fields)
        if not re.fullmatch(LABEL, point.label):
            raise ValueError(f"{key}.label must be one word, as the board prints it. Give that.")
        return point

    def places(self, point: Point) -> list[object]:
        return [_place(point)]

    async def connect(self, points: Sequence[Point], dt: float) -> None:
        options: Any = {"timeout": 0, "write_timeout": min(dt / 4, 0.5), "exclusive": True}
        self._port, self._dt = serial.Serial(self.address, self._baud, **options), dt
        self._heard = {}
        self._listener = asyncio.create_task(self._listen({_place(point) for point in points}))

    async def _listen(self, wanted: set[str | int]) -> None:
        """All the time, since a buffer that is left to fill keeps the oldest lines."""
        rest, before, judge = None, perf_counter(), Lines(wanted)
        while True:
            await asyncio.sleep(min(self._dt / 10, 0.02))
            *lines, last = re.split(rb"[\r\n]", (rest or b"") + self._port.read(16 * _LONGEST))
            # With `None`, a line has begun whose start we do not have.
            whole = lines[rest is None :]
            rest = last if (lines or rest is not None) and len(last) < _LONGEST else None
            for line in filter(bytes.strip, whole):
                try:
                    self._heard |= {place: (x, before) for place, x in judge.taken(line).items()}
                except Damaged as error:
                    self._dropped = (
                        f"the line {ascii(line[:80])[1:]} was dropped, as {error}",
                        before,
                    )
            before = perf_counter()
            self._news.set()

    def forget(self) -> None:
        self._heard = {}

    async def read(self, points: Sequence[Point], deadline: float) -> dict[Point, Reading | str]:
        oldest = perf_counter() - self._dt
        while True:
            if self._listener is not None and self._listener.done():
                self._listener.result()
            fresh = {place: x for place, (x, time) in self._heard.items() if time >= oldest}
            if fresh.keys() >= set(map(_place, points)) or perf_counter() > deadline - self._dt / 5:
                break
            self._news.clear()
            await self._news.wait()
        dropped = self._dropped[0] * (self._dropped[1] >= oldest)
        if not fresh:
            raise TimeoutError(dropped)
        why = f"; {dropped}" * bool(dropped)
        return {
            point: Reading(fresh[place]) if place in fresh else f"no fresh line has {place!r}{why}"
            for point, place in zip(points, map(_place, points), strict=True)
        }

    async def write(self, stored: dict[Point, float], in_time: Callable[[], None]) -> None:
        cells = (f"{p.label}:{np.format_float_positional(x, trim='-')}" for p, x in stored.items())
        in_time()
        self._port.write(f"{','.join(cells)}\n".encode())

    async def close(self, politely: bool) -> None:
        if self._listener is not None:
            self._listener.cancel()
        if (port := self._port) is not None:
            self._port = None
            try:
                port.flush() if politely else port.reset_output_buffer()
            finally:
                port.close()
