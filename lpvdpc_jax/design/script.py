"""The draws of a rehearsal: which scenario each index stands for."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.job import Job
from lpvdpc_jax.design.pricing import Stakes
from lpvdpc_jax.plants.scenario import Scenario, with_flat_price
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.metrics import Spec
from lpvdpc_jax.twin.ensemble import Ensemble, Mismatch

GAIN = 1.4  # Under mismatch, a plant has up to this many times more or less gain,
_DELAY = 2.0  # and up to this many more blocks of dead time.
SPECIFIED_GAIN = 1.1  # The same where specifications must hold.
_RUNAWAY = 0.06  # The most that an unstable plant may run away by in that time.
LOAD = 0.05  # Of each input's recorded span.
SIZES = (1.0, 1.0, 1.0, 0.25)  # Of the steps, where the job is not known.
_QUICKER = 3  # How many times as fast the measured p then changes, in a quarter of the runs.
_STAIRS = (0.5, 0.8, 0.3, 0.97, 0.03)  # The start and the set points of the fan, as quantiles.
_TESTED = 0.2, 0.1  # Of the set points' span: a test's step with one of them, and with several.
RUNS = 16
# Models from one record agree too well. This order spreads even the first few runs evenly.
_SPREAD = (np.array([1, 14, 6, 9, 3, 12, 4, 11, 0, 15, 7, 8, 2, 13, 5, 10]) + 0.5) / RUNS


class Kind(enum.IntEnum):
    """Where the runs of each kind begin. Only the first five judge, and none of those chooses."""

    NOISY = 0
    QUIET = 3 * RUNS
    STAIRS = 4 * RUNS
    TESTS = 5 * RUNS
    MISMATCHED = 6 * RUNS
    HELD_OUT = 7 * RUNS  # Under mismatch too, as are the next.
    TUNING = 8 * RUNS
    SPECIFIED = 9 * RUNS  # To tune on.
    PROOF = 11 * RUNS  # Like those, and as many as need be.
    FLAT = 1024 * RUNS  # The noisy ones again, in which the controller is told the mean price.


def most_delay(twin: Ensemble) -> float:
    """In blocks. No controller of an unstable plant can bear much."""
    return float(min(_DELAY, _RUNAWAY / np.log(max(twin.growth, 1.001))))


class Script(NamedTuple):
    """One compiled loop serves every kind of run. Without a `job`, each is a few steps."""

    twin: Ensemble
    key: Any
    loss: Loss
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray]  # As `pairing` gives them.
    devices: Devices = None  # By default the CPU: a few runs at a time never pay for a GPU.
    job: Job | None = None
    preview: bool = False
    specs: tuple[Spec, ...] = ()
    varied: bool = False  # Whether runs under mismatch have `SIZES`, and a p that is `_QUICKER`.
    stakes: Stakes | None = None  # With a price.
    risk: float | None = None  # Of leaving a band, where there is no set point to test it by.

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

    def _drawn(self, index: Any, key: Any, mismatch: Mismatch) -> Scenario:
        twin, job, stairs = self.twin, self.job, _among(index, Kind.STAIRS, Kind.TESTS)
        options: dict[str, Any] = {"mismatch": mismatch, "preview": self.preview}
        if job is not None:
            turn = jnp.where(stairs, 0, (index + index // len(job.starts)) % len(job.starts))
            reference, starts = (entry(jnp.asarray(each), turn) for each in job[:2])
            return twin.scenario(key, reference, starts=starts, **options)
        testing, order = (
            _among(index, Kind.TESTS, Kind.MISMATCHED),
            np.argsort(twin.set_points[:, 0]),
        )
        picks = order[(np.array(_STAIRS) * len(order)).astype(int)]
        picks = jnp.where(stairs | (index >= Kind.SPECIFIED), picks, -1)
        noise = jnp.where(testing | _among(index, Kind.QUIET, Kind.STAIRS), 0.0, 1.0)
        picks = jnp.where(testing, twin.centre, picks)
        return twin.scenario(key, noise=noise, picks=picks, **options)

    def _given(self, scenario: Scenario, index: Any, quick: Any, stays: Any) -> dict[str, Any]:
        """p and the measured inputs. They set out from their means, where the plant rests.

        A record may only touch an end of p, at which the plant may stay. So some runs do.
        """
        twin, steps, found = self.twin, len(scenario.reference), {}
        means = np.asarray(twin.given).mean(0)

        def eased(signal: Any, mean: np.ndarray) -> Any:
            ease = jnp.minimum(jnp.arange(len(signal)) / min(twin.hold / 2, steps / 8), 1)[:, None]
            return mean + ease * (signal - mean)

        if twin.names.p:
            p, mean = scenario.p, means[twin.nu :]
            if self.varied:
                longer = jnp.pad(p, [(0, (_QUICKER - 1) * steps), (0, 0)], mode="reflect")
                p = jnp.where(quick, longer[::_QUICKER], p)
            level = entry(jnp.asarray(twin.levels), index % len(twin.levels))
            p = jnp.where(stays | _among(index, Kind.QUIET, Kind.STAIRS), level, p)
            found["p"] = eased(p, mean)
        if scenario.measured is not None:
            found["measured"] = eased(scenario.measured, means[list(twin.measured)])
        return found

    def scenario(self, index: Any) -> tuple[Scenario, Any]:
        """With the size of its steps, as a share of the usual one."""
        index = index if self.stakes is None else index % Kind.FLAT
        twin, place, key = self.twin, index % RUNS, run_key(self.key, index)
        off, testing = (
            _among(index, Kind.MISMATCHED, Kind.SPECIFIED),
            _among(index, Kind.TESTS, Kind.MISMATCHED),
        )
        gain = jnp.where(off, GAIN, jnp.where(index >= Kind.SPECIFIED, SPECIFIED_GAIN, 1.0))
        gain **= 2 * entry(jnp.asarray(_SPREAD), place) - 1
        most, delay = most_delay(twin), (0.3 + 0.618 * place) % 1
        scenario = self._drawn(index, key, Mismatch(gain, off * most * delay**2, most))
        size = entry(jnp.asarray(SIZES), (place + place // len(SIZES)) % len(SIZES))
        size, reference = jnp.where(off & self.varied, size, 1.0), scenario.reference
        # Every plant meets loads that its record did not show.
        signs, tests = jax.random.rademacher(run_key(key, 0), (twin.nu,)), len(twin.tracked)
        inputs, _, gains = self.pairs  # A load turns with its input, so a reversed one fares alike.
        signs *= np.where(np.isin(np.arange(twin.nu), inputs[gains < 0]), -1, 1)
        shares = off * signs
        if tests:
            shares = jnp.where(testing, entry(jnp.eye(twin.nu)[self.loads], place % tests), shares)
        begins = jnp.where(testing, 1 / 2, 3 / 8) * len(reference)
        load = twin.load(LOAD * shares * jnp.sqrt(size), len(reference), begins)
        if self.job is None and tests:
            reference += (size - 1) * (reference - scenario.x0)  # pyright: ignore[reportOperatorIssue]
            reference += testing * entry(jnp.asarray(self.steps), place % tests)
        given = self._given(scenario, index, off & (place % 4 == 2), off & (place % 4 == 1))
        return replaced(scenario, disturbance=load, reference=reference, **given), size

    def told(self, scenario: Scenario, index: Any) -> Scenario:
        """With the price that the controller is given."""
        if self.stakes is None:
            return scenario
        flat = np.asarray(self.twin.price).mean(0)
        return with_flat_price(scenario, flat, index >= Kind.FLAT)


def _among(index: Any, first: Kind, end: Kind) -> Any:
    return (index >= first) & (index < end)
