"""Runs on the twin: to tune on, and to judge by on draws that the tuning has not seen."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.script import RUNS, Kind, Script
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import overall, parts_of
from lpvdpc_jax.simulation.metrics import judged_by
from lpvdpc_jax.studies.tally import steps_by_status
from lpvdpc_jax.tuning.gradient import Evaluation

# A model of the time on one core. Unlike a clock, it gives the same design on every machine.
_OPERATION, _LINE = 2e-10, 7e-4  # Seconds to run one, and to compile one.
_UNSETTLED = 4.0  # How much more a step takes that makes all its iterations, from both starts.
_PIVOTING = 8.0  # And how many times as long one takes whose limits bind all the time.
_TRIAL = 0.008  # Seconds to make a trial's controller.
_RUNS = {RUNS: 0.015, RUNS // 2: 0.1, RUNS // 4: np.inf}  # For a run of up to so many seconds.
_PENALTY = 3.0  # In the logarithm of the loss, for a specification that is missed by far.
_SPARE = 0.7  # Of a risk, since fresh runs reach further.
_PROVING, _PROOF = (40, 200), 8.0  # The fewest and the most runs, and the seconds for them.


class Runs(NamedTuple):
    """With one entry for each run. The signals keep the first sample of each block."""

    u: Any
    y: Any
    reference: Any
    steps: Any  # How many had each status.
    outside: Any  # Whether each input and output ever left the recorded range.
    parts: Any  # Of the loss. Infinite if it diverged.
    specs: Any = None  # Each one's value, whether that holds, and its margin.
    unsettled: Any = None  # The share of its steps whose iterations did not suffice.
    p: Any = None  # The measured one.
    price: Any = None
    account: Any = None

    @property
    def loss(self) -> np.ndarray:
        return self.parts.sum(1)


class Rehearsal(NamedTuple):
    noisy: Runs
    quiet: Runs  # Without noise, so that what still moves is the controller's doing.
    stairs: Runs  # With noise, and all with the same set points.
    tests: Runs  # Without noise: a step of one set point after the other, and halfway a load.
    mismatched: Runs  # With noise and a load, on plants with another gain and more delay.


class Outcome(NamedTuple):
    """Of a controller on fresh draws. Without a job of the user's, the steps are the job."""

    steps: Any  # A `Rehearsal`, unless there is no set point.
    noisy: Runs  # On the job, like the following.
    stairs: Runs
    mismatched: Runs
    specified: Runs | None
    flat: Runs | None = None  # The noisy ones, with the mean price told for the true one.


class Stage:
    """A compiled loop, which serves every controller of the same shapes as the first.

    Attributes:
        runs: Of a trial. Stages that are compared must be given the same.
        each: The work of one run,
        spent: and all so far, in seconds.
    """

    def __init__(self, script: Script, first: Any) -> None:
        twin, loss, self.script, self._first = script.twin, script.loss, script, first

        def one(controller: Any, index: jax.Array) -> Runs:
            scenario, size = script.scenario(index)
            run, priced = close_loop(controller, script.told(scenario, index)), ()
            if script.stakes is not None and scenario.price is not None:
                run = replaced(run, price=(price := scenario.price[: len(run.u)]))
                priced = (price[:: twin.every], script.stakes.account(run))
            # An error counts against the steps of its own run.
            enlarged = replaced(run, y=run.reference + (run.y - run.reference) / size)
            parts = parts_of(loss, enlarged if script.varied else run)
            parts = jnp.where(run.diverged | jnp.isnan(parts), jnp.inf, parts)
            u, y, reference = (signal[:: twin.every] for signal in (run.u, run.y, run.reference))
            found = (steps_by_status(run), twin.outside(run.u, run.y).any(0), parts)
            more = (
                judged_by(script.specs, run),
                (~run.converged).mean(),
                scenario.p[: len(run.u) : twin.every],
            )
            return Runs(u, y, reference, *found, *more, *priced)

        self.batch = Batch(one, first, RUNS, script.devices)
        self.each, self.spent = (
            _OPERATION * self.batch.work.operations,
            _LINE * self.batch.work.length,
        )
        self.each *= 1 + _UNSETTLED * self._gather(first, Kind.TUNING, min(_RUNS)).unsettled.mean()
        pivots = isinstance(first, Controller) and script.stakes is None
        if pivots and (first.zones or first.limits.rate):
            self.each *= _PIVOTING
        self.runs = self._own = next(runs for runs, most in _RUNS.items() if self.each <= most)

    @functools.cached_property
    def of_steps(self) -> "Stage":
        """For steps that come unannounced, which is where a loop's settling can be seen."""
        if not len(self.script.twin.tracked) or (
            self.script.job is None and not self.script.preview
        ):
            return self
        return Stage(self.script._replace(job=None, preview=False, specs=()), self._first)

    def trials_in(self, seconds: float) -> int:
        return int(
            seconds
            / (
                self.runs * self.each * (1 + 2 * bool(self.script.specs or self.script.risk))
                + _TRIAL
            )
        )

    def _gather(self, controller: Any, kind: Kind, count: int = 0) -> Runs:
        self.spent += (count := count or self.runs) * self.each
        return self.batch.gather(controller, kind, kind + count)

    def trial(self, controller: Any, kind: Kind = Kind.TUNING, specs: bool = True) -> Evaluation:
        runs, violation = self._gather(controller, kind), 0.0
        good = np.isfinite(runs.parts).all(1)
        loss = overall(self.script.loss, runs.parts[good]) if good.any() else np.inf
        if specs and self.script.specs:
            margins = self._gather(controller, Kind.SPECIFIED, 2 * self.runs).specs[2]
            margins = np.nan_to_num(margins, nan=1e3).clip(-1, 1e3)
            # Fresh runs reach further than the worst of these few.
            worst = margins.max(0) + (margins.max(0) - np.median(margins, axis=0)) / 2
            violation = _PENALTY * float(np.log1p(np.maximum(worst, 0)).sum())
        if self.script.risk is not None:
            outside = self._gather(controller, Kind.SPECIFIED, 2 * self.runs).account.outside
            beyond = outside.mean() / (_SPARE * self.script.risk) - 1
            violation += _PENALTY * float(np.log1p(max(beyond, 0)))
        found = (loss, np.zeros(0), int((~good).sum()), 0, runs.steps.sum(0))
        return Evaluation(*found, violation=violation)

    def _kind(self, controller: Any, kind: Kind) -> Runs:
        count = max(self._own, RUNS // 2) * (3 if kind in (Kind.NOISY, Kind.FLAT) else 1)
        return self._gather(controller, kind, count)

    def rehearse(self, controller: Any) -> Outcome:
        steps = None
        if len(self.script.twin.tracked):
            steps = Rehearsal(*(self.of_steps._kind(controller, kind) for kind in list(Kind)[:5]))
        job = (self._kind(controller, x) for x in (Kind.NOISY, Kind.STAIRS, Kind.MISMATCHED))
        if steps is not None and self.of_steps is self:
            job = (steps.noisy, steps.stairs, steps.mismatched)
        flat = None if self.script.stakes is None else self._kind(controller, Kind.FLAT)
        count = int(np.clip(_PROOF / (self.each + 1e-9), *_PROVING))
        specified = self._gather(controller, Kind.PROOF, count) if self.script.specs else None
        return Outcome(steps, *job, specified, flat)  # pyright: ignore[reportCallIssue]
