"""The rig's model, with friction and its encoder, controlled from the measured record."""

from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import MEASURED, table

_HOLD, _LAST = 80, 20


def settled_error(example: Any, predictor: Any, scheduling: Any, observer: Any = None) -> float:
    """The worst RMS error over the end of a set point."""
    options = {"predictor": predictor, "scheduling": scheduling, "offset_free": True}
    plant, reference = example.scenario.plant, example.scenario.reference
    scenario = dpc.Scenario(plant, reference, resolution=2 * np.pi / 2000, preview=False)
    run = dpc.simulate(example.controller.replace(**options, observer=observer), scenario)
    ends = np.reshape(run.y - run.reference, (-1, _HOLD))[:, -_LAST:]
    return float(np.sqrt((ends**2).mean(1)).max())


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    example = dpc.examples.rig(MEASURED / "rigs" / "disc.csv")
    data, given = example.data[:2000], example.controller
    data, horizon = dpc.Trajectory(data.u, data.y, dt=data.dt), given.predictor.horizon
    learned, lti = dpc.learn(data, horizon), dpc.select(data, horizon, schedules={})
    routes = {
        "`learn`": (learned.predictor, learned.scheduling, learned.observer),
        "Without its observer": (learned.predictor, learned.scheduling),
        "sinc of the angle, picked by hand": (given.predictor, given.scheduling),
        "LTI": (lti.predictor, dpc.Frozen(None)),
    }
    rows = [(name, settled_error(example, *route)) for name, route in routes.items()]
    return table(("Scheduling", "Settled error (rad)"), rows)
