"""The sampling time that a column of times shows: jitter, gaps and coarse clocks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Ticks that clocks have, up to a power of ten, and how exactly stamps keep to them: decimals,
# minutes, seconds in a spreadsheet's days, and the 1/64 s of Windows.
_TICKS = {1.0: 0.01, 6.0: 0.01, 1 / 86400: 0.01, 1 / 64: 0.1}


class UnevenError(ValueError):
    """Times with no one sampling time. The message continues the column's name."""


class Pace(NamedTuple):
    """Which steps take one sampling time and which jump, and that time give or take `slack`.

    `tick` is the resolution of a clock that is too coarse to show each step, or else 0.
    """

    regular: np.ndarray
    jumps: np.ndarray
    step: float
    slack: float
    tick: float = 0.0


def even_pace(times: np.ndarray, places: np.ndarray, place: str) -> Pace:
    regular, jumps = _regular_steps(times, places, place)
    return Pace(regular, jumps, *_sampling_step(times, regular))


@np.errstate(over="ignore", invalid="ignore")  # A wild stamp is a jump like any other.
def _regular_steps(
    times: np.ndarray, places: np.ndarray, place: str
) -> tuple[np.ndarray, np.ndarray]:
    """Which steps take one sampling time, and which jump. A step to or from NaN does neither."""
    steps = np.diff(np.where(np.isfinite(times), times, np.nan))
    known = np.isfinite(steps)
    if not known.any():
        raise UnevenError("has no values on two consecutive rows")
    regular = np.zeros(len(steps), bool)
    if (steps > 0).any():
        typical = np.quantile(steps[steps > 0], 0.5, method="lower")
        # A coarse clock gives steps on both sides of the true one, such as 0.02 and 0.03.
        ratio = steps / steps[np.abs(steps / typical - 1) < 0.55].mean()
        regular = np.abs(ratio - 1) <= 0.5
        # One late stamp makes a long and a short step, and no sample is lost.
        late = (ratio[:-1] > 1) & (ratio[1:] > 0) & (ratio[1:] < 0.75)
        late &= np.abs(ratio[:-1] + ratio[1:] - 2) < 0.25
        regular[:-1] |= late
        regular[1:] |= late
    jumps = known & ~regular
    if not regular.any() or jumps.sum() > max(3, known.sum() / 4):
        first = np.flatnonzero(jumps)[0]
        fault = {-1: "goes back", 0: "repeats", 1: "is uneven"}[int(np.sign(steps[first]))]
        raise UnevenError(
            f"{fault} on {place} {places[first + 1]}, and {jumps.sum():,} of its "
            f"{known.sum():,} steps do not fit one sampling time"
        )
    return regular, jumps


def _sampling_step(times: np.ndarray, regular: np.ndarray) -> tuple[float, float]:
    """The mean regular step, and how far jitter and rounding may have moved it."""
    steps = times[1:][regular] - times[:-1][regular]
    # Within a run the errors of all stamps cancel, but for those at its ends.
    runs = np.count_nonzero(np.diff(regular, prepend=False) & regular)
    error = max(np.ptp(steps), 2 * np.spacing(np.abs(times[1:][regular]).max()))
    step = float(steps.mean())
    return step, float(np.clip(error * runs / len(steps), 1e-12 * step, 2e-3 * step))


def step_range(times: np.ndarray, pace: Pace) -> tuple[float, float]:
    """The least and the greatest mean step over stretches long enough to average out jitter."""
    steps = times[1:][pace.regular] - times[:-1][pace.regular]
    least = max(20, round(40 * pace.tick / pace.step))
    means = [part.mean() for part in np.array_split(steps, min(20, max(1, len(steps) // least)))]
    return float(min(means)), float(max(means))


class _Fit(NamedTuple):
    """`anchors` are rows whose stamps lag their samples by about the same amount."""

    regular: np.ndarray
    anchors: np.ndarray
    tick: float


@np.errstate(over="ignore", invalid="ignore")  # A wild stamp is a jump like any other.
def coarse_pace(times: np.ndarray, late: bool) -> Pace | None:
    """The pace, if the stamps fit one. `late` stamps tell when a sample arrived."""
    steps = np.diff(np.where(np.isfinite(times), times, np.nan))
    if not (steps > 0).any():
        return None
    fit = _slipping(steps)
    if fit is None and (late or (steps == 0).sum() > max(3, 0.15 * len(steps))):
        fit = _bunched(times, steps)
    if fit is None or not fit.regular.any():
        return None
    first, last = _spans(fit)
    if not len(first):
        first = np.flatnonzero(fit.regular)
        last = first + 1
    rows = (last - first).sum()
    step = float((times[last] - times[first]).sum() / rows)
    jumps = np.isfinite(steps) & ~fit.regular
    if step <= 0 or jumps.mean() > 0.25:
        return None
    return Pace(fit.regular, jumps, step, step * min(len(first) / rows, 2e-3), fit.tick)


def _spans(fit: _Fit) -> tuple[np.ndarray, np.ndarray]:
    """The first and last anchor of each unbroken run that has two."""
    run = np.r_[0, np.cumsum(~fit.regular)][fit.anchors]
    first = fit.anchors[np.diff(run, prepend=-1) > 0]
    last = fit.anchors[np.diff(run, append=len(fit.regular) + 1) > 0]
    return first[last > first], last[last > first]


def _tick(steps: np.ndarray) -> float:
    """The resolution of the stamps, or 0 if no clock would have it."""
    rising = steps[steps > 0]
    tick = float(rising[rising < 1.2 * rising.min()].mean())
    for usual, tolerance in _TICKS.items():
        digits = np.log10(tick / usual)
        exact = np.abs(rising / tick - np.rint(rising / tick)) < tolerance
        if abs(digits - np.rint(digits)) < 0.015 and exact.mean() > 0.95:
            return tick
    return 0.0


def _slipping(steps: np.ndarray) -> _Fit | None:
    """A period near the tick, so that a step is now and then a tick longer or shorter.

    Lost samples make long steps too, but at random, whereas these come at even intervals.
    """
    if not (tick := _tick(steps)):
        return None
    slips = np.rint(steps / tick) - 1
    regular = np.abs(slips) <= 1
    slips = np.where(regular, slips, 0)
    # Jitter about a tick makes a slip, which is soon taken back.
    standing, undone = [], 0
    for row in np.flatnonzero(slips):
        if standing and slips[standing[-1]] != slips[row] and row - standing[-1] <= 20:
            standing.pop()
            undone += 1
        else:
            standing.append(row)
    if len(standing) >= 4 and abs(slips[standing].sum()) == len(standing):
        # Above a half, it is the plain steps that are rare.
        rare = (
            np.flatnonzero(regular & (slips == 0)) if 2 * len(standing) > len(steps) else standing
        )
        # Where most stamps repeat, the period is well below the tick.
        bunched = slips[standing[0]] < 0 and 3 * len(standing) >= 2 * len(steps)
        if not bunched and _evenly_spread(np.asarray(rare), len(steps)):
            return _Fit(regular, np.add(rare, 1), tick)
    if undone > max(1, len(standing)):
        regular[standing] = False
        return _Fit(regular, np.zeros(0, int), tick)
    return None


def _evenly_spread(rows: np.ndarray, count: int) -> bool:
    """Whether these of `count` rows lie more evenly than chance would put them."""
    spacing = np.diff(rows)
    if len(spacing) < 3:
        return False
    mean = spacing.mean()
    # Random losses spread this much, and under this share of it about once in a hundred logs.
    spread, share = np.sqrt(mean * (mean - 1)), np.clip(1 - 1.7 / np.sqrt(len(spacing)), 0.1, 0.6)
    throughout = max(rows[0], count - rows[-1]) <= 2 + 3 * mean
    return bool(throughout and spacing.std() <= max(0.6, share * spread))


def _bunched(times: np.ndarray, steps: np.ndarray) -> _Fit | None:
    """Rows that share a stamp, or get it late. A loss shows as a lasting rise in their lag."""
    tick = float(np.quantile(steps[steps > 0], 0.75, method="lower"))
    exact = abs(_tick(steps) / tick - 1) < 0.1 and (steps == 0).mean() > 0.15
    regular = (steps >= 0) & (steps < (1.5 if exact else 4) * tick)
    anchors = np.flatnonzero(regular & (steps > 0)) + 1
    unbroken = np.diff(np.r_[0, np.cumsum(~regular)][anchors]) == 0
    first, last = anchors[:-1][unbroken], anchors[1:][unbroken]
    if len(first) < 3:
        return None
    rows, elapsed = last - first, times[last] - times[first]
    window = min(8, len(rows) // 2)
    counts, spans = (sliding_window_view(each, window).sum(1) for each in (rows, elapsed))
    period = np.median(spans / counts)
    if np.quantile(np.abs(spans - counts * period), 0.7) > max(0.75 * tick, period):
        return None
    lags = elapsed - rows * period
    level = np.median(sliding_window_view(np.pad(np.r_[0, lags.cumsum()], 3, "edge"), 7), axis=1)
    noise = 2 * np.quantile(np.abs(lags), 0.8)
    lost = np.abs(np.diff(level)) > max(noise, period * (0.6 if np.median(rows) == 1 else 1.6))
    # Which of the rows with one stamp follows the loss cannot be told.
    for start, end in zip(first[lost], last[lost], strict=True):
        regular[start:end] = False
    return _Fit(regular, anchors, tick)
