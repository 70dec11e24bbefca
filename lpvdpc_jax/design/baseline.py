"""A PI loop for each input, on the same twin and for the same loss."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage
from lpvdpc_jax.learning.linearization import central
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.loop import has_diverged
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.simplex import simplex_search

# The logarithms of the gain and of its reset rate, and the set-point weight.
_STARTS = ((-1.0, 0.0, 0.0), (1.0, -1.0, 0.0), (2.5, 0.0, 0.0), (-3.5, 3.0, 0.0), (0.0, -2.5, 0.0))


class Baseline(NamedTuple):
    """For each input, `u = Kp · (weight · r - y) + Ki · Σ (r - y)`, which does not wind up."""

    proportional: np.ndarray
    integral: np.ndarray  # For each sample.
    weight: np.ndarray
    outputs: np.ndarray  # The one that each input controls.
    rehearsal: Rehearsal


def _run(controller: Controller, outputs: np.ndarray, gains: Array, scenario: Scenario) -> Run:
    plant, shape, steps = scenario.plant, controller.predictor._shape, len(scenario.reference)
    limits = controller.limits._over(shape.calls, shape.nu, shape.ny)
    limits = limits._map_bounds(lambda bound, _: bound[:1])
    periods = shape.periods or (0,) * shape.ny

    def advance(carry: tuple[Any, ...], now: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        (x, u, last, wanted), (k, reference, p, noise, disturbance) = carry, now
        y = plant._output(x, u, p, k)
        seen, reference = y + noise, nearest(reference, y, periods)
        asked, moved, error = (
            x[outputs] for x in (reference - wanted, seen - last, reference - seen)
        )
        change = gains[0] * (gains[2] * asked - moved) + gains[1] * error
        u = within_limits((u + change)[None], u, limits.u, limits.rate)[0]
        return (plant._advance(x, u + disturbance, p, k), u, seen, reference), (
            u,
            y,
            seen,
            reference,
        )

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


def _pairs(twin: Replica) -> tuple[np.ndarray, np.ndarray]:
    """The output that each input moves most, none twice, and the sign of that."""
    system = central(twin.equation(0), twin.delays[0])
    response = system.pulses(twin.hold // twin.every // 2).sum(0).T
    inputs, outputs = scipy.optimize.linear_sum_assignment(-np.log(np.abs(response) + 1e-300))
    return outputs, np.where(response[inputs, outputs] < 0, -1, 1)


def tuned_pi(controller: Controller, script: Script) -> Baseline | None:
    """For as many inputs as outputs: the best gains that a search finds, and their rehearsal."""
    twin, controller, loops = script.twin, controller._without_record(), script.twin.nu
    if loops != len(twin.names.y) or controller.limits.u_polytope is not None:
        return None
    (outputs, signs), spans = _pairs(twin), np.ptp(np.asarray(twin.recorded), axis=0)
    stage = Stage(script, functools.partial(_run, controller, outputs), np.zeros((3, loops)))

    def gains(sign: int, point: np.ndarray) -> np.ndarray:
        size, reset, weight = point.reshape(3, loops)
        proportional = sign * signs * spans[:loops] / spans[loops + outputs] * np.exp(size)
        integral = proportional * np.exp(reset) * 4 / twin.hold
        return np.array([proportional, integral, np.clip(0.6 + 0.3 * weight, 0, 1)])

    def trial(sign: int, point: np.ndarray) -> Evaluation:
        return stage.trial(gains(sign, point))

    # The gain at the record's mean may have another sign than at most set points.
    starts = list(np.repeat(_STARTS, loops, axis=1))
    sign = min(
        (1, -1), key=lambda s: min((e.failed, e.loss) for e in (trial(s, x) for x in starts[:2]))
    )
    best = gains(sign, simplex_search(functools.partial(trial, sign), starts))
    return Baseline(best[0], best[1], best[2], outputs, stage.rehearse(best))
