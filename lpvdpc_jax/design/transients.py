"""Rise time, overshoot, settling and the response to a load, from the rehearsal's step tests."""

from typing import NamedTuple

import numpy as np

from lpvdpc_jax.design.rehearsal import Runs
from lpvdpc_jax.design.script import Script

BAND = 0.05  # Of a step, like the next.
_RISES = 0.1, 0.9
RECOVERED = 0.1  # Of a load's largest effect.


class Transient(NamedTuple):
    """Times are in blocks, and infinite for what does not happen within the run."""

    rise: float
    overshoot: float  # As a share of the step.
    settling: float
    others: float  # The most that another set point is left by, as a share of its own step.
    deviation: float  # Under the load, in the output's units.
    recovery: float


def _reaches(signal: np.ndarray, level: float) -> float:
    if not (after := int(np.argmax(signal >= level))):
        return 0.0 if signal[0] >= level else np.inf
    return after - (signal[after] - level) / (signal[after] - signal[after - 1])


def _stays_within(error: np.ndarray, band: float) -> float:
    outside = np.flatnonzero(~(np.abs(error) <= band))
    last = outside.max(initial=-1)
    return np.inf if last == len(error) - 1 else float(last + 1)


def transient(error: np.ndarray, step: np.ndarray, output: int, sizes: np.ndarray) -> Transient:
    """From `y - reference`, with a step of the reference at the start, and a load halfway."""
    error = np.nan_to_num(error, nan=1e100)
    stepped, loaded = np.array_split(error, 2)
    share, loaded = 1 + stepped[:, output] / step[output], loaded[:, output] - stepped[-1, output]
    start, end = (_reaches(share, level) for level in _RISES)
    deviation = np.abs(loaded).max()
    return Transient(
        end - start if np.isfinite(end) else np.inf,
        max(0, share.max() - 1),
        _stays_within(share - 1, BAND),
        (np.abs(stepped) / sizes * (step == 0)).max(),
        deviation,
        _stays_within(loaded, RECOVERED * deviation),
    )


def transients(tests: Runs, script: Script) -> list[Transient]:
    """For each output with a set point, the median of its runs."""
    tracked, steps = script.twin.tracked, script.steps
    sizes = np.where(steps.any(0), np.abs(steps).max(0), np.inf)
    found = []
    for place, output in enumerate(tracked):
        errors = (tests.y - tests.reference)[place :: len(tracked)]
        each = [transient(error, steps[place], output, sizes) for error in errors]
        found.append(Transient(*np.quantile(each, 0.5, axis=0, method="higher").tolist()))
    return found
