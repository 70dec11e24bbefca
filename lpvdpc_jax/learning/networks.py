"""The search of a rich record: LTI, named functions, then networks, and the simplest good one."""

from collections.abc import Callable, Sequence

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.model import Candidate, Model
from lpvdpc_jax.learning.training import WHITE, Trainer

_LAGS = (1, 2, 3, 4, 6, 8, 12)
_SIZES = ((4, 2), (2, 2), (6, 3), (4, 1), (8, 1), (2, 1), (8, 2))  # Lag, and samples that p reads.
_AGAIN = 6  # Further starts, for the sizes that did best.
_AS_GOOD = 1.05
_PATIENCE, _BETTER = 4, 0.975  # So many starts in a row that gain less end a costly search.
_NEARLY_WHITE = 0.08  # With less room than this, one such start ends it.
_HOPELESS = 1.5  # Times the error of another kind, after so many starts.
_MEMBER = 1.2  # A network from another start may be this much worse, and still be a member.
_PASSES_FOR_UNIT = 3
_FEW_PASSES, _REGROWN = 10, 12
STAGES = 2 + len(_SIZES) + _AGAIN


def _simplest(candidates: Sequence[Candidate], within: float = 1.02) -> Candidate:
    """Of those that are about as good as the best, the one with the fewest parameters."""
    least = max(min(each.error for each in candidates), EXACT)
    good = (each for each in candidates if each.error <= within * least)
    return min(good, key=lambda each: len(each.model.vector))


def _best_lag(trainer: Trainer, named: Schedule | None, lags: Sequence[int] = _LAGS) -> Candidate:
    models = [trainer.blank(lag, named=named) for lag in lags]
    models, found = list(filter(trainer.fits, models)) or models[:1], list[Candidate]()
    while len(found) < len(models):
        tried = len(found)
        found += in_threads(trainer.fitted, models[tried : tried + 2])
        if _simplest(found).model.equation.lag < lags[tried]:  # Two longer ones have not helped.
            break
    return _simplest(found)


def clear_gain(trainer: Trainer) -> float:
    """The share of a held-out error that another must stay under, so that it is not chance."""
    return float(np.exp(-0.03 - 1.5 / np.sqrt(trainer.record.held_out.sum())))


def _named(trainer: Trainer, schedules: Sequence[Schedule], lag: int) -> Candidate | None:
    families = [each for each in schedules if trainer.fits(trainer.blank(1, named=each))]
    if not families:
        return None
    lags = sorted({2, min(lag, 4)})
    best = _simplest(in_threads(lambda each: _best_lag(trainer, each, lags), families))
    longer = _best_lag(trainer, best.model.equation.named, [x for x in _LAGS[:-1] if x not in lags])
    return trainer.polished(_simplest([best, longer]))


def _has_ended(rival: Candidate, found: Sequence[Candidate], spent: float) -> bool:
    """Whether a further start promises too little, with this share of the budget gone."""
    errors, best = (
        [each.error for each in (rival, *found)],
        min(rival, *found, key=lambda c: c.error),
    )

    def stalled(starts: int) -> bool:
        return len(found) >= starts and best.error > _BETTER * min(errors[:-starts])

    if best.room < WHITE or (best.room < _NEARLY_WHITE and stalled(1)):
        return True
    hopeless = len(found) >= _PATIENCE and min(errors[1:]) > _HOPELESS * rival.error
    return hopeless or spent > (0.15 if stalled(_PATIENCE) else 1)


def _networks(
    trainer: Trainer,
    rival: Candidate,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> list[Candidate]:
    """`rival` is the best of the other kinds."""
    record, starts = trainer.record, [trainer.blank(*size) for size in (*_SIZES, (1, 1))]
    starts = [each for each in starts if trainer.fits(each, 1)][: len(_SIZES)]
    # Held-out blocks of a slow plant lie so near to fitted ones that a network can interpolate.
    most = 4 + record.nu + record.ny + 4 * (trainer.rows > 6000)
    most, spent = min(most, round(record.passes() / _PASSES_FOR_UNIT)), trainer.work
    found, sizes = list[Candidate](), len(starts)

    def grown(job: tuple[Model, np.random.Generator]) -> Candidate:
        return _simplest(trainer.grown(job[0], most, job[1]), 1 + trainer.least_gain)

    # Two at a time on any machine, so that each finds the same.
    while sizes and len(found) < sizes + _AGAIN:
        if found and _has_ended(rival, found, (trainer.work - spent) / trainer.budget):
            break
        if len(found) == len(starts):
            leaders = [each.model.equation for each in sorted(found, key=lambda c: c.error)[:2]]
            starts += [trainer.blank(e.lag, e.samples) for e in leaders] * _AGAIN
        for each in in_threads(grown, zip(starts[len(found) :], rng.spawn(2), strict=False)):
            found.append(each)
            tick()
    found.sort(key=lambda each: each.error)
    near = sum(each.error < _HOPELESS * rival.error for each in found[:3])
    return sorted(
        [*in_threads(trainer.polished, found[:near]), *found[near:]], key=lambda each: each.error
    )


def search(
    trainer: Trainer,
    schedules: Sequence[Schedule],
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> tuple[Candidate, list[Candidate]]:
    """The choice, and the best network of each start. `tick` is called at most `STAGES` times."""
    linear = trainer.polished(_best_lag(trainer, None))
    tick()
    named = None if linear.error <= EXACT else _named(trainer, schedules, linear.model.equation.lag)
    tick()
    others = [named] if named else []
    rival = min([linear, *others], key=lambda each: each.error)
    networks = [] if rival.error <= EXACT else _networks(trainer, rival, rng, tick)
    if scheduled := [each for each in networks if each.model.scheduled]:
        others.append(_simplest(scheduled, 1 + trainer.doubt(scheduled[0].model)))
    others = [each for each in others if each.error < clear_gain(trainer) * linear.error]
    if not others:
        return linear, networks
    least = min(each.error for each in others)
    return next(each for each in others if each.error <= _AS_GOOD * least), networks


def finished(
    chosen: Candidate,
    networks: list[Candidate],
    trainer: Trainer,
    order: int,
    rng: np.random.Generator,
) -> tuple[Model, list[Model]]:
    """The chosen equation after a fit to all rows, and those from which to make members.

    In a record of a few swings, a held-out block may be the only one of its kind. It can say that
    a network pays, but not which. So those of the plant's own `order` are grown again on all rows.
    """
    passes = trainer.record.passes()
    model = trainer.final(chosen.model)
    if not model.equation.units:
        return model, [chosen.model]
    units = round(passes / _PASSES_FOR_UNIT) + 1
    if passes < _FEW_PASSES and trainer.fits(trainer.blank(order, 2), units):
        grown = in_threads(lambda own: trainer.grown_on_all(order, units, own), rng.spawn(_REGROWN))
        grown.sort(key=lambda each: each.error)
        if grown[0].error < trainer.judge_on_all(model).error:
            chosen, networks, model = grown[0], grown, grown[0].model
    others = (
        each for each in networks if each is not chosen and each.error < _MEMBER * chosen.error
    )
    return model, [each.model for each in (chosen, *others)]
