"""What the files in tests/samples were made from. Those files must never be written again."""

from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc

SAMPLES = Path(__file__).parents[1] / "samples"


def _setting():
    from tests.support.oracles import System  # The newest JAX's tests lack CVXPY.

    system = System.academic()
    controller = dpc.Controller(
        dpc.ModelPredictor(system.model, 3), dpc.Cost(1.0, 2.0), solver=dpc.ActiveSet()
    )

    def draw(key):
        return dpc.Scenario(system.plant, jax.random.uniform(key, (8,)), p=np.full((8, 2), 0.1))

    return controller, draw


def sample_study(checkpoint, **options):
    return dpc.monte_carlo(*_setting(), 40, jax.random.key(0), checkpoint=checkpoint, **options)


def sample_tuning(checkpoint):
    loss = dpc.losses.tracking() + 0.1 * dpc.losses.effort()
    options = {"steps": 20, "runs": 4, "validation_runs": 8, "loss": loss, "checkpoint": checkpoint}
    return dpc.tune(*_setting(), jax.random.key(0), **options)


def sample_specs(checkpoint, tuning):
    """A study or a tuning, with the first move and a specification."""
    loss = dpc.losses.tracking() + dpc.losses.movement()
    options = {"loss": loss, "checkpoint": checkpoint}
    options["specs"] = {"close": dpc.metrics.absolute_error() <= 3.0}
    if tuning:
        return dpc.tune(*_setting(), jax.random.key(0), steps=20, pass_rate=0.6, **options)
    options |= {"metrics": {"travel": dpc.metrics.travel()}, "chunk": 8}
    return dpc.monte_carlo(*_setting(), 40, jax.random.key(0), **options)


def sample_movement(checkpoint, tuning, loss=None):
    """With the loss whose first move did not count before version 4."""
    options = {"loss": dpc.losses.tracking() + (loss or dpc.losses.movement())}
    options["checkpoint"] = checkpoint
    if tuning:
        options |= {"steps": 20, "runs": 4, "validation_runs": 8}
        return dpc.tune(*_setting(), jax.random.key(0), **options)
    return dpc.monte_carlo(*_setting(), 40, jax.random.key(0), chunk=8, **options)


def sample_inputs(controller):
    """A few steps of a controller with two inputs, of which one may be measured."""
    state = controller.init(dpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 2)), np.full(2, 0.5)))
    inputs, more = [], {"disturbance": 0.1} if controller.measured else {}
    for k in range(3):
        state, plan = controller.step(state, [0.1 * k, -0.1], [1.0, -0.5], p=0.4, **more)
        inputs.append(plan.u)
    return np.array(inputs)


def single_inputs(controller):
    """A few steps of a controller with one input and one output."""
    past, inputs = controller.predictor.past, []
    state = controller.init(dpc.Trajectory(np.full(past, 0.5), np.full(past, 0.15)))
    for k in range(3):
        state, plan = controller.step(state, 0.15 + 0.01 * k, 0.3)
        inputs.append(plan.u)
    return np.array(inputs)
