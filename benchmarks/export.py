"""Exported C: in closed loop beside `RealTime`, under the sanitisers, and on a Cortex-M4F."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import PLANTS, TEXTBOOK
from benchmarks.report import table
from benchmarks.tasks import controller_for, in_parallel, record
from tests.support.exported import ARM_TOOLS, Library, missing, on_cortex_m4, under_sanitisers

_ON_TARGET = "pendulum"  # One input and output, at horizon 20.


def _target_row(name: str, folder: str, bounds: tuple[float, float], steps: int) -> tuple[Any, ...]:
    found = on_cortex_m4(folder)
    assert not found.failed_steps and sum(under_sanitisers(folder, steps, 1, *bounds)) == steps
    counts = (np.median(found.instructions), found.instructions.max())
    return name, *map(float, (found.ram, found.flash, *counts))


def one(name: str) -> tuple[Any, Any]:
    """Its row in each table."""
    with tempfile.TemporaryDirectory() as single, tempfile.TemporaryDirectory() as double:
        if name == "disc":
            dpc.export_c(dpc.examples.disc().controller, single)
            return None, _target_row("The paper's disc", single, (-0.25, 0.25), 100_000)
        plant = PLANTS[name]
        learned = dpc.learn(record(plant), plant.horizon, progress=False)
        controller = controller_for(plant, learned.predictor, learned.scheduling)
        passed = [
            dpc.export_c(controller, folder, precision=precision).passed
            for folder, precision in ((single, "float32"), (double, "float64"))
        ]
        rest = (plant.u0, plant.output(np.array(plant.x0)))
        history = dpc.Trajectory(*(np.tile(x, (controller.predictor.past, 1)) for x in rest))
        loops = [dpc.RealTime(controller, history), Library(double), Library(single)]
        costs, answers = [], [[], [], []]
        for loop, own in zip(loops, answers, strict=True):
            if isinstance(loop, Library):
                loop.init(*rest)

            def step(k: int, y: Any, *_: Any, loop: Any = loop, own: list = own) -> Any:
                u, status = loop.step(y, plant.reference[k])
                own.append([*u, status])
                return u

            costs.append(plant.track(step, 0)[0])
        apart = np.abs(np.subtract(answers[1], answers[0]))
        row = (name, "passed" if all(passed) else "FAILED", float(apart[:, :-1].max()))
        row += (np.count_nonzero(apart[:, -1]), f"{costs[2] / costs[0]:.5f}")
        title = f"The {name}, learned, at horizon {plant.horizon}"
        if name != _ON_TARGET:
            return row, None
        limited = controller.replace(limits=dpc.Limits(plant.bounds, (-2.5, 2.5), (-3.0, 3.0)))
        ram = dpc.export_c(limited, double, precision="float64").state_bytes
        return row, (*_target_row(title, single, plant.bounds, 10_000), ram)


def measure(folder: Path) -> str:
    if tools := missing("cc", *ARM_TOOLS):
        raise SystemExit(f"This needs {', '.join(tools)}.")
    found = in_parallel(one, [(name,) for name in ("disc", *TEXTBOOK[::-1])])
    loops, targets = ([row for row in rows if row] for rows in zip(*found, strict=True))
    header = ("Plant", "Self-tests", "float64: error in u", "Other statuses", "float32: cost")
    sizes = ("float32", "RAM (bytes)", "Flash (bytes)", "Instructions: median", "Worst")
    return (
        f"{table(header, loops[::-1])}\n\n{table(sizes, [row[:5] for row in targets])}\n\n"
        f"In float64, with limits on u, y and the rate, its state takes {targets[1][5]:,} bytes."
    )
