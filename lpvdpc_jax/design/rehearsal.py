"""A controller's runs on the twin, on draws that its tuning has not seen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.compiler.devices import devices_like
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.twin import Twin
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.batch import Batch

_STAIRS = (0.5, 0.8, 0.3, 0.97, 0.03)  # The start and the set points of the fan, as quantiles.
_CAPACITY = 32


class Runs(NamedTuple):
    """With one entry for each run."""

    u: Any
    y: Any
    reference: Any
    status: Any
    outside: Any  # Whether each input and output ever left the recorded range.
    loss: Any  # Infinite if it diverged.

    @staticmethod
    def of(run: Run, twin: Twin, loss: Loss) -> "Runs":
        value = jnp.where(run.diverged, jnp.inf, jnp.nan_to_num(loss(run), nan=jnp.inf))
        return Runs(run.u, run.y, run.reference, run.status, twin.outside(run).any(0), value)


class Rehearsal(NamedTuple):
    noisy: Runs
    quiet: Runs  # Without noise, so that what still moves is the controller's doing.
    stairs: Runs  # With noise, and all with the same set points.


class Script(NamedTuple):
    """Which scenario each index stands for, so that one compiled loop serves all three kinds."""

    twin: Twin
    key: Any
    noisy: int  # How many runs.

    @property
    def ends(self) -> np.ndarray:
        return np.cumsum([self.noisy, *[max(15, self.noisy // 3)] * 2])

    def scenario(self, index: Any) -> Scenario:
        twin, (noisy, quiet, _) = self.twin, self.ends
        order = np.argsort(np.asarray(twin._points)[0, :, len(twin._delays)])
        stairs = order[(np.array(_STAIRS) * len(order)).astype(int)]
        noise = jnp.where((index >= noisy) & (index < quiet), 0.0, 1.0)
        picks = jnp.where(index >= quiet, stairs, -1)
        return twin._scenario(run_key(self.key, index), noise=noise, picks=picks)

    def split(self, runs: Runs) -> Rehearsal:
        parts = (np.split(np.asarray(each), self.ends[:-1]) for each in runs)
        return Rehearsal(*(Runs(*kind) for kind in zip(*parts, strict=True)))


def rehearse(controller: Controller, script: Script, loss: Loss) -> Rehearsal:
    def one(controller: Controller, index: jax.Array) -> Runs:
        return Runs.of(close_loop(controller, script.scenario(index)), script.twin, loss)

    shared = controller._without_record()
    batch = Batch(one, shared, _CAPACITY, devices_like(shared))
    return script.split(batch.gather(shared, 0, int(script.ends[-1])))
