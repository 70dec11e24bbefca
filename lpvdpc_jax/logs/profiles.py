"""A profile for set points or typical prices, from a table of samples or of corners."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.logs.clock import time_columns, time_scale
from lpvdpc_jax.logs.loading import Loaded, load
from lpvdpc_jax.logs.names import first_column, listing
from lpvdpc_jax.logs.reader import PathOrFrame, all_columns, naming
from lpvdpc_jax.logs.source import Options, Source

_MOST_SAMPLES = 10**7


def _columns(table: Source, names: Sequence[Sequence[str]], free: list[int]) -> list[int]:
    """Each output's, under any of its names. With one of each, the name does not matter."""
    if len(names) == 1 == len(free):
        return free

    def column(own: Sequence[str]) -> int:
        if (found := first_column(table, own)) is not None:
            return found
        raise ValueError(
            f"It has no column for {own[0]!r}, only {listing(table.names)}. Name one so."
        )

    return list(map(column, names))


def _seconds(table: Source, index: int, loaded: Loaded, held: bool) -> np.ndarray:
    times = loaded.times[index]
    # The long steps between corners say nothing of the unit, so without one they are seconds.
    scale, unit = time_scale(table, index, times, 1.0, [])
    if times.doubt or not scale:
        raise ValueError(f"{times.doubt or f'Its time is in {unit}'}. Give it in seconds.")
    seconds = (times.values - times.values[0]) * scale
    if held and times.stamped and not times.zoned:
        # Cheap hours go by the clock on the wall, so the hour that it shows twice counts once.
        seconds = np.where(
            np.maximum.accumulate(seconds) - seconds < 3600, np.maximum.accumulate(seconds), seconds
        )
    if len(back := np.flatnonzero(~(np.diff(seconds) >= 0))):
        place = f"{table.place} {loaded.places[back[0] + 1]}"
        raise ValueError(f"Its time is missing or goes back at {place}. Put the rows in order.")
    return seconds


def read_profile(
    source: PathOrFrame, names: Sequence[Sequence[str]], dt: float | None, held: bool = False
) -> np.ndarray:
    """As (sample, output). Straight lines join rows that have times, and else each is a sample.

    If they are `held`, as prices are, each lasts until the next, and the last as long as that.
    """
    table = all_columns(source)
    with naming(source):
        clocks = time_columns(table, [])[:1] if len(table.names) > 1 else []
        columns = _columns(table, names, [k for k in range(len(table.names)) if k not in clocks])
        loaded = load(table, columns, clocks, Options())
        values = np.column_stack([loaded.signals[k] for k in columns])
        if len(lost := np.flatnonzero(~np.isfinite(values).all(1))):
            raise ValueError(
                f"A value is missing at {table.place} {loaded.places[lost[0]]}. Give it."
            )
        if not clocks:
            return values
        if not dt:
            raise ValueError("It has times, and the record has no dt. Give --dt.")
        samples = _seconds(table, clocks[0], loaded, held) / dt
        if samples[-1] > _MOST_SAMPLES:
            raise ValueError(f"It lasts {samples[-1]:.3g} samples. Check the unit of its time.")
        if held and len(samples) > 1:
            middles = np.arange(max(1, round(2 * samples[-1] - samples[-2]))) + 0.5
            return values[np.searchsorted(samples, middles, "right") - 1]
        # Two rows with one time are a step, which a sample at that time must see as made.
        at = np.arange(int(np.ceil(samples[-1] - 1e-6)) + 1) + 1e-9
        return np.column_stack([np.interp(at, samples, column) for column in values.T])
