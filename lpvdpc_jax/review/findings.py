"""What a run's history shows: its steps, its time at limits, its faults, and the verdict."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.control.evidence import HEALTHY
from lpvdpc_jax.design.transients import BAND
from lpvdpc_jax.review.history import History

_HELD = 10  # Samples, the fewest in which a step can be judged or seen to have settled.
_NOISE_BAND, _LEAST_STEP = 4.0, 10.0  # Standard deviations of the noise.
_AT_LIMIT = 1e-6  # Of the limits' size.
_WORN = 0.1  # Of the time.
_FEWEST = 100  # Samples. The health is a slow measure.


class Step(NamedTuple):
    output: str
    time: float
    start: float
    goal: float
    overshoot: float  # As a share of the step.
    settling: float  # Infinite if it was not seen to.
    held: float


class Fault(NamedTuple):
    time: float
    utc: str
    reason: str


class Verdict(NamedTuple):
    design_again: bool | None  # `None` if the log cannot tell.
    headline: str
    reason: str


def noise_of(y: np.ndarray) -> float:
    """From second differences, of which a smooth response leaves little."""
    second = np.abs(np.diff(y, 2))
    second = second[np.isfinite(second)]
    return float(np.median(second) / 0.6745 / np.sqrt(6)) if second.size else 0.0


def steps_of(history: History, output: str) -> Iterator[Step]:
    """Each change of the set point in auto, and each takeover away from it. A ramp is none."""
    y, goal, auto = history.valid(output), history.reference(output), history.mode == "auto"
    # A lost auto flag interrupts nothing.
    ours = (auto | (history.mode == "")) & np.isfinite(goal)
    noise = noise_of(y)
    moved = np.abs(np.diff(goal, prepend=goal[0])) > _LEAST_STEP * noise
    starts = np.flatnonzero(history.begins(ours) | (ours & moved))
    for first, end in zip(starts, [*starts[1:], len(y)], strict=False):
        rows = np.arange(first, end)
        if not (seen := rows[np.isfinite(y[rows])]).size:
            continue
        start, size = y[seen[0]], goal[first] - y[seen[0]]
        holds = ours[rows] & (np.abs(goal[rows] - goal[first]) <= BAND * abs(size))
        seen = seen[np.logical_and.accumulate(holds)[seen - first]]
        if len(seen) < _HELD or not auto[seen].any() or abs(size) <= _LEAST_STEP * noise:
            continue
        error, time = y[seen] - goal[seen], history.time[seen] - history.time[first]
        outside = np.abs(error) > max(BAND * abs(size), _NOISE_BAND * noise)
        settled = np.flatnonzero(outside).max(initial=-1) + 1
        settling = time[settled] if settled <= len(seen) - _HELD else np.inf
        overshoot = max(0.0, (error / size).max())
        figures = (history.time[first], start, goal[first], overshoot, settling, time[-1])
        yield Step(output, *map(float, figures))


def at_limits(history: History, name: str) -> dict[str, float] | None:
    """The seconds in auto at or beyond each. `None` if the log does not have them."""
    low, high = history[f"min.{name}"], history[f"max.{name}"]
    if not (np.isfinite(low) | np.isfinite(high)).any():
        return None
    values = history[f"proposed.{name}"] if name in history.inputs else history.valid(name)
    near = _AT_LIMIT * np.fmax(np.abs(low), np.abs(high))
    seconds = history.lasting * (history.mode == "auto")
    ends = {"min": values <= low + near, "max": values >= high - near}
    return {end: float(seconds[there].sum()) for end, there in ends.items()}


def faults_of(history: History) -> list[Fault]:
    """A stop, and the wait that follows it, are one."""
    told = history.event != ""
    rows = np.flatnonzero(told | history.begins(told | (history.status == "FAULT")))
    unknown = "FAULT. This log does not have the reason."
    return [
        Fault(float(history.time[k]), history.utc[k], history.event[k] or unknown) for k in rows
    ]


def prediction_error(history: History, output: str) -> float:
    errors = history.valid(output) - history[f"predicted.{output}"]
    errors = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan


def verdict_of(history: History) -> Verdict:
    health = history["health"][np.isfinite(history["health"]) & ~history.rejected]
    worn = float(np.mean(health < HEALTHY)) if health.size else 0.0
    if worn and (worn > _WORN or health[-1] < HEALTHY):
        reason = (
            f"The health was under {HEALTHY} for {100 * worn:.3g} % of the samples, and ended at "
            f"{health[-1]:.2f}. Unless a passing load explains that, the plant has drifted from "
            "its record."
        )
        return Verdict(True, "Record the plant and design again.", reason)
    if len(health) < _FEWEST:
        reason = f"The controller judged {len(health)} readings, and that takes {_FEWEST} or more."
        return Verdict(None, "Too short to tell whether to design again.", reason)
    reason = (
        f"The record still describes the plant: the health ended at {health[-1]:.2f}, and its "
        f"lowest was {health.min():.2f}. Under {HEALTHY} for long, it would not."
    )
    return Verdict(False, "No need to design again.", reason)
