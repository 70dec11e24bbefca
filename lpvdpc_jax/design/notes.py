"""What a design's user should know, although it does not speak against the controller."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.responses import limitations
from lpvdpc_jax.design.verdict import input_limits
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.rate import MOST_EVERY, slow_experiments
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.twin.ensemble import Ensemble

_COVERED = 0.5  # The share of an input's limits under which a record is narrow.
_RETURNED = 0.1  # Of an output's range.


def _of_the_rate(twin: Ensemble) -> Iterator[str]:
    if (every := twin.every) > 1:
        time = f" ({every * twin.dt:.4g} s)" if twin.dt else ""
        yield (
            f"The plant is slow for this rate, so the controller plans once in {every} steps"
            f"{time}, on their mean, and holds its input in between."
            + " A longer control_dt would let it plan less often still."
            * (every == MOST_EVERY)
        )


def _of_the_range(controller: Controller, twin: Ensemble) -> Iterator[str]:
    ends = np.vstack([*input_limits(controller), np.asarray(twin.recorded)[:, : twin.nu]])
    for index in twin.moved:
        name, (least, most, low, high) = twin.names.u[index], ends[:, index]
        if min(high, most) - max(low, least) < _COVERED * (most - least):
            yield (
                f"The record has {name!r} only from {low:.4g} to {high:.4g}, of the {least:.4g} to "
                f"{most:.4g} that the controller may use. For other set points than those named, "
                "record steps over the whole of its limits."
            )


def _of_the_directions(experiments: list[Trajectory]) -> Iterator[str]:
    for name, column in zip(experiments[0].names.y, joined(experiments)[1].T, strict=True):
        for sign, missing in (
            (1, "rises, so cooling or its like"),
            (-1, "falls, so heating or its like"),
        ):
            back = np.maximum.accumulate(sign * column) - sign * column
            if back.max() < _RETURNED * np.ptp(column):
                yield (
                    f"In the record {name!r} only {missing} was never seen. The controller takes "
                    "it to mirror the way there. A step back would show whether it does."
                )


def _of_the_rest(plant: IdentifiedPlant, own: list[Trajectory]) -> Iterator[str]:
    if rows := plant.every * (len(plant.record) - sum(map(len, own))):
        yield (
            f"The record starts with only a brief rest, so the fit assumes {rows} more rows of it "
            "before. If the plant was still drifting then, the gain is wrong: log a longer rest."
        )


def _of_the_paths(dead_times: np.ndarray, twin: Ensemble) -> Iterator[str]:
    for name, column in zip(twin.names.u, dead_times.T, strict=True):
        paths = list(zip(twin.names.y, column, strict=True))
        times = ", ".join(f"{delay:.0f} to {y!r}" for y, delay in paths if delay >= 0)
        none = ", ".join(repr(y) for y, delay in paths if not delay >= 0)
        if np.any(column > 0):
            yield f"The dead times from {name!r} are, in samples, {times}."
        if none:
            yield f"The record shows no path from {name!r} to {none}."


def notes_on(plant: IdentifiedPlant, controller: Controller, twin: Ensemble) -> Iterator[str]:
    screening, dead_times = plant.screening, plant.dead_times()
    if len(dead_times) == 1 and np.isfinite(dead_times).all():
        yield from screening.findings
    else:
        yield from (*screening.repairs, *_of_the_paths(dead_times, twin))
    yield from limitations(twin, *input_limits(controller))
    delays = tuple(screening.delays[index] for index in twin.moved)
    yield from dataclasses.replace(screening, delays=delays).uncovered(controller.predictor.horizon)
    yield from plant.doubts
    if screening.feedback:
        yield "The input follows the output in part, as under feedback. The fit allows for that."
    if plant.fit and not plant.fit.arx.can_schedule:
        yield "The unit is too large for scheduling to be learned, so it is taken as linear."
    experiments = slow_experiments(screening, plant.every)
    yield from _of_the_rest(plant, experiments)
    yield from _of_the_rate(twin)
    yield from _of_the_range(controller, twin)
    yield from _of_the_directions(experiments)
