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

from lpvdpc_jax.io.links.link import Protocol
from lpvdpc_jax.io.links.points import TEXT, Point, Reading

_LABEL = r"[^\s,;:=]+"
_CELL = re.compile(
    rf"(?:({_LABEL})[:=])?([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf))", re.I
)
_LONGEST = 4096


def cells_in(line: bytes) -> dict[str | int, float]:
    """By label, or else by column. Nothing is taken from a line that is garbled anywhere."""
    text = re.sub(r" *([:=]) *", r"\1", line.decode(errors="replace").strip())
    cells: Any = [_CELL.fullmatch(cell) for cell in re.split(r"\s*[,;\s]\s*", text.rstrip(",;"))]
    if not all(cells) or "\ufffd" in text:
        return {}
    found = {cell[1] or column: float(cell[2]) for column, cell in enumerate(cells)}
    return found if len(found) == len(cells) else {}


def _place(point: Point) -> str | int:
    return point.label if point.column is None else point.column


class Serial(Protocol):
    patience = math.inf  # Opening the port again would reset an Arduino.
    confirms = False

    def __init__(self, link: dict[str, Any], folder: Path) -> None:
        super().__init__(link, folder)
        self._baud = link.get("baud", 115200)
        self._port: Any = None
        self._listener: asyncio.Task[None] | None = None
        self._heard: dict[str | int, tuple[float, float]] = {}  # Each value, and when it came.
        self._news, self._dt = asyncio.Event(), 0.0

    def point(self, key: str, name: str, given: dict[str, Any]) -> Point:
        section = key.partition(".")[0]
        label = name if section in ("signals", "flags") else f"{name}_{section.rstrip('s')}"
        fields: dict[str, Any] = {"label": label, "type": TEXT} | given
        point = Point(key, name, **fields)
        if not re.fullmatch(_LABEL, point.label):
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
        rest, width, before = b"\xff", 0, perf_counter()  # The first line may have begun earlier.
        while True:
            await asyncio.sleep(min(self._dt / 10, 0.02))
            *lines, rest = re.split(rb"[\r\n]", rest + self._port.read(16 * _LONGEST))
            rest = rest if len(rest) < _LONGEST else b"\xff"
            for cells in filter(None, map(cells_in, lines)):
                # Without labels, a lost separator would shift the columns.
                if 0 not in cells or len(cells) == width:
                    self._heard |= {
                        place: (cells[place], before) for place in wanted & cells.keys()
                    }
                width = len(cells)
            before = perf_counter()
            self._news.set()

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
        if not fresh:
            raise TimeoutError
        return {
            point: Reading(fresh[place]) if place in fresh else f"no fresh line has {place!r}"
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
