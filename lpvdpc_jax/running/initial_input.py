"""A start from rest, and the input that a plant has rested under if nobody says."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.control.angles import first_turn
from lpvdpc_jax.control.state import Recent
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.equilibrium import holding_input
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits


def at_rest(controller: Controller, *sample: np.ndarray) -> Trajectory:
    """A history in which this u, y and p have held."""
    u, y, p = (np.tile(value, (controller.predictor.past, 1)) for value in sample)
    return Trajectory(u, y, p)


def excludes_zero(controller: Controller) -> bool:
    """Whether zero is outside the limits of a moved input."""
    if (box := first_limits(controller).u) is None:
        return False
    lower, upper = np.delete(np.array(box)[:, 0], list(controller.measured), axis=1)
    return bool(np.any((lower > 0) | (upper < 0)))


def resting_input(controller: Controller, u: Any, y: Any, external: Any) -> Array:
    """`u`, with the moved inputs replaced by those within their limits that hold `y` best."""
    stepper, schedule = controller._stepper(), controller.scheduling.schedule
    predictor, (lower, upper) = stepper.predictor, (bound[0] for bound in stepper.limits.u or ())
    shape, coverage = predictor._shape, predictor._coverage
    if shape.periods:
        y = first_turn(predictor, schedule, Recent(u[None], y[None], jnp.zeros((1, shape.np)))).y[0]
    # An open side ends well beyond the record, or beyond the other side.
    known = jnp.nan_to_num(jnp.stack([lower, upper]), posinf=0, neginf=0)
    known = known if coverage is None else jnp.vstack([known, *coverage.u_range])
    far = 2 * jnp.abs(known).max(0) + 1
    moved = np.isin(np.arange(shape.nu), stepper.moved)
    bounds = (jnp.where(moved, jnp.clip(bound, -far, far), u) for bound in (lower, upper))
    return holding_input(predictor, schedule, y, external, (next(bounds), next(bounds)))
