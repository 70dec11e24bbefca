"""How a recorded output moves, and whether the inputs account for its jumps."""

import numpy as np

from lpvdpc_jax.screening.deadtime import LONGEST

_PIECES, _BUSY = 8, 12  # Of a record, and the swings that each must hold to speak for it.


def quantum(signal: np.ndarray) -> float:
    """The step that a signal is rounded to, or a value too small to matter."""
    steps = np.diff(np.unique(signal))
    return float(steps.min()) if len(steps) else 0.0


def _likeness(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Their correlation at each lag from zero on. SciPy's takes most of a second to import."""
    size = 1 << (2 * len(later)).bit_length()
    spectrum = np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj()
    return np.fft.irfft(spectrum, size)[: len(later)]


def memory_of(signal: np.ndarray) -> int:
    """The samples after which a signal has mostly forgotten its value."""
    signal = signal - signal.mean()
    likeness = _likeness(signal, signal)
    return int(np.argmax(likeness < likeness[0] / np.e))


def swings_of(signal: np.ndarray, u: np.ndarray) -> tuple[float, int, bool]:
    """Its span and its memory, and whether those leave out a few jumps to another level.

    Such jumps, as over the top of a swing, say nothing of how far and how fast the inputs move it.
    Levels that go with other inputs, as a thermostat's do, are no such jumps.
    """

    def measured(part: np.ndarray) -> tuple[float, int]:
        return float(np.ptp(np.quantile(part, [0.01, 0.99]))), memory_of(part)

    whole = measured(signal)
    if len(signal) < _PIECES * _BUSY**2:
        return *whole, False
    levels = np.std([part.mean(0) for part in np.array_split(u, _PIECES)], axis=0)
    if np.all(levels <= 0.15 * u.std(0)):
        span, memory = np.median(list(map(measured, np.array_split(signal, _PIECES))), axis=0)
        if 3 <= memory <= len(signal) / _PIECES / _BUSY and 0.1 * whole[0] < span < 0.4 * whole[0]:
            return float(span), int(memory), True
    return *whole, False


def driven(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each change `y[k + 1] - y[k]`: whether the inputs' changes bring about one like it.

    Each is predicted from all the others, so that a glitch cannot explain itself.
    """
    moves, changes = np.diff(u, axis=0), np.diff(y)
    top = np.quantile(np.abs(changes), 0.98) or np.abs(changes).max()
    columns = []
    for move in moves.T:
        likeness = _likeness(np.clip(changes, -top, top), move)
        lag = int(np.abs(likeness[: LONGEST + 2]).argmax())
        lags = range(max(0, lag - 1), lag + 3)
        columns += [np.pad(move, (each, 0))[: len(move)] for each in lags]
    basis, sizes, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    own = (basis**2).sum(1)
    predicted = (basis @ (basis.T @ changes) - own * changes) / np.maximum(1 - own, 1e-6)
    return (predicted * changes > 0.25 * changes**2) & (np.abs(predicted) < 4 * np.abs(changes))
