"""A screened record and all that the search found in it. `learn` and the twin start from this."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.errors import DataWarning, Unusable
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.control.validity import MAX_VARIABLES
from lpvdpc_jax.data.blocks import blocks_for
from lpvdpc_jax.data.diagnosis import FEEDTHROUGH_ADVICE
from lpvdpc_jax.data.dictionary import DataDictionary, joined
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.ladder import Ladder
from lpvdpc_jax.learning.linearization import central
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.networks import STAGES, finished, search
from lpvdpc_jax.learning.rate import MOST_EVERY, find_every, ladder_at, slow_experiments
from lpvdpc_jax.learning.record import RICH
from lpvdpc_jax.learning.scoring import forecasts, free_run_error
from lpvdpc_jax.learning.selection import default_schedules
from lpvdpc_jax.learning.training import Trainer
from lpvdpc_jax.screening.feedback import UNDETERMINED
from lpvdpc_jax.screening.responses import memory_of
from lpvdpc_jax.screening.screen import USUAL_HORIZON, Screening

_FEWEST = 50  # Samples to learn from at all,
_FEW = 130  # and to judge the result by.
_SHORT = (
    "The record is too short to be sure of: too few samples can be held out. Record for longer."
)
_SETTLES = 0.995  # What stays of a free response after a sample.
_WORSE, _FAR = 0.03, 0.2  # In the logarithm of an error.
_EXPLAINED = 0.1  # Of an output's spread, which chance does not leave to a simulation.
_FEWEST_PLANS = 12  # In a horizon that is given.


class Fit(NamedTuple):
    """An equation with its observer, and how to make it again from a part of the record."""

    model: Model
    starts: tuple[Model, ...]  # For that: it, and equations that did about as well.
    trainer: Trainer | None = None  # If it was fitted by simulation.

    def without(self, part: int, ladder: Ladder) -> Model:
        """Fitted further without one of the record's five parts. Part 3 was never seen."""
        start, record = self.starts[(part - 3) % len(self.starts)], ladder.record.holding_out(part)
        if self.trainer is None:
            return ladder.refitted(start, record)
        return ladder.observed(self.trainer.on(record).final(start, whole=False))


class Exploration(NamedTuple):
    screening: Screening  # With the dead times of the chosen equation.
    every: int  # The samples in a block. What follows counts blocks.
    experiments: tuple[Trajectory, ...]
    ladder: Ladder
    fits: tuple[Fit, ...]  # The chosen one, then simpler ones. The last is linear.
    doubts: tuple[str, ...]  # What its user should be warned of.

    @property
    def usual_horizon(self) -> int:
        return max(self.fits[0].model.delays) + USUAL_HORIZON

    def dead_times(self, fit: Fit) -> tuple[int, ...]:
        """In samples. A block's mean itself lags, so a single block is none of the plant's."""
        blocks, every = np.array(fit.model.delays), self.every
        # Within a block, the screening's estimate is the finer one.
        found = np.clip(self.screening.delays, (blocks - 1) * every + 1, blocks * every)
        return tuple(np.where(blocks > (every > 1), found, 0).tolist())

    def using(self, fit: Fit) -> "Exploration":
        """With that equation's dead times in its screening."""
        return self._replace(
            screening=dataclasses.replace(self.screening, delays=self.dead_times(fit))
        )

    def warn(self) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, DataWarning, stacklevel=3)


def _checked(experiments: Sequence[Trajectory]) -> list[str]:
    """Refuse a record from which nothing can be learned, and give the doubts about any other."""
    if (samples := sum(max(0, len(each) - 4) for each in experiments)) < _FEWEST:
        raise Unusable(
            f"The record is too short to learn from: it has {sum(map(len, experiments))} samples. "
            "Record at least a few hundred in one piece, while the input moves."
        )
    u, y, _ = joined(experiments)
    if not np.ptp(u, axis=0).any() and max(map(memory_of, y.T)) > len(y) / 20:
        raise Unusable(
            "The input is constant while the output moves, so its step came before the first row. "
            "Log some rest first, or name the input that held before: u_before, or --u-before."
        )
    diagnosis = DataDictionary(experiments, 2, 2).diagnose("recursive")
    if diagnosis.problems:
        raise Unusable(" ".join(diagnosis.problems))
    doubts = [f"{FEEDTHROUGH_ADVICE} Only select and fit take feedthrough."] * diagnosis.feedthrough
    return doubts + [_SHORT] * (samples < _FEW)


def _wins(
    model: Model, rival: Model, ladder: Ladder, trainer: Trainer, rows: np.ndarray, feedback: bool
) -> bool:
    """Whether a fit by simulation predicts those rows at least as well as the ladder's."""
    horizon = trainer.horizon + max(trainer.delays)
    own, theirs = (
        np.log(forecasts(each, ladder, horizon).rms(rows) + EXACT).mean(1)
        for each in (model, rival)
    )
    long = not model.scheduled and len(model.vector) > 2 * len(rival.vector)
    if long or (ladder.linear()[0] is None and not rival.scheduled):
        # Long lags must earn their place, and so must an equation that forgets the paths.
        return bool(not feedback and np.mean(own - theirs) < -_WORSE)
    if not feedback:
        # One that needs no load to explain the record has the likelier gain.
        free, rivals = (
            np.log(free_run_error(each, ladder, rows).max() + EXACT) for each in (model, rival)
        )
        return bool(0.75 * np.mean(own - theirs) + 0.25 * (free - rivals) <= _WORSE)
    # Later inputs betray the errors, which flatters a simulation. The first step is beyond doubt.
    return bool(model.scheduled and np.mean(own - theirs) < -_FAR and own[0] < theirs[0] + _FAR)


def _by_simulation(
    trainer: Trainer,
    ladder: Ladder,
    rival: Model,
    feedback: bool,
    schedules: Sequence[Schedule],
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Fit | None:
    """The best fit by simulation, unless the ladder's equation predicts better.

    One step ahead stresses what is quick, and a real plant's slow modes go unheard there.
    """
    record = ladder.record
    if record.passes() < RICH:
        model = ladder.observed(trainer.simulated(rival))
        better = _wins(model, rival, ladder, trainer, np.ones(len(record), bool), feedback)
        return Fit(model, (model.blind(),), trainer) if better else None
    found = search(trainer, schedules, rng, tick)
    models = ladder.observed(found.chosen.model), ladder.refitted(rival, record)
    if not _wins(*models, ladder, trainer, record.held_out, feedback):
        return None
    size = ladder.linear()[0]
    model, starts = finished(found, trainer, max(2, size.order - 1 if size else 0), rng)
    return Fit(ladder.observed(model), tuple(starts), trainer)


def _unrelated(screening: Screening, outputs: np.ndarray) -> list[str]:
    names = screening.experiments[0].names.y
    if not len(outputs):
        return []
    doubt = (
        f"The output {', '.join(repr(names[i]) for i in outputs)} seems unrelated to the input: it "
        "is predicted as well without it. Check the columns, or record larger and longer steps."
    )
    if len(outputs) == len(names):
        raise Unusable(UNDETERMINED if screening.feedback else doubt)
    return [doubt]


def check_horizon(horizon: int, names: Names, every: int | None = None) -> None:
    """Refuse before any fit what no controller can plan. `every` is by default the most allowed."""
    every = every or min(max(1, horizon // _FEWEST_PLANS), MOST_EVERY)
    nu, ny = len(names.u), len(names.y)
    if (size := blocks_for(horizon, every) * max(nu, ny)) > MAX_VARIABLES:
        blocks = f", in blocks of {every} samples," * (every > 1)
        raise ValueError(
            f"A horizon of {horizon:,}{blocks} for {nu} input{'s' * (nu > 1)} and {ny} "
            f"output{'s' * (ny > 1)} makes a plan of {size:,} values, and the limit is "
            f"{MAX_VARIABLES:,}. Choose fewer channels, or shorten the horizon, with a longer "
            "sampling time if need be."
        )


@one_blas_thread()
def explore(
    screening: Screening,
    horizon: int | None,
    rng: np.random.Generator,
    progress: bool,
    plans: bool = True,
) -> Exploration:
    """For a `horizon` in samples, if one is known, over which a controller `plans`.

    Raises `Unusable` if nothing can be found.
    """
    if screening.refusals:
        raise Unusable(" ".join(screening.refusals))
    doubts, names = _checked(screening.experiments), screening.experiments[0].names.y
    schedules = list(default_schedules(names, screening.periods).values())
    with progress_bar(STAGES + 2, 0, "fit", progress, logged=True) as bar:
        every = find_every(screening, MOST_EVERY if horizon is None else horizon // _FEWEST_PLANS)
        if plans and horizon is not None:
            check_horizon(horizon, screening.experiments[0].names, every)
        experiments = slow_experiments(screening, every)
        ladder = ladder_at(screening, experiments, every).relocated()
        rungs = ladder.climb(schedules, rng)[::-1]
        fits = [Fit(rung.model, (rung.model,)) for rung in rungs]
        bar.update()
        delays, linear = ladder.guesses[0], rungs[-1].model
        growth = central(linear.equation, linear.delays).growth()
        # Under feedback, a plant that does not settle by itself cannot be simulated.
        simulates = not screening.feedback or (growth < _SETTLES and ladder.record.passes() >= RICH)
        # A large unit's networks are dear, and are tried only if a bend has shown that it curves.
        if simulates and (ladder.small or rungs[1:]) and rungs[0].error > EXACT:
            judged = USUAL_HORIZON if horizon is None else max(2, horizon // every - min(delays))
            trainer = Trainer(ladder.record, delays, judged, growth)
            large = _by_simulation(
                trainer, ladder, rungs[0].model, screening.feedback > 0, schedules, rng, bar.update
            )
            fits = [large, *fits] if large else fits
        unrelated = [ladder.unrelated(fit.model) for fit in fits]
        # After a step or two, a smooth output foretells itself as well as its input does.
        unrelated.append(
            free_run_error(fits[0].model, ladder, np.ones(len(ladder.record), bool)) > _EXPLAINED
        )
    doubts += _unrelated(screening, np.flatnonzero(np.all(unrelated, axis=0)))
    found = Exploration(screening, every, tuple(experiments), ladder, tuple(fits), tuple(doubts))
    return found.using(fits[0])
