"""A closed loop of PID controllers, to set beside a predictive one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits
from lpvdpc_jax.simulation.loop import has_diverged, within_zones
from lpvdpc_jax.simulation.run import Run


class PID(NamedTuple):
    """`u = gain · (weight · r - f + Σ (r - f) / reset - derivative · Δf)`, without windup.

    f is the reading behind a first-order filter. Each entry is a loop's, and times are in samples.
    """

    gain: Any
    reset: Any
    derivative: Any
    filter: Any
    weight: Any


def close_pid(
    like: Controller, inputs: np.ndarray, outputs: np.ndarray, pid: PID, scenario: Scenario
) -> Run:
    """Within that controller's input limits. Inputs without a loop stay where they start."""
    plant, shape, steps = scenario.plant, like.predictor._shape, len(scenario.reference)
    limits, scale = first_limits(like), like.predictor._coverage.y_scale
    periods, place = shape.periods or (0,) * shape.ny, jnp.eye(shape.nu)[inputs]
    measured = np.isin(np.arange(shape.nu), like.measured)
    given = jnp.zeros((steps, shape.nu))
    if scenario.measured is not None:
        given = mm(scenario.measured, jnp.eye(shape.nu)[np.array(like.measured)])

    def advance(carry: tuple[Any, ...], now: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        (x, u, level, total), (k, reference, p, noise, disturbance, given) = carry, now
        y = plant._output(x, u, p, k)
        seen, reference = y + noise, nearest(reference, y, periods)
        level += (change := (seen[outputs] - level) / (1 + pid.filter))
        wanted = total + pid.gain * (
            pid.weight * reference[outputs] - level - pid.derivative * change
        )
        sent = jnp.where(place.any(0), mm(wanted, place), u)
        u = jnp.where(measured, given, within_limits(sent[None], u, limits.u, limits.rate)[0])
        total += pid.gain * (reference[outputs] - level) / pid.reset
        total += (u[inputs] - wanted) / jnp.maximum(pid.reset, 1)
        return (plant._advance(x, u + disturbance, p, k), u, level, total), (u, y, seen, reference)

    u0 = jnp.where(measured, given[0], scenario.u0)
    x, (y,) = plant._start(scenario.x0, u0, scenario.p[0], 1)
    start = (x, u0, y[outputs], u0[inputs] - pid.gain * (pid.weight - 1) * y[outputs])
    signals = (scenario.reference, scenario.p, scenario.noise, scenario.disturbance, given)
    u, y, seen, reference = lax.scan(advance, start, (jnp.arange(steps), *signals))[1]
    reference = within_zones(reference, y, limits, like.zones)
    no, diverged = jnp.zeros(steps, bool), has_diverged(y, reference, scale)
    of_plans = (no.astype(jnp.int32), broken_by(limits, y, scale), no.astype(float), no, ~no)
    signals = (u, y, seen, scenario.p, reference)
    return Run(*signals, *of_plans, diverged, limits, shape.names, shape.dt)
