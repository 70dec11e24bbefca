"""A closed loop of PI controllers, to set beside a predictive one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.parts import first_limits
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.loop import has_diverged
from lpvdpc_jax.simulation.run import Run


def close_pi(like: Controller, outputs: np.ndarray, gains: Array, scenario: Scenario) -> Run:
    """Within that controller's input limits.

    Each input controls one of `outputs`. `gains` has rows of Kp, Ki and the set-point weight.
    """
    plant, shape, steps = scenario.plant, like.predictor._shape, len(scenario.reference)
    limits, scale = first_limits(like), like.predictor._coverage.y_scale
    periods = shape.periods or (0,) * shape.ny

    def advance(carry: tuple[Any, ...], now: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        (x, u, last, wanted), (k, reference, p, noise, disturbance) = carry, now
        y = plant._output(x, u, p, k)
        seen, reference = y + noise, nearest(reference, y, periods)
        asked, moved = (reference - wanted)[outputs], (seen - last)[outputs]
        change = gains[0] * (gains[2] * asked - moved) + gains[1] * (reference - seen)[outputs]
        u = within_limits((u + change)[None], u, limits.u, limits.rate)[0]
        x = plant._advance(x, u + disturbance, p, k)
        return (x, u, seen, reference), (u, y, seen, reference)

    x, (y,) = plant._start(scenario.x0, scenario.u0, scenario.p[0], 1)
    given = (
        jnp.arange(steps),
        scenario.reference,
        scenario.p,
        scenario.noise,
        scenario.disturbance,
    )
    u, y, seen, reference = lax.scan(advance, (x, scenario.u0, y, y), given)[1]
    no, diverged = jnp.zeros(steps, bool), has_diverged(y, reference, scale)
    of_plans = (no.astype(jnp.int32), broken_by(limits, y, scale), no.astype(float), no, ~no)
    signals = (u, y, seen, scenario.p, reference)
    return Run(*signals, *of_plans, diverged, limits, shape.names, shape.dt)
