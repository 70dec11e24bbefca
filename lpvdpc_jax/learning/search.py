"""The search of `learn`: LTI, then named functions, then networks, and the simplest good one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.equation import AbstractSignals, Named
from lpvdpc_jax.learning.training import Candidate, Trainer, no_signals

_LAGS = (1, 2, 3, 4, 6, 8, 12)
_SIZES = ((2, 2), (4, 1), (4, 2), (2, 1), (8, 1), (6, 3), (8, 2))  # Lag, and samples that p reads.
_AGAIN = 6  # Further starts, for the sizes that did best.
_AS_GOOD = 1.05
EXACT = 1e-6
STAGES = 2 + len(_SIZES) + _AGAIN


class Found(NamedTuple):
    chosen: Candidate
    linear: Candidate  # With no signal of its own.
    named: Candidate | None
    networks: list[Candidate]  # The best of each start, best first.


def simplest(candidates: Sequence[Candidate], within: float = 1.02) -> Candidate:
    """Of those that are about as good as the best, the one with the fewest parameters."""
    least = max(min(each.error for each in candidates), EXACT)
    good = (each for each in candidates if each.error <= within * least)
    return min(good, key=lambda each: len(each.equation.vector))


def best_lag(trainer: Trainer, signals: AbstractSignals, lags: Sequence[int] = _LAGS) -> Candidate:
    lags = [lag for lag in lags if trainer.fits(lag, signals)] or lags[:1]
    return simplest([trainer.fitted(lag, signals) for lag in lags])


def clear_gain(trainer: Trainer) -> float:
    """The share of a held-out error that another must stay under, so that it is not chance."""
    return float(np.exp(-0.03 - 1.5 / np.sqrt(trainer.record.held_out.sum())))


def most_units(trainer: Trainer) -> int:
    return 4 + trainer.record.nu + trainer.record.ny + 4 * (trainer.rows > 6000)


def _named(trainer: Trainer, schedules: Sequence[Schedule], lag: int) -> Candidate | None:
    families = [Named(schedule, trainer.record) for schedule in schedules]
    families = [each for each in families if np.all(each.scale > 0) and trainer.fits(1, each)]
    if not families:
        return None
    lags = sorted({2, min(lag, 4)})
    best = simplest([best_lag(trainer, family, lags) for family in families])
    return trainer.polished(simplest([best, best_lag(trainer, best.equation.signals, _LAGS[:-1])]))


def _networks(
    trainer: Trainer, rng: np.random.Generator, tick: Callable[[], object]
) -> list[Candidate]:
    sizes = [
        size
        for size in (*_SIZES, (1, 1))
        if trainer.fits(size[0], no_signals(trainer.record, size[1]), 1)
    ]
    sizes, spent, within = sizes[: len(_SIZES)], trainer.work, 1 + trainer.least_gain
    found: list[Candidate] = []
    for start in range(len(sizes) + _AGAIN * bool(sizes)):
        if start == len(sizes):
            leaders = sorted(found, key=lambda each: each.error)[:2]
            sizes = (
                sizes
                + [(each.equation.lag, each.equation.signals.samples) for each in leaders] * _AGAIN
            )
        if start >= 2 and trainer.work - spent > trainer.budget:
            break
        found.append(simplest(trainer.grown(*sizes[start], most_units(trainer), rng), within))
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
    linear = trainer.polished(best_lag(trainer, no_signals(trainer.record)))
    tick()
    named = None if linear.error <= EXACT else _named(trainer, schedules, linear.equation.lag)
    tick()
    others = [named] if named else []
    networks = (
        []
        if min(each.error for each in (linear, *others)) <= EXACT
        else _networks(trainer, rng, tick)
    )
    others += [simplest(networks, 1 + trainer.least_gain)] if networks else []
    others = [each for each in others if each.error < clear_gain(trainer) * linear.error]
    if not others:
        return Found(linear, linear, named, networks)
    least = min(each.error for each in others)
    return Found(
        next(each for each in others if each.error <= _AS_GOOD * least), linear, named, networks
    )
