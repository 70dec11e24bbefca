"""Run a Monte-Carlo study on a built-in plant, with its own controller or a saved one.

Each run draws a start, four reference steps and measurement noise. The discs also draw their mass.
"""

import argparse
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp

from lpvdpc_jax.base.checks import as_count, as_nonnegative
from lpvdpc_jax.cli.demo import example_named
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.examples import draw_disc
from lpvdpc_jax.io.storage import load
from lpvdpc_jax.plants import Academic, UnbalancedDisc
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plotting.figures import axes_for, save_figure
from lpvdpc_jax.studies.monte_carlo import monte_carlo


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plant", choices=_DRAWS)
    add("--controller", metavar="FILE", help="a saved controller (default: that of the demo)")
    add("--record", metavar="FILE", help="for rig without --controller: as in 'lpvdpc demo rig'")
    add("--runs", type=int, default=10_000, help="default: 10000")
    add("--steps", type=int, default=100, help="in each run (default: 100)")
    add("--noise", type=float, default=0.005, help="its standard deviation (default: 0.005)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--precision", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")
    add("--figure", metavar="FILE", help="save a fan chart and a histogram")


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


def run(args: argparse.Namespace) -> Report:
    check_output(args.figure, args.controller, args.record, args.checkpoint)
    if args.controller and args.record:
        raise ValueError("--record is for the demo's controller. Leave it out with --controller.")
    controller = (
        load(args.controller)
        if args.controller
        else example_named(args.plant, args.record).controller
    )
    noise, steps = float(as_nonnegative(args.noise, "--noise")), as_count(args.steps, "--steps")
    draw = functools.partial(_DRAWS[args.plant], noise=noise, steps=steps)
    began = time.perf_counter()
    options = {"precision": args.precision, "checkpoint": args.checkpoint}
    study = monte_carlo(controller, draw, args.runs, jax.random.key(args.seed), **options)
    seconds = time.perf_counter() - began
    lines = [str(study), f"Took {seconds:.1f} s, with any compiling."]
    if args.figure:
        figure, axes = axes_for(None, 3)
        study.plot(axes[:2])
        study.histogram(axes[2])
        save_figure(figure, args.figure)
        lines.append(f"Saved {args.figure}")
    data = study.summary().to_dict() | {"seconds": seconds, "figure": args.figure}
    return Report("\n".join(lines), data)
