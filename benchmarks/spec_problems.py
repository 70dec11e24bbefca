"""Four loops whose start misses its specifications on many plants."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lpvdpc_jax as dpc
from lpvdpc_jax import losses, metrics


class Problem(NamedTuple):
    controller: dpc.Controller
    draw: dpc.Uncertain
    specs: dict[str, Any]
    loss: Any
    many: Any  # Free settings of ten numbers or more,
    few: Any  # and of up to four.


def _step_specs(seconds: float) -> dict[str, Any]:
    return {"calm": metrics.overshoot() <= 0.05, "quick": metrics.settling_time(0.05) <= seconds}


def disc() -> Problem:
    def build(key: Any, mass: Any, gain: Any, step: Any) -> dpc.Scenario:
        plant = dpc.plants.UnbalancedDisc(
            gravity=mass * dpc.plants.UnbalancedDisc().gravity, gain=gain
        )
        return dpc.Scenario(plant, jnp.full(60, step), noise=0.002, key=key)

    few = {"R": "scalar", "offset_free": None, "reference_pole": None}
    return Problem(
        dpc.examples.disc().controller.replace(offset_free=True),
        dpc.Uncertain(build, mass=(0.7, 1.3), gain=(18, 32), step=(0.3, 0.8)),
        _step_specs(0.75),
        losses.movement(),
        few | {"Q": "per_step", "R": "per_step"},
        few,
    )


def _spring(t: Any, x: Any, u: Any, args: Any) -> Any:
    stiffness, damping, gain = args
    return [x[1], gain * u[0] - stiffness * x[0] - damping * x[1]]


def _position(t: Any, x: Any, u: Any, args: Any) -> Any:
    return x[:1]


def oscillator() -> Problem:
    def plant(*args: Any) -> Any:
        return dpc.plants.ODE(_spring, 0.25, 2, output=_position, args=args, substeps=1)

    def build(key: Any, stiffness: Any, damping: Any, gain: Any) -> dpc.Scenario:
        return dpc.Scenario(plant(stiffness, damping, gain), np.ones(60), noise=0.002, key=key)

    data = plant(1.0, 0.3, 1.0).record(dpc.signals.uniform(jax.random.key(0), 100))
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, 2, 10)),
        dpc.Cost(1.0, 1.0),
        dpc.Limits(u=(-3, 3)),
        solver=dpc.ActiveSet(),
        offset_free=True,
    )
    few = {"R": "scalar", "offset_free": None, "reference_pole": None}
    return Problem(
        controller,
        dpc.Uncertain(build, stiffness=(0.6, 1.4), damping=(0.1, 0.5), gain=(0.7, 1.3)),
        _step_specs(3.0),
        losses.movement(),
        few | {"Q": "per_step", "R": "per_step"},
        few,
    )


_REST = np.array([12.26, 12.78, 1.63, 1.41])  # Of Johansson's four tanks, at 3 V on each pump.


def _flows(t: Any, x: Any, u: Any, args: Any) -> Any:
    left, right, *splits = args
    out = np.array([0.071, 0.057, 0.071, 0.057]) * jnp.sqrt(2 * 981 * jnp.maximum(x, 1e-6))
    a, b = 3.33 * left * u[0], 3.35 * right * u[1]
    into = [
        out[2] + splits[0] * a,
        out[3] + splits[1] * b,
        (1 - splits[1]) * b,
        (1 - splits[0]) * a,
    ]
    return (jnp.stack(into) - out) / np.array([28, 32, 28, 32])


def _levels(t: Any, x: Any, u: Any, args: Any) -> Any:
    return x[:2]


def tanks() -> Problem:
    def plant(*args: Any) -> Any:
        return dpc.plants.ODE(_flows, 5.0, 4, 2, output=_levels, args=args, substeps=1)

    def build(key: Any, **values: Any) -> dpc.Scenario:
        reference = np.tile([13.5, 14.0], (60, 1))
        return dpc.Scenario(plant(*values.values()), reference, _REST, u0=3.0, noise=0.003, key=key)

    u = dpc.signals.uniform(jax.random.key(0), 600, 2, bounds=(2.0, 4.0), hold=4)
    data = plant(1.0, 1.0, 0.7, 0.6).record(u, x0=_REST, noise=0.003, key=jax.random.key(1))
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, 3, 8)),
        dpc.Cost(1.0, 3.0),
        dpc.Limits(u=(0, 6)),
        solver=dpc.ActiveSet(),
        offset_free=True,
    )
    pumps, splits = (0.85, 1.15), {"first_split": (0.63, 0.77), "second_split": (0.54, 0.66)}
    few = {"R": "scalar", "offset_free": None, "reference_pole": None}
    return Problem(
        controller,
        dpc.Uncertain(build, left=pumps, right=pumps, **splits),
        _step_specs(40.0),
        losses.movement(),
        few | {"Q": "per_step", "R": "diagonal"},
        few,
    )


def twin() -> Problem:
    tank = dpc.plants.Discrete(lambda t, x, u, _: x + 0.4 * (u - jnp.sqrt(x)), dt=1.0, states=1)
    u = dpc.signals.uniform(jax.random.key(0), 500, bounds=(0.5, 1.5), hold=10)
    data = tank.record(u, x0=[1.0], noise=0.005, key=jax.random.key(1))
    result = dpc.design(data, dpc.Limits(u=(0.5, 1.5)), progress=False)
    few = {"rate": "scalar", "offset_free": None, "reference_pole": None}
    return Problem(
        result.controller,
        result.twin.draw(np.full(40, 1.4), u0=1.0, gain=1.3, delay=1),
        _step_specs(12.0),
        losses.movement(),
        few | {"Q": "per_step"},
        few,
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    name: functools.cache(make)
    for name, make in (("Disc", disc), ("Oscillator", oscillator), ("Tanks", tanks), ("Twin", twin))
}
