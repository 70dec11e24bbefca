"""The forecasts of `lpvdpc run`, from a file that another program keeps up to date."""

import datetime
import math
import os
import threading
import zoneinfo
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lpvdpc_jax.base.tables import rounded
from lpvdpc_jax.control.evidence import SPANS
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.logs.forecasts import Series, price_names, read_forecast
from lpvdpc_jax.running.controller import Controller

_WAIT = 0.2, 2.0  # For the file: at most this share of a sample, and so many seconds.
_FADES = 0.25  # Of the horizon, in which a load goes from its reading over to its forecast.


def zone_named(name: str | None) -> datetime.tzinfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"No time zone is called {name!r}. Give one as Europe/Berlin.") from None


def _clock(seconds: float) -> str:
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S} UTC"


class Forecast:
    """Keeps the last good one of each price, measured input and external p.

    Args:
        path: The file.
        controller: Whose horizon, own price and recorded ranges count.
        inputs: The link file's names for its inputs,
        external: and for its external signals.
        zone: Of times without an offset. By default, this computer's.
    """

    def __init__(
        self,
        path: str,
        controller: Controller,
        inputs: Sequence[str],
        external: Sequence[str],
        zone: str | None,
    ) -> None:
        if not Path(path).parent.is_dir() or Path(path).is_dir():
            raise ValueError(f"{path} cannot be the forecast's file. Check its path.")
        shape, coverage = controller.predictor._shape, controller.predictor._coverage
        self._path, self._zone, self._dt = path, zone_named(zone), shape.dt or 1.0
        self._ahead, own = self._dt * np.arange(shape.calls), controller._own_price()
        self._flat = None if own is None else np.asarray(own)
        spelt = [[a, b] for a, b in zip(shape.names.u, inputs, strict=True)]
        moved = [k for k in range(shape.nu) if k not in controller.measured and own is not None]
        self._prices = [f"the price of {inputs[k]}" for k in moved]
        self._names = dict(zip(self._prices, price_names([spelt[k] for k in moved]), strict=True))
        self._names |= {inputs[k]: spelt[k] for k in controller.measured}
        first = shape.np - len(external)
        self._names |= {x: [shape.names.p[first + k], x] for k, x in enumerate(external)}
        if not self._names:
            raise ValueError("This controller has no price, load or p to forecast. Give no file.")
        self._ranges = {}
        if coverage is not None:
            ends = np.hstack(
                [coverage.u_range, np.array([coverage.p_lower, coverage.p_upper])[:, first:]]
            )
            self._ranges = dict(zip([*inputs, *external], ends.T.tolist(), strict=True))
        self._good: dict[str, Series] = {}
        self._seen: object = None
        self._read: dict[str, Series] | str = "It has not been read yet."
        self._reader: threading.Thread | None = None
        self._look()

    def _look(self) -> None:
        try:
            about = os.stat(self._path)
            if (seen := (about.st_ino, about.st_mtime_ns, about.st_size)) != self._seen:
                self._seen = seen
                self._read = self._checked(read_forecast(self._path, self._names, self._zone))
        except Exception as error:  # No file may stop the plant's controller.
            self._seen, self._read = None, str(error).rstrip(".") + "."

    def _checked(self, found: dict[str, Series]) -> dict[str, Series]:
        for name in found.keys() & self._ranges.keys():
            (low, high), values = self._ranges[name], found[name].values
            if max(low - values.min(), values.max() - high) > SPANS * (high - low):
                raise ValueError(
                    f"{self._path} has {name} from {values.min():g} to {values.max():g}, far "
                    f"outside the record's {rounded(low)} to {rounded(high)}. Check its units."
                )
        return found

    def update(self, now: float, messages: Messages) -> None:
        """A file that is slow to come, as from a lost network drive, is taken at a later sample."""
        if self._reader is None or not self._reader.is_alive():
            self._reader = threading.Thread(target=self._look, daemon=True)
            self._reader.start()
            self._reader.join(min(_WAIT[0] * self._dt, _WAIT[1]))
        flaw, found = (read, {}) if isinstance(read := self._read, str) else ("", read)
        for name in self._names:
            new, old = found.get(name), self._good.get(name)
            if new is None:
                flaw = flaw or f"{self._path} lacks {name}." * (bool(old) or name in self._prices)
            elif old is not None and max(now, new.end) < old.end:
                flaw = (
                    f"{self._path} is short: {name} ends at {_clock(new.end)}, sooner than before."
                )
            elif old is None or new.times[0] <= now or old.end <= now:
                self._good[name] = new
            elif not np.array_equal(old.times[-len(new.times) :], new.times):  # Tomorrow's.
                kept = old.times < new.times[0]
                self._good[name] = Series(
                    *(np.append(a[kept], b) for a, b in zip(old, new, strict=True))
                )
        then = "a flat price" if self._prices else "the readings"
        words = f"warning: the forecast is not used. {flaw} The last good one holds, then {then}."
        messages.lasts("forecast", flaw, words, "The forecast's file is sound again.")
        for name, series in self._good.items():
            after = "the price is flat" if name in self._prices else "its last value holds"
            stale, end = series.end <= now, _clock(series.end)
            words = f"warning: the forecast of {name} is stale: it ended at {end}. Now {after}."
            messages.lasts(f"stale {name}", stale, words, f"The forecast of {name} is back.")
            words = f"The forecast of {name} is short of the horizon. From {end} on, {after}."
            messages.lasts(f"short {name}", now < series.end <= now + self._ahead[-1], words)
            words = f"The forecast of {name} starts only at {_clock(series.times[0])}."
            messages.lasts(f"late {name}", series.times[0] > now + self._dt, words)

    def price(self, now: float) -> np.ndarray | None:
        """For the middle of each sample, and the controller's own where no forecast reaches."""
        if self._flat is None:
            return None
        found, times = self._flat.copy(), now + self._ahead + self._dt / 2
        for column, name in enumerate(self._prices):
            if (series := self._good.get(name)) is not None:
                within = (series.times[0] <= times) & (times < series.end)
                found[within, column] = series.held(times[within])
        return found

    def signals(self, now: float, names: Sequence[str], readings: np.ndarray) -> np.ndarray:
        """From their readings on. A lost one stays lost, which shows in the status."""
        found = np.tile(readings, (len(self._ahead), 1))
        fading = np.exp(-np.arange(len(found)) / (_FADES * len(found)))
        for column, (name, reading) in enumerate(zip(names, readings, strict=True)):
            if (series := self._good.get(name)) is not None and now < series.end:
                ahead = np.interp(now + self._ahead, *series)
                ahead += fading * (0.0 if math.isnan(reading) else reading - ahead[0])
                found[1:, column] = ahead[1:]
        return found
