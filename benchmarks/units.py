"""`design` on whole units, against dynamic matrix control that knows their step responses."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import alone, peak_gib, table
from benchmarks.unit_plants import UNITS, Unit

RECORDS = 3


class Result(NamedTuple):
    trusted: float
    cost: float
    worst: float  # Beyond the zone,
    mean: float  # and that on average.
    seconds: float
    gib: float


def outcome(unit: Unit, policy: Any) -> tuple[float, float, float]:
    cost, _, y = unit.track(policy)
    beyond = [np.maximum(y[:, i] - high, low - y[:, i]).clip(0) for i, low, high in unit.zones]
    return float(cost), float(np.max(beyond, initial=0)), float(np.sum(beyond) / len(y))


def policy_of(unit: Unit, controller: dpc.Controller) -> Any:
    past, names = controller.predictor.past, controller.predictor._shape.names
    rest = dpc.Trajectory(*(np.zeros((past, len(each))) for each in names[:2]))
    loop, told = dpc.RealTime(controller, rest), bool(controller.measured)
    return lambda y, r, d: loop.step(y, r, disturbance=d if told else None)[0][: unit.nu]


def designed(name: str, seed: int, measures: bool = True) -> Result:
    unit = UNITS[name]
    data, asked, began = unit.log(seed), unit.asked(), time.perf_counter()
    if not measures:
        data, asked["measured"] = dpc.Trajectory(data.u[:, : unit.nu], data.y, dt=data.dt), []
    result = dpc.design(data, **asked, progress=False)
    spent = time.perf_counter() - began, peak_gib()
    return Result(float(result.trusted), *outcome(unit, policy_of(unit, result.controller)), *spent)


def measure(folder: Path) -> str:
    rows, notes = [], []
    for name, measures in [*((name, True) for name in UNITS), ("column", False)]:
        unit = UNITS[name]
        best, worst, mean = min(outcome(unit, unit.dmc(*tuning)) for tuning in unit.tunings())
        runs = [
            alone(__name__, f"designed({name!r}, {seed}, {measures})") for seed in range(RECORDS)
        ]
        found = Result(*np.transpose(runs))
        each = zip(found.cost / best, found.trusted, strict=True)
        cells = ", ".join(f"{cost:.2f}{'' if trusted else ' (refused)'}" for cost, trusted in each)
        label = name + ", with its feed not logged" * (not measures)
        spent = f"{np.max(found.seconds):.0f}", f"{np.max(found.gib):.2f}"
        rows.append((label, f"{best:.4f}", cells, *spent))
        if unit.zones:
            notes.append(
                f"The {name}'s zone is left by at most {np.max(found.worst):.3f}, and by "
                f"{np.max(found.mean):.5f} on average. The yardstick: {worst:.3f} and {mean:.5f}."
            )
    header = ("Unit", "Yardstick", "Cost over it, three records", "Seconds", "GiB")
    return "\n\n".join([table(header, rows), *notes])
