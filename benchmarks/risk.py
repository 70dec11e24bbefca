"""`design` with a risk of 1 %, on the true plant with a set point beyond a limit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import LEVELS, PLANTS, TEXTBOOK, Plant
from benchmarks.report import table
from benchmarks.tasks import in_parallel, record
from lpvdpc_jax.running.initial_input import at_rest

_RISK, _SAMPLES, _APPROACH = 0.01, 3000, 100


def riding(plant: Plant, controller: dpc.Controller) -> Callable[..., np.ndarray]:
    """For a reference and limits: the first true output, once it has had time to get there."""
    history = at_rest(controller, plant.u0, plant.output(np.array(plant.x0)), np.zeros(0))
    loop = dpc.RealTime(controller, history)

    def run(reference: np.ndarray, box: np.ndarray) -> np.ndarray:
        loop.reset(history)
        limits, rng = dpc.Limits(y=tuple(box)), np.random.default_rng(7)
        found = plant.run(
            lambda _, y, *__: loop.step(y, reference, limits=limits)[0], _APPROACH + _SAMPLES, rng
        )
        return found[1][_APPROACH:, 0]

    return run


def row(name: str, seed: int = 0) -> tuple[Any, ...]:
    """Limits on the first output, a sixth of the set points' span inside each end of it."""
    plant = (PLANTS | LEVELS)[name]
    order = plant.reference[np.argsort(plant.reference[:, 0])[[0, -1]]]
    box = np.tile([[-np.inf], [np.inf]], order.shape[1])
    box[:, 0] = order[:, 0] + np.ptp(order[:, 0]) * np.array([1, -1]) / 6
    limits = dpc.Limits(plant.bounds, tuple(box))
    result = dpc.design(record(plant, seed), limits, risk=_RISK, progress=False)
    run, cells = riding(plant, result.controller), []
    margins = np.asarray(result.controller.limits.backoff)[:, 0] / plant.noise

    def excess(side: int, margin: float) -> np.ndarray:
        """With this margin in place of its own. All are in standard deviations of the noise."""
        sign, moved = 2 * side - 1, box.copy()
        moved[side, 0] += sign * (margins[side] - margin) * plant.noise
        return sign * (run(order[side], moved) - box[side, 0]) / plant.noise

    for side, margin in enumerate(margins):
        kept, tried = excess(side, margin), np.r_[0:4:0.25, 4:40]
        least = next((x for x in tried if np.mean(excess(side, x) > 0) <= _RISK), np.inf)
        cells.append(f"{np.mean(kept > 0):.2%}; {margin:.1f} ({least:g}); {-kept.mean():.1f}")
    late = f"{np.max(result.learned.dead_times):g} ({max(d for _, d in plant.delays or [(0, 0)])})"
    return name, late, *cells, "trusted" if result.trusted else "not trusted"


def measure(folder: Path) -> str:
    header = ("Plant", "Dead time (true)", "Lower limit", "Upper limit", "Verdict")
    return table(header, in_parallel(row, zip([*LEVELS, *TEXTBOOK])))
