"""Adding a scheduling signal where it promises most, to first order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpvdpc_jax.learning.descent import DECAY, decay_of, least_squares, solve
from lpvdpc_jax.learning.filtering import run
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record, Stream

_TRIALS = 24
_GENTLE = 0.4  # The slope of a basis function, a nearly linear tanh, for a standard deviation.


def _promises(
    model: Model,
    record: Record,
    stream: Stream,
    rows: int,
    units: np.ndarray,
    groups: Sequence[np.ndarray],
) -> np.ndarray:
    """How far the objective would fall with each group of coefficients of these trial units.

    `units` has a column of weights and bias for each, and a group indexes (unit, ny, lag, signal).
    """
    passed, decay = run(model, record, stream), decay_of(model, rows)
    more = np.tanh(model.equation.arguments(passed.memory.window) @ units[:-1] + units[-1])
    columns, residual = least_squares(model, passed, stream, more)
    own, added = columns[: len(decay)], columns[len(decay) :]
    with np.errstate(all="ignore"):
        cross = own @ added.T
        right = np.column_stack([cross, own @ residual + decay * model.vector])
        settled = solve(own @ own.T, decay, right)
        pull, gains = added @ residual - settled[:, -1] @ cross, []
        for part in groups:
            curvature = added[part] @ added[part].T - cross[:, part].T @ settled[:, part]
            gains.append(pull[part] @ solve(curvature, DECAY / rows, pull[part]))
    return np.nan_to_num(gains)


def _trial_units(model: Model, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Units that are steepest where the record has samples, mostly along one signal."""
    assert model.whiten is not None
    size, (samples, width) = z.shape[1], model.equation.weights.shape[1:]
    directions = np.zeros((_TRIALS, samples, width))
    for direction in directions:
        kind, channel = rng.random(), rng.integers(width)
        if kind < 0.25:
            direction[:] = (model.whiten @ rng.normal(size=size)).reshape(samples, width)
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
    return np.vstack([directions * slopes, -centres * slopes])


def widened(
    model: Model, record: Record, stream: Stream, rows: int, rng: np.random.Generator
) -> Model:
    """With one more free unit, the best of some at random. It acts wherever the equation does."""
    trials = _trial_units(model, record.windows(model.equation.samples, model.delays), rng)
    free = model.free.any(-1)
    groups = [unit * free.size + np.flatnonzero(free) for unit in range(_TRIALS)]
    best = trials[:, _promises(model, record, stream, rows, trials, groups).argmax()]
    return model.with_unit(best[:-1], best[-1], free)


def with_basis(model: Model, record: Record, stream: Stream, rows: int) -> Model | None:
    """With a few more coefficients: those of one signal, times a basis function of one signal.

    Within the record that is a square, a product or a cube. Beyond it, it is linear again.
    """
    equation, linear = model.equation, model.free[..., 0]
    width, options = record.nu + record.ny, []
    units = np.vstack([_GENTLE * np.eye(width), np.zeros(width)])
    places = [np.flatnonzero(equation.weights[:, -1, channel]) for channel in range(width)]
    for channel, output, signal in np.ndindex(width, record.ny, 1 + width):
        free = np.zeros(linear.shape, bool)
        # A function of a signal alone acts at the lags at which that signal does.
        free[output, :, signal] = linear[output, :, signal or 1 + channel]
        taken = (model.free[..., 1 + places[channel]] & free[..., None]).any()
        if free.any() and not taken:
            options.append((channel, free))
    if not options:
        return None
    groups = [channel * free.size + np.flatnonzero(free) for channel, free in options]
    worth = rows * _promises(model, record, stream, rows, units, groups)
    channel, free = options[np.argmax(worth - np.log(rows) * np.array(list(map(len, groups))))]
    if not len(places[channel]):
        return model.with_unit(units[:-1, channel], 0.0, free)
    wider = model.free.copy()
    wider[..., 1 + places[channel][0]] |= free
    return replace(model, free=wider)
