"""`design` on simulated plants, and its twin's costs against the true plant's."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.ideal import ideal_cost
from benchmarks.plants import PLANTS, TEXTBOOK, Plant
from benchmarks.report import table
from benchmarks.tasks import controller_for, in_parallel, outcome, record

_FACTORS = (0.03, 1, 30)  # On the weight of the input's movement: nervous, right and sluggish.


def twin_ratios(plant: Plant, twin: dpc.Twin, controller: dpc.Controller) -> list[float]:
    """The median cost on the twin over that on the plant, for each of `_FACTORS`."""
    draw, ratios = twin.draw(plant.reference, plant.u0), []

    def cost(run: dpc.Run) -> Any:
        moves = jnp.diff(run.u, axis=0, prepend=np.array([plant.u0]))
        return plant.Q * ((run.y - run.reference) ** 2).sum() + plant.rate * (moves**2).sum()

    for factor in _FACTORS:
        changed = controller.replace(cost=dpc.Cost(plant.Q, rate=factor * plant.rate))
        study = dpc.monte_carlo(changed, draw, 50, jax.random.key(0), loss=cost, progress=False)
        true = outcome(plant, changed).cost
        ratios.append(study.to_pandas()["loss"].median() / true)
    return ratios


def row(name: str) -> tuple[Any, ...]:
    plant, cells = PLANTS[name], []
    data, limits = record(plant), dpc.Limits(plant.bounds)
    given = {"cost": dpc.Cost(plant.Q, rate=plant.rate), "horizon": plant.horizon}
    for options in ({}, given):
        result = dpc.design(data, limits, progress=False, **options)
        cost, settled = outcome(plant, result.controller)
        verdict = "trusted" if result.trusted else "not trusted"
        cells.append(f"{cost / ideal_cost(name):.3f}; {settled:.1f} %; {verdict}")
    lti = dpc.select(data, plant.horizon, schedules={}, progress=False).predictor
    for controller in (result.controller, controller_for(plant, lti, dpc.Frozen(None))):
        ratios = twin_ratios(plant, result.twin, controller)
        cells.append(" / ".join(f"{r:.2f}" if r < 1e6 else "runs away" for r in ratios))
    return name, *cells


def measure(folder: Path) -> str:
    header = ("Plant", "Limits alone", "Given weights and horizon")
    header += ("Twin over plant: learned", "Twin over plant: LTI")
    return table(header, in_parallel(row, zip(TEXTBOOK)))
