"""A loss over scenarios and its gradient, in which a failed run counts but does no harm."""

import contextlib
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand, Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Draw
from lpvdpc_jax.studies.tally import steps_by_status
from lpvdpc_jax.tuning.parameters import Parameters

_CAPACITY = 256  # Runs in one call on a core, after which Ctrl-C is noticed.
_FORWARD_UP_TO = 5  # Parameters.
_OUTLIER = 20.0  # A run's gradient is cut to this many times the mean size of the calmer ones.


class Evaluation(NamedTuple):
    loss: float  # Over the runs that did not fail.
    gradient: np.ndarray
    failed: int
    no_gradient: int  # Runs that did not fail, but whose gradient is not finite.
    steps: np.ndarray  # How many had each status, in all runs.


class Evaluator:
    """Differentiates each run on its own, so that one NaN stays in its own run."""

    def __init__(
        self,
        parameters: Parameters,
        draw: Draw,
        loss: Loss,
        runs: int,
        calls: int = 1,
        devices: Devices = None,
    ) -> None:
        self.parameters, self.draw, self.loss = parameters, draw, loss
        self._fixed = parameters.start._without_record()
        self._fit = jax.jit(lambda vector, seeded: ravel_pytree(self._fitted(vector, seeded))[0])
        self._fit_back = jax.jit(
            lambda vector, seeded, pull: jax.vjp(lambda v: self._fit(v, seeded), vector)[1](pull)[0]
        )
        start = (self._fixed.predictor, self._fixed._memory) if parameters.refits else ()
        self._unravel = ravel_pytree(eqx.filter(start, eqx.is_inexact_array))[1]
        self._demand, self._devices = Demand(runs, calls), devices

    @functools.cached_property
    def batch(self) -> Batch:
        # A kernel is tried on these. A little off the start, they are numbers that it can nudge.
        shared = self._shared(np.asarray(self.parameters.zero) + 0.01, 1.0, jax.random.key(0))
        rest = (shared, min(self._demand.runs, _CAPACITY), self._devices, self._demand)
        parameters = self.parameters
        few = len(parameters.zero) <= _FORWARD_UP_TO and not parameters.refits
        # Through the nested loops of this strategy, reverse mode compiles four times as long.
        if few and isinstance(self._fixed.scheduling, Linearized):
            with contextlib.suppress(TypeError):  # A user's `custom_vjp` has no forward mode.
                return Batch(self._forward, *rest)
        return Batch(self._differentiate, *rest)

    def _fitted(self, vector: Array, seeded: Any) -> Any:
        """What a refit changes. It is made once for all runs, outside their loop."""
        predictor = self.parameters.predictor(vector, seeded)
        fitted = self.parameters.start.replace(predictor=predictor)._without_record()
        return eqx.filter((fitted.predictor, fitted._memory), eqx.is_inexact_array)

    def _shared(self, vector: Any, seeded: float, key: Any) -> tuple[Any, ...]:
        vector, flag = np.asarray(vector), np.float64(seeded)
        fitted = self._fit(vector, flag) if self.parameters.refits else np.zeros(0)
        return vector, fitted, np.asarray(flag), key

    def _simulate(self, vector: Array, fitted: Array, seeded: Array, key: Any) -> Run:
        settings = self.parameters.settings(vector, seeded)
        if self.parameters.refits:
            new = eqx.combine(self._unravel(fitted), (self._fixed.predictor, self._fixed._memory))
            settings["predictor"], settings["_memory"] = new
        return close_loop(replaced(self._fixed, **settings), self.draw(key))

    def run(self, vector: Array, fitted: Array, seeded: Array, key: Any) -> tuple[Array, Array]:
        """The parts of one run's loss, and whether it diverged."""
        run = self._simulate(vector, fitted, seeded, key)
        return self.loss._parts(run), run.diverged

    def _judged(self, vector: Array, fitted: Array, seeded: Array, key: Any) -> tuple[Array, Any]:
        run = self._simulate(vector, fitted, seeded, key)
        return self.loss._parts(run), (run.diverged, steps_by_status(run))

    def _differentiate(self, shared: tuple[Any, ...], index: Array) -> tuple[Array, Array, Array]:
        vector, fitted, seeded, key = shared
        judged = functools.partial(self._judged, seeded=seeded, key=run_key(key, index))
        parts, pull, (diverged, steps) = jax.vjp(judged, vector, fitted, has_aux=True)
        gradients = jnp.stack([jnp.concatenate(pull(row)) for row in jnp.eye(len(parts))])
        return jnp.where(diverged, jnp.nan, parts), gradients, steps

    def _forward(self, shared: tuple[Any, ...], index: Array) -> tuple[Array, Array, Array]:
        """The same as `_differentiate`, with one run for each parameter."""
        vector, fitted, seeded, key = shared

        def judged(vector: Array) -> tuple[Array, Any]:
            return self._judged(vector, fitted, seeded, run_key(key, index))

        def along(direction: Array) -> Any:
            return jax.jvp(judged, (vector,), (direction,), has_aux=True)

        parts, slopes, (diverged, steps) = lax.map(along, jnp.eye(len(vector)))
        return jnp.where(diverged[0], jnp.nan, parts[0]), slopes.T, steps[0]

    def __call__(self, vector: Any, seeded: float, key: Any, runs: int) -> Evaluation:
        shared = self._shared(vector, seeded, key)
        parts, gradients, steps = self.batch.gather(shared, 0, runs)
        good, steps = np.isfinite(parts).all(1), steps.sum(0)
        if not good.any():
            return Evaluation(np.inf, np.zeros(len(vector)), runs, 0, steps)
        parts, gradients = parts[good], gradients[good]
        usable = np.isfinite(gradients).all((1, 2), keepdims=True)
        gradients = np.where(usable, gradients, 0)
        # A run on the edge of instability has a finite gradient of any size.
        size = np.abs(gradients).max((1, 2), keepdims=True)
        calm = np.sort(size[size > 0])[: 1 + int(0.9 * np.count_nonzero(size) - 0.9)]
        if len(calm):
            gradients *= np.minimum(1, _OUTLIER * calm.mean() / np.maximum(size, 1e-300))
        shares = self.loss._shares(parts)
        gradient, pull = np.split(np.einsum("rp,rpg->g", shares, gradients), [len(vector)])
        if self.parameters.refits:
            through_fit = self._fit_back(shared[0], shared[2], pull)
            usable &= bool(np.isfinite(through_fit).all())  # The fit is a part of every run.
            gradient += np.nan_to_num(through_fit, posinf=0, neginf=0)
        failed, no_gradient = int(np.sum(~good)), int(np.sum(~usable))
        return Evaluation(float((shares * parts).sum()), gradient, failed, no_gradient, steps)
