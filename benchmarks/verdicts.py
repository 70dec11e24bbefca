"""The verdict of `design` against the true outcome, on records of which many are poor."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.ideal import ideal_cost
from benchmarks.plants import PLANTS, TEXTBOOK, Plant
from benchmarks.report import table
from benchmarks.tasks import in_parallel, outcome, record

# Rows, the factor on the sensor's noise, and the share of the input's range that is tried.
KINDS = {
    "2,000 rows": (2000, 1, 1.0),
    "1,000 rows": (1000, 1, 1.0),
    "500 rows": (500, 1, 1.0),
    "250 rows": (250, 1, 1.0),
    "120 rows": (120, 1, 1.0),
    "60 rows": (60, 1, 1.0),
    "3 times the noise": (1000, 3, 1.0),
    "10 times the noise": (1000, 10, 1.0),
    "30 times the noise": (1000, 30, 1.0),
    "80 % of the range": (1000, 1, 0.8),
    "40 % of the range": (1000, 1, 0.4),
    "15 % of the range": (1000, 1, 0.15),
}
_SEED = 50  # The verdict's thresholds were set on other seeds.


def poor_record(name: str, kind: str, seed: int) -> tuple[Plant, dpc.Trajectory]:
    plant, (rows, noise, share) = PLANTS[name], KINDS[kind]
    start = plant.u0[0]
    levels = tuple(start + share * (np.array(plant.levels or plant.bounds) - start))
    plant = dataclasses.replace(plant, noise=noise * plant.noise, levels=levels)
    return plant, record(plant, seed, rows)


def judged(name: str, kind: str, seed: int = _SEED) -> tuple[Any, ...]:
    """Whether it is trusted, and its true cost and settled error within its own set points."""
    plant, data = poor_record(name, kind, seed + list(KINDS).index(kind))
    try:
        result = dpc.design(data, dpc.Limits(plant.bounds), progress=False)
    except ValueError:
        return False, np.inf, np.inf
    named = np.clip(plant.reference[::50], *result.set_points)
    setpoints, whole = tuple(map(tuple, named.tolist())), np.ptp(plant.reference, axis=0)
    cost, settled = outcome(
        dataclasses.replace(plant, setpoints=setpoints), result.controller, span=whole
    )
    return result.trusted, cost / ideal_cost(name, setpoints), settled


def measure(folder: Path) -> str:
    jobs = [(name, kind) for kind in KINDS for name in TEXTBOOK]
    trusted, cost, settled = np.reshape(in_parallel(judged, jobs), (len(KINDS), -1, 3)).T
    trusted, good = trusted > 0, (cost <= 1.3) & (settled <= 3)
    cells = np.array([trusted & good, trusted & ~good, ~trusted & good, ~trusted & ~good]).sum(1)
    rows = [(kind, *counts) for kind, counts in zip(KINDS, cells.T.tolist(), strict=True)]
    header = ("Record", "Trusted, good", "Trusted, fails", "Refused, good", "Refused, fails")
    rows.append((f"All {len(jobs)}", *cells.sum(1).tolist()))
    return f"{table(header, rows)}\n\nThe worst trusted controller costs {cost[trusted].max():.2f}."
