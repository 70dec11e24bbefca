"""The search of a rich record: LTI, named functions, then networks, and the simplest good one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.training import Candidate, Trainer

_LAGS = (1, 2, 3, 4, 6, 8, 12)
_SIZES = ((2, 2), (4, 1), (4, 2), (2, 1), (8, 1), (6, 3), (8, 2))  # Lag, and samples that p reads.
_AGAIN = 6  # Further starts, for the sizes that did best.
_AS_GOOD = 1.05
_PATIENCE, _BETTER = 5, 0.975  # So many starts in a row that gain less end a costly search.
_MEMBER = 1.2  # A network from another start may be this much worse, and still be a member.
_PASSES_FOR_UNIT = 3
_FEW_PASSES, _REGROWN = 10, 12
STAGES = 2 + len(_SIZES) + _AGAIN


class Found(NamedTuple):
    chosen: Candidate
    networks: list[Candidate]  # The best of each start, best first.


def _simplest(candidates: Sequence[Candidate], within: float = 1.02) -> Candidate:
    """Of those that are about as good as the best, the one with the fewest parameters."""
    least = max(min(each.error for each in candidates), EXACT)
    good = (each for each in candidates if each.error <= within * least)
    return min(good, key=lambda each: len(each.model.vector))


def _best_lag(trainer: Trainer, named: Schedule | None, lags: Sequence[int] = _LAGS) -> Candidate:
    models = [trainer.blank(lag, named=named) for lag in lags]
    return _simplest(list(map(trainer.fitted, list(filter(trainer.fits, models)) or models[:1])))


def clear_gain(trainer: Trainer) -> float:
    """The share of a held-out error that another must stay under, so that it is not chance."""
    return float(np.exp(-0.03 - 1.5 / np.sqrt(trainer.record.held_out.sum())))


def _named(trainer: Trainer, schedules: Sequence[Schedule], lag: int) -> Candidate | None:
    families = [each for each in schedules if trainer.fits(trainer.blank(1, named=each))]
    if not families:
        return None
    best = _simplest([_best_lag(trainer, each, sorted({2, min(lag, 4)})) for each in families])
    longer = _best_lag(trainer, best.model.equation.named, _LAGS[:-1])
    return trainer.polished(_simplest([best, longer]))


def _networks(
    trainer: Trainer,
    rival: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> list[Candidate]:
    """`rival` is the least error of the other kinds."""
    record, starts = trainer.record, [trainer.blank(*size) for size in (*_SIZES, (1, 1))]
    starts = [each for each in starts if trainer.fits(each, 1)][: len(_SIZES)]
    # Held-out blocks of a slow plant lie so near to fitted ones that a network can interpolate.
    most = 4 + record.nu + record.ny + 4 * (trainer.rows > 6000)
    most, spent = min(most, round(record.passes() / _PASSES_FOR_UNIT)), trainer.work
    found: list[Candidate] = []
    for start in range(len(starts) + _AGAIN * bool(starts)):
        if start == len(starts):
            leaders = [each.model.equation for each in sorted(found, key=lambda c: c.error)[:2]]
            starts += [trainer.blank(e.lag, e.samples) for e in leaders] * _AGAIN
        errors = [rival, *(each.error for each in found)]
        stalled = start >= _PATIENCE and min(errors) > _BETTER * min(errors[:-_PATIENCE])
        if start >= 2 and trainer.work - spent > trainer.budget * (0.25 if stalled else 1):
            break
        found.append(_simplest(trainer.grown(starts[start], most, rng), 1 + trainer.least_gain))
        tick()
    found.sort(key=lambda each: each.error)
    return sorted([*map(trainer.polished, found[:3]), *found[3:]], key=lambda each: each.error)


def search(
    trainer: Trainer,
    schedules: Sequence[Schedule],
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Found:
    """`tick` is called after each of at most `STAGES`."""
    linear = trainer.polished(_best_lag(trainer, None))
    tick()
    named = None if linear.error <= EXACT else _named(trainer, schedules, linear.model.equation.lag)
    tick()
    others = [named] if named else []
    rival = min(each.error for each in (linear, *others))
    networks = [] if rival <= EXACT else _networks(trainer, rival, rng, tick)
    if scheduled := [each for each in networks if each.model.scheduled]:
        others.append(_simplest(scheduled, 1 + trainer.doubt(scheduled[0].model)))
    others = [each for each in others if each.error < clear_gain(trainer) * linear.error]
    if not others:
        return Found(linear, networks)
    least = min(each.error for each in others)
    return Found(next(each for each in others if each.error <= _AS_GOOD * least), networks)


def finished(
    found: Found, trainer: Trainer, order: int, rng: np.random.Generator
) -> tuple[Model, list[Model]]:
    """The chosen equation after a fit to all rows, and those from which to make members.

    In a record of a few swings, a held-out block may be the only one of its kind. It can say that
    a network pays, but not which. So those of the plant's own `order` are grown again on all rows.
    """
    (chosen, networks), passes = found, trainer.record.passes()
    model = trainer.final(chosen.model)
    if not model.equation.units:
        return model, [chosen.model]
    units = round(passes / _PASSES_FOR_UNIT) + 1
    if passes < _FEW_PASSES and trainer.fits(trainer.blank(order, 2), units):
        grown = sorted(
            (trainer.grown_on_all(order, units, rng) for _ in range(_REGROWN)),
            key=lambda each: each.error,
        )
        if grown[0].error < trainer.judge_on_all(model).error:
            chosen, networks, model = grown[0], grown, grown[0].model
    others = (
        each for each in networks if each is not chosen and each.error < _MEMBER * chosen.error
    )
    return model, [each.model for each in (chosen, *others)]
