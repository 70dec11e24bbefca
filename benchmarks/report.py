"""Timing, and tables for the manual."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data"


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def best_of(repeats: int, function: Callable[[], Any]) -> float:
    return min(timed(function)[0] for _ in range(repeats))


def peak_gib() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # There, getrusage starts from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def in_fresh_process(module: str, call: str, **settings: str) -> list[float]:
    """The numbers that a call returns, measured where nothing else has used memory."""
    code = f"import {module} as module; print(*module.{call})"
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | settings
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, check=True
    )
    return [float(word) for word in done.stdout.split()]


def number(value: float) -> str:
    if 100 <= value < 1e9:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value >= 1e-3 or not value else f"{value:.0e}"


def alone(module: str, call: str) -> list[float]:
    """In a fresh process, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        found = in_fresh_process(module, call, LPVDPC_CACHE=cache)
    print(call, np.round(found, 4), flush=True)
    return found


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        texts = (number(cell) if isinstance(cell, float) else str(cell) for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])
