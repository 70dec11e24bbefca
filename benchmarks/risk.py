"""`design` with a risk of 1 %, on the true plant with a set point beyond a limit."""

from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import PLANTS, TEXTBOOK, Plant
from benchmarks.report import table
from benchmarks.tasks import in_parallel, record

_SAMPLES, _APPROACH = 3000, 100


def riding(plant: Plant, controller: dpc.Controller, reference: np.ndarray) -> np.ndarray:
    """The first true output, once it has had time to get there."""
    rest = (plant.u0, plant.output(np.array(plant.x0)))
    history = dpc.Trajectory(*(np.tile(value, (controller.predictor.past, 1)) for value in rest))
    loop, rng = dpc.RealTime(controller, history), np.random.default_rng(7)
    y = plant.run(lambda _, y, *__: loop.step(y, reference)[0], _APPROACH + _SAMPLES, rng)[1]
    return y[_APPROACH:, 0]


def row(name: str, seed: int = 0) -> tuple[Any, ...]:
    """Limits on the first output, a sixth of the set points' span inside each end of it."""
    plant = PLANTS[name]
    order = plant.reference[np.argsort(plant.reference[:, 0])[[0, -1]]]
    box = np.tile([[-np.inf], [np.inf]], order.shape[1])
    box[:, 0] = order[:, 0] + np.ptp(order[:, 0]) * np.array([1, -1]) / 6
    limits = dpc.Limits(plant.bounds, tuple(box))
    result = dpc.design(record(plant, seed), limits, risk=0.01, progress=False)
    without = result.controller.replace(limits=limits)
    cells = []
    for sign, limit, reference in zip((-1, 1), box[:, 0], order, strict=True):
        bare, kept = (
            sign * (riding(plant, c, reference) - limit) for c in (without, result.controller)
        )
        shares = (100 * np.mean(excess > 0) for excess in (bare, kept))
        cells.append("{:.0f} % → {:.2f} %; {:.1f} σ".format(*shares, -kept.mean() / plant.noise))
    said = sum("standard deviations" in finding for finding in result.findings)
    verdict = "trusted" if result.trusted else "not trusted"
    return name, *cells, verdict + "; says why it is over 5 σ" * bool(said)


def measure(folder: Path) -> str:
    header = ("Plant", "Lower limit", "Upper limit", "Verdict")
    return table(header, in_parallel(row, zip(TEXTBOOK)))
