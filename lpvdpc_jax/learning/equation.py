"""The paper's difference equation in scaled signals: its simulation and its sensitivities.

This is NumPy, because a search tries many sizes, and compiling each would take longer than
fitting it.
"""

import abc
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.record import Pieces, Scaled

_FARTHEST = 30.0  # Standard deviations at which a diverging simulation is held.


class AbstractSignals(abc.ABC):
    """Scheduling signals as a function of flattened windows z of the scaled `[u, y]`."""

    samples: int
    weights: np.ndarray  # (parameters of each, signals)

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    @abc.abstractmethod
    def __call__(self, z: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def slopes(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The derivative of p by z, as (..., signal, entry of z)."""


@dataclass(frozen=True)
class Units(AbstractSignals):
    """`tanh([z @ whiten, 1] @ weights)`. With no units, the equation is LTI."""

    samples: int
    whiten: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "_direct", self.whiten @ self.weights[:-1])

    @property
    def direct(self) -> np.ndarray:
        """The weights of z itself."""
        return self._direct  # pyright: ignore[reportAttributeAccessIssue]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.tanh(z @ self.direct + self.weights[-1])

    def slopes(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        return (1 - p**2)[..., None] * self.direct.T


class Named(AbstractSignals):
    """A function of the newest outputs that has no parameters, scaled as the record's signals."""

    def __init__(self, schedule: Schedule, record: Scaled) -> None:
        self.schedule, self._record, self.samples = schedule, record, 1
        self.weights = np.zeros((0, len(schedule.names)))
        values = self._unscaled(record.signals[:, 1:])
        self.offset, self.scale = values.mean(0), values.std(0) + 1e-12 * np.abs(values).max(0)

    def _unscaled(self, z: np.ndarray) -> np.ndarray:
        window, nu = (z * self._record.scale + self._record.offset)[..., None, :], self._record.nu
        return self.schedule._values(window[..., :nu], window[..., nu:])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return (self._unscaled(z) - self.offset) / self.scale

    def slopes(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        steps = 1e-5 * np.eye(z.shape[-1])
        return np.stack([(self(z + step) - self(z - step)) / 2e-5 for step in steps], axis=-1)


class Simulation(NamedTuple):
    signals: np.ndarray  # As in `Pieces`, with the simulated outputs.
    basis: np.ndarray  # (piece, sample, [1, own p, external p])
    errors: np.ndarray  # (piece, simulated sample, ny)


def _windows(array: np.ndarray, size: int, count: int, skip: int = 1) -> np.ndarray:
    """The last `count` stretches of `size` samples that end `skip` before the array does."""
    view = sliding_window_view(array[:, : array.shape[1] - skip], size, axis=1)[:, -count:]
    return np.moveaxis(view, -1, 2)


@dataclass(frozen=True)
class Equation:
    """`y[k] = Σ coefficients[:, -i] · ([1, u, y] ⊗ [1, p])[k - i]`."""

    coefficients: np.ndarray  # (ny, lag, 1 + nu + ny, 1 + np)
    signals: AbstractSignals

    @property
    def lag(self) -> int:
        return self.coefficients.shape[1]

    @property
    def history(self) -> int:
        return self.lag + self.signals.samples - 1

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([self.coefficients.ravel(), self.signals.weights.T.ravel()])

    def moved(self, step: np.ndarray) -> "Equation":
        size, signals = self.coefficients.size, self.signals
        if isinstance(signals, Units):
            change = step[size:].reshape(signals.weights.shape[::-1]).T
            signals = replace(signals, weights=signals.weights + change)
        return Equation(self.coefficients + step[:size].reshape(self.coefficients.shape), signals)

    def growth(self) -> float:
        """The factor by which a free response grows with each sample, where p is zero."""
        ny, lag = self.coefficients.shape[:2]
        companion = np.eye(ny * lag, k=ny)
        companion[-ny:] = self.coefficients[:, :, -ny:, 0].reshape(ny, -1)
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def simulate(self, pieces: Pieces) -> Simulation:
        ny, lag, width, bases = self.coefficients.shape
        own, samples, start = self.signals.count, self.signals.samples, self.history
        signals, (count, total) = pieces.signals.copy(), pieces.signals.shape[:2]
        basis = np.concatenate([np.ones((count, total, 1 + own)), pieces.external], axis=-1)
        lifted = np.empty((count, total, width, bases))
        flat = np.ascontiguousarray(self.coefficients.reshape(ny, -1).T)
        with np.errstate(all="ignore"):
            for k in range(samples - 1, total):
                if k >= start:
                    y = lifted[:, k - lag : k].reshape(count, -1) @ flat
                    signals[:, k, -ny:] = np.fmin(np.fmax(y, -_FARTHEST), _FARTHEST)
                if own:
                    z = signals[:, k + 1 - samples : k + 1, 1:].reshape(count, -1)
                    basis[:, k, 1 : 1 + own] = self.signals(z)
                np.multiply(signals[:, k, :, None], basis[:, k, None], out=lifted[:, k])
        return Simulation(signals, basis, (signals - pieces.signals)[:, start:, -ny:])

    def arguments(self, run: Simulation) -> np.ndarray:
        """z at each sample that has a whole window."""
        count, total = run.signals.shape[:2]
        size = self.signals.samples
        z = _windows(run.signals[..., 1:], size, total - size + 1, 0)
        return z.reshape(count, total - size + 1, -1)

    def regressors(self, run: Simulation, basis: np.ndarray) -> np.ndarray:
        """`[1, u, y] ⊗ basis` at each lag, as (piece, simulated sample, lag, signal, basis)."""
        lifted = run.signals[:, -basis.shape[1] :, :, None] * basis[:, :, None]
        return _windows(lifted, self.lag, run.errors.shape[1])

    def linearised(self, run: Simulation) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of each step by the earlier outputs, and by the signals' weights."""
        ny, lag, width, bases = self.coefficients.shape
        (count, length), own = run.errors.shape[:2], self.signals.count
        feedback = np.zeros((count, length, ny, self.history, ny))
        first = self.signals.samples - 1
        of_y = self.coefficients[:, :, -ny:].transpose(1, 3, 0, 2).reshape(lag, bases, -1)
        for i in range(lag):
            basis = run.basis[:, first + i : first + i + length]
            feedback[:, :, :, first + i] = (basis @ of_y[i]).reshape(count, length, ny, ny)
        if not own:
            return feedback, np.zeros((count, length, ny, 0))
        z, p = self.arguments(run), run.basis[:, first:, 1 : 1 + own]
        slopes = self.signals.slopes(z, p).reshape(*p.shape, first + 1, -1)[..., -ny:]
        slopes = slopes.reshape(*p.shape, -1)
        of_p = self.coefficients[..., 1 : 1 + own].transpose(1, 2, 0, 3).reshape(lag, width, -1)
        by_p = np.empty((count, length, ny, own, lag))
        for i in range(lag):
            effect = run.signals[:, first + i : first + i + length] @ of_p[i]
            by_p[..., i] = effect = effect.reshape(count, length, ny, own)
            through = effect @ slopes[:, i : i + length]
            feedback[:, :, :, i : i + first + 1] += through.reshape(count, length, ny, -1, ny)
        if not isinstance(self.signals, Units):
            return feedback, np.zeros((count, length, ny, 0))
        by_p *= _windows(1 - p**2, lag, length).swapaxes(2, 3)[:, :, None]
        white = np.concatenate([z @ self.signals.whiten, np.ones((*z.shape[:2], 1))], axis=-1)
        by_weights = by_p.reshape(count, length, ny * own, lag) @ _windows(white, lag, length)
        return feedback, by_weights.reshape(count, length, ny, -1)

    def jacobian(self, run: Simulation, more: np.ndarray | None = None) -> np.ndarray:
        """The derivative of the errors by `vector`, as (piece, sample, ny, parameter).

        With `more` scheduling signals, further columns hold that by their coefficients, as
        (such signal, ny, lag, 1 + nu + ny).
        """
        (count, length, ny), size = run.errors.shape, self.coefficients[0].size
        feedback, by_weights = self.linearised(run)
        own = ny * size + by_weights.shape[-1]
        extra = (0 if more is None else more.shape[-1], ny, self.lag * run.signals.shape[-1])
        columns = np.zeros((count, length, ny, own + int(np.prod(extra))))
        regressors = self.regressors(run, run.basis).reshape(count, length, size)
        for output in range(ny):
            columns[:, :, output, output * size : (output + 1) * size] = regressors
        columns[..., ny * size : own] = by_weights
        if more is not None:
            added = self.regressors(run, more).reshape(count, length, -1, extra[0]).swapaxes(2, 3)
            target = columns[..., own:].reshape(count, length, ny, *extra)
            for output in range(ny):
                target[:, :, output, :, output] = added
        with np.errstate(all="ignore"):
            for k in range(1, length):
                reach = min(k, self.history)
                earlier = columns[:, k - reach : k].reshape(count, reach * ny, -1)
                columns[:, k] += feedback[:, k, :, -reach:].reshape(count, ny, -1) @ earlier
        return columns
