"""The equations worth keeping at one rate: fitted in each way, and ranked by one criterion."""

from collections.abc import Callable, Sequence

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.arx import ArxSearch, Size
from lpvdpc_jax.learning.criterion import Criterion, price
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.identified import Fit
from lpvdpc_jax.learning.linearization import central
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.networks import Proposal, proposals
from lpvdpc_jax.learning.rate import search_at
from lpvdpc_jax.learning.record import RICH
from lpvdpc_jax.learning.selection import default_schedules
from lpvdpc_jax.learning.training import UNSTABLE, Trainer
from lpvdpc_jax.screening.screen import USUAL_HORIZON, Screening

_SETTLES = 0.995  # What stays of a free response after a sample.
_FINALISTS = 3  # Of the fits by simulation, which then get all rows and an observer.
_UNSOUND = np.log(2)  # One that runs away under new inputs counts as having twice the error.
BUDGET, _BRIEF = 8.0, 3.0  # Of `Effort` on ARX models for each path, and in a brief search.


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
    errors = in_threads(criterion.errors, [fit.model for fit in fits])

    def score(k: int) -> float:
        model = fits[k].model
        unsound = trainer and criterion.runs_free and trainer.unsound(model.open_loop())
        return criterion(model, errors[k], errors[0]) + _UNSOUND * bool(unsound)

    scores = in_threads(score, range(len(fits)))
    best, *others = (fits[k] for k in np.argsort(scores, kind="stable"))
    size, record = price(best.model, best.arx.record), best.arx.record
    smaller = [x for x in others if x.model.scheduled and price(x.model, record) < size]
    plain = not best.model.scheduled and best.model.equation.lag <= fits[0].model.equation.lag
    return [best, *smaller[:1], *fits[: not plain]]


def fits_at(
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
    budget = (BUDGET if tick else _BRIEF) * len(names.u) * len(names.y)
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
    runs_free = not screening.feedback and growth < UNSTABLE
    criterion = Criterion(arx, trainer.horizon + max(delays), runs_free)
    return _few(fits, criterion, None if exact else trainer)
