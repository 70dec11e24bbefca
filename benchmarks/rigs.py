"""The free run of `learn` on measured records, beside LTI's, `select`'s and jax-sysid's."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import MEASURED, table

_HORIZON = 20
_KNOWN = 12  # The first samples of a test, from which every run starts.
_ENVIRONMENT = Path(__file__).parents[1] / ".venv" / "jax-sysid"
_PEER = "jax-sysid==1.1.0"
_MOST_FOR_PEER = 5000  # Rows. Its time grows with them, from minutes.


def _records(folder: Path) -> Iterator[tuple[str, dpc.Trajectory, dpc.Trajectory]]:
    disc = dpc.read(folder / "disc.csv", u="u", y="th")
    yield "Disc, 2,000 rows (rad)", disc[:2000], disc[28_000:]
    yield "Disc, 28,000 rows (rad)", disc[:28_000], disc[28_000:]
    build, test = (dpc.read(folder / "tanks.csv", u=f"u{s}", y=f"y{s}") for s in ("Est", "Val"))
    yield "Cascaded tanks (V)", build, test
    crane = dpc.read(folder / "actuator.mat", u="u", y="p")
    yield "Hydraulic actuator", crane[:512], crane[512:]
    for name, file, u, y in (
        ("TCLab, random", "tclab_random.txt", [1, 2], [3, 4]),
        ("TCLab, steps", "tclab_steps.txt", [1, 2], [3, 4]),
        ("Hair dryer", "dryer.dat", 0, 1),
    ):
        data = dpc.read(folder / file, u=u, y=y)
        yield name, data[: int(0.7 * len(data))], data[int(0.7 * len(data)) :]


def _selected(build: dpc.Trajectory, test: dpc.Trajectory, schedules: Any) -> float:
    chosen = dpc.select(build, _HORIZON, schedules=schedules)
    found = dpc.validate(chosen.predictor, test[_KNOWN - chosen.past :], chosen.schedule)
    return float(np.sqrt(np.mean((found.lpv or found.lti).free_run ** 2)))


def _peer_python() -> str:
    python = _ENVIRONMENT / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", _PEER], check=True)
    return str(python)


def _peer(python: str, build: dpc.Trajectory, test: dpc.Trajectory) -> float | str:
    if len(build) > _MOST_FOR_PEER:
        return "not run"
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/record.npz", build.u, build.y, test.u, test.y, _KNOWN)
        command = [python, "-P", Path(__file__).with_name("sysid_peer.py"), path]
        return float(subprocess.check_output(command).split()[-1])


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    rows: list[Any] = []
    python = _peer_python()
    for name, build, test in _records(MEASURED / "rigs"):
        learned = dpc.learn(build, _HORIZON)
        errors = learned.simulate(test[:_KNOWN], test.u[_KNOWN:]) - test.y[_KNOWN:]
        lti, chosen = (_selected(build, test, schedules) for schedules in ({}, None))
        ours = float(np.sqrt(np.mean(errors**2)))
        rows.append((name, learned.name, ours, lti, chosen, _peer(python, build, test)))
    return table(("Record", "`learn` chose", "`learn`", "LTI", "`select`", "jax-sysid"), rows)
