"""Choosing the time column, and the sampling time and the gaps that it shows."""

import math
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.io.logs.cells import match_stamp
from lpvdpc_jax.io.logs.loading import Loaded, Times, date_column
from lpvdpc_jax.io.logs.names import listing
from lpvdpc_jax.io.logs.sampling import UnevenError, regular_steps, sampling_step, step_range
from lpvdpc_jax.io.logs.source import Source
from lpvdpc_jax.io.logs.units import SECONDS, bare_unit, is_time_name, split_unit


class Clock(NamedTuple):
    """A time column in seconds. `jumps[k]` says that row k + 1 does not follow row k."""

    column: int
    seconds: np.ndarray
    dt: float
    jumps: np.ndarray
    description: str
    notes: list[str]


def time_columns(source: Source, signals: list[int]) -> list[int]:
    """The columns that evidently hold time: by their names, or else by their timestamps."""
    free = [
        index
        for index in range(len(source.names))
        if source.same_length(index, signals[0]) and source.examples[index] != ""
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
    dates = {date_column(source, index) for index in found}
    return [index for index in found if index not in dates]


def choose_clock(source: Source, loaded: Loaded, dt: float | None, asked: bool) -> Clock | None:
    """The first time column that ticks evenly, provided that the others agree with it."""
    clocks, failures = [], []
    for index in sorted(loaded.times):
        try:
            clocks.append(_clock(source, index, loaded.times[index], loaded.places, dt))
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


def _clock(source: Source, index: int, times: Times, places: np.ndarray, dt: float | None) -> Clock:
    name, notes = source.names[index], []
    regular, jumps = regular_steps(times.values, places, source.place)
    step, slack = sampling_step(times.values, regular)
    scale, unit = (
        (1.0, "timestamps") if times.stamped else _scale(source, index, times, step, notes)
    )
    doubt = times.doubt or ("" if scale else f"The time column {name!r} is in {unit}")
    if doubt and dt is None:
        raise ValueError(f"{doubt}. Give dt in seconds.")
    if dt is not None and (doubt or unit == "no unit" or notes):
        scale, unit, notes = dt / step, "scaled to dt", []
    found = _shortest(step * scale, slack * scale)
    if dt is not None and not math.isclose(dt, found, rel_tol=0.05):
        notes.append(f"dt is {dt:g} s as given, although {name!r} advances by {found:g} s a row.")
    low, high = step_range(times.values, regular)
    if high > 1.15 * low:
        notes.append(
            f"The sampling time in {name!r} drifts between {low * scale:.3g} s and "
            f"{high * scale:.3g} s. Resample the record if that is more than jitter."
        )
    description = f"time from {name!r} ({unit.replace('no unit', 'no unit, taken as s')})"
    return Clock(index, times.values * scale, found, jumps, description, notes)


def _scale(
    source: Source, index: int, times: Times, step: float, notes: list[str]
) -> tuple[float, str]:
    """Seconds in one unit of a column of numbers, or 0 if that is not known, and the unit."""
    name, in_name = split_unit(source.names[index])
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
        if name.startswith("dat"):
            return SECONDS["days"], "days"
        if step < 1e-3:
            return assume("days", "a date in days")
        return assume("s", "seconds, although it may be a date in days")
    for unit in ("ms", "us", "ns"):
        if 9e8 < start * SECONDS[unit] < 5e9:
            return assume(unit, f"{unit} since 1970")
    if name in ("date", "datum") and not 9e8 < start < 5e9:
        return 0.0, f"numbers such as {start:.0f}, which are not known as dates"
    return 1.0, "no unit"


def _shortest(value: float, slack: float) -> float:
    """The shortest decimal within `slack`, so that a clock's rounding does not show in dt."""
    rounded = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(short for short in rounded if abs(short - value) <= slack)
