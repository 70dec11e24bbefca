"""Closed loops from `learn`, `select` and LTI on simulated plants, against the ideal controller."""

from pathlib import Path

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.ideal import ideal_cost
from benchmarks.plants import PLANTS
from benchmarks.report import table
from benchmarks.tasks import controller_for, in_parallel, outcome, record

_RECORDS = 3


def outcomes(name: str) -> np.ndarray:
    """As (record, route, [cost over the ideal, settled error])."""
    plant, found = PLANTS[name], []
    for seed in range(_RECORDS):
        data = record(plant, seed)
        learned = dpc.learn(data, plant.horizon, progress=False)
        routes = [(learned.predictor, learned.scheduling)]
        for schedules in (None, {}):
            chosen = dpc.select(data, plant.horizon, schedules=schedules, progress=False)
            routes.append((chosen.predictor, dpc.Frozen(chosen.schedule)))
        controllers = [controller_for(plant, *route) for route in routes]
        controllers.insert(0, controllers[0].replace(observer=learned.observer))
        found.append([outcome(plant, controller, seed) for controller in controllers])
    return np.array(found) / [ideal_cost(name), 1]


def measure(folder: Path) -> str:
    rows = []
    for name, found in zip(PLANTS, in_parallel(outcomes, zip(PLANTS)), strict=True):
        cells = (
            f"{costs.min():.3f} to {costs.max():.3f}; {settled.max():.1f} %"
            for costs, settled in found.transpose(1, 2, 0)
        )
        rows.append((name, ideal_cost(name), *cells))
    header = ("Plant", "Ideal cost", "`learn`", "Without its observer", "`select`", "LTI")
    return table(header, rows)
