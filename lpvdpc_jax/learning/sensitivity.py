"""The derivatives of an equation's predictions, by hand and in NumPy.

JAX would compile them for each size. Along a stream they obey a linear difference equation, which
is one banded triangular system for all parameters.
"""

import numpy as np

from lpvdpc_jax.compiler.banded import solve_banded
from lpvdpc_jax.learning.filtering import FARTHEST, Pass
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Stream
from lpvdpc_jax.prediction.equation import Equation, Memory


def _with_ones(signals: np.ndarray) -> np.ndarray:
    found = np.ones((*signals.shape[:-1], 1 + signals.shape[-1]))
    found[..., 1:] = signals
    return found


def _each_lag(signals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(row, lag, a) and (ny, lag, a, b) give (row, lag, ny, b)."""
    ny, lag, size, kept = weights.shape
    product = signals.swapaxes(0, 1) @ weights.transpose(1, 2, 0, 3).reshape(lag, size, ny * kept)
    return product.swapaxes(0, 1).reshape(len(signals), lag, ny, kept)


def slopes(equation: Equation, memory: Memory, p: np.ndarray | None = None) -> np.ndarray:
    """Of the output by the window, as (row, ny, history, `[u, y]`)."""
    return _slopes(equation, memory, equation.scheduling(memory) if p is None else p)[0]


def _slopes(equation: Equation, memory: Memory, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With those by each unit's sum, as (row, lag, ny, unit)."""
    coefficients, units, lag = equation.coefficients, equation.units, equation.lag
    rows, _, width = memory.window.shape
    signals, own = _with_ones(memory.window[:, -lag:]), units + equation.terms
    found = np.zeros((rows, equation.history, equation.ny, width))
    found[:, -lag:] = _each_lag(_with_ones(p), coefficients[:, :, 1:].swapaxes(2, 3))
    by_p = _each_lag(signals, coefficients[..., 1 : 1 + own])
    by_sum = by_p[..., :units] * (1 - p[:, :, None, :units] ** 2)
    for sample in range(equation.samples * (units > 0)):
        through = by_sum.reshape(-1, units) @ equation.weights[:, sample]
        found[:, sample : sample + lag] += through.reshape(rows, lag, -1, width)
    for output, step in enumerate(1e-5 * np.eye(equation.ny) if equation.terms else ()):
        y = signals[..., 1 + equation.nu :]
        change = (equation.named_terms(y + step) - equation.named_terms(y - step)) / 2e-5
        found[:, -lag:, :, equation.nu + output] += (by_p[..., units:] * change[:, :, None]).sum(-1)
    return found.swapaxes(1, 2), by_sum


def regressors(equation: Equation, memory: Memory, basis: np.ndarray) -> np.ndarray:
    """`[1, u, y] ⊗ basis` as (lag, signal, basis, row), for a basis (row, lag, basis)."""
    signals = _with_ones(memory.window[:, -equation.lag :])
    signals, basis = (np.ascontiguousarray(x.transpose(1, 2, 0)) for x in (signals, basis))
    return signals[:, :, None] * basis[:, None]


def jacobian(
    model: Model, passed: Pass, stream: Stream, more: np.ndarray | None = None
) -> np.ndarray:
    """Of the predictions by `model.vector`, as (parameter, row, ny).

    With `more` scheduling signals (row, lag, signal), the derivatives by their coefficients follow,
    as (such signal, ny, lag, `[1, u, y]`).
    """
    equation, (memory, p, errors) = model.equation, passed
    (rows, ny), history, size = errors.shape, equation.history, len(model.vector)
    observes = bool(model.observed or equation.offset_gain.any())
    by_window, by_sum = _slopes(equation, memory, p)
    moving = stream.predicted & (np.abs(errors).max(1) < FARTHEST / 2)
    by_age = by_window[:, :, ::-1, equation.nu :] * moving[:, None, None, None]

    extra = 0 if more is None else more.shape[-1] * ny * equation.coefficients[0, :, :, 0].size
    # The unknowns of each row are the change of the offset, if that moves, and of the prediction.
    columns = np.zeros((size + extra, rows, 1 + observes, ny))
    direct, at = columns[:, :, -1], 0
    own = regressors(equation, memory, _with_ones(p))
    for output, free in enumerate(model.free):
        direct[at : (at := at + free.sum()), :, output] = own[free]
    if model.whiten is not None and equation.units:
        white = _with_ones(equation.arguments(memory.window) @ model.whiten)
        by_weights = by_sum.reshape(rows, equation.lag, -1).swapaxes(1, 2) @ white
        by_weights = by_weights.reshape(rows, ny, -1).transpose(2, 0, 1)
        direct[at : (at := at + len(by_weights))] = by_weights
    if model.observed:
        earlier = np.stack(
            [np.pad(errors, [(t, 0), (0, 0)])[:rows] for t in range(1, history + 1)], 1
        )
        for age in range(model.observed):
            by_gain = (by_age[:, :, age:] * earlier[:, None, : history - age]).sum(2)
            direct[at : (at := at + ny)] = by_gain.transpose(2, 0, 1)
        columns[at + np.arange(ny), :, 0, np.arange(ny)] = earlier[:, 0].T
    if more is not None:
        added = regressors(equation, memory, more).transpose(2, 0, 1, 3)
        target = columns[size:].reshape(more.shape[-1], ny, *added.shape[1:], 1 + observes, ny)
        for output in range(ny):
            target[:, output, ..., -1, output] = added
    still = np.flatnonzero(~moving)[:, None] * columns[0, 0].size + observes * ny + np.arange(ny)
    columns.reshape(len(columns), -1)[:, still.ravel()] = 0
    return _propagated(columns, equation, by_age, moving)[:, :, -1]


def _propagated(
    columns: np.ndarray, equation: Equation, by_age: np.ndarray, moving: np.ndarray
) -> np.ndarray:
    """Add what each change does later on, through the memory and through the observer."""
    _, rows, kinds, ny = columns.shape
    # Inputs with long dead times may reach far further back than any output does.
    history = 1 + int(np.flatnonzero(by_age.any((0, 1, 3))).max(initial=0))
    by_age = by_age[:, :, :history]
    width, eye = kinds * ny, np.eye(ny)
    # A prediction that moves leaves the measurement as it is, so the observer takes some back.
    effect = by_age.copy()
    for age, gain in enumerate(equation.gains[:history] if equation.gains.any() else ()):
        effect[:, :, : history - age] -= by_age[:, :, age:] @ gain
    band = np.zeros((rows, width, history * width + ny))

    def couple(back: int, row: int, column: int, block: np.ndarray) -> None:
        block = np.broadcast_to(block, (rows, ny, ny))[back:]
        for j in range(ny):
            first = back * width + row - column - j
            band[: rows - back, column + j, first : first + ny] = -block[:, :, j]

    for back in range(1, min(history, rows - 1) + 1):
        couple(back, width - ny, width - ny, effect[:, :, back - 1])
    if kinds > 1:
        couple(0, ny, 0, eye * moving[:, None, None])
        couple(1, 0, 0, eye)
        couple(1, 0, ny, -equation.offset_gain)
    found = solve_banded(band.reshape(rows * width, -1), columns.reshape(len(columns), -1))
    return found.reshape(columns.shape)
