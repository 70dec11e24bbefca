"""`lpvdpc montecarlo`."""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.checks import as_count, as_nonnegative
from lpvdpc_jax.cli.demo import example_named
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.cli.specs import specs_from
from lpvdpc_jax.design.aims import loss_of
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.examples import draw_disc
from lpvdpc_jax.plants import Academic, UnbalancedDisc
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plotting.figures import axes_for, save_figure
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.pid import PID
from lpvdpc_jax.storage.files import load, load_controller
from lpvdpc_jax.studies.comparison import Comparison
from lpvdpc_jax.studies.monte_carlo import monte_carlo
from lpvdpc_jax.studies.study import Study
from lpvdpc_jax.studies.tally import KEPT_RUNS


def _draw_rig(key: Any, noise: float, steps: int) -> Scenario:
    like, rig = draw_disc(key, noise, steps), UnbalancedDisc.rig()
    mass = like.plant.gravity / UnbalancedDisc().gravity  # pyright: ignore[reportAttributeAccessIssue]
    plant = UnbalancedDisc.rig(gravity=mass * rig.gravity)
    # Its motor holds about 0.5 rad with the heaviest mass.
    return Scenario(plant, 0.6 * like.reference, 0.6 * jnp.asarray(like.x0), noise=like.noise)


def _draw_academic(key: Any, noise: float, steps: int) -> Scenario:
    like, plant = draw_disc(key, noise, steps), Academic()
    start, p = 0.3 * jnp.asarray(like.x0)[:1], plant.scheduling(steps + 50)
    return Scenario(plant, like.reference, start, p=p, noise=like.noise)


_DRAWS = {"academic": _draw_academic, "disc": draw_disc, "rig": _draw_rig}


class _Setting(NamedTuple):
    controller: Controller
    draw: Callable[[Any], Scenario]
    loss: Loss | None = None
    pid: PID | None = None


def _built_in(args: argparse.Namespace) -> _Setting:
    if given := [
        f"--{name}" for name in ("gain", "delay", "load") if getattr(args, name) is not None
    ]:
        raise ValueError(
            f"{given[0]} is for a saved design or twin. Leave it out, or give its file."
        )
    if args.controller:
        controller = load_controller(args.controller, trusted=False)
    else:
        controller = example_named(args.plant, args.record).controller
    noise = float(as_nonnegative(0.005 if args.noise is None else args.noise, "--noise"))
    steps = as_count(100 if args.steps is None else args.steps, "--steps")
    return _Setting(controller, functools.partial(_DRAWS[args.plant], noise=noise, steps=steps))


def _saved(args: argparse.Namespace) -> _Setting:
    if not Path(args.plant).exists():
        raise ValueError(
            f"{args.plant} is no file, and none of {', '.join(_DRAWS)}. Give one of those."
        )
    if args.steps is not None or args.record:
        raise ValueError("--steps and --record are for the built-in plants. Leave them out.")
    found: Any = load(args.plant)
    loss = pid = None
    if isinstance(found, Controller):
        raise ValueError(
            f"{args.plant} holds a controller, and no plant to try it on. Give the file from "
            "'lpvdpc design --save-design'."
        )
    if args.controller:
        controller = load_controller(args.controller, trusted=False)
    elif isinstance(found, Design):
        controller = found.controller
    else:
        raise ValueError(f"{args.plant} holds a twin alone. Give a --controller to try on it.")
    preview = False
    if isinstance(found, Design):
        preview = found.saving is not None and found._work.brief.preview
        pid = found.pid if args.pid and controller.measured == found.controller.measured else None
        found, loss = found.twin, loss_of(found._work.brief, found._work.allowed)
    usual = {"gain": 1.0, "delay": 0.0, "noise": 1.0, "load": 0.0}
    spread: dict[str, Any] = {
        name: x if getattr(args, name) is None else getattr(args, name) for name, x in usual.items()
    }
    draw = found.draw(preview=preview, measured=controller.measured, **spread)
    return _Setting(controller, draw, loss, pid)


def _write_table(path: str, study: Study) -> None:
    """A user's name follows a fixed word, so that no spreadsheet takes it for a formula."""
    with atomic_write(path) as file:
        study.to_pandas().to_csv(file, encoding="utf-8")


def run(args: argparse.Namespace) -> Report:
    inputs = (
        args.controller,
        args.record,
        args.checkpoint,
        None if args.plant in _DRAWS else args.plant,
    )
    check_output(args.figure, *inputs)
    check_output(args.table, *inputs, args.figure)
    if args.controller and args.record:
        raise ValueError("--record is for the demo's controller. Leave it out with --controller.")
    specs = specs_from(args.spec)
    setting = _built_in(args) if args.plant in _DRAWS else _saved(args)
    began, key = time.perf_counter(), jax.random.key(args.seed)
    options = {"precision": args.precision, "loss": setting.loss, "devices": args.devices}
    study_of = functools.partial(
        monte_carlo, draw=setting.draw, runs=args.runs, key=key, specs=specs, **options
    )
    shown = study = study_of(setting.controller, checkpoint=args.checkpoint)
    data: dict[str, Any] = {}
    if setting.pid is not None:
        beside = args.checkpoint and Path(args.checkpoint).with_suffix(".pid.npz")
        rival = study_of(setting.pid, checkpoint=beside)
        shown = Comparison({"PID": rival, "controller": study})
        data["pid"] = rival.summary().to_dict()
        data["loss_less_pid"] = shown._differences("loss")[0]._asdict()
    seconds = time.perf_counter() - began
    lines = [str(study), *[str(shown)] * (shown is not study)]
    lines.append(f"Took {seconds:.1f} s on the {study.device.upper()}, with any compiling.")
    if args.table:
        _write_table(args.table, study)
        lines.append(
            f"Saved {args.table}" + f", with the first {KEPT_RUNS:,} runs" * (args.runs > KEPT_RUNS)
        )
    if args.figure:
        shape = setting.controller.predictor._shape
        figure, axes = axes_for(None, shape.nu + shape.ny + 1)
        study.plot(axes[:-1])
        study.histogram(axes[-1])
        save_figure(figure, args.figure)
        lines.append(f"Saved {args.figure}")
    data |= {"seconds": seconds, "device": study.device, "figure": args.figure, "table": args.table}
    return Report("\n".join(lines), study.summary().to_dict() | data)
