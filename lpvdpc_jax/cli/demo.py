"""`lpvdpc demo`."""

import argparse
import dataclasses
import shlex
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lpvdpc_jax import examples
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.cli import demo_plant, design, house, oven
from lpvdpc_jax.cli.flags import build_parser
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.cli.settings import SOLVERS
from lpvdpc_jax.plotting.figures import axes_for, save_figure
from lpvdpc_jax.simulation import losses
from lpvdpc_jax.simulation.loop import simulate
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.tuning import tune

RIG_CREDIT = "Record and model: G. Beintema and M. Schoukens, TU Eindhoven."
_TITLES = {
    "academic": "The paper's Example 1, from 48 samples",
    "disc": "The paper's unbalanced disc, from 34 samples",
    "rig": "The rig's model, from 2,000 measured samples",
}
_HOUSE = "--u power --measured outdoor --y room --u-min 0 --u-max 8 --y-min 20 --y-max 23"
_LOGS = {
    "design": ("oven", oven.write_log, "--u valve --y temperature --u-min 0 --u-max 100"),
    "house": ("house", house.write_log, f"{_HOUSE} --price price --preview"),
}


def example_named(name: str, record: str | None) -> examples.Example:
    if record is not None and name != "rig":
        raise ValueError(f"Only rig takes a record. Leave {record} out.")
    return examples.rig(record) if name == "rig" else getattr(examples, name)()


def _timed(controller: Any, scenario: Any) -> tuple[Run, float]:
    """A run, and the microseconds of a step once it is compiled."""
    run, seconds = jax.block_until_ready(simulate(controller, scenario)), []
    for _ in range(5):
        began = time.perf_counter()
        jax.block_until_ready(simulate(controller, scenario))
        seconds.append(time.perf_counter() - began)
    return run, 1e6 * min(seconds) / len(run.u)


def _example(args: argparse.Namespace, path: str) -> Report:
    example, solver = example_named(args.name, args.record), SOLVERS[args.solver]()
    ours, step_time = _timed(example.controller.replace(solver=solver), example.scenario)
    model, model_time = _timed(example.baseline.replace(solver=solver), example.scenario)
    figure = model.plot(ours.plot(label="data-driven"), label="model-based")
    credit = [RIG_CREDIT] if args.name == "rig" else []
    figure.suptitle("\n".join([_TITLES[args.name], *credit]), fontsize="medium")
    save_figure(figure, path)

    def worst_excess(run: Run) -> float:
        lower, upper = example.controller.limits.u or (-np.inf, np.inf)
        return float(max(run.excess.max(), (run.u - upper).max(), (lower - run.u).max()))

    distance = {
        name: float(np.abs(getattr(ours, name) - getattr(model, name)).max()) for name in "uy"
    }
    rows = {
        "rms_error": ("RMS tracking error", float(ours.rms_error), float(model.rms_error)),
        "worst_excess": ("worst limit excess", worst_excess(ours), worst_excess(model)),
        "steps_not_ok": ("steps not ok", int((~ours.ok).sum()), int((~model.ok).sum())),
        "distance_u": ("largest distance in u", distance["u"], ""),
        "distance_y": ("largest distance in y", distance["y"], ""),
        "step_microseconds": (
            "microseconds a step, one run",
            round(step_time, 1),
            round(model_time, 1),
        ),
    }
    notes = ["The reference steps are our choice.", *credit, f"Saved {path}"]
    table = Table(
        _TITLES[args.name], list(rows.values()), ("", "data-driven", "model-based"), notes
    )
    data = {name: row[1] for name, row in rows.items()}
    baseline = {name: row[2] for name, row in rows.items() if row[2] != ""}
    return Report(table.text(), data | {"model_based": baseline, "figure": path})


def _tune(args: argparse.Namespace, path: str) -> Report:
    start = example_named("disc", args.record).controller.replace(solver=SOLVERS[args.solver]())
    parts = {
        "tracking": losses.tracking(),
        "overshoot": losses.overshoot(),
        "movement": losses.movement(),
    }
    loss = parts["tracking"] + 10 * parts["overshoot"] + 20 * parts["movement"]
    free = {"Q": "per_step", "R": "per_step", "rate": "scalar"}
    tuned = tune(start, examples.draw_disc, jax.random.key(0), loss=loss, free=free)

    scenario = examples.draw_disc(jax.random.key(1))
    before, after = simulate(start, scenario), simulate(tuned.controller, scenario)
    figure, axes = axes_for(None, 4)
    after.plot(before.plot(axes[:3], label="the paper's weights").axes[:3], label="tuned")
    tuned.plot(axes[3])
    save_figure(figure, path)
    rows = [("held-out loss", tuned.initial_loss, tuned.loss)]
    rows += [
        (f"{name}, plotted run", float(f(before)), float(f(after))) for name, f in parts.items()
    ]
    notes = [f"The loss is tracking + 10 overshoot + 20 movement. Saved {path}"]
    table = Table("Tuning the noisy disc of varying mass", rows, ("", "before", "after"), notes)
    data = {"loss_before": tuned.initial_loss, "loss_after": tuned.loss, "figure": path}
    return Report(table.text(), data)


def _design(args: argparse.Namespace, path: str) -> Report:
    if args.record is not None:
        raise ValueError("This demo makes up its log. For your own, use 'lpvdpc design'.")
    name, write_log, asked = _LOGS[args.name]
    log, output = (str(Path(path).with_name(f"demo-{name}.{kind}")) for kind in ("csv", "npz"))
    write_log(log)
    flags = [log, *asked.split(), "-o", output]
    report, result = design.designed(build_parser().parse_args(["design", *flags]))
    assert result is not None
    save_figure(result.plot(), path)
    text = f"$ lpvdpc design {shlex.join(flags)}\n\n{report.text}\nSaved {path}"
    return dataclasses.replace(report, text=text, data=report.data | {"figure": path})


def run(args: argparse.Namespace) -> Report | None:
    if args.name == "plant":
        return demo_plant.run(args)
    path = args.figure or f"{args.name}.png"
    check_output(path, args.record)
    return {"design": _design, "house": _design, "tune": _tune}.get(args.name, _example)(args, path)
