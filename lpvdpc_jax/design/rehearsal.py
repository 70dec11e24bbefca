"""Runs on the twin: to tune on, and to judge by on draws that the tuning has not seen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.responses import pairing
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import Loss, overall, parts_of
from lpvdpc_jax.studies.tally import steps_by_status
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.twin.ensemble import Ensemble, Mismatch

GAIN = 1.4  # Under mismatch, a plant has up to this many times more or less gain,
_DELAY = 2.0  # and up to this many more blocks of dead time.
_RUNAWAY = 0.06  # The most that an unstable plant may run away by in that time.
LOAD = 0.05  # Of each input's recorded span.
_STAIRS = (0.5, 0.8, 0.3, 0.97, 0.03)  # The start and the set points of the fan, as quantiles.
_TESTED = 0.2, 0.1  # Of the set points' span: a test's step with one of them, and with several.
_CAPACITY = 16


def most_delay(twin: Ensemble) -> float:
    """In blocks. No controller of an unstable plant can bear much."""
    return float(min(_DELAY, _RUNAWAY / np.log(max(twin.growth, 1.001))))


class Runs(NamedTuple):
    """With one entry for each run. The signals keep the first sample of each block."""

    u: Any
    y: Any
    reference: Any
    steps: Any  # How many had each status.
    outside: Any  # Whether each input and output ever left the recorded range.
    parts: Any  # Of the loss. Infinite if it diverged.

    @property
    def loss(self) -> np.ndarray:
        return self.parts.sum(1)


class Rehearsal(NamedTuple):
    noisy: Runs
    quiet: Runs  # Without noise, so that what still moves is the controller's doing.
    stairs: Runs  # With noise, and all with the same set points.
    tests: Runs  # Without noise: a step of one set point after the other, and halfway a load.
    mismatched: Runs  # With noise and a load, on plants with another gain and more delay.


class Script(NamedTuple):
    """Which scenario each index stands for, so that one compiled loop serves every kind.

    The kinds come in the order of `Rehearsal`. The tuning's runs follow, and are like the last.
    """

    twin: Ensemble
    key: Any
    loss: Loss
    runs: int  # Of each kind, and three times as many noisy ones.
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray]  # As `pairing` gives them.
    devices: Devices = None  # By default the CPU: a few runs at a time never pay for a GPU.

    @property
    def ends(self) -> np.ndarray:
        return self.runs * np.cumsum([3, 1, 1, 1, 1])

    @property
    def steps(self) -> np.ndarray:
        """Of the references in the tests: a row for each output with a set point."""
        twin, points = self.twin, self.twin.set_points
        tracked, spans = twin.tracked, np.ptp(points, axis=0)
        if len(tracked) > len(twin.moved):  # Only a step to another point of rest can be made.
            far = np.abs((points - points[twin.centre]) / (spans + 1e-300))[:, tracked].argmax(0)
            return 0.5 * (points[far] - points[twin.centre])
        return np.eye(len(spans))[tracked] * spans * _TESTED[len(tracked) > 1] + 0.0

    @property
    def loads(self) -> np.ndarray:
        """The input that gets the load in each of those tests."""
        paired = dict(zip(*self.pairs[1::-1], strict=True))
        return np.array([paired.get(output, self.twin.moved[0]) for output in self.twin.tracked])

    def scenario(self, index: Any) -> Scenario:
        twin, (noisy, quiet, stairs, tests, _) = self.twin, self.ends
        # A test draws only its member, so it needs no keys of its own.
        key = run_key(self.key, index - self.runs * (index >= tests))
        order = np.argsort(twin.set_points[:, 0])
        picks = order[(np.array(_STAIRS) * len(order)).astype(int)]
        picks = jnp.where((index >= quiet) & (index < stairs), picks, -1)
        picks = jnp.where(testing := (index >= stairs) & (index < tests), twin.centre, picks)
        noise = jnp.where(testing | ((index >= noisy) & (index < quiet)), 0.0, 1.0)
        # Models from one record agree too well. A lattice spreads even a few runs evenly.
        place, off = index % self.runs, jnp.where(index >= tests, 1.0, 0.0)
        gain, delay = (place + 0.5) / self.runs, (0.3 + 0.618 * place) % 1
        most = most_delay(twin)
        varied = Mismatch(GAIN ** (off * (2 * gain - 1)), off * most * delay**2, most)
        scenario = twin.scenario(key, noise=noise, picks=picks, mismatch=varied)
        # Every plant meets loads that its record did not show.
        signs, turn = jax.random.rademacher(run_key(key, 0), (twin.nu,)), place % len(twin.tracked)
        inputs, _, gains = self.pairs  # A load turns with its input, so a reversed one fares alike.
        signs *= np.where(np.isin(np.arange(twin.nu), inputs[gains < 0]), -1, 1)
        shares = jnp.where(testing, entry(jnp.eye(twin.nu)[self.loads], turn), off * signs)
        begins = jnp.where(testing, 2.0, 1.5) * twin.hold
        load = twin.load(LOAD * shares, len(scenario.reference), begins)
        reference = scenario.reference + testing * entry(jnp.asarray(self.steps), turn)
        return replaced(scenario, disturbance=load, reference=reference)


def script_for(twin: Ensemble, key: Any, loss: Loss, runs: int, devices: Devices = None) -> Script:
    return Script(twin, key, loss, runs, pairing(twin), devices)


class Stage:
    """A compiled loop, which serves every controller of the same shapes as the first."""

    def __init__(self, script: Script, first: Any) -> None:
        twin, loss, self.script = script.twin, script.loss, script

        def one(controller: Any, index: jax.Array) -> Runs:
            run = close_loop(controller, script.scenario(index))
            parts = jnp.nan_to_num(parts_of(loss, run), nan=jnp.inf, posinf=jnp.inf)
            u, y, reference = (signal[:: twin.every] for signal in (run.u, run.y, run.reference))
            outside, parts = (
                twin.outside(run.u, run.y).any(0),
                jnp.where(run.diverged, jnp.inf, parts),
            )
            return Runs(u, y, reference, steps_by_status(run), outside, parts)

        self.batch = Batch(one, first, _CAPACITY, script.devices)

    def summary(self, runs: Runs) -> Evaluation:
        good = np.isfinite(runs.parts).all(1)
        parts = runs.parts[good]
        loss = overall(self.script.loss, parts) if good.any() else np.inf
        return Evaluation(loss, np.zeros(0), int((~good).sum()), 0, runs.steps.sum(0))

    def trial(self, controller: Any, held_out: bool = False) -> Evaluation:
        """Under plant mismatch: the tuning's, or the rehearsal's."""
        first = int(self.script.ends[-1]) - held_out * self.script.runs
        return self.summary(self.batch.gather(controller, first, first + self.script.runs))

    def rehearse(self, controller: Any) -> Rehearsal:
        ends = self.script.ends
        parts = (np.split(x, ends[:-1]) for x in self.batch.gather(controller, 0, int(ends[-1])))
        return Rehearsal(*(Runs(*kind) for kind in zip(*parts, strict=True)))
