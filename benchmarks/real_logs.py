"""`design` on measured records, and on logs of other people's simulators."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.field import cost_of
from benchmarks.field_logs import Case
from benchmarks.report import MEASURED, alone, table


def _disc(x: Any, u: Any) -> list[Any]:
    """The rig's authors' model."""
    friction = 1.332834 * x[1] + 6.06273 * np.tanh(x[1] / 0.001)
    return [x[1], 28.13616 * u - 11.33985**2 * np.sin(x[0]) - friction]


_SET_POINTS = (0.3, -0.3, 0.55, 0.0, -0.5)
DISC = Case(
    "disc", _disc, (0.0, 0.0), 0.0, 0.025, (-3.0, 3.0), print, 0, _SET_POINTS, 80, 0.0,
    quantum=2 * np.pi / 2000, substeps=60,
)  # fmt: skip
# The file, how it is read, the limits, and the measured inputs.
_LOGS: dict[str, tuple[str, dict[str, Any], tuple[float, float], list[str]]] = {
    "disc": ("rigs/disc.csv", {"u": "u", "y": "th", "dt": DISC.dt}, DISC.bounds, []),
    "cascaded tanks": ("rigs/tanks.csv", {"u": "uEst", "y": "yEst", "dt": 4.0}, (0, 10), []),
    "neutraliser": ("simulated/neutraliser.csv", {"u": "base", "y": "ph"}, (-1, 1), []),
    "building": (
        "simulated/building.csv",
        {"u": ["heater", "outdoor", "sun"], "y": "room"},
        (-1, 1),
        ["outdoor", "sun"],
    ),
    "four tanks": (
        "simulated/four_tanks.csv",
        {"u": ["pump1", "pump2"], "y": ["level1", "level2"]},
        (-1, 1),
        [],
    ),
}
_ROWS = 2000  # Of each of the disc's records.


def designed(name: str, part: int) -> tuple[float, ...]:
    file, columns, bounds, measured = _LOGS[name]
    data: Any = dpc.read(MEASURED / file, **columns)
    data, began = data[part * _ROWS :][:_ROWS] if name == "disc" else data, time.perf_counter()
    result = dpc.design(data, dpc.Limits(bounds), measured=measured, progress=False)
    seconds, cost = time.perf_counter() - began, 0.0
    if name == "disc":
        rest = dpc.Trajectory(*np.zeros((2, result.controller.predictor.past)))
        cost = cost_of(DISC, dpc.RealTime(result.controller, rest), rest)
    return float(result.trusted), result.stability.gain_margin, cost, seconds


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    rows, best = [], DISC.yardstick()
    for name, part in [("disc", 0), ("disc", 1), ("disc", 2), *((x, 0) for x in list(_LOGS)[1:])]:
        trusted, margin, cost, seconds = alone(__name__, f"designed({name!r}, {part})")
        label = name + f", from row {part * _ROWS:,}" * (name == "disc")
        figures = (f"{margin:.2f}", f"{cost / best:.2f}" * bool(cost), f"{seconds:.0f}")
        rows.append((label, "trusted" if trusted else "refused", *figures))
    return table(("Log", "Verdict", "Gain margin", "Cost over the best PID", "Seconds"), rows)
