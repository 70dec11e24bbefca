"""ARX models from the lowest order upwards, then with basis functions, chosen by their BIC.

Each is fitted with its observer by the prediction-error method, which makes it an ARMAX model with
an integrating disturbance. That holds under feedback and unlogged loads, and for an unstable plant.
Held-out blocks mean little in a log of two steps, so the BIC counts parameters instead.
"""

import copy
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.descent import (
    EXACT,
    Effort,
    descend,
    mean_squares,
    one_step_error,
    regressed,
)
from lpvdpc_jax.learning.filtering import run
from lpvdpc_jax.learning.growth import widened, with_basis
from lpvdpc_jax.learning.linearization import rings
from lpvdpc_jax.learning.model import Candidate, Model, blank, whitening
from lpvdpc_jax.learning.paths import Judge, by_paths
from lpvdpc_jax.learning.record import RICH, Record, Stream

_HIGHEST_ORDER = 6
_MOST_ERRORS = 8000, 4000  # Of a record, and of one that has over
_AMPLE = 100  # so many passes that any part of it shows the plant.
_ROWS_FOR_INPUT = 700
_COUPLED = 4  # The most paths for which outputs that read each other are tried too.
_MOST_SLOPES = 3e7  # Entries of the derivatives by which a basis function is chosen.
_LACKS = 1.3  # Times the free-run error of an equation that has every path.
_LATER = 3  # Samples by which a dead time may exceed its first estimates.
_CLEAR = 10.0  # A difference of BIC that chance does not give.
_PASSES_TO_SCHEDULE = 1.5  # Of the output over its range: a step and its way back.
_ROWS_FOR_EACH = 5
_RINGING = 0.1  # For each value: the price of a quick mode that grows at an end of p.


class Size(NamedTuple):
    """Of a linear equation."""

    order: int
    delays: tuple[int, ...]
    longer: bool = False  # Whether the inputs reach one sample further back than the outputs.
    coupled: bool = False  # Whether each output reads the others.


class ArxSearch:
    """Judges all its equations on the same rows.

    Args:
        record: The record.
        guesses: Estimates of the dead times.
        least_delay: The shortest to try.
        start: A size that another search has found, to go on from. It may lack dead times.
        effort: Once that is spent, no further change of size or scheduling is tried.
    """

    def __init__(
        self,
        record: Record,
        guesses: Sequence[tuple[int, ...]],
        least_delay: int = 0,
        start: Size | None = None,
        effort: Effort | None = None,
    ) -> None:
        self.record, self.least_delay, longest = record, least_delay, int(record.lengths.max())
        self.most_delay = max(least_delay, min(max(map(max, guesses)) + _LATER, longest // 3))
        self.guesses = [
            tuple(np.clip(each, least_delay, self.most_delay).tolist()) for each in guesses
        ]
        self.most_order = int(np.clip(longest // 20, 2, _HIGHEST_ORDER))
        self.skip = self.most_delay + self.most_order + 1
        # A bump test shows each input in a stretch of its own.
        self._most_rows = max(
            _MOST_ERRORS[record.passes() > _AMPLE] // record.ny, _ROWS_FOR_INPUT * record.nu
        )
        self.rows = int(self.stream(1).predicted.sum())
        self.effort = effort or Effort()
        self._start, self.fitted = start, functools.cache(self._linear)
        self.linear = functools.cache(self._best_linear)

    def relocated(self) -> "ArxSearch":
        """About a longer dead time of its one input, for as long as the record shows one."""
        arx = self
        while self.record.nu == 1 and arx.small and (found := arx._later()) is not None:
            start = (size := arx.linear()[0]) and size._replace(delays=found)
            later = ArxSearch(
                self.record,
                [found],
                self.least_delay,
                start if self._start or self.record.curves else None,
                self.effort,
            )
            if later.most_delay <= arx.most_delay:
                break
            arx = later
        return arx

    def curved(self) -> "ArxSearch":
        """With the best curves of the external signals: from the second degree, or affine."""
        if self.record.curves is None:
            return self
        size, searches = self.linear()[0], dict[tuple[int, bool], ArxSearch]({(2, True): self})

        def bic(kind: tuple[int, bool]) -> float:
            if kind not in searches:
                record = self.record.curved(*kind)
                searches[kind] = ArxSearch(
                    record, self.guesses, self.least_delay, size, self.effort
                )
            search = searches[kind]
            return (search.fitted(size) if size else search.linear()[1]).bic

        def best_of(*kinds: tuple[int, bool]) -> tuple[int, bool]:
            return kinds[int(np.argmin(in_threads(bic, kinds)))]

        degree, log = best_of((2, True), (0, False), *[(2, False)] * bool(size))
        if degree and size:
            degree, log = best_of((2, log), (1, log), (3, log))
        return searches[degree, log]

    def _later(self) -> tuple[int, ...] | None:
        size, fit = self.linear()
        delays, passes = fit.model.delays, self.record.passes()
        if size is not None and delays[0] == self.most_delay:
            return delays
        if size is None or delays[0] <= _LATER or passes < RICH or not self.effort.left:
            return None
        # An unmodelled nonlinearity blurs the start of a response, so a scheduled model decides.
        best = self._with_bases(self.fitted(size._replace(order=2, longer=True)), passes)
        for delay in range(delays[0] + 1, self.most_delay + 1):
            trial = self.refined(replace(best.model, delays=(delay,)), 15)
            if trial.bic > best.bic - _CLEAR:
                break
            best = trial
        return best.model.delays if best.model.delays > max(delays, *self.guesses) else None

    def stream(self, history: int) -> Stream:
        return self.record.through(history, self._most_rows, self.skip).whole()

    def refined(self, model: Model, steps: int = 30) -> Candidate:
        stream, size = self.stream(model.equation.history), len(model.vector)
        # A step that gains less than a tenth of a parameter's price is of no account.
        best, _, taken, error = descend(
            model, self.record, stream, self.rows, steps, 0.5 / self.rows
        )
        self.effort.count(taken, model, stream)
        values = self.rows * self.record.ny
        price = size * np.log(self.rows) * values / max(1, values - 2 * size)
        if self.record.external.size and rings(best.equation, self.record):
            price += _RINGING * values
        return Candidate(best, error, 2 * values * np.log(max(error, EXACT)) + price)

    def refitted(self, model: Model, record: Record) -> Model:
        """The same, without the rows that this copy of the record holds out."""
        stream = self.stream(model.equation.history)
        stream = stream._replace(fitted=stream.predicted & ~record.held_out[stream.rows])
        # The offset makes up for any constant in time, so without the first rows it would stray.
        free = model.free.copy()
        free[:, :, 0, 0] &= not record.held_out[0]
        found = descend(replace(model, free=free), record, stream, self.rows, 10, 0.5 / self.rows)
        return replace(found.best, free=model.free)

    def observed(self, model: Model) -> Model:
        """An equation that was fitted otherwise, with an observer of its own."""
        free = np.zeros_like(model.free)
        fixed, samples = replace(model, free=free, whiten=None), min(3, model.equation.lag)
        starts = (fixed.observing(samples, gain, offset) for gain, offset in ((0.1, 0), (1, 0.02)))
        best = min((self.refined(start, 12) for start in starts), key=lambda fit: fit.error)
        return replace(model, equation=best.model.equation)

    def _shaped(self, size: Size, named: Schedule | None = None, inputs: bool = True) -> Model:
        record = self.record
        model = blank(record, size.delays, size.order + size.longer, named=named)
        free = model.free
        free[:, :-1, 0, 0] = False
        free[:, : int(size.longer), 1 + record.nu :] = False
        free[:, :, 1 : 1 + record.nu] &= inputs
        if not size.coupled:
            free[:, :, 1 + record.nu :] &= np.eye(record.ny, dtype=bool)[:, None, :, None]
        return model

    def _linear(self, size: Size, named: Schedule | None = None, inputs: bool = True) -> Candidate:
        model = self._shaped(size, named, inputs)
        start = regressed(model, self.record, self.stream(model.equation.history))
        return self.refined(start.observing(size.order, 1.0, 0.02))

    def _neighbours(self, size: Size) -> Iterator[Size]:
        orders = [
            order for order in size.order + np.array([0, 1, -1]) if 0 < order <= self.most_order
        ]
        yield from (size._replace(order=int(order)) for order in orders[1:])
        yield size._replace(longer=not size.longer)
        if self.record.ny > 1:
            yield size._replace(coupled=not size.coupled)
        for move in np.kron([[1], [-1]], np.eye(self.record.nu, dtype=int)):
            delays = size.delays + move
            if delays.min() >= self.least_delay and delays.max() <= self.most_delay:
                moved = size._replace(delays=tuple(delays.tolist()))
                yield moved
                if self.record.nu == 1:  # A shorter dead time and a longer reach fit alike.
                    yield moved._replace(longer=move.sum() < 0)
                    yield moved._replace(
                        order=int(np.clip(size.order - move.sum(), 1, self.most_order))
                    )

    def _score(self, size: Size) -> float:
        # Too short a dead time costs only a parameter, and too long a one hides a response.
        return self.fitted(size).bic + 2.0 * sum(size.delays) + _CLEAR * size.coupled

    def _best(self, sizes: list[Size]) -> Size:
        in_threads(self.fitted, dict.fromkeys(sizes))
        return min(sizes, key=self._score)

    def _judge(self, output: int) -> Judge:
        own = copy.copy(self)  # With the same rows.
        own.record = self.record.of_output(output)
        return Judge(own.record, own.stream, own.refined, self.least_delay)

    @property
    def small(self) -> bool:
        """Whether a search of whole equations can be afforded."""
        return self.record.nu * self.record.ny <= _COUPLED

    def _best_linear(self, search: bool = True) -> tuple[Size | None, Candidate]:
        """With several signals, each path may have its own size. Then there is no `Size`."""
        if self.record.nu == 1 == self.record.ny or not search:
            return self._of_one_size(search)
        judges = list(map(self._judge, range(self.record.ny)))
        model = by_paths(self.record, judges, self.guesses[0], self.most_order)
        fit = self.refined(model, 0)
        if not self.small:
            return None, fit
        size, rival = self._of_one_size(True)
        # One step ahead, a slow path passes for a drifting load. A simulation shows its lack.
        lacks = np.any(self._simulated(model) > _LACKS * self._simulated(rival.model))
        return (size, rival) if lacks or rival.bic <= fit.bic else (None, fit)

    def _simulated(self, model: Model) -> np.ndarray:
        """Each output's error in a free run, beyond a steady one."""
        stream = self.stream(model.equation.history)
        return run(model.open_loop(), self.record, stream).errors[stream.predicted].std(0) + EXACT

    def _of_one_size(self, search: bool) -> tuple[Size, Candidate]:
        """The best size that small changes reach from the second order."""
        starts = [Size(2, delays, True) for delays in self.guesses]
        # A response that starts softly is first seen late or early, and a higher order hides that.
        ends = [(self.least_delay,) * self.record.nu]
        ends += [(self.most_delay,)] * (
            search and self.record.nu == 1 and self.guesses[0][0] > _LATER
        )
        starts += [starts[0]._replace(delays=delays) for delays in ends]
        if self._start is not None:
            delays = [self._start.delays] if self._start.delays else self.guesses
            starts = [self._start._replace(delays=each) for each in delays]
        size = self._best(starts)
        while search and size.order < self.most_order and self.record.curves:
            # Its fits are dear, so the order goes first for as long as that pays.
            if size == (size := self._best([size, size._replace(order=size.order + 1)])):
                break
        while (
            search
            and self.effort.left
            and (best := self._best([size, *self._neighbours(size)])) != size
        ):
            size = best
        return size, self.fitted(size)

    @property
    def can_schedule(self) -> bool:
        """Whether the unit is small enough for any scheduling to be tried."""
        coefficients, record = self.linear()[1].model.equation.coefficients, self.record
        trials = (record.nu + record.ny) * coefficients[..., 0].size
        return self.small or trials * 2 * record.ny * self.rows <= _MOST_SLOPES

    def _pays(self, new: Candidate, old: Candidate) -> bool:
        """Scheduling must save clearly more than its price, since it also fits too low an order."""
        roomy = len(new.model.vector) * _ROWS_FOR_EACH <= self.rows * self.record.ny
        return bool(roomy and new.bic < old.bic - _CLEAR - 0.01 * self.rows)

    def models(self, schedules: Sequence[Schedule], rng: np.random.Generator) -> list[Candidate]:
        """A linear equation, then any better ones: with basis functions, named terms or units."""
        size, fit = self.linear()
        found, passes = [fit], self.record.passes()
        if passes < _PASSES_TO_SCHEDULE or fit.error <= EXACT or not self.can_schedule:
            return found
        # An unmodelled nonlinearity looks like a higher order, so the second is tried too.
        starts = [fit]
        if size is not None and size.order > 2 and self.record.curves is None:
            starts.append(self.fitted(size._replace(order=2, longer=True)))
        best = min(
            in_threads(lambda start: self._with_bases(start, passes), starts), key=lambda r: r.bic
        )
        found += [best] * self._pays(best, fit)
        if passes < RICH or not (self.small or found[1:]) or not self.effort.left:
            return found
        exact = [self._exact(named) for named in schedules]
        if exact := [each for each in exact if each is not None]:
            return [*found, min(exact, key=lambda each: each.bic)]
        best = self._widened(best, int(passes / RICH), rng)
        return found + [best] * self._pays(best, found[-1])

    def _with_bases(self, fit: Candidate, passes: float) -> Candidate:
        for _ in range(min(6, int(passes) + 1) * self.record.ny):
            model = with_basis(
                fit.model, self.record, self.stream(fit.model.equation.history), self.rows
            )
            if model is None or not self._pays(trial := self.refined(model, 15), fit):
                break
            fit = trial
        return fit

    def _exact(self, named: Schedule) -> Candidate | None:
        """A named function extrapolates boldly, so it counts here only if it leaves no error."""
        for order in range(1, min(3, self.most_order) + 1):
            model = self._shaped(Size(order, self.guesses[0], False, True), named)
            stream = self.stream(order)
            if len(model.vector) * 2 > self.rows * self.record.ny:
                break
            model = regressed(model, self.record, stream)
            if one_step_error(model, self.record, stream) <= EXACT:
                return self.refined(model.observing(order, 1.0, 0.0), 0)
        return None

    def _widened(self, fit: Candidate, most: int, rng: np.random.Generator) -> Candidate:
        best = fit
        for _ in range(min(most, 3 + self.record.nu + self.record.ny)):
            model = replace(fit.model, whiten=whitening(self.record, 1, fit.model.delays))
            stream = self.stream(model.equation.history)
            fit = self.refined(widened(model, self.record, stream, self.rows, rng), 15)
            if not self._pays(fit, best):
                break
            best = fit
            if not self.effort.left:
                break
        return best

    def unrelated(self, model: Model) -> np.ndarray:
        """Whether each output is predicted about as well without the inputs."""
        sizes = (Size(order, self.guesses[0]) for order in range(1, min(4, self.most_order) + 1))
        autonomous = min(
            (self.fitted(size, None, False) for size in sizes), key=lambda r: r.bic
        ).model

        def scores(model: Model) -> np.ndarray:
            stream = self.stream(model.equation.history)
            squares = mean_squares(run(model, self.record, stream).errors, stream.fitted)
            of_inputs = model.free[:, :, 1 : 1 + self.record.nu].sum((1, 2, 3))
            price = (of_inputs + model.equation.weights.size) * np.log(self.rows)
            return self.rows * np.log(squares + EXACT**2) + price

        return scores(model) > scores(autonomous) - _CLEAR / 2
