"""A PI controller on the same twin, for the same loss: what the plant would get otherwise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.compiler.devices import devices_like
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.design.rehearsal import Rehearsal, Runs, Script
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.batch import Batch

_RUNS = 12  # For each pair of gains.
_ROUNDS = 4


class Baseline(NamedTuple):
    """`u = Kp · (weight · r - y) + Ki · Σ (r - y)`, which does not wind up."""

    proportional: float
    integral: float  # For each sample.
    weight: float
    rehearsal: Rehearsal


def _run(controller: Controller, gains: Array, scenario: Scenario) -> Run:
    plant, shape, steps = scenario.plant, controller.predictor._shape, len(scenario.reference)
    limits = controller.limits._over(shape.horizon, 1, 1)._map_bounds(lambda bound, _: bound[:1])
    periods = shape.periods or (0,)

    def advance(carry: tuple[Any, ...], now: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        (x, u, last, wanted), (k, reference, p, noise, disturbance) = carry, now
        y = plant._output(x, u, p, k) + disturbance
        seen, reference = y + noise, nearest(reference, y, periods)
        change = gains[0] * (gains[2] * (reference - wanted) - seen + last) + gains[1] * (
            reference - seen
        )
        u = within_limits((u + change)[None], u, limits.u, limits.rate)[0]
        return (plant._advance(x, u, p, k), u, seen, reference), (u, y, seen, reference)

    x, (y,) = plant._start(scenario.x0, scenario.u0, scenario.p[0], 1)
    signals = (scenario.reference, scenario.p, scenario.noise, scenario.output_disturbance)
    u, y, seen, reference = lax.scan(
        advance, (x, scenario.u0, y, y), (jnp.arange(steps), *signals)
    )[1]
    excess, no = (
        broken_by(limits, y, controller.predictor._coverage.y_scale),
        jnp.zeros(steps, bool),
    )
    of_plans = (no.astype(jnp.int32), excess, no.astype(float), no, ~no)
    diverged = ~jnp.isfinite(y).all()
    return Run(
        u, y, seen, scenario.p, reference, *of_plans, diverged, limits, shape.names, shape.dt
    )


def tuned_pi(controller: Controller, script: Script, loss: Loss) -> Baseline:
    """For one input and output: the best gains on grids that close in, and their rehearsal."""
    controller, coverage = controller._without_record(), controller.predictor._coverage

    def one(shared: tuple[Any, ...], index: Array) -> Runs:
        gains, key = shared
        run = _run(controller, gains, script._replace(key=key).scenario(index))
        return Runs.of(run, script.twin, loss)

    batch = Batch(one, (np.zeros(3), script.key), int(script.ends[-1]), devices_like(controller))

    def error(gains: np.ndarray) -> float:
        placed = batch.place((gains, run_key(script.key, 2**31 - 1)))
        return float(np.mean(batch(placed, 0, _RUNS).loss))

    unit = float(coverage.u_scale[0] / coverage.y_scale[0])
    sizes = [(kp, ki) for kp in np.geomspace(0.03, 30, 7) for ki in np.geomspace(1e-3, 1, 7)]
    best = min(
        (np.array([s * kp * unit, s * ki * unit, 0.5]) for s in (1, -1) for kp, ki in sizes),
        key=error,
    )
    for round_ in range(_ROUNDS):
        factors, shift = 1.8 ** (np.array([0, -1, 1]) / 1.7**round_), 0.3 / 1.7**round_
        near = (
            np.array([best[0] * a, best[1] * b, np.clip(best[2] + c, 0, 1)])
            for a in factors
            for b in factors
            for c in (0, -shift, shift)
        )
        best = min(near, key=error)
    runs = batch.gather((best, script.key), 0, int(script.ends[-1]))
    return Baseline(*best.tolist(), rehearsal=script.split(jax.tree.map(np.asarray, runs)))
