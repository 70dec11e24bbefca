"""From a screened record to an `IdentifiedPlant`. `learn`, `Twin` and `design` all start here."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.base.errors import Unusable
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.control.validity import MAX_VARIABLES
from lpvdpc_jax.data.blocks import blocks_for
from lpvdpc_jax.data.diagnosis import FEEDTHROUGH_ADVICE
from lpvdpc_jax.data.dictionary import DataDictionary, joined
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.fits import BUDGET, fits_at
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.networks import STAGES
from lpvdpc_jax.learning.rate import MOST_EVERY, find_every
from lpvdpc_jax.learning.scoring import forecasts, free_run_error
from lpvdpc_jax.screening.feedback import UNDETERMINED
from lpvdpc_jax.screening.responses import memory_of
from lpvdpc_jax.screening.screen import Screening

_FEWEST = 50  # Samples to learn from at all,
_FEW = 130  # and to judge the result by.
_SHORT = (
    "The record is too short to be sure of: too few samples can be held out. Record for longer."
)
_EXPLAINED = 0.1  # Of an output's spread, which chance does not leave to a simulation.
_FEWEST_PLANS = 12  # In a horizon that is given.
_QUICKER = 1 / 8, 1 / 3  # The least and the most of a block that a quicker one lasts.
_DEAR = 100  # Values of a plan that a given horizon or the dead time would take at that rate.
_AS_WELL = 0.3  # In the logarithm of an error,
_SLIGHT = 0.05  # beside which this share of an output's spread counts.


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
def identify(
    screening: Screening,
    horizon: int | None,
    rng: np.random.Generator,
    progress: bool,
    plans: bool = True,
) -> IdentifiedPlant:
    """For a `horizon` in samples, if one is known, over which a controller `plans`.

    Raises `Unusable` if nothing can be found.
    """
    if screening.refusals:
        raise Unusable(" ".join(screening.refusals))
    doubts = _checked(screening.experiments)
    with progress_bar(STAGES + 2, 0, "fit", progress, logged=True) as bar:
        every = find_every(screening, MOST_EVERY if horizon is None else horizon // _FEWEST_PLANS)
        if plans and horizon is not None:
            check_horizon(horizon, screening.experiments[0].names, every)
        fits = fits_at(screening, every, horizon, rng, bar.update)
    arx = fits[0].arx
    unrelated = [arx.unrelated(fit.model) for fit in fits]
    # After a step or two, a smooth output foretells itself as well as its input does.
    unrelated.append(
        free_run_error(fits[0].model, arx, np.ones(len(arx.record), bool)) > _EXPLAINED
    )
    doubts += _unrelated(screening, np.flatnonzero(np.all(unrelated, axis=0)))
    plant = IdentifiedPlant.of(fits[0], every, screening, tuple(doubts))
    simpler = (IdentifiedPlant.of(fit, every, plant.screening, plant.doubts) for fit in fits[1:])
    return dataclasses.replace(plant, simpler=tuple(simpler))


def _ahead(plant: IdentifiedPlant, slow: IdentifiedPlant) -> np.ndarray:
    """The RMS errors of its forecasts, as means over the blocks of the `slow` one's horizon."""
    fit, size = plant.fit, round(slow.every / plant.every)
    assert fit is not None
    errors, rows = forecasts(fit.model, fit.arx, size * slow.usual_horizon)
    errors = errors[rows[:, -1] >= 0].reshape(-1, slow.usual_horizon, size, errors.shape[-1])
    squares = (errors.mean(2) ** 2).sum(0) / max(1, len(errors))
    return (np.sqrt(squares) + EXACT) * plant.record.scales.scale[plant.record.nu :]


@one_blas_thread()
def quicker(
    plant: IdentifiedPlant, share: float, horizon: int | None, rng: np.random.Generator
) -> list[IdentifiedPlant]:
    """The same at a rate for moves by this share of the record's span, if it predicts as well.

    At too quick a rate noise looks like dynamics, and no rehearsal on its own twin would tell.
    """
    every, record = max(1, round(plant.every * np.clip(share, *_QUICKER))), plant.record
    size = (horizon or max(plant.screening.delays)) / every * max(record.nu, record.ny)
    fit, screening = plant.fit, plant.screening
    assert fit is not None
    # Twice the rate does about as well.
    if plant.every <= 2 or size > _DEAR or fit.arx.effort.spent > BUDGET:
        return []
    start = (own := fit.arx.linear()[0]) and own._replace(delays=())
    found, *simpler = (
        IdentifiedPlant.of(fit, every, screening, plant.doubts)
        for fit in fits_at(screening, every, horizon, rng, None, start)
    )
    slight = _SLIGHT * record.scales.scale[record.nu :] * min(share, 1)
    worse = np.log((_ahead(found, plant) + slight) / (_ahead(plant, plant) + slight)).mean(0).max()
    return [dataclasses.replace(found, simpler=tuple(simpler))] * bool(worse < _AS_WELL)
