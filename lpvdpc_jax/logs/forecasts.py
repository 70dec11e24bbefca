"""Prices and loads by the clock, from a table with a time in each row."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.logs.clock import time_columns
from lpvdpc_jax.logs.loading import Loaded, load
from lpvdpc_jax.logs.names import first_column, listing
from lpvdpc_jax.logs.reader import PathOrFrame, all_columns, naming
from lpvdpc_jax.logs.source import Options, Source

_SINCE_1970 = 1e9, 1e10  # Seconds, from 2001 to 2286.
_FORM = "such as 2027-03-28T14:00+02:00"


class Series(NamedTuple):
    """Times are seconds since 1970. The last row lasts as long as the one before it."""

    times: np.ndarray
    values: np.ndarray

    @property
    def end(self) -> float:
        return float(2 * self.times[-1] - self.times[-2])

    def held(self, times: np.ndarray) -> np.ndarray:
        """As a tariff has it: each value from its time until the next."""
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]


def price_names(inputs: Sequence[Sequence[str]]) -> list[list[str]]:
    """What each input's price may be called, from the names of that input."""
    return [[*(f"price{x}{name}" for name in names for x in " ._"), "price"] for names in inputs]


def _from_local(seconds: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """A time that the clock shows twice is the later one if the rows have passed the earlier."""
    found: list[float] = []
    for each in seconds.tolist():
        shown = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(seconds=each)
        first = shown.timestamp()
        found.append(shown.replace(fold=1).timestamp() if found and first <= found[-1] else first)
    return np.array(found)


def instants(table: Source, index: int, loaded: Loaded, zone: datetime.tzinfo | None) -> np.ndarray:
    """Of a time column. One without offsets is in `zone`, which by default is this computer's."""
    times, name = loaded.times[index], table.names[index]
    seconds = times.values + (times.epoch if times.stamped else 0.0)
    if not times.stamped and np.all(seconds > 1000 * _SINCE_1970[0]):
        seconds = seconds / 1000
    if np.isnan(times.values).any():
        row = loaded.places[np.isnan(times.values).argmax()]
        raise ValueError(f"The time is missing at {table.place} {row}. Give it.")
    if not np.all((_SINCE_1970[0] < seconds) & (seconds < _SINCE_1970[1])):
        raise ValueError(f"{name!r} does not say plainly which day it is. Write times {_FORM}.")
    if 0 < times.zoned < len(seconds):
        raise ValueError(f"Only some times have their offset from UTC. Write them all {_FORM}.")
    if times.stamped and not times.zoned and "utc" not in (name + table.units[index]).casefold():
        seconds = _from_local(seconds, zone)
    if len(back := np.flatnonzero(np.diff(seconds) <= 0)):
        place = f"{table.place} {loaded.places[back[0] + 1]}"
        raise ValueError(f"Its time does not go on at {place}. Write times in order, {_FORM}.")
    return seconds


def read_forecast(
    source: PathOrFrame, names: Mapping[str, Sequence[str]], zone: datetime.tzinfo | None
) -> dict[str, Series]:
    """Those signals that it has under any of their `names`. One may end before the others."""
    table = all_columns(source)
    with naming(source):
        if not (clocks := time_columns(table, [])[:1]):
            raise ValueError(f"It has no time column. Add one, with times {_FORM}.")
        columns = {key: first_column(table, own) for key, own in names.items()}
        if not (columns := {key: at for key, at in columns.items() if at is not None}):
            wanted = listing([own[-1] for own in names.values()])
            raise ValueError(f"It has none of {wanted}, only {listing(table.names)}. Name one so.")
        loaded = load(table, sorted(set(columns.values())), clocks, Options())
        times, found = instants(table, clocks[0], loaded, zone), {}
        for key, at in columns.items():
            rows = np.flatnonzero(np.isfinite(values := loaded.signals[at]))
            if len(rows) < 2:
                raise ValueError(f"It has under two values of {table.names[at]!r}. Give more.")
            if len(gaps := np.flatnonzero(np.diff(rows) > 1)):
                place = f"{table.place} {loaded.places[rows[gaps[0]] + 1]}"
                raise ValueError(f"{table.names[at]!r} is missing at {place}. Give it.")
            found[key] = Series(times[rows], values[rows])
        return found
