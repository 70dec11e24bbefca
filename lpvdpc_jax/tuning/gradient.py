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
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import Loss, without_first_move
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Draw
from lpvdpc_jax.studies.tally import steps_by_status

_CAPACITY = 256  # Runs in one call on a core, after which Ctrl-C is noticed.
_FORWARD_UP_TO = 5  # Parameters.
_OUTLIER = 20.0  # A run's gradient is cut to this many times the mean size of the calmer ones.


class Evaluation(NamedTuple):
    loss: float  # Over the runs that did not fail.
    gradient: np.ndarray
    failed: int
    no_gradient: int  # Runs that did not fail, but whose gradient is not finite.
    steps: np.ndarray  # How many had each status, in all runs.
    passed: float = np.nan  # The share of the runs that met all specifications,
    each_passed: Any = None  # and each of them.
    violation: Any = None  # The gradient of a stand-in for the share that did not.


class Shared(NamedTuple):
    """What all runs of a call have in common."""

    vector: Any
    fitted: Any
    seeded: Any
    key: Any
    loss: Loss
    more: Any = ()


class Evaluator:
    """Differentiates each run on its own, so that one NaN stays in its own run.

    `loss` may be replaced by one with other numbers, which compiles nothing.
    """

    first_move = True  # Whether it counts, which it does not in an old checkpoint.

    def __init__(
        self,
        parameters: Any,
        draw: Draw,
        loss: Loss,
        runs: int,
        calls: int = 1,
        devices: Devices = None,
    ) -> None:
        self.parameters, self.draw, self.loss = parameters, draw, loss
        self._fit = jax.jit(lambda vector, seeded: ravel_pytree(self._fitted(vector, seeded))[0])
        self._fit_back = jax.jit(
            lambda vector, seeded, pull: jax.vjp(lambda v: self._fit(v, seeded), vector)[1](pull)[0]
        )
        self._start = _fitted_fields(parameters.fixed) if parameters.refits else {}
        self._unravel = ravel_pytree(eqx.filter(self._start, eqx.is_inexact_array))[1]
        self._demand, self._devices = Demand(runs, calls), devices

    def _compiled(self, function: Any, demand: Demand, more: Any = ()) -> Batch:
        # A kernel is tried on these. A little off the start, they are numbers that it can nudge.
        shared = self._shared(np.asarray(self.parameters.zero) + 0.01, 1.0, jax.random.key(0), more)
        return Batch(function, shared, min(demand.runs, _CAPACITY), self._devices, demand)

    def _differentiating(self, demand: Demand, more: Any = ()) -> Batch:
        parameters = self.parameters
        few = 0 < len(parameters.zero) <= _FORWARD_UP_TO and not parameters.refits
        # Through the nested loops of this strategy, reverse mode compiles four times as long.
        if few and isinstance(getattr(parameters.fixed, "scheduling", None), Linearized):
            with contextlib.suppress(TypeError):  # A user's `custom_vjp` has no forward mode.
                return self._compiled(self._forward, demand, more)
        return self._compiled(self._differentiate, demand, more)

    @functools.cached_property
    def batch(self) -> Batch:
        return self._differentiating(self._demand)

    def close(self) -> None:
        for batch in vars(self).values():
            if isinstance(batch, Batch):
                batch.close()

    def _fitted(self, vector: Array, seeded: Any) -> Any:
        """What a refit changes. It is made once for all runs, outside their loop."""
        predictor = self.parameters.predictor(vector, seeded)
        fitted = self.parameters.start.replace(predictor=predictor)._without_record()
        return eqx.filter(_fitted_fields(fitted), eqx.is_inexact_array)

    def _shared(self, vector: Any, seeded: float, key: Any, more: Any = ()) -> Shared:
        vector, flag = np.asarray(vector, float), np.float64(seeded)
        fitted = self._fit(vector, flag) if self.parameters.refits else np.zeros(0)
        return Shared(vector, fitted, np.asarray(flag), key, self.loss, more)

    def run(self, shared: Shared, index: Any) -> Run:
        fitted = eqx.combine(self._unravel(shared.fitted), self._start) if self._start else {}
        policy = self.parameters.at(shared.vector, shared.seeded, **fitted)
        run = close_loop(policy, self.draw(run_key(shared.key, index)))
        return run if self.first_move else without_first_move(run)

    def terms(self, shared: Shared, run: Run) -> Array:
        """The numbers of one run that are differentiated."""
        return shared.loss._parts(run)

    def _task(self, shared: Shared, index: Array) -> tuple[Array, Array]:
        """Which run this is, and a row of its terms' weights for each gradient to take."""
        return index, jnp.eye(len(shared.loss._tails))

    def _judged(self, shared: Shared, index: Array, vector: Array, fitted: Array) -> Any:
        run = self.run(shared._replace(vector=vector, fitted=fitted), index)
        return self.terms(shared, run), (run.diverged, steps_by_status(run))

    def _differentiate(self, shared: Shared, index: Array) -> tuple[Array, Array, Array]:
        index, rows = self._task(shared, index)
        judged = functools.partial(self._judged, shared, index)
        terms, pull, (diverged, steps) = jax.vjp(judged, *shared[:2], has_aux=True)
        gradients = jnp.stack([jnp.concatenate(pull(row)) for row in rows])
        return jnp.where(diverged, jnp.nan, terms), gradients, steps

    def _forward(self, shared: Shared, index: Array) -> tuple[Array, Array, Array]:
        """The same as `_differentiate`, with one run for each parameter."""
        index, rows = self._task(shared, index)
        judged = functools.partial(self._judged, shared, index, fitted=shared.fitted)

        def along(direction: Array) -> Any:
            return jax.jvp(judged, (shared.vector,), (direction,), has_aux=True)

        terms, slopes, (diverged, steps) = lax.map(along, jnp.eye(len(shared.vector)))
        return jnp.where(diverged[0], jnp.nan, terms[0]), mm(rows, slopes.T), steps[0]

    def _summed(
        self, shared: Shared, gradients: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """From gradients of shape (run, row, entry). Also how many runs had none."""
        usable = np.isfinite(gradients).all((1, 2), keepdims=True)
        gradients = np.where(usable, gradients, 0)
        # A run on the edge of instability has a finite gradient of any size.
        size = np.abs(gradients).max((1, 2), keepdims=True, initial=0)
        calm = np.sort(size[size > 0])[: 1 + int(0.9 * np.count_nonzero(size) - 0.9)]
        if len(calm):
            gradients *= np.minimum(1, _OUTLIER * calm.mean() / np.maximum(size, 1e-300))
        gradient, pull = np.split(np.einsum("rp,rpg->g", shares, gradients), [len(shared.vector)])
        if self.parameters.refits:
            through_fit = self._fit_back(shared.vector, shared.seeded, pull)
            usable &= bool(np.isfinite(through_fit).all())  # The fit is a part of every run.
            gradient += np.nan_to_num(through_fit, posinf=0, neginf=0)
        return gradient, int(np.sum(~usable))

    def __call__(self, vector: Any, seeded: float, key: Any, runs: int) -> Evaluation:
        shared = self._shared(vector, seeded, key)
        parts, gradients, steps = self.batch.gather(shared, 0, runs)
        good, steps = np.isfinite(parts).all(1), steps.sum(0)
        if not good.any():
            return Evaluation(np.inf, np.zeros(len(vector)), runs, 0, steps)
        shares = self.loss._shares(parts := parts[good])
        gradient, no_gradient = self._summed(shared, gradients[good], shares)
        return Evaluation(
            float((shares * parts).sum()), gradient, int(np.sum(~good)), no_gradient, steps
        )

    def train(self, vector: Any, key: Any) -> Evaluation:
        """One step's fresh runs."""
        return self(vector, 1.0, key, self._demand.runs)


def _fitted_fields(controller: Any) -> dict[str, Any]:
    return {"predictor": controller.predictor, "_memory": controller._memory}
