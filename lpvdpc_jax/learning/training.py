"""Fitting by the error of simulated stretches, and judging on the held-out part of a record.

That suits a rich record of an open loop: it spends a large equation on what matters over a horizon.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.descent import Effort, descend, level, regressed
from lpvdpc_jax.learning.filtering import FARTHEST, run
from lpvdpc_jax.learning.growth import widened
from lpvdpc_jax.learning.linearization import poles_at, rings
from lpvdpc_jax.learning.model import Candidate, Model, blank, whitening
from lpvdpc_jax.learning.record import Record, Stream

LONGEST_HISTORY = 12
UNSTABLE = 1.005  # A free response's growth in a sample, beyond what a fit gives an integrator.
_PIECE, _LONG_PIECE, _LONGEST_PIECE = 40, 150, 1000
_MOST_ERRORS = 6000  # Simulated values in an iteration of the search,
_MOST_FINAL = 24_000, 8000  # and in one of the last fit, and of a member's.
_MOST_JUDGED = 24_000
_HELD, _LEVELS = 200, (0.005, 0.995, 0.05, 0.95)  # Samples for which a test holds these quantiles.
WHITE = 0.03  # With less room than this, a larger equation is not worth trying.
_BUDGET = 15.0  # Of `Effort`, after which a search of a short record makes no further start.
_BRIEF = 8  # Samples for which any simulation's errors last, and which the decay allows for.
_MOST_PARAMETERS = 600
_ROWS_FOR_EACH = 4  # The fewest recorded values for each parameter.


def _likeness(errors: np.ndarray) -> float:
    """Of each to the one before it, which is the share of their variance that is not white."""
    return float(np.mean((errors[1:] * errors[:-1]).sum(0) / ((errors**2).sum(0) + 1e-300)))


class Trainer:
    """Holds the stretches of one record, and counts the work done on them.

    Args:
        growth: The factor by which a free response of the plant grows with each sample.
    """

    def __init__(
        self, record: Record, delays: tuple[int, ...], horizon: int, growth: float
    ) -> None:
        self.record, self.delays, self.effort = record, delays, Effort()
        self.rows = int((~record.held_out).sum())
        self._lasting = max(0, record.memory() - _BRIEF)
        self.most_history = min(LONGEST_HISTORY, max(2, int(record.lengths.max()) // 10))
        self._pieces: Callable[..., Stream] = functools.cache(record.pieces)
        self._sampled = min(int(1.5 * len(record)), _MOST_ERRORS // record.ny)
        self.budget = _BUDGET * float(np.clip(len(record) / _MOST_ERRORS, 1, 1.5))
        # The simulation of an unstable plant says nothing once it has run away.
        reach = max(4, int(np.log(30) / np.log(growth))) if growth > UNSTABLE else 10**6
        # A stretch that is shorter than the plant's memory does not show its gain.
        length = max(_PIECE, horizon, min(3 * record.memory(), len(record) // 5, _LONG_PIECE))
        self.horizon, self.length = min(horizon, reach), min(length, reach)
        self.long = min(max(_LONG_PIECE, 2 * horizon), reach, max(self.length, len(record) // 5))

    @property
    def least_gain(self) -> float:
        """The share of an error that a larger equation must save. More samples show less."""
        return float(np.clip(0.4 / np.sqrt(len(self.record) - self.rows + 1), 0.005, 0.02))

    def pieces(self, model: Model, length: int, rows: int | None = None) -> Stream:
        skip = self.most_history + max(self.delays)
        return self._pieces(model.equation.history, length, rows or self._sampled, skip)

    def on(self, record: Record) -> "Trainer":
        """The same settings for another record."""
        other = copy.copy(self)
        other.record, other._pieces, other.effort = record, functools.cache(record.pieces), Effort()
        return other

    def blank(self, lag: int, samples: int = 1, named: Schedule | None = None) -> Model:
        return blank(self.record, self.delays, lag, samples, named)

    def fits(self, model: Model, more: int = 0) -> bool:
        """Whether the record can carry this equation, with `more` units."""
        equation = model.equation
        unit = equation.coefficients[..., 0].size + 1 + np.prod(equation.weights.shape[1:])
        most = min(self.rows * self.record.ny / _ROWS_FOR_EACH, _MOST_PARAMETERS)
        return bool(
            equation.history <= self.most_history and len(model.vector) + more * unit <= most
        )

    def judge(self, model: Model) -> Candidate:
        """Over the horizon, which a controller sees, and over long runs, which show the gain."""
        errors = []
        for length in (self.horizon, self.long):
            stream = self.pieces(model, length, min(8 * len(self.record), _MOST_JUDGED)).judged()
            found = run(model, self.record, stream).errors
            errors.append(level(found, stream.held_out))
        if self.unsound(model):
            return Candidate(model, 2 * float(np.sqrt(np.prod(errors))))
        white = max(0.0, 1 - _likeness(found[stream.predicted]))
        return Candidate(model, float(np.sqrt(np.prod(errors))), room=1 - white**0.5)

    def _under(self, model: Model, u: np.ndarray) -> np.ndarray:
        """The `[u, y]` of a simulation under other inputs."""
        record = self.record.with_inputs(u)
        stream = self.pieces(model, _LONGEST_PIECE, min(len(record), 4 * _LONGEST_PIECE))
        y = record.y[stream.rows] - run(model, record, stream).errors
        return np.hstack([u[stream.rows], y])

    def _explodes(self, model: Model) -> bool:
        """Whether it rings, or a held input takes its p so far out that it grows for ever."""
        if rings(model.equation, self.record):
            return True
        if not model.scheduled:
            return False
        levels, channels = np.quantile(self.record.u, _LEVELS, axis=0), np.arange(self.record.nu)
        turn = np.arange(len(self.record))[:, None] // _HELD
        turn = (turn + channels * (turn // len(_LEVELS))) % len(_LEVELS)
        found = self._under(model, levels[turn, channels])
        far = found[np.abs(found[:, self.record.nu :]).max(1) > FARTHEST / 2]
        return bool(len(far) and np.abs(poles_at(model.equation, far)).max() > UNSTABLE)

    def unsound(self, model: Model) -> bool:
        """The same, or it runs away under new inputs. If the plant does, all fare alike."""
        if self._explodes(model):
            return True
        y = self._under(model, self.record.u[::-1])[:, self.record.nu :]
        low, high = self.record.y.min(0), self.record.y.max(0)
        return bool(np.any(np.maximum(y - high, low - y) > 0.75 * (high - low)))

    def _regressed(self, model: Model) -> Model:
        stream = self.pieces(model, 50, min(len(self.record), _MOST_ERRORS))
        return regressed(model, self.record, stream)

    def _independent(self, model: Model, stream: Stream, rows: int) -> int:
        """As many of these rows as count. Correlated errors count once in the plant's memory."""
        if not self._lasting:
            return max(1, rows)
        alike = _likeness(run(model, self.record, stream).errors[stream.fitted])
        return max(1, int(rows / (1 + max(0, 2 * alike - 1) * self._lasting)))

    def _descend(self, model: Model, stream: Stream, steps: int) -> tuple[Model, Model]:
        best, last, taken, _ = descend(
            model, self.record, stream, self._independent(model, stream, self.rows), steps
        )
        self.effort.count(taken, model, stream)
        return best, last

    def fitted(self, model: Model, steps: int = 12) -> Candidate:
        start = self._regressed(model)
        return self.judge(self._descend(start, self.pieces(start, self.length), steps)[0])

    def grown(self, model: Model, most: int, rng: np.random.Generator) -> list[Candidate]:
        """Equations with more and more units, until two in a row have not helped, or none can."""
        whiten = whitening(self.record, model.equation.samples, self.delays)
        model = self._regressed(replace(model, whiten=whiten))
        stream = self.pieces(model, self.length)
        best, model = self._descend(model, stream, 6)
        found = [self.judge(best)]
        while model.equation.units < most and self.fits(model, 1) and found[-1].room > WHITE:
            best, model = self._descend(
                widened(
                    model, self.record, stream, self._independent(model, stream, self.rows), rng
                ),
                stream,
                15,
            )
            found.append(self.judge(best))
            errors = [each.error for each in found]
            if len(found) > 2 and min(errors[-2:]) > (1 - self.least_gain) * min(errors[:-2]):
                break
        return found

    def grown_on_all(self, lag: int, units: int, rng: np.random.Generator) -> Candidate:
        """With nothing held out, on long stretches. Its error is that of all rows."""
        record, model = self.record, self.blank(lag, 2)
        model = self._regressed(replace(model, whiten=whitening(record, 2, self.delays)))
        stream = self.pieces(model, 2 * self.long).whole()
        for unit in range(units + 1):
            rows = self._independent(model, stream, len(record))
            model = widened(model, record, stream, rows, rng) if unit else model
            model, _, taken, _ = descend(model, record, stream, rows, 25)
            self.effort.count(taken, model, stream)
        return self.judge_on_all(model)

    def judge_on_all(self, model: Model) -> Candidate:
        """As `judge`, for an equation that has seen every row."""
        streams = (self.pieces(model, each).whole() for each in (self.horizon, 2 * self.long))
        errors = [level(run(model, self.record, each).errors, each.fitted) for each in streams]
        return Candidate(model, float(np.sqrt(np.prod(errors))) * (1 + self.unsound(model)))

    def polished(self, candidate: Candidate) -> Candidate:
        """The same, fitted further on long stretches if that helps, as it does for slow plants."""
        stream = self.pieces(candidate.model, self.long, 2 * self._sampled)
        longer = self.judge(self._descend(candidate.model, stream, 15)[0])
        return min(candidate, longer, key=lambda each: each.error)

    def simulated(self, model: Model) -> Model:
        """An ARX model, fitted again by simulation on all rows."""
        stream = self.pieces(model, self.length).whole()
        return descend(model.open_loop(), self.record, stream, len(self.record), 30).best

    def final(self, model: Model, whole: bool = True) -> Model:
        """The same after a few more steps, on all rows or on those that are not held out."""
        record = self.record
        rows = min(3 * len(record), _MOST_FINAL[not whole] // record.ny, 10**7 // len(model.vector))
        # Stretches far longer than the plant's memory add nothing but the record's disturbances.
        length = np.clip(3 * record.memory(), self.length, (self.length + self.long) // 2)
        stream = self.pieces(model, int(length), rows)
        stream = stream.whole() if whole else stream._replace(held_out=stream.held_out & False)
        rows = self._independent(model, stream, len(record))
        if self.rows > 6000 and whole:  # The search saw only a sample of so long a record.
            found = descend(model, record, stream, rows, 30, 3e-4).best
        else:
            found = descend(model, record, stream, rows, 20 if whole else 8).best
        spoilt = self._explodes(found) and not self._explodes(model)
        return model if spoilt else found
