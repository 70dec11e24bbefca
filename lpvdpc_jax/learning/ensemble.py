"""Several equations for one record, each from its own start and without one fifth of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.learning.equation import Equation
from lpvdpc_jax.learning.exploration import Exploration
from lpvdpc_jax.learning.search import EXACT, most_units
from lpvdpc_jax.learning.steady_state import chatters
from lpvdpc_jax.learning.training import Candidate, Trainer, no_signals

MEMBERS = 5
_STARTS = 3
_AS_GOOD = 1.2  # A fresh start may be this much worse than the chosen kind of equation.
_BUDGET = 4.0  # Of `Trainer.work` for each member.


class Ensemble(NamedTuple):
    """All in scaled signals, with a value for each output."""

    members: list[Equation]
    error: np.ndarray  # RMS, in long runs of each member over the samples that it has not seen.
    spread: np.ndarray  # RMS, of the members about their mean in those runs.
    noise: np.ndarray  # The sensor's standard deviation.
    drift: np.ndarray  # That of the slow part of what no member explains,
    pole: np.ndarray  # and how much of it stays from one sample to the next.


def _member(explored: Exploration, trainer: Trainer, rng: np.random.Generator) -> Equation:
    """A fresh network, unless none comes near an equation of the kind that the search chose."""
    found, chosen = explored.found, explored.found.chosen.equation
    # The chosen network has seen this member's held-out part, so it only sets the standard.
    standard = trainer.judge(explored.equation).error
    tried: list[Candidate] = []
    shakes = chatters(explored.equation, trainer.record)

    def sound(candidate: Candidate) -> bool:
        return shakes or not chatters(candidate.equation, trainer.record)

    sizes = [(each.equation.lag, each.equation.signals.samples) for each in found.networks[:2]]
    for size in (sizes * _STARTS)[:_STARTS] if found.chosen.error > EXACT else ():
        tried += filter(sound, trainer.grown(*size, most_units(trainer), rng))
        if any(each.error < _AS_GOOD * standard for each in tried) or trainer.work > _BUDGET:
            break
    fresh = min(tried, key=lambda each: each.error, default=None)
    fresh = fresh and next(filter(sound, [trainer.polished(fresh)]), fresh)
    if fresh is not None and fresh.error < _AS_GOOD * standard:
        return fresh.equation
    signals = chosen.signals if chosen.signals.count else no_signals(trainer.record)
    again = trainer.polished(trainer.fitted(chosen.lag, signals, 25))
    if fresh is None or (_AS_GOOD * again.error < fresh.error and sound(again)):
        return again.equation
    return fresh.equation


def _robust_std(values: np.ndarray) -> np.ndarray:
    """Of all but the last axis. It ignores the few large errors in transients."""
    return 1.4826 * np.median(np.abs(values.reshape(-1, values.shape[-1])), axis=0)


@one_blas_thread()
def ensemble_of(
    explored: Exploration, rng: np.random.Generator, tick: Callable[[], object]
) -> Ensemble:
    first, members, runs, held_out = explored.trainer, [], [], []
    for fold in range(MEMBERS):
        trainer = first.on(first.record.holding_out(fold))
        members.append(_member(explored, trainer, rng))
        pieces = trainer.pieces(members[-1], trainer.long, min(4 * len(first.record), 40_000))
        runs.append(members[-1].simulate(pieces).errors)
        held_out.append(runs[-1][pieces.held_out])
        tick()
    counted = pieces.fitted | pieces.held_out  # pyright: ignore[reportPossiblyUnboundVariable]
    residual, error = np.median(runs, axis=0), np.sqrt((np.vstack(held_out) ** 2).mean(0))
    spread = np.sqrt(np.var(runs, axis=0, ddof=1)[counted].mean(0))

    def change(apart: int) -> np.ndarray:
        """Half the variance of the residual's change over this many samples."""
        changes = (residual[:, apart:] - residual[:, :-apart])[counted[:, apart:]]
        return _robust_std(changes) ** 2 / 2

    white, apart = change(1), max(1, min(8, residual.shape[1] // 2))
    slow = np.maximum(_robust_std(residual[counted]) ** 2 - white, 0)
    kept = 1 - (change(apart) - white) / np.maximum(slow, 1e-300)
    pole = np.clip(kept, 0.1, 0.96) ** (1 / apart)
    return Ensemble(members, error, spread, np.sqrt(white), np.sqrt(slow), pole)
