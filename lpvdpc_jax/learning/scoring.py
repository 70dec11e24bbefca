"""What a fitted equation's errors say: of the plant's disturbances, and of the equation."""

from typing import NamedTuple

import numpy as np

from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.filtering import forecast, run
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.validation import DIVERGED, Score
from lpvdpc_jax.prediction.equation import Equation, Memory

_LONGEST_RUN = 5000  # A longer record is run in parts.
_STARTS = 1000


def centred(model: Model, arx: ArxSearch) -> tuple[Equation, np.ndarray, np.ndarray]:
    """With the mean offset in its constant, and the deviations of its innovations and offset."""
    stream = arx.stream(model.equation.history)
    memory, _, errors = run(model, arx.record, stream)
    offsets, errors = memory.offset[stream.predicted], errors[stream.predicted]
    coefficients = model.equation.coefficients.copy()
    coefficients[:, -1, 0, 0] += offsets.mean(0)
    # The few large errors in transients are the equation's, and no noise.
    noise = np.minimum(errors.std(0), 1.4826 * np.median(np.abs(errors), axis=0))
    return model.equation._replace(coefficients=coefficients), noise, offsets.std(0)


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


def forecasts(model: Model, arx: ArxSearch, horizon: int) -> Forecasts:
    record, stream = arx.record, arx.stream(model.equation.history)
    starts = np.flatnonzero(stream.predicted)[:: -(-arx.rows // _STARTS)]
    memory = Memory(*(part[starts] for part in run(model, record, stream).memory))
    places = starts[:, None] + np.arange(horizon)
    inside = np.cumprod(np.pad(stream.predicted, (0, horizon))[places], axis=1) > 0
    rows = np.pad(stream.rows, (0, horizon))[places]
    u = record.arriving(rows, model.delays)[..., : record.nu]
    errors = forecast(model.equation, memory, u, record.external[rows]) - record.y[rows]
    return Forecasts(errors, np.where(inside, rows, -1))


def _free_run(model: Model, arx: ArxSearch, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simulated and the measured outputs of those rows."""
    record: Record = arx.record
    model = model.changed(coefficients=centred(model, arx)[0].coefficients).open_loop()
    stream = record.consecutive(model.equation.history, _LONGEST_RUN, arx.skip)
    counted = stream.predicted & rows[stream.rows]
    measured = record.y[stream.rows[counted]]
    return measured - run(model, record, stream).errors[counted], measured


def free_run_error(model: Model, arx: ArxSearch, rows: np.ndarray) -> np.ndarray:
    """For each output, as a share of its spread."""
    errors = np.subtract(*_free_run(model, arx, rows))
    return np.sqrt((errors**2).sum(0) / max(1, len(errors)))


def held_out_score(
    model: Model, arx: ArxSearch, horizon: int, every: int
) -> tuple[Score, np.ndarray]:
    """The errors for a horizon in samples, and the held-out outputs, in the user's units."""
    record = arx.record
    offset, scale = (part[record.nu :] for part in record.scales[:2])
    ahead = forecasts(model, arx, -(-horizon // every)).rms(record.held_out)
    simulated, measured = _free_run(model, arx, record.held_out)
    errors = simulated - measured
    diverged = bool(np.abs(errors).max(initial=0) > 2 * DIVERGED)
    free_run = np.where(diverged, np.inf, np.sqrt((errors**2).sum(0) / max(1, len(errors))))
    ahead, simulated, measured = (
        np.repeat(x * scale, every, 0) for x in (ahead, simulated, measured)
    )
    return Score(ahead[:horizon], free_run * scale, diverged, simulated + offset), measured + offset
