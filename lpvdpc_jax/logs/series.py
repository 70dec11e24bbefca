"""Signals that each have their own times, and the rows that they make together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.clock import seconds_per_unit
from lpvdpc_jax.logs.loading import Loaded, Times, load
from lpvdpc_jax.logs.names import listing
from lpvdpc_jax.logs.sampling import UnevenError, even_pace
from lpvdpc_jax.logs.source import Options, Source

# A tag that never repeats its value may be logged on change, and may skip this many samples.
_SKIPPED = 5
_RUN = 20  # Samples between two pauses of a logger. Shorter bursts are changes.


class Series(NamedTuple):
    """One signal. `clock` is the column that its times come from.

    A `held` one is known to keep each value until its next sample.
    """

    clock: int
    times: Times
    values: np.ndarray
    places: np.ndarray
    held: bool = False

    def take(self, rows: np.ndarray) -> "Series":
        times = self.times._replace(values=self.times.values[rows])
        return self._replace(times=times, values=self.values[rows], places=self.places[rows])


def load_series(source: Source, signals: Sequence[int], options: Options) -> dict[int, Series]:
    """Signals with the times that the format gives each of them."""
    series: dict[int, Series] = {}
    for first in signals:
        if first in series:
            continue
        group = [index for index in signals if source.same_length(first, index)]
        loaded = load(source, group, sorted({source.clocks[index] for index in group}), options)
        for index in group:
            clock = source.clocks[index]
            one = Series(clock, loaded.times[clock], loaded.signals[index], loaded.places)
            if source.padded:
                one = one.take(np.isfinite(one.times.values))
                steps, changes = (
                    np.diff(x, prepend=np.nan) for x in (one.times.values, one.values)
                )
                one = one.take((steps != 0) | (changes != 0))
            series[index] = one
    return series


def join(
    source: Source, series: dict[int, Series], outputs: Sequence[int], dt: float | None
) -> Loaded:
    """Rows at the times of the slowest output, or every `dt`, with each signal's latest value.

    Outputs set the pace because a held output is wrong, whereas a held input is what the plant
    got.
    """
    for index, one in series.items():
        if not np.isfinite(one.values + one.times.values).any():
            raise ValueError(f"{source.names[index]!r} holds no numbers. Choose another column.")
    lead = series[outputs[0]]
    times = {
        k: one.times.values + (one.times.origin - lead.times.origin) for k, one in series.items()
    }
    together = all(
        np.array_equal(each, times[outputs[0]], equal_nan=True) for each in times.values()
    )
    if together and not (lead.held or (source.on_change and dt and not _period(lead.times.values))):
        values = {index: one.values for index, one in series.items()}
        return Loaded(lead.places, values, {lead.clock: lead.times})

    scale = seconds_per_unit(source, lead.clock, lead.times)
    tracks = {}
    for index, one in series.items():
        own = scale if one.clock == lead.clock else seconds_per_unit(source, one.clock, one.times)
        tracks[index] = _Track(
            source.names[index], times[index] * (own / scale), one, source.on_change
        )
    for track in tracks.values():
        track.paused = track.pauses_with([each for each in tracks.values() if each is not track])
    grid, step, how = _grid(tracks, outputs, dt and dt / scale)
    picks = {index: track.at(grid, step) for index, track in tracks.items()}
    covered = np.flatnonzero(np.all([rows >= 0 for rows in picks.values()], axis=0))
    if len(covered) < 2:
        raise ValueError(
            f"{listing([track.name for track in tracks.values()])} do not overlap in time. "
            "Choose signals that were logged together."
        )
    shared = slice(covered[0], covered[-1] + 1)
    grid, values, held = grid[shared], {}, []
    for index, track in tracks.items():
        rows = picks[index] = picks[index][shared]
        values[index] = np.where(rows >= 0, track.values[rows], np.nan)
        age = (grid - track.times[rows])[rows >= 0].max()
        if age > 0.25 * step:
            held.append(f" {track.name!r} was held for up to {age * scale:.3g} s.")
        if unused := len(track.times) - len(np.unique(rows[rows >= 0])):
            held.append(
                f" {unused:,} of the {len(track.times):,} samples of {track.name!r} were left out."
            )
    if held:
        why = "were logged only when they changed" if lead.held else "have different times"
        source.notes.append(
            f"The signals {why}, and were read {how}, every {step * scale:.4g} s."
            + "".join(held)
            + " Give dt for another sampling time." * (dt is None)
        )
    places = tracks[outputs[0]].places[tracks[outputs[0]].latest(grid, step)]
    return Loaded(places, values, {lead.clock: lead.times._replace(values=grid)})


def _period(times: np.ndarray) -> float:
    """The sampling time, or 0 if there is none."""
    try:
        pace = even_pace(times, np.arange(len(times)), "row")
    except UnevenError:
        return 0.0
    return pace.step if pace.regular.sum() > max(1, 2 * pace.jumps.sum()) else 0.0


class _Track:
    """A signal in order of time, and how long each of its values stays good."""

    def __init__(self, name: str, times: np.ndarray, series: Series, on_change: bool) -> None:
        rows = np.flatnonzero(np.isfinite(times))
        steps, changes = np.diff(times[rows]), np.diff(series.values[rows])
        clashes = ((steps == 0) & (np.abs(changes) > 0)).sum()
        if (steps < 0).any() or clashes > max(3, len(steps) / 10):
            fault = "goes back in time" if (steps < 0).any() else "has several values at one time"
            raise ValueError(
                f"{name!r} {fault}, so it cannot be matched with the other signals. Save one run "
                "of each signal, with stamps that tell its samples apart."
            )
        rows = rows[np.r_[steps > 0, True]]
        self.name, self.times = name, times[rows]
        self.values, self.places = series.values[rows], series.places[rows]
        self.period = 0.0 if series.held else _period(self.times)
        self._sparse = on_change and not (np.diff(self.values) == 0).any()
        self.paused = False

    def pauses_with(self, others: Sequence["_Track"]) -> bool:
        """Whether its long gaps are the logger's: evenly sampled signals stop and go on with it."""
        steps = np.diff(self.times)
        gaps = np.flatnonzero(steps > (_SKIPPED + 1.5) * self.period)
        skips = (steps > 1.5 * self.period).sum() - len(gaps)
        if not (self.period and len(gaps)) or skips > max(3, len(steps) / 100):
            return False
        if np.median(np.diff(gaps, prepend=-1, append=len(steps))) < _RUN:
            return False
        ends = self.times[gaps] + steps[gaps] / 4, self.times[gaps + 1] - steps[gaps] / 4
        return any(
            0 < other.period < np.median(steps[gaps]) / 2
            and np.mean(np.equal(*np.searchsorted(other.times, ends))) > 0.5
            for other in others
        )

    def life(self, step: float) -> float:
        """How long after a sample the next may come, on a grid of this step."""
        if not self.period:
            return math.inf
        if not self._sparse:
            return 1.5 * self.period
        skips = (np.diff(self.times) > 1.5 * self.period).sum()
        held = not self.paused and (self.period > 1.5 * step or skips > 3)
        return math.inf if held else (_SKIPPED + 1.5) * self.period

    def latest(self, grid: np.ndarray, step: float) -> np.ndarray:
        """The last sample up to each time, however old, or -1."""
        # The tags of one scan are stamped one after the other.
        early = 0.25 * min(step, self.period) if self.period else 0.1 * step
        return np.searchsorted(self.times, grid + early, "right") - 1

    def at(self, grid: np.ndarray, step: float) -> np.ndarray:
        """The sample that is in force at each time, or -1."""
        rows, life = self.latest(grid, step), self.life(step)
        bridged = np.r_[np.diff(self.times) <= life, False][rows]
        fresh = grid - self.times[rows] < life - 0.75 * self.period
        return np.where(bridged | fresh, rows, -1)


def _grid(
    tracks: dict[int, _Track], outputs: Sequence[int], step: float | None
) -> tuple[np.ndarray, float, str]:
    """The times of the rows, their step, and words for the choice."""
    start = max(track.times[0] for track in tracks.values())
    end = max(track.times[-1] for track in tracks.values())
    if step:
        limits.check_size(int(8 * len(tracks) * (end - start) / step), "The record at this dt")
        return start + step * np.arange((end - start) / step + 1e-6), step, "at the given dt"
    chosen = [tracks[index] for index in outputs]
    paced = [(track.period, track) for track in chosen if track.period]
    paced = paced or [(scan, track) for track in chosen if (scan := _scan(track.times))]
    inputs = [(track.period, track) for track in tracks.values() if track.period]
    if not paced and not inputs:
        raise ValueError(
            f"None of {listing([track.name for track in tracks.values()])} is evenly sampled. "
            "Give dt, and each will be held from one change to the next."
        )
    step, base = (max if paced else min)(paced or inputs, key=lambda pair: pair[0])
    limits.check_size(int(8 * len(tracks) * (end - base.times[0]) / step), "The record")
    # Samples that were left out for repeating a value get their times back.
    last = base.times[-1] + step * math.floor((end - base.times[-1]) / step + 0.25)
    skips = (np.diff(base.times) > 1.5 * step).any() or base not in chosen
    known = np.r_[base.times, last] if skips and last > base.times[-1] else base.times
    gaps = np.diff(known)
    counts = np.where(gaps <= base.life(step), np.maximum(np.rint(gaps / step), 1), 1)
    numbers = np.r_[0, np.cumsum(counts)]
    grid = np.interp(np.arange(numbers[-1] + 1), numbers, known)
    return grid, step, f"at the pace of {base.name!r}"


def _scan(times: np.ndarray) -> float:
    """The period at which a tag that is logged on change was polled, or 0 if none shows."""
    steps = np.diff(times)
    if len(steps) < 5:
        return 0.0
    shortest = steps[steps < 1.25 * np.quantile(steps, 0.05, method="lower")]
    counts = np.rint(steps / shortest.mean())
    fitting = np.abs(steps / shortest.mean() - counts) < 0.15
    if len(shortest) < 0.1 * len(steps) or fitting.mean() < 0.9:
        return 0.0
    return float(steps[fitting].sum() / counts[fitting].sum())
