"""Choosing the time column, and finding its unit, its sampling time and its gaps."""

import math
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.logs.cells import match_stamp
from lpvdpc_jax.logs.loading import Loaded, Times, date_column
from lpvdpc_jax.logs.names import listing
from lpvdpc_jax.logs.sampling import Pace, UnevenError, coarse_pace, even_pace, step_range
from lpvdpc_jax.logs.source import Source
from lpvdpc_jax.logs.units import SECONDS, bare_unit, is_time_name, split_time_unit, split_unit

NO_UNIT = "no unit"
# Long sampling times that people choose, in minutes. Others in seconds are likelier a counter's.
_MINUTES = (2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080)
_LEAST_ODD = 95


class Clock(NamedTuple):
    """A time column in seconds. `jumps[k]` says that row k + 1 does not follow row k."""

    column: int
    seconds: np.ndarray
    dt: float
    jumps: np.ndarray
    coarse: bool
    description: str
    notes: list[str]


def time_columns(source: Source, signals: list[int]) -> list[int]:
    """The columns that evidently hold time: by their names, or else by their timestamps."""
    free = [
        index
        for index in range(len(source.names))
        if source.same_length(index, [*signals, 0][0]) and source.examples[index] != ""
    ]
    found = [index for index in free if is_time_name(source.names[index])]
    free = [index for index in free if index not in signals]
    if all(split_unit(source.names[index])[0] in ("date", "datum") for index in found):
        # A 'T' is as often a temperature, so the letter needs its unit or its place.
        for index in free:
            name, unit = split_unit(source.names[index])
            unit = unit or bare_unit(source.units[index])
            placed = index == 0 or source.names[index] == "t"
            if name == "t" and (unit in SECONDS or (placed and not unit)):
                found.append(index)
    found = found or [index for index in free if match_stamp(source.examples[index])]
    if source.arrival is not None and source.arrival not in found:
        found.append(source.arrival)
    dates = {date_column(source, index) for index in found}
    return [index for index in found if index not in dates]


def choose_clock(source: Source, loaded: Loaded, dt: float | None, asked: bool) -> Clock | None:
    """The first time column that ticks evenly, provided that the others agree with it."""
    clocks, failures = [], []
    for index in sorted(loaded.times, key=lambda index: (index == source.arrival, index)):
        # A terminal's stamps are late, so a board's own clock is the better one.
        if index == source.arrival and clocks:
            break
        try:
            clocks.append(_clock(source, index, loaded, dt))
        except UnevenError as error:
            failures.append((index, f"{source.names[index]!r} {error}"))
    if not clocks and failures:
        index, reason = failures[0]
        name = source.names[index]
        if asked or is_time_name(name) or name == "t":
            raise ValueError(
                f"The time column {reason}. Resample the record, or, if its rows are evenly "
                "spaced and in order, set time to None and give dt."
            )
        source.notes.append(f"No time column was used: {reason}. Set time to None to confirm it.")
    if any(not math.isclose(clock.dt, clocks[0].dt, rel_tol=0.01) for clock in clocks):
        raise ValueError(
            f"The time columns {listing([source.names[clock.column] for clock in clocks])} give "
            f"the sampling times {', '.join(f'{clock.dt:g} s' for clock in clocks)}. "
            "Set time to the one you mean."
        )
    return clocks[0] if clocks else None


def _clock(source: Source, index: int, loaded: Loaded, dt: float | None) -> Clock:
    name, times, notes = source.names[index], loaded.times[index], []
    pace = _pace(source, index, loaded)
    step, slack = pace.step, pace.slack
    scale, unit = time_scale(source, index, times, step, notes)
    if (unit == NO_UNIT or notes) and (shown := _unit_by_arrival(source, loaded, times)):
        scale, unit, notes = SECONDS[shown], shown, []
    doubt = times.doubt or ("" if scale else f"The time column {name!r} is in {unit}")
    if doubt and dt is None:
        raise ValueError(f"{doubt}. Give dt in seconds.")
    if dt is not None and (doubt or unit == NO_UNIT or notes):
        scale, unit, notes = dt / step, "scaled to dt", []
    found = _shortest(step * scale, slack * scale)
    if dt is not None and not math.isclose(dt, found, rel_tol=0.05):
        notes.append(f"dt is {dt:g} s as given, although {name!r} advances by {found:g} s a row.")
    # A dt of one tick says that the long steps are losses, so it confirms nothing.
    if pace.tick and (dt is None or abs(dt - pace.tick * scale) < abs(dt - found)):
        notes.append(
            f"The stamps in {name!r} are too coarse to show each step, and the rows were read as "
            f"evenly spaced, {found:g} s apart. A single lost sample may go unseen, and so may "
            "rows of several devices. Give that dt to confirm it."
        )
    low, high = step_range(times.values, pace)
    if high > 1.15 * low:
        notes.append(
            f"The sampling time in {name!r} drifts between {low * scale:.3g} s and "
            f"{high * scale:.3g} s. Resample the record if that is more than jitter."
        )
    description = f"time from {name!r} ({unit.replace(NO_UNIT, 'no unit, taken as s')})"
    return Clock(
        index, times.values * scale, found, pace.jumps, bool(pace.tick), description, notes
    )


def _pace(source: Source, index: int, loaded: Loaded) -> Pace:
    """The stamps as they are, unless a coarse clock explains more of them."""
    times, late = loaded.times[index].values, index == source.arrival
    try:
        pace = even_pace(times, loaded.places, source.place)
    except UnevenError:
        if coarse := coarse_pace(times, late):
            return coarse
        raise
    coarse = coarse_pace(times, late) if pace.jumps.any() else None
    return coarse if coarse and coarse.jumps.sum() < pace.jumps.sum() else pace


def _unit_by_arrival(source: Source, loaded: Loaded, times: Times) -> str:
    """The unit in which a board's counter keeps up with the terminal's stamps, if there is one."""
    if source.arrival not in loaded.times:
        return ""
    counted, arrived = np.diff(times.values), np.diff(loaded.times[source.arrival or 0].values)
    rows = (counted > 0) & (arrived >= 0)
    ratio = arrived[rows].sum() / counted[rows].sum() if rows.any() else 0.0
    return next((unit for unit in ("s", "ms", "us", "ns") if 0.5 < ratio / SECONDS[unit] < 2), "")


def _shortest(value: float, slack: float) -> float:
    """The shortest decimal within `slack`, so that a clock's rounding does not show in dt."""
    rounded = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(short for short in rounded if abs(short - value) <= slack)


def seconds_per_unit(source: Source, index: int, times: Times) -> float:
    """The scale of a time column that must be known, with a note if it is assumed."""
    steps = np.diff(times.values)
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    scale, unit = time_scale(source, index, times, step, source.notes)
    if times.doubt or not scale:
        doubt = times.doubt or f"The time column {source.names[index]!r} is in {unit}"
        raise ValueError(f"{doubt}. Save the log with times in seconds, or with full timestamps.")
    return scale


def time_scale(
    source: Source, index: int, times: Times, step: float, notes: list[str]
) -> tuple[float, str]:
    """Seconds in one unit of a time column, or 0 if that is not known, and the unit."""
    if times.stamped:
        return 1.0, "timestamps"
    name, in_name = split_time_unit(source.names[index])
    units = {in_name or (name if name in SECONDS else ""), bare_unit(source.units[index])}
    units = sorted(units - {"", "utc", "unix", "epoch"})
    if units:
        scales = {SECONDS.get(unit, 0.0) for unit in units}
        if len(scales) > 1:
            return 0.0, f"{units[0]!r} by one account and {units[1]!r} by another"
        scale = scales.pop()
        return scale, units[0] if scale else f"{units[0]!r}, which is not a known unit of time"
    start = times.values[np.isfinite(times.values)][0]

    def assume(unit: str, reading: str) -> tuple[float, str]:
        notes.append(
            f"{source.names[index]!r} has no unit and starts at {start:.0f}, and was read as "
            f"{reading}. Give dt to confirm or correct it."
        )
        return SECONDS[unit], unit

    # The day numbers of spreadsheets and of MATLAB, from about 1980 to 2060.
    if 29_000 < start < 59_000 or 723_000 < start < 753_000:
        if name.startswith(("date", "datum")):
            return SECONDS["days"], "days"
        if step < 1e-3:
            return assume("days", "a date in days")
        if step < _LEAST_ODD:
            return assume("s", "seconds, although it may be a date in days")
    for unit in ("ms", "us", "ns"):
        # A counter of ns since the start passes through the same numbers as ms since 1970.
        if 9e8 < start * SECONDS[unit] < 5e9 and (unit != "ms" or _is_period(step * SECONDS[unit])):
            return assume(unit, f"{unit} since 1970")
    if name in ("date", "datum") and not 9e8 < start < 5e9:
        return 0.0, f"numbers such as {start:.0f}, which are not known as dates"
    # Counters run from a board's start. Without that sign, the numbers may well be seconds.
    running = start >= 10 * step
    counter = running and step >= 5 and start % 1 == 0 < start % step and not 9e8 < start < 5e9
    if _is_period(step) and not counter:
        return 1.0, NO_UNIT
    unit = "s" if _is_period(step) or step < 1500 or not running else "us" if step < 1e6 else "ns"
    others = (
        f"{step * SECONDS[other]:g} s in {other}" for other in ("ms", "us", "ns") if other != unit
    )
    notes.append(
        f"{source.names[index]!r} has no unit and advances by {step:g} a row. It was read in "
        f"{unit}, which makes dt {step * SECONDS[unit]:g} s, but dt would be {', '.join(others)}. "
        "Give dt to confirm or correct it."
    )
    return SECONDS[unit], unit


def _is_period(seconds: float) -> bool:
    """Whether a log is likely to have been sampled at this interval."""
    return seconds < _LEAST_ODD or any(
        math.isclose(seconds, 60 * m, rel_tol=0.01) for m in _MINUTES
    )
