"""The time and memory of `select`, `learn` and `lpvdpc design`, each in a fresh process."""

import contextlib
import io
import os
import tempfile
from pathlib import Path

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import PLANTS, TEXTBOOK
from benchmarks.report import in_fresh_process, peak_gib, table, timed
from benchmarks.tasks import record
from lpvdpc_jax.cli.main import main

_JOBS = (
    ("select", "pendulum", 2000),
    ("learn", "pendulum", 2000),
    *(("design", name, 2000) for name in TEXTBOOK),
    *(("design", name, 20_000) for name in ("valve", "tanks")),
)


def one(job: str, name: str, rows: int) -> tuple[float, float]:
    plant = PLANTS[name]
    data, nu = record(plant, samples=rows), len(plant.u0)
    if job != "design":
        return timed(lambda: getattr(dpc, job)(data, plant.horizon))[0], peak_gib()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.environ["LPVDPC_CACHE"] = folder
        np.savetxt(log := f"{folder}/log.csv", signals := np.hstack([data.u, data.y]))
        flags = ["--u", *range(nu), "--y", *range(nu, signals.shape[1]), "-o", f"{folder}/c.npz"]
        flags += ["--u-min", plant.bounds[0], "--u-max", plant.bounds[1]]
        seconds, code = timed(lambda: main(["design", log, *map(str, flags)]))
    assert code == 0
    return seconds, peak_gib()


def measure(folder: Path) -> str:
    found = [in_fresh_process("benchmarks.effort", f"one{job}") for job in _JOBS]
    rows = [
        (f"`{job}`", name, f"{count:,}", *figures)
        for (job, name, count), figures in zip(_JOBS, found, strict=True)
    ]
    return table(("", "Plant", "Rows", "Seconds", "Peak memory (GiB)"), rows)
