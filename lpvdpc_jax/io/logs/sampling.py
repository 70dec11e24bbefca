"""Telling jitter from gaps in a column of times."""

from typing import NamedTuple

import numpy as np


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
