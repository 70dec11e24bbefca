"""A plant as its record describes it. The predictor and the twin are views of it."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.data.blocks import blocks_for
from lpvdpc_jax.data.dictionary import DataDictionary, with_function
from lpvdpc_jax.data.functions import AbstractWindowed, Network
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.kalman import Bandwidths, observer_for
from lpvdpc_jax.learning.linearization import central, slopes_at
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.rate import slow_experiments
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.scoring import centred
from lpvdpc_jax.learning.training import Trainer
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.prediction.regression import physical
from lpvdpc_jax.screening.screen import USUAL_HORIZON, Screening


class Fit(NamedTuple):
    """How a model was fitted, so that cross-validation can do it again."""

    arx: ArxSearch
    model: Model
    starts: tuple[Model, ...]  # It, and models that did about as well.
    trainer: Trainer | None = None  # If it was fitted by simulation.

    def without(self, part: int) -> Model:
        """Fitted further without one of the record's five parts. Part 3 was never seen."""
        start, record = (
            self.starts[(part - 3) % len(self.starts)],
            self.arx.record.holding_out(part),
        )
        if self.trainer is None:
            return self.arx.refitted(start, record)
        return self.arx.observed(self.trainer.on(record).final(start, whole=False))


@dataclass(frozen=True)
class IdentifiedPlant:
    """An equation with its observer, rate and dead times, and the record that it was fitted to.

    Attributes:
        equation: In scaled signals, with a step for each block of `every` samples.
        delays: Each input's dead time, in blocks.
        noise: The standard deviation of each output's innovations, scaled,
        drift: and that of its integrating disturbance.
        record: At that rate.
        screening: The log, with this equation's dead times in samples.
        doubts: What its user should be warned of.
        simpler: Plants with smaller equations, to fall back on. The last is linear.
        fit: `None` once the search is over, as in a saved design.
    """

    equation: Equation
    delays: tuple[int, ...]
    noise: np.ndarray
    drift: np.ndarray
    every: int
    record: Record
    screening: Screening
    doubts: tuple[str, ...] = ()
    simpler: tuple["IdentifiedPlant", ...] = ()
    fit: Fit | None = None

    @staticmethod
    def of(
        fit: Fit, every: int, screening: Screening, doubts: tuple[str, ...] = ()
    ) -> "IdentifiedPlant":
        (equation, noise, drift), delays = centred(fit.model, fit.arx), fit.model.delays
        # Within a block, the screening's estimate is the finer one. A block's mean itself lags, so
        # a single block is no dead time of the plant's.
        blocks = np.array(delays)
        found = np.clip(screening.delays, (blocks - 1) * every + 1, blocks * every)
        screening = replace(
            screening, delays=tuple(np.where(blocks > (every > 1), found, 0).tolist())
        )
        return IdentifiedPlant(
            equation, delays, noise, drift, every, fit.arx.record, screening, doubts, fit=fit
        )

    def finished(self) -> "IdentifiedPlant":
        """Without the search, for a result that users keep."""
        return replace(self, simpler=(), fit=None)

    def in_words(self) -> str:
        equation, parts = self.equation, []
        if equation.externals:
            parts.append(
                f"curves of degree {c.degree} in p" if (c := equation.curves) else "affine in p"
            )
        if equation.named:
            parts.append(", ".join(equation.named.names))
        if count := equation.units:
            parts.append(f"{count} learned signal{'s' * (count > 1)}")
        return f"order {equation.lag}, {', '.join(parts) or 'LTI'}"

    def warn(self) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, DataWarning, stacklevel=3)

    @property
    def usual_horizon(self) -> int:
        """In blocks."""
        return max(self.delays) + USUAL_HORIZON

    def dead_times(self) -> np.ndarray:
        """Of each path, in samples, as (ny, nu). NaN where there is no path."""
        equation = self.equation
        acts = central(equation, (0,) * equation.nu).pulses(equation.history + equation.ny) != 0
        return np.where(acts.any(0), self.screening.delays + self.every * acts.argmax(0), np.nan)

    def schedule(self) -> AbstractWindowed | None:
        """The function that gives its own scheduling signals, in the user's units."""
        if not (equation := self.equation).units:
            return equation.named
        offset, scale, *_ = equation.scales
        return Network(equation.weights / scale, equation.bias, offset, self.delays)

    def predictor(self, horizon: int) -> LearnedPredictor:
        """For a horizon in samples."""
        schedule, every, past = self.schedule(), self.every, self.equation.lag + max(self.delays)
        experiments = with_function(slow_experiments(self.screening, every), schedule)
        blocks, periods = blocks_for(horizon, every), self.screening.periods
        dictionary = DataDictionary(experiments, past, blocks, delay=self.delays, period=periods)
        coefficients, curves = _physical(self.equation), self.equation.curves
        return LearnedPredictor(dictionary, coefficients, schedule, every, horizon, curves)

    def observer(self, bandwidths: Bandwidths | None = None, patience: float = np.inf) -> Observer:
        """As `observer_for`, with the equation's mean slopes over the record."""
        noise = self.noise + 1e-12
        return observer_for(
            self.equation, self._slopes, noise, bandwidths or Bandwidths(), patience
        )

    @functools.cached_property
    def _slopes(self) -> list[np.ndarray]:
        points = self.record.signals[:: -(-len(self.record) // 200)]
        return [slopes_at(self.equation, points, level).mean(0) for level in self.record.levels]


def _physical(equation: Equation) -> np.ndarray:
    """Of `[1, u, y]` and `[1, p]`, as (ny, lag, 1 + nu + ny, 1 + np)."""
    scales, units = (
        equation.scales,
        (equation.units, equation.curves.count if equation.curves else 0),
    )
    offset, scale = np.pad(scales.p_offset, units), np.pad(scales.p_scale, units, constant_values=1)
    lift = Lift(np.append(0, scales.offset), np.append(1, scales.scale), offset, scale, None)
    padded = np.pad(equation.coefficients, [(0, 0), (0, 1), (0, 0), (0, 0)])
    found = physical(padded, lift, equation.nu)
    found[..., 0] -= found[..., 1:] @ offset
    found[:, -2] += found[:, -1]  # The output's own offset.
    return found[:, :-1]
