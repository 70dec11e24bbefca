"""Tables with a row for each change, told from those that have lost rows or cells.

Both fall into many short pieces. But a value that was left out for staying the same goes on where
it left off, and it moves in steps that its sensor or a deadband keeps apart.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lpvdpc_jax.logs.loading import Loaded
from lpvdpc_jax.logs.sampling import UnevenError, coarse_pace, even_pace
from lpvdpc_jax.logs.series import Series
from lpvdpc_jax.logs.source import Source

_MANY = 20  # Breaks,
_SHORT = 100  # with fewer rows than this between them on average.
_REPEATS = 0.1
_SMALL = 0.1  # Of its span: the change across a gap, for which holding can answer.
_GROWTH = 1.3  # Of the change across a gap, over that across the shortest steps.


def as_changes(
    source: Source, loaded: Loaded, clock: int, outputs: Sequence[int]
) -> dict[int, Series] | None:
    """Each signal as one that is held until its next sample, if the table is of this kind."""
    times = loaded.times[clock]
    steps = np.diff(times.values)
    if not ((steps >= 0).all() and steps.any()):
        return None
    try:
        jumps = even_pace(times.values, loaded.places, source.place).jumps
    except UnevenError:
        jumps = np.ones(len(steps), bool)
    blank = ~np.isfinite(sum(loaded.signals.values(), np.zeros(len(loaded.places))))
    breaks = (jumps | (blank[1:] & ~blank[:-1])).sum()
    if breaks < max(_MANY, len(steps) / _SHORT) or coarse_pace(times.values, False):
        return None
    series = {}
    for index, values in loaded.signals.items():
        rows = np.flatnonzero(np.isfinite(values))
        if not rows.size:
            return None
        rows = rows[np.r_[np.diff(times.values[rows]) > 0, True]]  # The last word on each instant.
        one = Series(clock, times, values, loaded.places, held=True).take(rows)
        # Many blanks stand for "as before", and are never followed by that value. A few are losses.
        blanks = times.values[~np.isfinite(values)]
        if len(blanks) > _MANY and (np.diff(one.values) == 0).sum() > _REPEATS * len(rows):
            return None
        if index in outputs and not _goes_on(one):
            return None
        lost = blanks if blank.sum() <= _MANY else []
        series[index] = _missing_from(
            one, np.append(lost, _outages(one) if index in outputs else [])
        )
    return None if _repeats(source, loaded) else series


def _repeats(source: Source, loaded: Loaded) -> bool:
    """Whether more rows say nothing new, in any column, than a sign of life would explain."""
    same = np.all([np.diff(values) == 0 for values in loaded.signals.values()], axis=0)
    others = {k for k in range(len(source.names)) if source.same_length(k, min(loaded.signals))}
    others = sorted(others - {*loaded.signals, *loaded.times, *source.unreadable})
    if same.mean() > _REPEATS and others:
        rows = [row for block in source.blocks(others) for row in zip(*block.columns, strict=True)]
        same &= [before == after for before, after in pairwise(rows)]
    return bool(same.mean() > _REPEATS)


def _goes_on(output: Series) -> bool:
    steps, moves = np.diff(output.times.values), np.abs(np.diff(output.values))
    if len(np.unique(np.diff(output.values))) < 2:  # A constant or a count of rows shows nothing.
        return False
    gaps = steps > 1.5 * np.quantile(steps, 0.25, method="lower")
    if gaps.sum() < _MANY / 2:  # It is another signal that leaves the blanks.
        return bool(gaps.sum() <= len(steps) / _SHORT)
    # Outages are among the gaps, so the largest moves say nothing.
    moves = np.minimum(moves, np.quantile(moves[moves > 0], 0.95))
    growth = moves[gaps].mean() / (moves[~gaps].mean() + 1e-300)
    coarse = np.mean(moves[gaps] < 1.5 * moves[moves > 0].min()) > 0.1
    small = moves[gaps].mean() < _SMALL * np.ptp(output.values)
    return bool(small and growth < (_GROWTH if coarse else 1 / _GROWTH))


def _outages(output: Series) -> np.ndarray:
    """The start of each gap that the output did not wait out."""
    times, moves = output.times.values, np.abs(np.diff(output.values))
    steps = np.diff(times)
    usual = np.quantile(steps, 0.25, method="lower")
    leaps = (steps > 2.5 * usual) & (moves > 2 * np.quantile(moves[moves > 0], 0.99))
    return times[:-1][leaps | (steps > np.ptp(times) / 4)] + usual


def _missing_from(signal: Series, starts: np.ndarray) -> Series:
    """With no value from each of these times until its next sample."""
    times = signal.times.values
    at = np.searchsorted(times, starts := np.setdiff1d(starts, times))
    return signal._replace(
        times=signal.times._replace(values=np.insert(times, at, starts)),
        values=np.insert(signal.values, at, np.nan),
        places=np.insert(signal.places, at, signal.places[np.minimum(at, len(times) - 1)]),
    )
