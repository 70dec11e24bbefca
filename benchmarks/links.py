"""The whole route on each link, and then ten minutes of `lpvdpc run` at 20 Hz. It needs Linux."""

import contextlib
import gc
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.devices import DEVICES, Device, Heater
from benchmarks.report import table

_DT, _SECONDS, _GOAL = 0.05, 600, 60.0
_LIMITS = ("--u-min", 0, "--u-max", 80)
_LINK = ("--link", "plant.toml", "--write")


def _start(device: Device, *words: Any) -> subprocess.Popen:
    command = [sys.executable, "-m", "lpvdpc_jax", *map(str, words), "--json"]
    return subprocess.Popen(command, cwd=device.folder, stdout=subprocess.PIPE)


def _result(child: subprocess.Popen) -> dict[str, Any]:
    result = json.loads(child.communicate()[0])
    assert child.returncode == 0, result
    return result


def _mebibytes(child: subprocess.Popen) -> float:
    return int(Path(f"/proc/{child.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def _lateness(times: np.ndarray) -> float:
    """By the device's clock, from a grid through its earliest writes. A missed one is a whole."""
    beats = np.r_[0, np.cumsum(np.rint(np.diff(times) / _DT))]
    late = times / _DT - beats
    missed = np.ones(int(beats[-1]) + 1 - len(times))
    return float(np.quantile(np.r_[late - late.min(), missed], 0.99))


def measure(folder: Path) -> str:
    with contextlib.ExitStack() as stack:
        devices = []
        for kind in DEVICES.values():
            home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            devices.append(device := stack.enter_context(contextlib.closing(kind(Heater(), home))))
            device.link_file(flags=True)
            flags = ("--samples", 400, "--hold", 30, "--dt", _DT, "-o", "input.csv")
            _result(_start(device, "excite", *flags, *_LIMITS))
        list(
            map(_result, [_start(x, "record", "input.csv", *_LINK, "-o", "a.csv") for x in devices])
        )
        for device in devices:
            flags = ("a.csv", "--u", "power", "--y", "temp", "-o", "c.npz")
            _result(_start(device, "design", *flags, *_LIMITS))
            device.heater.writes.clear()
            device.heater.values["target"] = _GOAL
        gc.freeze()  # Or collecting the servers' objects would stall them.
        flags = ("c.npz", *_LINK, "--seconds", _SECONDS, "--log", "run.csv")
        children, memory = [_start(device, "run", *flags) for device in devices], []
        for share in (0.1, 0.89):
            time.sleep(share * _SECONDS)
            memory.append(list(map(_mebibytes, children)))
        errors = [100 * abs(device.heater.temp / _GOAL - 1) for device in devices]
        rows = []
        for k, (name, result) in enumerate(zip(DEVICES, map(_result, children), strict=True)):
            arrivals = _lateness(np.array(devices[k].heater.writes)[:-1, 0])
            counts = "{samples:,}; {skipped}; {lost}".format(**result)
            grown = f"{memory[0][k]:.1f} → {memory[1][k]:.1f}"
            rows.append((name, errors[k], result["lateness"] / _DT, arrivals, counts, grown))
    header = ("Link", "Error, %", "Start", "Arrival", "Samples; skipped; lost", "Memory, MiB")
    return table(header, rows)
