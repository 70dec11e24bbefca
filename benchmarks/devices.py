"""A small heater behind each kind of link: real servers on loopback, and a pseudo-terminal."""

import asyncio
import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import numpy as np

HOST = "127.0.0.1"
NAMES = ("temp", "target", "power", "auto", "heartbeat", "reset", "fault")
NAMES += ("applied", "most", "health", "word", "status")
_SWITCHES, _WORDS = NAMES[3:7], NAMES[10:]


class Heater:
    """Two lags on a clock, at rest under 30 %. It notes each power that it is sent, and when."""

    def __init__(self, lag: float = 0.5, clock: Callable[[], float] = time.perf_counter) -> None:
        self.lag, self.load, self.noise, self.clock = lag, 0.0, 0.05, clock
        self.values = {"target": 50.0, "power": 30.0, "auto": 1.0, "heartbeat": 0.0}
        self.values |= {"reset": 0.0, "fault": 0.0, "most": 100.0}
        self.values |= {"health": 0.0, "word": 0.0, "status": 0.0}
        self.by_hand: float | None = None  # What acts in manual, if that is not `power`.
        self.deaf = 0.0  # How many more powers it takes without a word, and forgets.
        self.writes: list[tuple[float, float]] = []
        self.beats, self.reads = 0, 0
        self.sensor: float | None = None  # What it reads instead of the truth.
        self._x, self._time, self._rng = [50.0, 50.0], clock(), np.random.default_rng(0)
        self._lock = threading.Lock()

    @property
    def applied(self) -> float:
        own = self.values["auto"] or self.by_hand is None
        return self.values["power"] if own else self.by_hand

    @property
    def temp(self) -> float:
        with self._lock:
            passed = self.clock() - self._time
            (core, air), self._time = self._x, self._time + passed
            goal, slow = 20 + self.applied + self.load, np.exp(-passed / self.lag)
            carried = (core - goal) * 4 / 3
            air = goal + carried * slow + (air - goal - carried) * slow**4
            self._x = [goal + (core - goal) * slow, air]
        return float(air)

    @property
    def powers(self) -> np.ndarray:
        return np.array([power for _, power in self.writes])

    def get(self) -> dict[str, float]:
        self.reads += 1
        noisy = self.temp + self.noise * self._rng.normal()
        reading = noisy if self.sensor is None else self.sensor
        return {"temp": reading, "applied": self.applied} | self.values

    def put(self, name: str, value: float) -> None:
        _ = self.temp
        if name == "power" and self.deaf > 0:
            self.deaf -= 1
            return
        self.beats += name == "heartbeat" and value != self.values[name]
        self.values[name] = value
        if name == "power":
            self.writes.append((self.clock(), value))


class Device:
    """`trouble` may be "late", "garbled", "bad" for the reading, or "refusing" for writes."""

    places: tuple[str, ...]  # Of `NAMES`, in a link file.

    def __init__(self, heater: Heater, folder: Path) -> None:
        self.heater, self.folder, self.trouble, self.port = heater, folder, "", 0
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda *_: None)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        for library in ("pymodbus", "asyncua"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self._do(self._prepare())
        self.start()

    def _do(self, work: Coroutine) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    async def _prepare(self) -> None:
        raise NotImplementedError

    async def _open(self) -> None:
        """The server is behind a relay, which is what fails."""
        self._ends: list[asyncio.StreamWriter] = []

        async def carry(source: Any, sink: Any, replies: bool) -> None:
            with contextlib.suppress(OSError), contextlib.closing(sink):
                while data := await source.read(65536):
                    while replies and self.trouble == "late":
                        await asyncio.sleep(0.005)
                    sink.write(data[::-1] if replies and self.trouble == "garbled" else data)

        async def relay(reader: Any, writer: Any) -> None:
            inner = await asyncio.open_connection(HOST, self._inner)
            self._ends += [writer, inner[1]]
            await asyncio.gather(carry(reader, inner[1], False), carry(inner[0], writer, True))

        self._relay = await asyncio.start_server(relay, HOST, self.port)
        self.port = self._relay.sockets[0].getsockname()[1]

    async def _cut(self) -> None:
        self._relay.close()
        for end in self._ends:
            end.transport.abort()

    async def _finish(self) -> None:
        pass

    def start(self) -> None:
        self._do(self._open())
        self.up = True

    def kill(self) -> None:
        self.up = False
        self._do(self._cut())

    def close(self) -> None:
        async def end() -> None:
            await self._cut()
            await self._finish()
            for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self._do(end())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def head(self) -> str:
        raise NotImplementedError

    def link_file(
        self, link: str = "", temp: str = "", flags: bool = False, more: str = ""
    ) -> Path:
        """`more` goes at the end, with each place as its name in angle brackets."""
        at = dict(zip(NAMES, self.places, strict=True))
        text = f"[link]\n{self.head()}\n{link}\n[signals]\ntemp = {{ {at['temp']}{temp} }}\n"
        text += f"power = {{ {at['power']}, safe = 5 }}\n[setpoints]\ntemp = {{ {at['target']} }}\n"
        text += f"[flags]\nauto = {{ {at['auto']} }}\nheartbeat = {{ {at['heartbeat']} }}\n" * flags
        for name, place in at.items():
            more = more.replace(f"<{name}>", place)
        (path := self.folder / "plant.toml").write_text(text + more)
        return path


class Modbus(Device):
    places = (
        'register = 0, type = "float32"',
        'register = 2, type = "float32", words = "low"',
        'register = 10, type = "int16", scale = 0.01',
        *(f"register = {20 + k}" for k in range(4)),
        *(f'register = {24 + k}, type = "uint16", scale = 0.01' for k in range(3)),
        "register = 27",
        "register = 28",
    )
    lacking = 0  # The code of a function that it does not have.

    def head(self) -> str:
        return f'kind = "modbus"\naddress = "{HOST}:{self.port}"'

    async def _prepare(self) -> None:
        from pymodbus.constants import ExcCodes
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        scales = {name: 1 if name in _SWITCHES + _WORDS else 100 for name in NAMES}

        async def asked(*arguments: Any) -> Any:
            function, _, address, _, registers, written = arguments
            if function == self.lacking:
                return ExcCodes.ILLEGAL_FUNCTION
            if self.trouble == ("refusing" if written else "bad") and (written or address == 0):
                return ExcCodes.DEVICE_FAILURE
            if written:
                name = "power" if address == 10 else NAMES[address - 17]
                self.heater.put(name, written[0] / scales[name])
            now = self.heater.get()
            words = np.array([now["temp"], now["target"]], ">f4").view(">u2")
            registers[:4], registers[10] = words[[0, 1, 3, 2]].tolist(), round(100 * now["power"])
            registers[20:29] = [round(scales[name] * now[name]) for name in NAMES[3:]]
            return None

        data = SimData(0, count=32, values=0, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(SimDevice(0, [data], action=asked), address=(HOST, 0))
        await self._server.listen()
        self._inner = self._server.transport.sockets[0].getsockname()[1]

    async def _finish(self) -> None:
        await self._server.shutdown()


class OpcUa(Device):
    places = tuple(f'node = "ns=2;s={name}"' for name in NAMES)

    def head(self) -> str:
        return f'kind = "opcua"\naddress = "opc.tcp://{HOST}:{self.port}"'

    async def secure(self, server: Any) -> None:
        """For a subclass, before the server starts."""

    async def _prepare(self) -> None:
        from asyncua import Server, ua

        server = self._server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{HOST}:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await self.secure(server)
        await server.register_namespace("urn:heater")
        kinds = dict.fromkeys(NAMES, ua.VariantType.Float)
        kinds |= dict.fromkeys(_SWITCHES, ua.VariantType.Boolean)
        kinds |= dict.fromkeys(_WORDS, ua.VariantType.UInt16)

        def value_of(node: Any, _: Any) -> Any:
            name = node.Identifier
            typed = bool if name in _SWITCHES else int if name in _WORDS else float
            value = typed(self.heater.get()[name])
            doubted = self.trouble == "bad" and name == "temp"
            status = ua.StatusCode(ua.StatusCodes.UncertainSensorNotAccurate * doubted)
            return ua.DataValue(ua.Variant(0.0 if doubted else value, kinds[name]), status)

        async def write(request: Any, **_: Any) -> list[Any]:
            """As a PLC does, it refuses a timestamp or another type."""
            if request.NodesToWrite[0].NodeId.NamespaceIndex != 2:  # The server's own clock.
                return [ua.StatusCode()]
            answers = []
            for item in request.NodesToWrite:
                name, sent = item.NodeId.Identifier, item.Value
                wrong = sent.SourceTimestamp or sent.Value.VariantType != kinds[name]
                if not (wrong := wrong or self.trouble == "refusing"):
                    self.heater.put(name, float(sent.Value.Value))
                answers.append(ua.StatusCode(ua.StatusCodes.BadWriteNotSupported * bool(wrong)))
            return answers

        for name, kind in kinds.items():
            node = ua.NodeId(name, 2)
            await server.nodes.objects.add_variable(node, f"2:{name}", 0, kind)
            server.iserver.aspace.set_attribute_value_callback(
                node, ua.AttributeIds.Value, value_of
            )
        await server.start()
        server.iserver.attribute_service.write = write
        self._inner = server.bserver._server.sockets[0].getsockname()[1]

    async def _finish(self) -> None:
        await self._server.stop()


class Serial(Device):
    """It does what the manual's sketch does, at a hundred lines a second."""

    places = tuple(f'label = "{name}"' for name in NAMES)

    line = b""  # To print in place of its own.
    pause = 0.01  # Seconds between lines.

    def head(self) -> str:
        return f'kind = "serial"\naddress = "{self.folder / "tty"}"'

    async def _prepare(self) -> None:
        self._ends: Any = ()

    async def _open(self) -> None:
        import tty

        self._ends = board, port = os.openpty()
        tty.setraw(port)
        os.set_blocking(board, False)
        (self.folder / "tty").symlink_to(os.ttyname(port))

        def hear() -> None:
            for cell in os.read(board, 4096).decode().replace(",", "\n").split():
                self.heater.put(cell.partition(":")[0], float(cell.partition(":")[2]))

        async def speak() -> None:
            while True:
                now = self.heater.get() | ({"temp": np.nan} if self.trouble == "bad" else {})
                line = ",".join(f"{name}:{value:.3f}" for name, value in now.items()).encode()
                line = line[:6] + b"\xfe" + line[7:] if self.trouble == "garbled" else line
                if self.trouble != "late":
                    with contextlib.suppress(BlockingIOError):
                        os.write(board, (self.line or line) + b"\r\n")
                await asyncio.sleep(self.pause)

        self._loop.add_reader(board, hear)
        self._speaker = asyncio.create_task(speak())

    async def _cut(self) -> None:
        if self._ends:
            self._speaker.cancel()
            self._loop.remove_reader(self._ends[0])
            (self.folder / "tty").unlink()
        for end in self._ends:
            os.close(end)
        self._ends = ()


DEVICES = {"modbus": Modbus, "opcua": OpcUa, "serial": Serial}
