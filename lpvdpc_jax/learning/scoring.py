"""What a fitted equation's held-out errors say."""

import numpy as np

from lpvdpc_jax.learning.descent import mean_squares
from lpvdpc_jax.learning.equation import Equation
from lpvdpc_jax.learning.search import best_lag, clear_gain
from lpvdpc_jax.learning.training import Candidate, Trainer, no_signals
from lpvdpc_jax.learning.validation import DIVERGED, Score

_LONGEST_RUN = 5000  # A longer record is run in parts.


def held_out_score(trainer: Trainer, equation: Equation, horizon: int) -> tuple[Score, np.ndarray]:
    """The errors in the user's units, and the held-out outputs."""
    record = trainer.record
    offset, scale = record.offset[record.nu :], record.scale[record.nu :]
    pieces = trainer.pieces(equation, horizon, min(horizon * len(record), 200_000))
    errors, counted = equation.simulate(pieces).errors, pieces.held_out
    ahead = np.sqrt([mean_squares(errors[:, [k]], counted[:, [k]]) for k in range(errors.shape[1])])

    pieces = record.consecutive(equation.history, _LONGEST_RUN, trainer.skip)
    errors = equation.simulate(pieces).errors[pieces.held_out]
    measured = pieces.signals[:, equation.history :, -record.ny :][pieces.held_out]
    diverged = bool(np.abs(errors).max(initial=0) > 2 * DIVERGED)
    free_run = np.where(diverged, np.inf, np.sqrt((errors**2).sum(0) / max(1, len(errors))))
    score = Score(ahead * scale, free_run * scale, diverged, (measured + errors) * scale + offset)
    return score, measured * scale + offset


def _errors(trainer: Trainer, equation: Equation) -> np.ndarray:
    """Each output's error over the horizon and over long runs."""
    pieces = (trainer.judged(equation, length) for length in (trainer.horizon, trainer.long))
    return np.sqrt([mean_squares(equation.simulate(each).errors, each.held_out) for each in pieces])


def unrelated_outputs(trainer: Trainer, chosen: Candidate) -> np.ndarray:
    """The outputs that are predicted about as well without the inputs, or with the wrong ones."""
    record, errors = trainer.record, _errors(trainer, chosen.equation)
    u = record.signals[:, 1 : 1 + record.nu]
    blind = Trainer(record.with_inputs(0 * u), trainer.horizon)
    alone = best_lag(blind, no_signals(blind.record), (1, 4, 8)).equation
    shifts = (np.roll(u, round(share * len(u)), axis=0) for share in (0.29, 0.61))
    wrong = [_errors(trainer.on(record.with_inputs(each)), chosen.equation) for each in shifts]
    without = np.minimum(_errors(trainer.on(blind.record), alone), np.max(wrong, axis=0))
    return np.flatnonzero(np.prod(errors / without, axis=0) > clear_gain(trainer) ** 2)
