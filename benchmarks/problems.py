"""The sizes that the speed benchmarks share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lpvdpc_jax as dpc

STEPS = 100
# A plant for a Python loop: from the initial output to a function from u to the next output.
HostPlant = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Case:
    """One problem, for this library and, through plain functions, for its peers."""

    name: str
    controller: dpc.Controller
    draw: Callable[[Any], dpc.Scenario]
    host_plant: HostPlant
    host_schedule: Callable[[np.ndarray], float]
    runs: int
    plant: np.ndarray  # Its numbers, for the loop in C.


def _steps(key: Any, channels: int, size: float) -> tuple[Any, Any]:
    """A random start and four random levels."""
    values = size * jax.random.uniform(key, (5, channels), minval=-1.0)
    return values[0], jnp.repeat(values[1:], STEPS // 4, axis=0)


def _disc_case(name: str, controller: dpc.Controller, plant: Any, size: float, runs: int) -> Case:
    gravity, damping, gain, h = (
        float(plant.gravity),
        float(plant.damping),
        float(plant.gain),
        plant.dt,
    )

    def draw(key: Any) -> dpc.Scenario:
        start, reference = _steps(key, 1, size)
        return dpc.Scenario(plant, reference, jnp.append(start, 0.0))

    def host_plant(start: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        x, v, y, sin = float(start[0]), 0.0, start.copy(), math.sin

        def advance(u: np.ndarray) -> np.ndarray:
            nonlocal x, v
            push = gain * u.item()  # Python floats are much faster than arrays of two.
            a1 = push - gravity * sin(x) - damping * v
            v2 = v + h / 2 * a1
            a2 = push - gravity * sin(x + h / 2 * v) - damping * v2
            v3 = v + h / 2 * a2
            a3 = push - gravity * sin(x + h / 2 * v2) - damping * v3
            v4 = v + h * a3
            a4 = push - gravity * sin(x + h * v3) - damping * v4
            x, v = x + h / 6 * (v + 2 * v2 + 2 * v3 + v4), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
            y[0] = x
            return y

        return advance

    def schedule(y: np.ndarray) -> float:
        angle = y.item()
        return math.sin(angle) / angle if angle else 1.0

    return Case(
        name, controller, draw, host_plant, schedule, runs, np.array([gravity, damping, gain, h])
    )


def paper_disc() -> Case:
    """The paper's controller and limits, with one RK4 step a sample in every loop."""
    plant = dpc.plants.UnbalancedDisc(substeps=1)
    return _disc_case("The paper's disc", dpc.examples.disc().controller, plant, 0.8, 60_000)


def rig_size(name: str = "The rig, horizon 20", volts: float = 2.0, horizon: int = 20) -> Case:
    """Past 4 on the rig's model. Its stiff friction would time the integrator."""
    plant = dpc.plants.UnbalancedDisc.rig(friction=None, substeps=1)
    u = dpc.signals.uniform(jax.random.key(1), 2000, bounds=(-3.0, 3.0), hold=3)
    data = plant.record(u, noise=1e-3, key=jax.random.key(2)).with_schedule(dpc.sinc)
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, past=4, horizon=horizon)),
        dpc.Cost(Q=1.0, R=0.0, rate=0.05),
        dpc.Limits(u=(-volts, volts), y=(-1.0, 1.0)),
        scheduling=dpc.Frozen(dpc.sinc),
        solver=dpc.ActiveSet(),
    )
    return _disc_case(name, controller, plant, 0.45, 10_000)


def saturated() -> Case:
    return rig_size("The rig, with too little voltage for most set points", 0.6)


def _first_output(y: Any) -> Any:
    return jnp.tanh(y[:1])


def random_case(name: str, channels: int, horizon: int, varying: float, runs: int) -> Case:
    """A stable second-order plant, scheduled by tanh of its first output unless `varying` is 0."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2, 2, channels, channels)) / np.sqrt(channels)
    a *= np.array([0.1, 0.05 * varying])[:, None, None]
    b *= np.array([0.05, 0.03 * varying])[:, None, None]
    a[0, 0] -= 0.7 * np.eye(channels)
    b[0, 0] += 0.3 * np.eye(channels)
    schedule = _first_output if varying else None
    bases = 2 if varying else 1
    plant = dpc.plants.InputOutput(dpc.InputOutputModel(a[:, :bases], b[:, :bases]), schedule)
    data = plant.record(dpc.signals.uniform(jax.random.key(1), 400 if varying else 80, channels))
    data = data.with_schedule(_first_output) if varying else data
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, past=2, horizon=horizon)),
        dpc.Cost(Q=1.0, R=0.01),
        dpc.Limits(u=(-1.0, 1.0), y=(-2.0, 2.0)),
        scheduling=dpc.Frozen(schedule),
        solver=dpc.ActiveSet(),
    )

    def draw(key: Any) -> dpc.Scenario:
        return dpc.Scenario(plant, _steps(key, channels, 0.5)[1])

    weights = np.concatenate([b, -a], axis=-1).transpose(2, 0, 1, 3).reshape(channels, -1)

    def host_plant(start: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        lags, y = np.zeros((2, 2, 2 * channels)), start.copy()

        def advance(u: np.ndarray) -> np.ndarray:
            lags[1] = lags[0]
            lags[0, 0, :channels], lags[0, 0, channels:] = u, y
            lags[0, 1] = math.tanh(y[0]) * lags[0, 0]
            return np.dot(weights, lags.ravel(), out=y)

        return advance

    return Case(
        name, controller, draw, host_plant, lambda y: math.tanh(y[0]), runs, weights.ravel()
    )


def large() -> Case:
    return random_case("4 × 4, horizon 20", 4, 20, 1.0, 400)
