"""`lpvdpc demo plant`: the made-up oven, as a Modbus device on this computer alone."""

import argparse
import asyncio
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.cli import oven

_HOST, _SPEED, _SET_POINT = "127.0.0.1", 20, 120.0
_FILE = Path("demo-plant.toml")
_MARK = "# The oven of 'lpvdpc demo plant'.\n"
_LINK = """[link]
kind = "modbus"
address = "{address}"

[signals]
temp = {{ register = 0, type = "float32", max = 260 }}
power = {{ register = 10, type = "int16", scale = 0.01, safe = 0 }}

[setpoints]
temp = {{ register = 2, type = "float32" }}
"""
_ROUTE = f"""An oven answers at {{address}}, until Ctrl-C. In another terminal, in this folder:

lpvdpc excite --samples 900 --hold 50 --dt 0.1 --u-min 0 --u-max 100 -o input.csv
lpvdpc record input.csv --link {_FILE} --write -o log.csv
lpvdpc design log.csv --u power --y temp --u-min 0 --u-max 100 -o oven.npz
lpvdpc run oven.npz --link {_FILE} --seconds 10
lpvdpc run oven.npz --link {_FILE} --seconds 30 --write --log run.csv
lpvdpc review run.csv -o review.html"""


def _words(value: float) -> list[int]:
    return np.array([value], ">f4").view(">u2").tolist()


class _Oven:
    def __init__(self) -> None:
        self._advance, self._rng, self._time = oven.oven(), np.random.default_rng(), perf_counter()
        self._temperature = self._advance(0.0)

    async def asked(
        self, _: int, __: int, ___: int, ____: int, registers: list[int], _____: Any
    ) -> None:
        """Before each request, it catches up with the clock under the power that was set."""
        power, step = (
            np.clip(np.array(registers[10]).astype(np.int16) / 100, 0, 100),
            oven.DT / _SPEED,
        )
        due = int((perf_counter() - self._time) / step)
        for _ in range(min(due, 10_000)):  # By then it has come to rest.
            self._temperature = self._advance(float(power))
        self._time += due * step
        registers[:2] = _words(self._temperature + 0.1 * self._rng.normal())


async def _serve(port: int) -> None:
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    from lpvdpc_jax.links.link import silence

    silence("pymodbus")
    registers = SimData(
        0, values=[0, 0, *_words(_SET_POINT), *[0] * 28], datatype=DataType.REGISTERS
    )
    server: Any = ModbusTcpServer(
        SimDevice(0, [registers], action=_Oven().asked), address=(_HOST, port)
    )
    if not await server.listen():
        raise OSError(f"Port {port} cannot be used. End what has it, or give another with --port.")
    address = f"{_HOST}:{server.transport.sockets[0].getsockname()[1]}"
    with atomic_write(_FILE) as file:
        file.write((_MARK + _LINK.format(address=address)).encode())
    print(_ROUTE.format(address=address), file=sys.stderr, flush=True)
    await asyncio.Event().wait()


def run(args: argparse.Namespace) -> None:
    if args.record is not None or not 0 <= args.port < 65536:
        raise ValueError("This demo takes no record, and a --port from 0 to 65535.")
    if _FILE.exists() and not _FILE.read_bytes().startswith(_MARK.encode()):
        raise ValueError(f"{_FILE} is not the demo's, and would be lost. Start in another folder.")
    try:
        asyncio.run(_serve(args.port))
    except ModuleNotFoundError:
        raise ValueError(
            "This demo needs the extra 'plant': pip install \"lpvdpc-jax[plant]\""
        ) from None
