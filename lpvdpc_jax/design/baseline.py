"""A PI controller on the same twin, for the same loss: what the plant would get otherwise."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.loop import has_diverged
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.simplex import simplex_search

# The logarithms of the gain and of its reset rate, and the set-point weight.
_STARTS = ((-1.0, 0.0, 0.0), (1.0, -1.0, 0.0), (2.5, 0.0, 0.0), (-3.5, 3.0, 0.0), (0.0, -2.5, 0.0))


class Baseline(NamedTuple):
    """`u = Kp · (weight · r - y) + Ki · Σ (r - y)`, which does not wind up."""

    proportional: float
    integral: float  # For each sample.
    weight: float
    rehearsal: Rehearsal


def _run(controller: Controller, gains: Array, scenario: Scenario) -> Run:
    plant, shape, steps = scenario.plant, controller.predictor._shape, len(scenario.reference)
    limits = controller.limits._over(shape.calls, 1, 1)._map_bounds(lambda bound, _: bound[:1])
    periods = shape.periods or (0,)

    def advance(carry: tuple[Any, ...], now: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        (x, u, last, wanted), (k, reference, p, noise, disturbance) = carry, now
        y = plant._output(x, u, p, k)
        seen, reference = y + noise, nearest(reference, y, periods)
        change = gains[0] * (gains[2] * (reference - wanted) - seen + last) + gains[1] * (
            reference - seen
        )
        u = within_limits((u + change)[None], u, limits.u, limits.rate)[0]
        return (plant._advance(x, u + disturbance, p, k), u, seen, reference), (u, y, seen, reference)

    x, (y,) = plant._start(scenario.x0, scenario.u0, scenario.p[0], 1)
    signals = (scenario.reference, scenario.p, scenario.noise, scenario.disturbance)
    u, y, seen, reference = lax.scan(
        advance, (x, scenario.u0, y, y), (jnp.arange(steps), *signals)
    )[1]
    excess, no = (
        broken_by(limits, y, controller.predictor._coverage.y_scale),
        jnp.zeros(steps, bool),
    )
    of_plans = (no.astype(jnp.int32), excess, no.astype(float), no, ~no)
    diverged = has_diverged(y, reference, controller.predictor._coverage.y_scale)
    return Run(
        u, y, seen, scenario.p, reference, *of_plans, diverged, limits, shape.names, shape.dt
    )


def tuned_pi(controller: Controller, script: Script) -> Baseline | None:
    """For one input and output: the best gains that a search finds, and their rehearsal."""
    twin, controller = script.twin, controller._without_record()
    if len(twin.names.u + twin.names.y) > 2:
        return None
    stage = Stage(script, functools.partial(_run, controller), np.zeros(3))
    spans = np.ptp(np.asarray(twin.recorded), axis=0)

    def gains(sign: int, point: np.ndarray) -> np.ndarray:
        proportional = sign * spans[0] / spans[1] * np.exp(point[0])
        integral = proportional * np.exp(point[1]) * 4 / twin.hold
        return np.array([proportional, integral, np.clip(0.6 + 0.3 * point[2], 0, 1)])

    def trial(sign: int, point: np.ndarray) -> Evaluation:
        return stage.trial(gains(sign, point))

    starts = [np.array(point) for point in _STARTS]
    sign = min((1, -1), key=lambda s: min((e.failed, e.loss) for e in (trial(s, x) for x in starts[:2])))
    best = gains(sign, simplex_search(functools.partial(trial, sign), starts))
    return Baseline(*best.tolist(), rehearsal=stage.rehearse(best))
