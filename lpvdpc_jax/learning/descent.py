"""Levenberg–Marquardt on the simulation error, and adding a signal where it helps most."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.equation import Equation, Simulation, Units
from lpvdpc_jax.learning.record import Pieces

_DECAY = 20.0  # Of the coefficients that multiply p, in units of one over the number of rows.
_MILD = 0.1  # The share of it on all other parameters.
_SLOW = 3e-3  # Three steps that gain less than this end a descent,
_STALE = 10  # and so do this many without a better held-out error.
_LEAST_ERROR = 1e-14
_STEEPEST = 1e7  # A sensitivity beyond this belongs to a piece that has diverged.
_TRIALS = 24


def mean_squares(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each output's mean squared error over the samples that count."""
    return np.einsum("bt,bto->o", counted, errors**2) / max(1, counted.sum()) + _LEAST_ERROR


def level(errors: np.ndarray, counted: np.ndarray) -> float:
    """The geometric mean over the outputs of the RMS error, so that each output has a say."""
    return float(np.exp(np.log(_floored(mean_squares(errors, counted))).mean() / 2))


def _floored(squares: np.ndarray) -> np.ndarray:
    return squares + 0.01 * squares.mean()


def _decay(equation: Equation, rows: int) -> np.ndarray:
    """The weight of each parameter's square, beside the logarithm of the mean squared error."""
    coefficients = np.ones(equation.coefficients.shape)
    coefficients[..., 0] = _MILD
    weights = np.full(equation.signals.weights.size, _MILD)
    return np.concatenate([coefficients.ravel(), weights]) * _DECAY / rows


def _objective(equation: Equation, run: Simulation, pieces: Pieces, decay: np.ndarray) -> float:
    fit = 2 * run.errors.shape[-1] * np.log(level(run.errors, pieces.fitted))
    return float(fit + decay @ equation.vector**2)


def _weighted(
    jacobian: np.ndarray, run: Simulation, pieces: Pieces
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the least-squares problem whose gradient is the objective's."""
    scale = (_floored(mean_squares(run.errors, pieces.fitted)) * pieces.fitted.sum()) ** -0.5
    with np.errstate(invalid="ignore"):
        sound = np.abs(jacobian[:, -1]).max((1, 2)) < _STEEPEST
    counted = pieces.fitted & sound[:, None]
    rows = jacobian[counted]
    rows *= scale[:, None]
    return rows.reshape(-1, rows.shape[-1]), (run.errors[counted] * scale).ravel()


def _solve(matrix: np.ndarray, diagonal: np.ndarray | float, right: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] += diagonal + 1e-14 * matrix.diagonal().max()
    try:
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(right)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)


class Descended(NamedTuple):
    best: Equation  # On the held-out samples, or on the fitted ones if there are none.
    last: Equation
    steps: int


def descend(
    equation: Equation, pieces: Pieces, rows: int, iterations: int, least_gain: float = _SLOW
) -> Descended:
    """The iterate with the least held-out error. `rows` is the number of distinct samples."""
    judged = pieces.held_out if pieces.held_out.any() else pieces.fitted
    decay, run = _decay(equation, rows), equation.simulate(pieces)
    objective = _objective(equation, run, pieces, decay)
    best, least, damping, stale, slow = equation, level(run.errors, judged), 1e-1, 0, 0
    steps = 0
    while steps < iterations:
        steps += 1
        matrix, residual = _weighted(equation.jacobian(run), run, pieces)
        curvature, gradient = matrix.T @ matrix, residual @ matrix + decay * equation.vector
        for _ in range(8):
            moved = equation.moved(-_solve(curvature, decay + damping, gradient))
            trial = moved.simulate(pieces)
            if (gain := objective - _objective(moved, trial, pieces, decay)) > 0:
                break
            damping *= 5
        else:
            break
        equation, run, objective, damping = moved, trial, objective - gain, damping / 4
        error = level(run.errors, judged)
        stale = 0 if error < least else stale + 1
        slow = slow + 1 if gain < least_gain else 0
        best, least = (best, least) if stale else (equation, error)
        if stale >= _STALE or slow >= 3:
            break
    return Descended(best, equation, steps)


def _trial_units(units: Units, z: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    """Weights of units that bend where the record has samples, mostly along one signal."""
    size, samples = z.shape[1], units.samples
    directions = np.zeros((_TRIALS, samples, width))
    for direction in directions:
        kind, channel = rng.random(), rng.integers(width)
        if kind < 0.25:
            direction[:] = (units.whiten @ rng.normal(size=size)).reshape(samples, width)
        elif kind < 0.4:
            direction[-1] = rng.normal(size=width)
        else:
            direction[-1, channel] = 1
            if kind > 0.75 and samples > 1:
                direction[rng.integers(samples - 1), channel] = -1
    directions = directions.reshape(_TRIALS, size).T
    values = z @ directions
    slopes = np.exp(rng.uniform(np.log(0.5), np.log(5), _TRIALS)) / (values.std(0) + 1e-12)
    centres = values[rng.integers(len(z), size=_TRIALS), np.arange(_TRIALS)]
    return np.vstack([np.linalg.solve(units.whiten, directions * slopes), -centres * slopes])


def widened(equation: Equation, pieces: Pieces, rows: int, rng: np.random.Generator) -> Equation:
    """The equation with one more unit: of some at random, the most promising to first order."""
    units, run = equation.signals, equation.simulate(pieces)
    assert isinstance(units, Units)
    z, decay = equation.arguments(run), _decay(equation, rows)
    recorded = equation.arguments(run._replace(signals=pieces.signals)).reshape(-1, z.shape[-1])
    trials = _trial_units(units, recorded, run.signals.shape[-1] - 1, rng)
    more = replace(units, weights=trials)(z)
    matrix, residual = _weighted(equation.jacobian(run, more), run, pieces)
    own, added = matrix[:, : len(decay)], matrix[:, len(decay) :]
    cross = own.T @ added
    settled = _solve(
        own.T @ own, decay, np.column_stack([cross, residual @ own + decay * equation.vector])
    )
    pull = residual @ added - settled[:, -1] @ cross
    gains = []
    for block in np.split(np.arange(added.shape[1]), _TRIALS):
        part = slice(block[0], block[-1] + 1)
        curvature = added[:, part].T @ added[:, part] - cross[:, part].T @ settled[:, part]
        gains.append(pull[part] @ _solve(curvature, _DECAY / rows, pull[part]))
    weights = np.column_stack([units.weights, trials[:, np.argmax(gains)]])
    coefficients = np.insert(equation.coefficients, 1 + units.count, 0.0, axis=-1)
    return Equation(coefficients, replace(units, weights=weights))
