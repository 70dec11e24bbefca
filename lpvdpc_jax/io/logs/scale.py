"""The unit of a time column, from its name or else from its numbers."""

import math

import numpy as np

from lpvdpc_jax.io.logs.loading import Times
from lpvdpc_jax.io.logs.source import Source
from lpvdpc_jax.io.logs.units import SECONDS, bare_unit, split_time_unit

NO_UNIT = "no unit"
# Long sampling times that people choose, in minutes. Others in seconds are likelier a counter's.
_MINUTES = (2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080)
_LEAST_ODD = 95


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
