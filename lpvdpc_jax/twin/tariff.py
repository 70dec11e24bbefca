"""A typical stretch of prices, its cycle, and what a twin's runs play and forecast of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jaxtyping import Array

from lpvdpc_jax.base.linalg import stretch

DAY = 86_400.0
CYCLES = 5  # In a run. The first one only lets the plant forget how it started.
DOUBT = 0.3  # A forecast one cycle ahead has this share of another cycle's values.
AHEAD = 4  # Cycles that a run's forecasts reach beyond its end.
_CLEAR = 0.3  # An autocorrelation that shows a cycle.


def cycle_of(price: np.ndarray, dt: float | None) -> int:
    """The samples after which the cheap hours come again, or zero for a constant price."""
    rows, changes = len(price), (price - price.mean(0)) / (price.std(0) + 1e-300)
    if not np.ptp(price, axis=0).any():
        return 0
    likeness = sum(scipy.signal.correlate(x, x)[rows - 1 :] for x in changes.T)
    likeness = np.asarray(likeness / likeness[0])  # pyright: ignore[reportIndexIssue]
    peaks = scipy.signal.find_peaks(likeness, _CLEAR, prominence=_CLEAR)[0]
    day = max(1, round(DAY / dt)) if dt else rows
    found = next((int(k) for k in peaks if likeness[k] >= 0.8 * likeness[peaks].max()), rows)
    # In a single day, the morning's peak and the evening's would pass for a cycle.
    return min(rows, day) if 3 * found > rows or abs(found / day - 1) < 0.05 else found


class Played(NamedTuple):
    values: Array
    errors: Array  # Of a forecast, if it were all wrong.


def played_cycles(key: Array, signal: Array, cycle: int, steps: int) -> Played:
    """Whole cycles from a random one on, so that a price and a load keep their time of day."""
    cycles = max(1, len(signal) // cycle)
    rows = np.arange(cycles * cycle + steps) % min(len(signal), cycles * cycle)
    firsts = cycle * (jax.random.uniform(key, (2,)) * cycles).astype(jnp.int32)
    values, others = (stretch(signal[rows], first, steps) for first in firsts)
    return Played(values, others - values)


def doubt_ahead(cycle: int) -> np.ndarray:
    """The share of those errors in a forecast, for each sample ahead."""
    return DOUBT * np.sqrt(np.arange(cycle + 1) / cycle)[:, None]
