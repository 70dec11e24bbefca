"""The paper's two examples and a real rig, ready to run.

The paper does not give its references or its excitation signals' sizes, so those are our choice.
"""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.base.checks import require_float64
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.scheduling import Frozen
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.excitation import multisine, uniform
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.logs.rig import rig_record
from lpvdpc_jax.plants import Academic, UnbalancedDisc
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.prediction.models import ModelPredictor
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.running.controller import Controller

__all__ = ["Example", "academic", "disc", "draw_disc", "rig"]

_SINC = Schedule("sinc(angle)", "angle")
_DISC_NAMES = {"u": ["voltage"], "y": ["angle"]}


@dataclass(frozen=True)
class Example:
    """A record, its controller, the model-based `baseline`, and a scenario for both."""

    data: Trajectory
    controller: Controller
    baseline: Controller
    scenario: Scenario


def _example(controller: Controller, data: Trajectory, scenario: Scenario) -> Example:
    model = ModelPredictor(scenario.plant.model, controller.predictor.horizon)  # pyright: ignore[reportAttributeAccessIssue]
    return Example(data, controller, controller.replace(predictor=model), scenario)


def academic(samples: int = 48) -> Example:
    """Example 1, from so many exact `samples`: known scheduling, and a step beyond the limit."""
    require_float64("An example")
    plant = Academic()
    data = plant.record(uniform(jax.random.key(0), samples), plant.scheduling(samples))
    controller = Controller(
        Predictor(DataDictionary(data, past=2, horizon=5)),
        Cost(Q=10.0, R=0.001),
        Limits(u=(-5.0, 5.0), y=(-1.0, 1.0)),
        solver=ActiveSet(),
    )
    reference = np.repeat([0.0, 0.5, -0.5, 1.2, 0.0], [5, 20, 20, 20, 15])
    return _example(controller, data, Scenario(plant, reference, p=plant.scheduling(85)))


def disc(samples: int = 34) -> Example:
    """Example 2, from so many `samples`: the unbalanced disc, with frozen p = sin θ / θ."""
    require_float64("An example")
    plant = UnbalancedDisc()
    run = plant.record(multisine(jax.random.key(0), samples, bounds=(-0.25, 0.25)), x0=[-1.0, 2.0])
    data = Trajectory(run.u, run.y, dt=plant.dt, names=_DISC_NAMES).with_schedule(_SINC)
    controller = Controller(
        Predictor(DataDictionary(data, past=2, horizon=5)),
        Cost(Q=0.1, R=0.05),
        Limits(u=(-0.25, 0.25), y=(-1.0, 1.0)),
        scheduling=Frozen(_SINC),
        solver=ActiveSet(),
    )
    reference = np.repeat([0.0, 0.7, -0.5, 0.3], 40)
    return _example(controller, data, Scenario(plant, reference, x0=[-0.9, 0.0]))


def draw_disc(key: PRNGKeyArray, noise: float = 0.005, steps: int = 100) -> Scenario:
    """A random scenario of the paper's disc: its mass ±30 %, its start and four set points.

    The `key` draws them. The run has so many `steps`, and its sensor a `noise` in radians.
    """
    key, noise_key = jax.random.split(key)
    mass, start, *levels = jax.random.uniform(key, (6,), minval=-1.0)
    plant = UnbalancedDisc(gravity=UnbalancedDisc().gravity * (1 + 0.3 * mass))
    reference = 0.8 * jnp.repeat(jnp.stack(levels), -(-steps // 4))[:steps]
    return Scenario(plant, reference, [0.9 * start, 0.0], noise=noise or None, key=noise_key)


def rig(path: str | os.PathLike[str] | None = None) -> Example:
    """The TU Eindhoven disc: 2,000 measured samples control its authors' model of it.

    Args:
        path: Their `training-val-test-data.csv`. Without it, the file is downloaded once.

    `data` is the whole record, by G. Beintema and M. Schoukens (BSD 3-Clause licence).
    """
    require_float64("An example")
    plant, record = UnbalancedDisc.rig(), rig_record(path)
    data = Trajectory(record.u, record.y, dt=plant.dt, names=_DISC_NAMES).with_schedule(_SINC)
    controller = Controller(
        Predictor(DataDictionary(data[:2000], past=4, horizon=12)),
        Cost(Q=1.0, R=0.0, rate=0.05),
        Limits(u=(-3.0, 3.0)),
        scheduling=Frozen(_SINC),
        solver=ActiveSet(),
    )
    return _example(controller, data, Scenario(plant, np.repeat([0.0, 0.5, -0.5, 0.3, 0.6], 80)))
