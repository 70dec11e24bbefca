"""A harder test for a record whose held-out blocks are shorter than its plant's memory.

They then lie so near to fitted samples that a flexible equation can pass by
interpolating, and still fail under any new input. So it must also beat a plain regression on
each end of the record, when both are made without that end.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import DataWarning
from lpvdpc_jax.data.dictionary import DataDictionary, arriving, joined, split
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.conversion import equation_of
from lpvdpc_jax.learning.descent import level
from lpvdpc_jax.learning.equation import Equation, Units
from lpvdpc_jax.learning.record import BLOCKS, Scaled, scaled
from lpvdpc_jax.learning.search import EXACT, Found, simplest
from lpvdpc_jax.learning.selection import TooShort, select_from
from lpvdpc_jax.learning.training import LONGEST_HISTORY, Candidate, Trainer
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.screening.screen import Screening

_END = 0.3
_BETTER = 0.85


class Regression(NamedTuple):
    """The predictor that `select` gives without a function, as equations."""

    screening: Screening  # With that predictor's dead times.
    trainer: Trainer
    held_out: Candidate  # Made without the held-out samples.
    whole: Equation


def _regression(screening: Screening, experiments: Sequence[Trajectory], horizon: int) -> Predictor:
    part = dataclasses.replace(screening, experiments=tuple(experiments))
    chosen = select_from(part, horizon, None, {}, False, False).predictor
    if len(chosen._shape.names.p) == len(experiments[0].names.p):
        return chosen
    return Predictor(chosen.dictionary._with(experiments))


def _again(equation: Equation, trainer: Trainer, rng: np.random.Generator) -> Equation:
    """An equation of the same kind, from scratch."""
    signals = equation.signals
    if isinstance(signals, Units) and signals.count:
        found = simplest(trainer.grown(equation.lag, signals.samples, signals.count, rng))
    else:
        found = trainer.fitted(equation.lag, signals)
    return trainer.final(trainer.polished(found).equation)


def _error(equation: Equation, record: Scaled, length: int) -> float:
    pieces = record.consecutive(equation.history, length, LONGEST_HISTORY)
    return level(equation.simulate(pieces).errors, pieces.fitted | pieces.held_out)


def _beats_regression(
    equation: Equation,
    screening: Screening,
    trainer: Trainer,
    horizon: int,
    rng: np.random.Generator,
) -> bool:
    experiments, ratios, frame = screening.experiments, [], trainer.record
    for built, tested in (split(experiments, 1 - _END), split(experiments, _END)[::-1]):
        if (
            min(max(map(len, part)) for part in (built, tested))
            <= max(screening.delays) + 2 * LONGEST_HISTORY
        ):
            return False
        plain = _regression(screening, built, horizon)
        own, theirs = (
            scaled(tested, delays, frame) for delays in (screening.delays, plain._shape.delays)
        )
        again = _again(
            equation, Trainer(scaled(built, screening.delays, frame), trainer.horizon), rng
        )
        length = 3 * trainer.long
        ratios.append(
            _error(again, own, length) / _error(equation_of(plain, frame), theirs, length)
        )
    return bool(np.sqrt(np.prod(ratios)) < _BETTER)


def _as_equations(screening: Screening, horizon: int, judged: int) -> Regression:
    whole = _regression(screening, screening.experiments, horizon)
    shape, aligned = whole._shape, arriving(screening.experiments, whole._shape.delays)
    trainer = Trainer(scaled(screening.experiments, shape.delays), judged)
    fitted = ~trainer.record.held_out
    joints = np.cumsum([len(each) for each in aligned])
    cuts = np.union1d(np.flatnonzero(np.diff(fitted)) + 1, joints)
    parts = zip(*(np.split(each, cuts[:-1]) for each in (fitted, *joined(aligned))), strict=True)
    pieces = [Trajectory(*signals) for kept, *signals in parts if kept[0]]
    partial = whole._refitted(DataDictionary(pieces, shape.lag, horizon), whole.regularization)
    trainer.skip = max(trainer.skip, shape.lag)
    held_out = trainer.judge(equation_of(partial, trainer.record))
    screening = dataclasses.replace(screening, delays=shape.delays)
    return Regression(screening, trainer, held_out, equation_of(whole, trainer.record))


def confirmed(
    found: Found, screening: Screening, trainer: Trainer, horizon: int, rng: np.random.Generator
) -> Candidate | Regression:
    """The chosen equation if it passes, else the linear one if that does, else the regression."""
    if found.chosen.error <= EXACT or len(trainer.record) >= BLOCKS * trainer.record.memory():
        return found.chosen
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # These are about parts of the record.
        try:
            for candidate in [found.chosen] + [found.linear] * (found.chosen is not found.linear):
                if _beats_regression(candidate.equation, screening, trainer, horizon, rng):
                    return candidate
            return _as_equations(screening, horizon, trainer.horizon)
        except TooShort:
            return found.linear
