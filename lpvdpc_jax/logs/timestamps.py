"""Dates and times of day as seconds."""

import math
import re
from array import array
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from lpvdpc_jax.logs.cells import MISSING, clean, match_stamp, quote

DAY = 86400.0


class Stamps:
    """One column of timestamps, gathered block by block. Missing cells become NaN.

    The distinct dates are read last, and together, since one date such as 13/02/2024 settles
    the order of day and month for all.
    """

    def __init__(self, name: str, place: str, unit: str, dayfirst: bool | None) -> None:
        self._name, self._place, self._unit, self._dayfirst = name, place, unit, dayfirst
        self._seconds = array("d")
        self._date_of_row = array("i")
        self._dates: dict[str | None, int] = {}
        self._first_seen: list[str] = []
        self.doubt = ""  # Why the scale is not known, if it is not.
        self.zoned = 0  # Rows with an offset from UTC.
        self.epoch = math.nan  # Seconds from 1970 to the first day, once that is beyond doubt.

    def add(self, cells: Sequence[str], places: Sequence[int] | np.ndarray) -> None:
        for cell, place in zip(cells, places, strict=True):
            match = match_stamp(cell) or match_stamp(clean(cell))
            if match:
                if match["date"] not in self._dates:
                    self._dates[match["date"]] = len(self._dates)
                    self._first_seen.append(self._where(cell, place))
                self._seconds.append(self._time_of_day(match, place))
                self._date_of_row.append(self._dates[match["date"]])
            elif clean(cell).lower() in MISSING:
                self._seconds.append(math.nan)
                self._date_of_row.append(0)
            else:
                raise ValueError(
                    f"{self._where(cell, place)}, which is not a timestamp such as "
                    "2024-03-15 13:45:10.5. Correct it, or set time to None and give dt."
                )

    def _where(self, cell: str, place: int) -> str:
        return f"On {self._place} {place}, {self._name!r} is {quote(cell)}"

    def _time_of_day(self, match: re.Match[str], place: int) -> float:
        date, days, hours, minutes, seconds, fraction, half, east, east_minutes = match.groups()
        if hours is None:
            return int(days or 0) * DAY
        if seconds is None and not (date or half or self._unit.startswith("h")):
            if fraction or self._unit.startswith("m"):
                hours, minutes, seconds = 0, hours, minutes
            elif not self.doubt:
                where = self._where(match[0], place)
                self.doubt = f"{where}, which may be hours and minutes or minutes and seconds"
        hours = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
        whole = int(days or 0) * DAY + hours * 3600 + int(minutes) * 60 + int(seconds or 0)
        if east or match[0].casefold().endswith(("z", "utc", "gmt")):
            self.zoned += 1
        if east:
            whole -= int(east) * 3600 + int(east[0] + (east_minutes or "0")) * 60
        return whole + float("." + fraction) if fraction else whole

    def finish(self) -> np.ndarray:
        """Seconds from the start of the first day."""
        seconds = np.array(self._seconds)
        if None not in self._dates:
            return seconds + DAY * self._days()[self._date_of_row] if self._dates else seconds
        if len(self._dates) > 1:
            elapsed = np.array([_elapsed_days(date) for date in self._dates])
            if np.isfinite(elapsed).all():
                return seconds + DAY * elapsed[self._date_of_row]
            raise ValueError(
                f"{self._first_seen[self._dates[None]]}, without the date that other rows have. "
                "Add the date, or set time to None and give dt."
            )
        known = np.flatnonzero(np.isfinite(seconds))
        midnights = np.diff(seconds[known]) < -0.9 * DAY
        seconds[known[1:]] += DAY * np.cumsum(midnights)
        return seconds

    def _days(self) -> np.ndarray:
        """Days from the first date, which must not depend on an order that is left open."""
        dates = [date or "" for date in self._dates]
        readings, failed, firsts = [], 0, []
        for order in _orders(dates[0], self._dayfirst):
            days = [_ordinal(date, order) for date in dates]
            if all(days):
                readings.append(np.array(days) - days[0])
                firsts.append(days[0])
            else:
                failed = max(failed, days.index(0))
        if not readings:
            raise ValueError(
                f"{self._first_seen[failed]}, which is not a date with day and month in the "
                "expected order. Correct it, check dayfirst, or set time to None and give dt."
            )
        for other in readings[1:] if self._dayfirst is None else ():
            if (differing := np.flatnonzero(other != readings[0])).size:
                raise ValueError(
                    f"{self._first_seen[differing[0]]}, where the day or the month may come "
                    "first. Set dayfirst to True or False."
                )
        if len(set(firsts)) == 1:
            self.epoch = DAY * (firsts[0] - datetime(1970, 1, 1).toordinal())
        return readings[0]


def _elapsed_days(date: str | None) -> float:
    """Past 24 hours, a spreadsheet shows a time as a date just after its day 0. NaN for others."""
    if date is None:
        return 0.0
    for zero in (datetime(1899, 12, 31), datetime(1904, 1, 1)):
        for order in ("%d %m %y", "%m %d %y"):
            if 0 <= (days := _ordinal(date, order) - zero.toordinal()) < 32 + 28 * ("-" in date):
                return days
    return math.nan


def _orders(date: str, dayfirst: bool | None) -> list[str]:
    short_iso = ["%y %m %d"] if re.fullmatch(r"\d\d-\d\d-\d\d", date) else []
    if dayfirst is not None:
        return ["%d %m %y"] if dayfirst else ["%m %d %y", *short_iso]
    return ["%d %m %y"] if "." in date else ["%d %m %y", "%m %d %y", *short_iso]


def _ordinal(date: str, order: str) -> int:
    """The number of a day, or 0 if there is no such day."""
    words = " ".join(re.findall(r"\d+|(?<![a-z])[a-z]{3}", date.lower()))
    evident = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d")
    for form in (*evident, order.replace("y", "Y"), order):
        try:
            return datetime.strptime(words, form).toordinal()
        except ValueError:
            continue
    return 0
