"""Levenberg–Marquardt on the prediction error."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.filtering import Pass, run
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record, Stream
from lpvdpc_jax.learning.sensitivity import jacobian, regressors
from lpvdpc_jax.prediction.equation import Memory

DECAY = 20.0  # Of the coefficients that multiply p, in units of one over the number of rows.
_MILD = 0.1  # The share of it on all other parameters.
# That on how the poles follow a measured p. One that nearly cancels would otherwise leave the unit
# circle at an end of p where the record stays only briefly.
_FIRM = 10.0
_SLOW = 3e-3  # Three steps that gain less than this end a descent,
_STALE = 10  # and so do this many without a better held-out error.
_LEAST_ERROR = 1e-14
EXACT = 1e-6  # An error below this is rounding.
_STEEPEST = 1e7  # A sensitivity beyond this belongs to a stretch that has diverged.


def mean_squares(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each output's mean squared error over the samples that count."""
    return counted @ errors**2 / max(1, counted.sum()) + _LEAST_ERROR


def level(errors: np.ndarray, counted: np.ndarray) -> float:
    """The geometric mean over the outputs of the RMS error, so that each output has a say."""
    return float(np.exp(np.log(_floored(mean_squares(errors, counted))).mean() / 2))


def _floored(squares: np.ndarray) -> np.ndarray:
    return squares + 0.01 * squares.mean()


def decay_of(model: Model, rows: int) -> np.ndarray:
    """The weight of each parameter's square, beside the logarithm of the mean squared error."""
    shares, equation = np.ones(model.free.shape), model.equation
    shares[..., 0] = _MILD
    shares[:, :, 1 + equation.nu :, 1 + equation.units + equation.terms :] = _FIRM
    own = shares[model.free]
    return np.pad(own, (0, len(model.vector) - len(own)), constant_values=_MILD) * DECAY / rows


def least_squares(
    model: Model, passed: Pass, stream: Stream, more: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The columns, one in each row, and the residual of the problem that has the fit's gradient."""
    scale = (_floored(mean_squares(passed.errors, stream.fitted)) * stream.fitted.sum()) ** -0.5
    with np.errstate(all="ignore"):
        slopes = jacobian(model, passed, stream, more)
        counted = stream.fitted & ((np.abs(slopes[:4]).max(0) < _STEEPEST).all(1))
    # Flat, since NumPy is slow along a short last axis.
    columns = np.compress(np.repeat(counted, len(scale)), slopes.reshape(len(slopes), -1), axis=1)
    columns *= np.tile(scale, counted.sum())
    return columns, -(passed.errors[counted] * scale).ravel()


def solve(matrix: np.ndarray, diagonal: np.ndarray | float, right: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] += diagonal + 1e-14 * matrix.diagonal().max()
    try:
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(right)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)


def _measured(model: Model, record: Record, stream: Stream) -> Memory:
    """The memory before each row, from the readings as they are."""
    equation = model.equation
    rows = stream.rows[
        np.maximum(np.arange(len(stream.rows))[:, None] - np.arange(equation.history, 0, -1), 0)
    ]
    external = record.external[rows[:, -equation.lag :]]
    return Memory(record.arriving(rows, model.delays), external, np.zeros((len(rows), record.ny)))


def one_step_error(model: Model, record: Record, stream: Stream) -> float:
    """The error from such a memory, which needs no compiling."""
    predicted = model.equation.output(_measured(model, record, stream))
    return level(record.y[stream.rows] - predicted, stream.fitted)


def regressed(model: Model, record: Record, stream: Stream) -> Model:
    """A start: the least error one step ahead, from the readings as they are.

    The model's own signals get no effect yet, unless the data are exact.
    """
    equation, memory = model.equation, _measured(model, record, stream)
    basis = np.pad(equation.scheduling(memory), [(0, 0), (0, 0), (1, 0)], constant_values=1)
    columns = regressors(equation, memory, basis)[..., stream.fitted]
    own = np.isin(np.arange(basis.shape[-1]), 1 + np.arange(equation.units + equation.terms))
    found = np.zeros(model.free.shape)
    for free, target, row in zip(
        model.free, record.y[stream.rows[stream.fitted]].T, found, strict=True
    ):
        row[free] = np.linalg.lstsq(columns[free].T, target, rcond=1e-9)[0]
        if np.mean((row[free] @ columns[free] - target) ** 2) > 1e-12:
            row[:], free = 0, free & ~own
            row[free] = np.linalg.lstsq(columns[free].T, target, rcond=1e-5)[0]
    return model.changed(coefficients=found)


class Effort:
    """Counts the work of a search, by a model of its time in seconds on one core.

    Unlike a clock, that gives the same search on every machine.
    """

    def __init__(self, budget: float = np.inf) -> None:
        self.budget, self._counted = budget, list[float]()

    @property
    def spent(self) -> float:
        return math.fsum(self._counted)  # Exact, whichever thread came first.

    @property
    def left(self) -> bool:
        return self.spent < self.budget

    def join(self, other: "Effort") -> None:
        self._counted.append(other.spent)

    def count(self, steps: int, model: Model, stream: Stream) -> None:
        size, errors = len(model.vector), stream.predicted.sum() * model.equation.ny
        # An observer doubles the unknowns of each row in the derivatives.
        each = 6e-11 * errors * size * (size + 600) * (1 + 0.5 * bool(model.observed))
        self._counted.append(steps * (each + (2e-3 if model.observed else 6e-3)))


class Descended(NamedTuple):
    best: Model  # On the held-out samples, or on the fitted ones if there are none.
    last: Model
    steps: int
    error: float  # That of `best`, on those samples.


def descend(
    model: Model, record: Record, stream: Stream, rows: int, steps: int, least_gain: float = _SLOW
) -> Descended:
    """The iterate with the least held-out error. `rows` is the number of distinct samples."""
    judged = stream.held_out if stream.held_out.any() else stream.fitted
    decay, passed = decay_of(model, rows), run(model, record, stream)

    def objective_of(model: Model, passed: Pass) -> float:
        fit = 2 * record.ny * np.log(level(passed.errors, stream.fitted))
        return float(fit + decay @ model.vector**2)

    objective, taken = objective_of(model, passed), 0
    best, least, damping, stale, slow = model, level(passed.errors, judged), 1e-1, 0, 0
    while taken < steps:
        taken, vector = taken + 1, model.vector
        columns, residual = least_squares(model, passed, stream)
        with np.errstate(all="ignore"):
            curvature, gradient = columns @ columns.T, columns @ residual + decay * vector
        if not np.isfinite(curvature).all():
            break
        # A gain of the offset that rests on its bound must not steer the other parameters.
        stuck = (
            (np.arange(len(vector))[::-1] < record.ny * (model.observed > 0))
            & (vector <= 0)
            & (gradient > 0)
        )
        curvature[stuck], curvature[:, stuck], gradient[stuck] = 0, 0, 0
        for _ in range(8):
            moved = model.moved(-solve(curvature, decay + damping, gradient))
            trial = run(moved, record, stream)
            if (gain := objective - objective_of(moved, trial)) > 0:
                break
            damping *= 5 * (1 + 3 * bool(model.observed))
        else:
            break
        model, passed, objective, damping = moved, trial, objective - gain, damping / 4
        error = level(passed.errors, judged)
        stale = 0 if error < least else stale + 1
        slow = slow + 1 if gain < least_gain else 0
        best, least = (best, least) if stale else (model, error)
        if stale >= _STALE or slow >= 3:
            break
    return Descended(best, model, taken, least)
