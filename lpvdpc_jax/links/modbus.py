"""Modbus TCP, by pymodbus."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.constants import ExcCodes

from lpvdpc_jax.links import keys
from lpvdpc_jax.links.link import Protocol, Refused, never_linger, silence
from lpvdpc_jax.links.points import Point, Reading, typed

_READS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_MOST_REGISTERS = 120  # In one request.


def _size(point: Point) -> int:
    return max(1, np.dtype(point.type).itemsize // 2)


def _form(point: Point) -> tuple[Any, Any]:
    kind = AsyncModbusTcpClient.DATATYPE[str(point.type).upper()]
    return kind, "big" if point.words == "high" else "little"


def _runs(points: Sequence[Point]) -> Iterator[list[Point]]:
    """Neighbours, which one request can read. A register between two might not exist."""
    run: list[Point] = []
    for point in sorted(points, key=lambda each: (each.table, each.register)):
        ends = run and (run[-1].table, run[-1].register + _size(run[-1]))
        if run and (ends != (point.table, point.register) or 4 * len(run) >= _MOST_REGISTERS):
            yield run
            run = []
        run.append(point)
    yield run


def _refusal(reply: Any) -> str:
    names = {code.value: code.name.lower().replace("_", " ") for code in ExcCodes}
    return f"Modbus exception {reply.exception_code} ({names.get(reply.exception_code, 'unknown')})"


class Modbus(Protocol):
    def __init__(self, link: dict[str, Any], folder: Path) -> None:
        super().__init__(link, folder)
        try:
            parts = urlsplit(f"//{self.address}")
            self._host, self._port = parts.hostname or "", 502 if parts.port is None else parts.port
            sound = self._host and self._port and not parts.path and parts.username is None
        except ValueError:
            sound = False
        if not sound:
            raise ValueError('link.address must be a host and a port, as "127.0.0.1:502".')
        self._unit, self._words = link.get("unit", 1), link.get("words", "high")
        self._client: Any = None
        self._plural = set[Point]()  # Those that the device takes only as one of several.
        silence("pymodbus")

    def point(self, key: str, name: str, given: dict[str, Any]) -> Point:
        bit = given.get("table") in ("coil", "discrete")
        flag = key.startswith("flags.") or key == "report.status"
        if bit and "type" in given:
            raise ValueError(f"{key}.type does not apply to a single bit. Leave it out.")
        needed = ("register",) if bit or flag else ("register", "type")
        keys.require(given, f"{key}.", keys.PLACE["modbus"], *needed)
        point = Point(
            key, name, **{"words": self._words, "type": "bool" if bit else "uint16"} | given
        )
        if point.register + _size(point) > 65536:
            raise ValueError(f"{key}.register leaves no room for a {point.type}. Give a lower one.")
        point.check_bit(self.type_of(point))
        return point

    def places(self, point: Point) -> list[object]:
        return [(point.table, point.register + k) for k in range(_size(point))]

    async def connect(self, points: Sequence[Point], dt: float) -> None:
        # The link keeps the time and connects again. The library's retries would send old inputs.
        options: Any = {"port": self._port, "timeout": 3600, "retries": 0, "reconnect_delay": 0}
        self._client = AsyncModbusTcpClient(self._host, **options)
        if not await self._client.connect():
            raise ConnectionError("nothing accepts a connection there")
        never_linger(self._client.ctx.transport)

    async def _ask(self, request: str, *arguments: Any, **options: Any) -> Any:
        if not self._client.connected:
            raise ConnectionError("the device has closed the connection")
        return await getattr(self._client, request)(*arguments, device_id=self._unit, **options)

    async def read(self, points: Sequence[Point], deadline: float) -> dict[Point, Reading | str]:
        found: dict[Point, Reading | str] = {}
        for run in _runs(points):
            first, count, bits = run[0].register, sum(map(_size, run)), run[0].type == "bool"
            reply = await self._ask(_READS[run[0].table], first, count=count)
            if reply.isError():
                found |= dict.fromkeys(run, _refusal(reply))
                continue
            if len(cells := reply.bits[:count] if bits else reply.registers) != count:
                raise ConnectionError("a reply had the wrong length")
            for point in run:
                own = cells[point.register - first :][: _size(point)]
                value = own[0] if bits else self._client.convert_from_registers(own, *_form(point))
                found[point] = Reading(float(value))
        return found

    async def write(self, stored: dict[Point, float], in_time: Callable[[], None]) -> None:
        for point, number in stored.items():
            request, cells = "write_coil", [typed(number, self.type_of(point))]
            if point.type != "bool":
                request = "write_register"
                cells = self._client.convert_to_registers(cells[0], *_form(point))
            # Many devices have functions 15 and 16 alone, and they differ in how they say so.
            if len(cells) == 1 and point not in self._plural:
                in_time()
                if not (single := await self._ask(request, point.register, cells[0])).isError():
                    continue
            else:
                single = None
            in_time()
            if (reply := await self._ask(f"{request}s", point.register, cells)).isError():
                lacking = single is not None and reply.exception_code == ExcCodes.ILLEGAL_FUNCTION
                raise Refused(f"{point.key}: {_refusal(single if lacking else reply)}")
            self._plural.add(point)

    async def close(self, politely: bool) -> None:
        if self._client is not None:
            self._client.close()
