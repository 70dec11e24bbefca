"""The accuracy of the float32 loop."""

from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.report import table


def measure(folder: Path) -> str:
    rows = []
    for case, runs in (
        (problems.paper_disc(), 1000),
        (problems.rig_size(), 500),
        (problems.large(), 50),
    ):
        studies = [
            dpc.monte_carlo(
                case.controller, case.draw, runs, jax.random.key(0), precision=p, progress=False
            )
            for p in ("float64", "float32")
        ]
        exact, single = (study._job.signals(runs)[0] for study in studies)
        error = float(np.abs(single - exact).max() / np.ptp(np.array(case.controller.limits.u)))
        losses = [study.to_pandas()["loss"] for study in studies]
        other = runs * problems.STEPS - studies[1].summary().steps_by_status["SOLVED"]
        rows.append(
            (
                case.name,
                error,
                float((losses[1] / losses[0] - 1).abs().max()),
                f"{other} of {runs * problems.STEPS:,}",
            )
        )
    header = (
        "Problem",
        "Largest error in u, of its range",
        "Largest relative error in a run's loss",
        "Steps not ok",
    )
    return table(header, rows)
