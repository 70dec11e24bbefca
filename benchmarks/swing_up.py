"""Swinging the frictionless rig up, with and without the LPV terms, from one record."""

from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc


def swing_up() -> dict[str, dpc.Run]:
    plant = dpc.plants.UnbalancedDisc.rig(friction=None)
    # Short experiments from all round the circle: one long one would spin away.
    starts = np.linspace(-np.pi, 1.3 * np.pi, 60)
    keys = jax.random.split(jax.random.key(0), len(starts))
    record = [
        plant.record(dpc.signals.uniform(key, 16, bounds=(-10.0, 10.0)), x0=[start, 0.0])
        for key, start in zip(keys, starts, strict=True)
    ]
    lpv = dpc.DataDictionary([each.with_schedule(dpc.sinc) for each in record], 2, 12)
    settings = {
        "cost": dpc.Cost(1.0, 0.0, 0.01),
        "limits": dpc.Limits(u=(-10, 10)),
        "solver": dpc.ActiveSet(),
    }
    deepc = dpc.Predictor(dpc.DataDictionary(record, 2, 12), direct=dpc.Direct(projection=1e4))
    controllers = {
        "LPV": dpc.Controller(dpc.Predictor(lpv), scheduling=dpc.Iterated(dpc.sinc), **settings),
        "LTI DeePC": dpc.Controller(deepc, **settings),
    }
    scenario = dpc.Scenario(plant, np.repeat([0.0, np.pi], [15, 145]), preview=False)
    return {name: dpc.simulate(controller, scenario) for name, controller in controllers.items()}


def measure(folder: Path) -> str:
    import matplotlib.pyplot as plt

    from benchmarks.report import table

    runs = swing_up()
    figure, axes = plt.subplots(2, figsize=(7.5, 4.2), sharex=True, layout="constrained")
    hidden = plt.subplots()[1]  # Only one of the runs has a scheduling signal.
    runs["LPV"].plot([*axes, hidden], label="LPV")
    runs["LTI DeePC"].plot(axes, label="LTI DeePC")
    axes[1].set_xlabel("time (s)")
    figure.savefig(folder / "images" / "swing-up.png", dpi=100)
    rows = [(name, float(np.abs(run.y[-40:] - np.pi).max())) for name, run in runs.items()]
    return table(("Controller", "Largest distance from upright in the last second (rad)"), rows)
