"""One pass over a source, which turns the chosen columns into arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.logs.cells import NUMBER, clean, kind, match_stamp
from lpvdpc_jax.logs.numeric import Numbers, marks_in
from lpvdpc_jax.logs.source import Cells, Options, Source
from lpvdpc_jax.logs.timestamps import Stamps
from lpvdpc_jax.logs.units import bare_unit, fold, split_time_unit


class Times(NamedTuple):
    """A time column, in seconds from `origin` if `stamped`. `doubt` says why its scale is open."""

    values: np.ndarray
    stamped: bool
    doubt: str = ""
    origin: float = 0.0
    epoch: float = np.nan  # As `Stamps` has these two.
    zoned: int = 0


class Loaded(NamedTuple):
    places: np.ndarray
    signals: dict[int, np.ndarray]
    times: dict[int, Times]


def date_column(source: Source, time: int) -> int | None:
    """The column of dates that belongs to a column with only the time of day."""
    clock = match_stamp(source.examples[time])
    if clock and not clock["date"]:
        for index, example in enumerate(source.examples):
            date = match_stamp(example)
            named = fold(source.names[index]).startswith("dat")
            if date and date["date"] and not date["hours"] and (named or index == time - 1):
                return index
    return None


def load(source: Source, signals: Sequence[int], times: Sequence[int], options: Options) -> Loaded:
    for index in [*signals, *times]:
        if index in source.unreadable:
            raise ValueError(source.unreadable[index])
    if source.arrival in signals:
        raise ValueError(f"Column {source.arrival} holds the terminal's stamps.{source.advice}")
    stamps = {
        index: Stamps(source.names[index], source.place, _unit(source, index), options.dayfirst)
        for index in times
        if source.examples[index] and not NUMBER.fullmatch(source.examples[index])
    }
    dates = {index: date for index in stamps if (date := date_column(source, index)) is not None}
    numbers = {
        index: Numbers(source.names[index], source.place, options.decimal)
        for index in [*signals, *(index for index in times if index not in stamps)]
    }
    needed = sorted({*numbers, *stamps, *dates.values()})
    places, found = [], {}
    for block in source.blocks(needed):
        cells = dict(zip(needed, block.columns, strict=True))
        places.append(np.asarray(block.places))
        for index, column in numbers.items():
            column.add(cells[index], block.places)
        for index, stamp in stamps.items():
            own = cells[index]
            if isinstance(own, np.ndarray) and own.dtype.kind in "Mm":
                # Such a column comes in one block.
                found[index] = _as_times(own)
            else:
                date_cells = cells[dates[index]] if index in dates else None
                stamp.add(_with_dates(own, date_cells), block.places)
    if not sum(map(len, places)):
        raise ValueError("There are no rows of data. Give a record with at least two samples.")

    marks = set().union(*(column.marks for column in numbers.values()))
    marks = marks or marks_in(source.sample)
    values = {
        index: column.finish(marks, source.point_is_usual, source.notes)
        for index, column in numbers.items()
    }
    for index in times:
        if index not in stamps:
            found[index] = Times(values[index], stamped=False)
        elif index not in found:
            stamp = stamps[index]
            found[index] = Times(stamp.finish(), True, stamp.doubt, 0.0, stamp.epoch, stamp.zoned)
    return Loaded(np.concatenate(places), {index: values[index] for index in signals}, found)


def _unit(source: Source, index: int) -> str:
    return split_time_unit(source.names[index])[1] or bare_unit(source.units[index])


def _as_times(stamps: np.ndarray) -> Times:
    first, second = stamps[np.argmin(np.isnat(stamps))], np.timedelta64(1, "s")
    origin = (first - np.zeros((), stamps.dtype)) / second
    return Times((stamps - first) / second, stamped=True, origin=float(origin), epoch=float(origin))


def _with_dates(clocks: Cells, dates: Cells | None) -> list[str]:
    if dates is None:
        return list(map(str, clocks))
    if isinstance(dates, np.ndarray):
        dates = dates.astype("datetime64[D]")
    return [
        "" if kind(date) == "-" or kind(clock) == "-" else f"{clean(date)} {clean(clock)}"
        for date, clock in zip(map(str, dates), map(str, clocks), strict=True)
    ]
