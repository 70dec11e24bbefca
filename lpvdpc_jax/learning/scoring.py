"""What a fitted equation's errors say: of the plant's disturbances, and of the equation."""

from typing import NamedTuple

import numpy as np

from lpvdpc_jax.learning.filtering import forecast, run
from lpvdpc_jax.learning.ladder import Ladder
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.validation import DIVERGED, Score
from lpvdpc_jax.prediction.equation import Equation, Memory

_LONGEST_RUN = 5000  # A longer record is run in parts.
_STARTS = 1000


class Settled(NamedTuple):
    """A fitted equation, as a controller and the twin take it. All is in scaled signals."""

    equation: Equation  # With the record's mean offset in its constant.
    delays: tuple[int, ...]
    noise: np.ndarray  # The standard deviation of each output's error one step ahead,
    wander: np.ndarray  # and that of its offset.


def settled(model: Model, ladder: Ladder) -> Settled:
    stream = ladder.stream(model.equation.history)
    memory, _, errors = run(model, ladder.record, stream)
    offsets, errors = memory.offset[stream.predicted], errors[stream.predicted]
    coefficients = model.equation.coefficients.copy()
    coefficients[:, -1, 0, 0] += offsets.mean(0)
    # The few large errors in transients are the equation's, and no noise.
    noise = np.minimum(errors.std(0), 1.4826 * np.median(np.abs(errors), axis=0))
    return Settled(
        model.equation._replace(coefficients=coefficients), model.delays, noise, offsets.std(0)
    )


class Forecasts(NamedTuple):
    """From the observer's state at evenly spread rows, over a horizon."""

    errors: np.ndarray  # (start, step, ny)
    rows: np.ndarray  # (start, step): of the record, or -1 beyond the end of a stretch.

    def rms(self, counted: np.ndarray) -> np.ndarray:
        """As (step, ny), over those rows of the record."""
        counted = counted[self.rows] & (self.rows >= 0)
        squares = np.einsum("sk,sko->ko", counted, self.errors**2)
        return np.sqrt(squares / np.maximum(1, counted.sum(0))[:, None])

    def overall(self, counted: np.ndarray) -> np.ndarray:
        return np.sqrt((self.rms(counted) ** 2).mean(0))


def forecasts(model: Model, ladder: Ladder, horizon: int) -> Forecasts:
    record, stream = ladder.record, ladder.stream(model.equation.history)
    starts = np.flatnonzero(stream.predicted)[:: -(-ladder.rows // _STARTS)]
    memory = Memory(*(part[starts] for part in run(model, record, stream).memory))
    places = starts[:, None] + np.arange(horizon)
    inside = np.cumprod(np.pad(stream.predicted, (0, horizon))[places], axis=1) > 0
    rows = np.pad(stream.rows, (0, horizon))[places]
    u = record.arriving(rows, model.delays)[..., : record.nu]
    errors = forecast(model.equation, memory, u, record.external[rows]) - record.y[rows]
    return Forecasts(errors, np.where(inside, rows, -1))


def _free_run(model: Model, ladder: Ladder, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simulated and the measured outputs of those rows."""
    record: Record = ladder.record
    model = model.changed(coefficients=settled(model, ladder).equation.coefficients).blind()
    stream = record.consecutive(model.equation.history, _LONGEST_RUN, ladder.skip)
    counted = stream.predicted & rows[stream.rows]
    measured = record.y[stream.rows[counted]]
    return measured - run(model, record, stream).errors[counted], measured


def free_run_error(model: Model, ladder: Ladder, rows: np.ndarray) -> np.ndarray:
    """For each output, as a share of its spread."""
    errors = np.subtract(*_free_run(model, ladder, rows))
    return np.sqrt((errors**2).sum(0) / max(1, len(errors)))


def held_out_score(
    model: Model, ladder: Ladder, horizon: int, every: int
) -> tuple[Score, np.ndarray]:
    """The errors for a horizon in samples, and the held-out outputs, in the user's units."""
    record = ladder.record
    offset, scale = (part[record.nu :] for part in record.scales[:2])
    ahead = forecasts(model, ladder, -(-horizon // every)).rms(record.held_out)
    simulated, measured = _free_run(model, ladder, record.held_out)
    errors = simulated - measured
    diverged = bool(np.abs(errors).max(initial=0) > 2 * DIVERGED)
    free_run = np.where(diverged, np.inf, np.sqrt((errors**2).sum(0) / max(1, len(errors))))
    ahead, simulated, measured = (
        np.repeat(x * scale, every, 0) for x in (ahead, simulated, measured)
    )
    return Score(ahead[:horizon], free_run * scale, diverged, simulated + offset), measured + offset
