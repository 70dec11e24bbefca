"""`Linearized` with an exact predictor, against SciPy on the true nonlinear plant."""

from pathlib import Path

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table
from tests.support.nonlinear import HORIZON, REST, SCHEDULE, optimum, predictor

_BOXES = {"u": (-0.6, 0.7), "y": (-0.6, 0.7)}


def measure(folder: Path) -> str:
    references = np.random.default_rng(0).uniform(-1, 1, (10, 1, 2)).repeat(HORIZON, axis=1)
    best = [optimum(REST, np.zeros(2), each, **_BOXES)[0] for each in references]
    rows = []
    for iterations in (1, 3, 10, 30):
        controller = dpc.Controller(
            predictor(),
            dpc.Cost(1.0, 0.05),
            dpc.Limits(**_BOXES),
            scheduling=dpc.Linearized(SCHEDULE, iterations),
            solver=dpc.ActiveSet(),
        )
        plans = [controller.step(controller.init(REST), [0, 0], each)[1] for each in references]
        distance = np.abs(np.array([plan.u for plan in plans]) - best).max()
        rows.append((iterations, sum(bool(plan.converged) for plan in plans), float(distance)))
    return table(("Iterations", "`converged`, of 10", "Largest distance in u"), rows)
