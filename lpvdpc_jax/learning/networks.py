"""What a rich record adds to the search: LTI, named functions and networks, by simulation."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.model import Candidate, Model
from lpvdpc_jax.learning.training import WHITE, Trainer

_LAGS = (1, 2, 3, 4, 6, 8, 12)
_SIZES = ((4, 2), (2, 2), (6, 3), (4, 1), (8, 1), (2, 1), (8, 2))  # Lag, and samples that p reads.
_AGAIN = 6  # Further starts, for the sizes that did best.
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
    most, spent = min(most, round(record.passes() / _PASSES_FOR_UNIT)), trainer.effort.spent
    found, sizes = list[Candidate](), len(starts)

    def grown(job: tuple[Model, np.random.Generator]) -> Candidate:
        return _simplest(trainer.grown(job[0], most, job[1]), 1 + trainer.least_gain)

    # Two at a time on any machine, so that each finds the same.
    while sizes and len(found) < sizes + _AGAIN:
        if found and _has_ended(rival, found, (trainer.effort.spent - spent) / trainer.budget):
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


def _regrown(trainer: Trainer, order: int, rng: np.random.Generator) -> list[Candidate]:
    """In a record of a few swings, a held-out block may be the only one of its kind.

    So networks of the plant's own `order` are also grown on all rows.
    """
    units = round((passes := trainer.record.passes()) / _PASSES_FOR_UNIT) + 1
    if passes >= _FEW_PASSES or not trainer.fits(trainer.blank(order, 2), units):
        return []
    grown, spent = list[Candidate](), trainer.effort.spent
    while len(grown) < _REGROWN and trainer.effort.spent - spent < trainer.budget / 2:
        grown += in_threads(lambda own: trainer.grown_on_all(order, units, own), rng.spawn(2))
    return sorted(grown, key=lambda each: each.error)


class Proposal(NamedTuple):
    starts: tuple[Model, ...]  # It, and those from other starts that did about as well.
    whole: bool = False  # Whether it has seen all rows.


def _with_peers(found: Sequence[Candidate], most: int, whole: bool) -> Iterator[Proposal]:
    for own in found[:most]:
        peers = (x.model for x in found if x is not own and x.error < _MEMBER * own.error)
        yield Proposal((own.model, *peers), whole)


def proposals(
    trainer: Trainer,
    schedules: Sequence[Schedule],
    order: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> list[Proposal]:
    """The best of each kind, with its peers. `tick` is called at most `STAGES` times."""
    linear = trainer.polished(_best_lag(trainer, None))
    tick()
    named = None if linear.error <= EXACT else _named(trainer, schedules, linear.model.equation.lag)
    tick()
    plain = [linear, *filter(None, [named])]
    rival = min(plain, key=lambda each: each.error)
    networks = [] if rival.error <= EXACT else _networks(trainer, rival, rng, tick)
    networks = [each for each in networks if each.model.scheduled]
    bends = min(each.error for each in (*plain, *networks)) < linear.error
    regrown = _regrown(trainer, order, rng) if bends and rival.error > EXACT else []
    found = [Proposal((each.model,)) for each in plain]
    return [*found, *_with_peers(networks, 2, False), *_with_peers(regrown, 3, True)]
