"""Fitting equations of one kind or size to a record, and judging them on its held-out part."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.learning.descent import descend, level, widened
from lpvdpc_jax.learning.equation import AbstractSignals, Equation, Units
from lpvdpc_jax.learning.record import Pieces, Scaled

LONGEST_HISTORY = 12
_PIECE, _LONG_PIECE = 40, 150
_MOST_ERRORS = 6000, 16_000  # Simulated values in an iteration of the search, by its record's size,
_MOST_FINAL = 40_000  # and in one of the last fit.
_BUDGET = 25.0  # Of `work`, after which a search of a short record makes no further start.
_MOST_PARAMETERS = 600
_ROWS_FOR_EACH = 4  # The fewest recorded values for each parameter.


class Candidate(NamedTuple):
    equation: Equation
    error: float  # Held out, relative to the outputs' spread.


def no_signals(record: Scaled, samples: int = 1) -> Units:
    """Room for units that read `samples`, in which a difference is as easy to reach as a level."""
    z = record.windows(samples)
    variances, directions = np.linalg.eigh(z.T @ z / len(z))
    whiten = directions / np.sqrt(variances + 1e-3)
    return Units(samples, whiten, np.zeros((len(whiten) + 1, 0)))


class Trainer:
    """Holds the pieces of one record, and counts the work done on them.

    The count is a model of the time, in seconds on one core. Unlike a clock, it gives the same
    search on every machine.
    """

    def __init__(self, record: Scaled, horizon: int) -> None:
        self.record, self.work = record, 0.0
        self.rows = int((~record.held_out).sum())
        self.skip = min(LONGEST_HISTORY, max(2, max(record.lengths) // 10))
        self._pieces: Callable[..., Pieces] = functools.cache(record.pieces)
        errors = int(np.clip(len(record), *_MOST_ERRORS))
        self._sampled = min(int(1.5 * len(record)), errors // record.ny)
        self.budget = _BUDGET * errors / _MOST_ERRORS[0]
        # The simulation of an unstable plant says nothing once it has run away.
        growth = self.regressed(min(4, self.skip), no_signals(record)).growth()
        reach = max(4, int(np.log(30) / np.log(growth))) if growth > 1.005 else 10**6
        self.horizon, self.length = min(horizon, reach), min(max(_PIECE, horizon), reach)
        self.long = min(max(_LONG_PIECE, 2 * horizon), reach, max(self.length, len(record) // 5))

    @property
    def least_gain(self) -> float:
        """The share of an error that a larger equation must save. More samples show less."""
        return float(np.clip(0.4 / np.sqrt(len(self.record) - self.rows + 1), 0.005, 0.02))

    def pieces(self, equation: Equation, length: int, rows: int | None = None) -> Pieces:
        return self._pieces(equation.history, length, rows or self._sampled, self.skip)

    def judged(self, equation: Equation, length: int) -> Pieces:
        """Pieces that hold a held-out sample."""
        pieces = self.pieces(equation, length, min(8 * len(self.record), 40_000))
        wanted = pieces.held_out.any(1)
        return Pieces(*(part[wanted] for part in pieces))

    def on(self, record: Scaled) -> "Trainer":
        """The same settings for another record."""
        other = copy.copy(self)
        other.record, other._pieces, other.work = record, functools.cache(record.pieces), 0.0
        return other

    def fits(self, lag: int, signals: AbstractSignals, more: int = 0) -> bool:
        """Whether the record can carry an equation of this size."""
        record, count = self.record, signals.count + more
        bases = 1 + count + record.external.shape[1]
        size = record.ny * lag * record.signals.shape[1] * bases + count * len(signals.weights)
        most = min(self.rows * record.ny / _ROWS_FOR_EACH, _MOST_PARAMETERS)
        return lag + signals.samples - 1 <= self.skip and size <= most

    def judge(self, equation: Equation) -> Candidate:
        """Over the horizon, which a controller sees, and over long runs, which show the gain."""
        errors = []
        for length in (self.horizon, self.long):
            pieces = self.judged(equation, length)
            errors.append(level(equation.simulate(pieces).errors, pieces.held_out))
        return Candidate(equation, float(np.sqrt(np.prod(errors))))

    def regressed(self, lag: int, signals: AbstractSignals) -> Equation:
        """The equation with the least one-step error, whose own signals have no effect yet."""
        record, own = self.record, signals.count
        shape = (record.ny, lag, record.signals.shape[1], 1 + own + record.external.shape[1])
        equation = Equation(np.zeros(shape), signals)
        pieces = self.pieces(equation, 1, min(len(record), _MOST_ERRORS[0]))
        run = equation.simulate(pieces)
        columns = equation.regressors(run, run.basis)[pieces.fitted]
        columns, targets = columns.reshape(len(columns), -1), -run.errors[pieces.fitted]
        found = np.linalg.lstsq(columns, targets, rcond=1e-9)[0]
        if np.mean((columns @ found - targets) ** 2) > 1e-12:  # Exact data need no descent.
            columns = columns * np.resize(
                ~np.isin(np.arange(shape[-1]), 1 + np.arange(own)), len(found)
            )
            found = np.linalg.lstsq(columns, targets, rcond=1e-5)[0]
        return Equation(found.T.reshape(shape), signals)

    def _descend(self, equation: Equation, pieces: Pieces, steps: int) -> tuple[Equation, Equation]:
        best, last, taken = descend(equation, pieces, self.rows, steps)
        size, errors = len(equation.vector), pieces.fitted.size * self.record.ny
        self.work += taken * (
            1.5e-4 * pieces.fitted.shape[1] + 6e-11 * errors * size * (size + 600)
        )
        return best, last

    def fitted(self, lag: int, signals: AbstractSignals, steps: int = 12) -> Candidate:
        start = self.regressed(lag, signals)
        return self.judge(self._descend(start, self.pieces(start, self.length), steps)[0])

    def grown(self, lag: int, samples: int, most: int, rng: np.random.Generator) -> list[Candidate]:
        """Equations with more and more units, until two in a row have not helped."""
        equation = self.regressed(lag, no_signals(self.record, samples))
        pieces = self.pieces(equation, self.length)
        best, equation = self._descend(equation, pieces, 6)
        found = [self.judge(best)]
        while equation.signals.count < most and self.fits(lag, equation.signals, 1):
            best, equation = self._descend(widened(equation, pieces, self.rows, rng), pieces, 15)
            found.append(self.judge(best))
            errors = [each.error for each in found]
            if len(found) > 2 and min(errors[-2:]) > (1 - self.least_gain) * min(errors[:-2]):
                break
        return found

    def polished(self, candidate: Candidate) -> Candidate:
        """The same, fitted further on long pieces if that helps, as it does for slow plants."""
        equation = candidate.equation
        pieces = self.pieces(equation, self.long, 2 * self._sampled)
        longer = self.judge(self._descend(equation, pieces, 15)[0])
        return min(candidate, longer, key=lambda each: each.error)

    def final(self, equation: Equation) -> Equation:
        """The same after a few steps on all rows, the held-out ones too."""
        rows = min(
            3 * len(self.record), _MOST_FINAL // self.record.ny, 10**7 // len(equation.vector)
        )
        # Pieces far longer than the plant's memory add nothing but the record's disturbances.
        length = np.clip(3 * self.record.memory(), self.length, (self.length + self.long) // 2)
        pieces = self.pieces(equation, int(length), rows)
        everything = pieces._replace(
            fitted=pieces.fitted | pieces.held_out, held_out=pieces.held_out & False
        )
        if self.rows > 6000:  # The search saw only a sample of so long a record.
            return descend(equation, everything, len(self.record), 30, 3e-4).best
        return descend(equation, everything, len(self.record), 8).best
