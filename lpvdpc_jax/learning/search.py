"""From a screened record to an `IdentifiedPlant`. `learn`, `Twin` and `design` all start here."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from lpvdpc_jax.base.errors import Unusable
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.control.validity import MAX_VARIABLES
from lpvdpc_jax.data.blocks import blocks_for
from lpvdpc_jax.data.diagnosis import FEEDTHROUGH_ADVICE
from lpvdpc_jax.data.dictionary import DataDictionary, joined
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.learning.arx import ArxSearch, Size
from lpvdpc_jax.learning.criterion import Criterion, price
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.identified import Fit, IdentifiedPlant
from lpvdpc_jax.learning.linearization import central
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.networks import STAGES, Proposal, proposals
from lpvdpc_jax.learning.rate import MOST_EVERY, find_every, search_at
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
_UNSTABLE = 1.005
_FINALISTS = 3  # Of the fits by simulation, which then get all rows and an observer.
_UNSOUND = np.log(2)  # One that runs away under new inputs counts as having twice the error.
_EXPLAINED = 0.1  # Of an output's spread, which chance does not leave to a simulation.
_FEWEST_PLANS = 12  # In a horizon that is given.
_BUDGET, _BRIEF = 8.0, 3.0  # Of `Effort` on ARX models for each path, and at a quicker rate.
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


def _by_simulation(
    trainer: Trainer,
    arx: ArxSearch,
    rival: Model,
    schedules: Sequence[Schedule],
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> list[Fit]:
    """One step ahead stresses what is quick, and a real plant's slow modes go unheard there."""
    found = [Proposal((trainer.simulated(rival),), whole=True)]
    if arx.record.passes() >= RICH:
        size = arx.linear()[0]
        found += proposals(trainer, schedules, max(2, size.order - 1 if size else 0), rng, tick)

    def promise(proposal: Proposal) -> float:
        model = proposal.starts[0]
        return np.log(trainer.judge_on_all(model).error + EXACT) + price(model, arx.record)

    def finished(proposal: Proposal) -> Fit:
        model = proposal.starts[0] if proposal.whole else trainer.final(proposal.starts[0])
        return Fit(arx, arx.observed(model), proposal.starts, trainer)

    return in_threads(finished, sorted(found, key=promise)[:_FINALISTS])


def _few(fits: Sequence[Fit], criterion: Criterion, trainer: Trainer | None) -> list[Fit]:
    """The best, the best smaller one with scheduling, and the first, linear one if simpler."""

    def score(fit: Fit) -> float:
        unsound = trainer and criterion.runs_free and trainer.unsound(fit.model.open_loop())
        return criterion(fit.model) + _UNSOUND * bool(unsound)

    best, *others = (fits[k] for k in np.argsort(in_threads(score, fits), kind="stable"))
    size, record = price(best.model, best.arx.record), best.arx.record
    smaller = [x for x in others if x.model.scheduled and price(x.model, record) < size]
    plain = not best.model.scheduled and best.model.equation.lag <= fits[0].model.equation.lag
    return [best, *smaller[:1], *fits[: not plain]]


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


def _fits(
    screening: Screening,
    every: int,
    horizon: int | None,
    rng: np.random.Generator,
    tick: Callable[[], object] | None,
    start: Size | None = None,
) -> list[Fit]:
    """The best first, and a linear one last. Without a `tick` the search is brief."""
    names = screening.experiments[0].names
    schedules = list(default_schedules(names.y, screening.periods).values())
    budget = (_BUDGET if tick else _BRIEF) * len(names.u) * len(names.y)
    arx = search_at(screening, every, start, budget).relocated().curved()
    models = arx.models(schedules, rng)
    fits = [Fit(arx, each.model, (each.model,)) for each in models]
    if tick:
        tick()
    delays, linear, exact = arx.guesses[0], models[0].model, models[-1].error <= EXACT
    growth = central(linear.equation, linear.delays).growth()
    judged = USUAL_HORIZON if horizon is None else max(2, horizon // every - min(delays))
    trainer = Trainer(arx.record, delays, judged, growth)
    # Under feedback, a plant that does not settle by itself cannot be simulated.
    simulates = not screening.feedback or (growth < _SETTLES and arx.record.passes() >= RICH)
    # Networks are dear for a large unit or beside a measured p. A basis function must have paid.
    if simulates and tick and not exact and ((arx.small and not names.p) or models[1:]):
        fits += _by_simulation(trainer, arx, models[-1].model, schedules, rng, tick)
        arx.effort.join(trainer.effort)
    if len(fits) == 1:
        return fits
    runs_free = not screening.feedback and growth < _UNSTABLE
    criterion = Criterion(arx, trainer.horizon + max(delays), runs_free)
    return _few(fits, criterion, None if exact else trainer)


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
        fits = _fits(screening, every, horizon, rng, bar.update)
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
    if plant.every <= 2 or size > _DEAR or fit.arx.effort.spent > _BUDGET:
        return []
    start = (own := fit.arx.linear()[0]) and own._replace(delays=())
    found, *simpler = (
        IdentifiedPlant.of(fit, every, screening, plant.doubts)
        for fit in _fits(screening, every, horizon, rng, None, start)
    )
    slight = _SLIGHT * record.scales.scale[record.nu :] * min(share, 1)
    worse = np.log((_ahead(found, plant) + slight) / (_ahead(plant, plant) + slight)).mean(0).max()
    return [dataclasses.replace(found, simpler=tuple(simpler))] * bool(worse < _AS_WELL)
