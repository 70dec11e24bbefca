"""A study of many simulated years of the house."""

from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.prices import design_for
from benchmarks.report import table, timed
from benchmarks.stores import DAY, STORES

YEARS = 1000


def measure(folder: Path) -> str:
    result, steps = design_for(STORES["house"], 0), 365 * DAY
    controller, draw = result.controller, result.twin.draw(np.zeros(steps), preview=True)
    options = {"loss": lambda run: run.bill, "progress": False}
    seconds, study = timed(
        lambda: dpc.monte_carlo(controller, draw, YEARS, jax.random.key(0), **options)
    )
    print(study)
    plans = f"{YEARS * steps // controller.every:,}", controller.predictor.horizon
    row = (f"{YEARS:,}", *plans, study.device, seconds, 1e6 * seconds / (YEARS * steps))
    return table(("Years", "Plans", "Horizon", "Device", "Seconds", "µs a step"), [row])
