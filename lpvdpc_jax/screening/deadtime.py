"""Each input's dead time, from regressions of the outputs on their past and on delayed inputs."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.data.lifting import centred_lift, window_starts

LONGEST = 200
_LAGS = 8
_MOST_ROWS = 4000
_REPEATS = 0.8  # An autocorrelation.
_SIGNIFICANT, _ALONE = 9.0, 20.0  # Squared t-values: of a given lag, and of the best of all.


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(
        gram + (1e-11 * gram.trace() / len(gram) + 1e-20) * np.eye(len(gram)), right
    )


def _without(known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What the known columns leave unexplained of the others."""
    return columns - known @ _solve(known.T @ known, known.T @ columns)


def _lower_bound(lagged: np.ndarray, y: np.ndarray, lags: int) -> tuple[int, bool]:
    """The least delay after which `lags` samples of an input explain as much as after any.

    The second result says whether that is more than chance would.
    """
    rows, count, kinds = lagged.shape
    flat = lagged.reshape(rows, -1)
    gram, cross, total = flat.T @ flat, flat.T @ y, (y**2).sum(0)
    errors = []
    for delay in range(count - lags + 1):
        block = slice(delay * kinds, (delay + lags) * kinds)
        explained = (cross[block] * _solve(gram[block, block], cross[block])).sum(0)
        errors.append(np.log(np.maximum(total - explained, 0) + 1e-9 * total + 1e-14 * rows).sum())
    chance = (3 * lags * kinds * y.shape[1] + 20) / rows
    acts = np.log(total + 1e-14 * rows).sum() - min(errors) > chance
    acts |= np.any(rows * cross**2 > _ALONE * np.outer(gram.diagonal(), total))
    return int(np.argmax(np.array(errors) <= min(errors) + chance + 0.01)), bool(acts)


def _idle_lags(lagged: np.ndarray, y: np.ndarray) -> int:
    """How many of the nearest lags are shown to have no effect, given the farther ones.

    An effect that the record could not have shown, as with a smooth input, may well be there.
    Too short a dead time costs only a longer lag, and too long a one hides a response.
    """
    rows, count, kinds = lagged.shape
    basis, factor = np.linalg.qr(lagged[:, ::-1].reshape(rows, -1))
    effects = basis.T @ y
    squares = (y - basis @ effects) ** 2 + 1e-14
    # Errors crowd where the input moves, so each lag is judged by the errors on its own rows.
    noise = (basis**2).T @ squares * rows / max(1, rows - count * kinds)
    strength = (effects**2 / noise).reshape(count, kinds, -1)[::-1]
    size = np.abs(factor.diagonal())[:, None] + 1e-300
    effects, doubt = ((x / size)[::kinds][::-1] for x in (np.abs(effects), np.sqrt(noise)))
    clear = strength[:, 0] > _SIGNIFICANT
    largest = np.where(clear, effects, 0).max(0)
    idle = (strength.max((1, 2)) < _SIGNIFICANT) & np.any(doubt < 0.2 * largest, axis=1)
    found = int(np.argmin(idle))
    # A response that starts softly shows first as a hint.
    return found - 1 if found and strength[found - 1, 0].max() > _SIGNIFICANT / 2 else found


def _half_period(u: np.ndarray, longest: int) -> int:
    """Of an input that repeats itself, as the sun does, or else `longest`.

    A longer delay of it looks like a lead, and would explain any other load with that period.
    """
    u = u[:_MOST_ROWS] - u[:_MOST_ROWS].mean()
    alike = np.correlate(np.pad(u, (0, 2 * longest)), u) / (u @ u + 1e-300)
    again = alike * np.maximum.accumulate(alike < 0)
    return int(np.argmax(again > _REPEATS)) // 2 or longest


def dead_times(
    signals: Sequence[np.ndarray], lengths: Sequence[int]
) -> tuple[tuple[int, ...], bool]:
    """For joined u, y and p: the samples that each input takes to act, beyond the usual one.

    The second result is false if the record is long and noisy enough to tell that none acts.
    """
    lift, nu = centred_lift(*signals), signals[0].shape[1]
    scaled, p = lift.signals(*signals[:2]), lift.basis(signals[2])
    u, y = scaled[:, 1 : 1 + nu], scaled[:, 1 + nu :]
    longest = min(LONGEST, max(lengths) // 3)
    now = window_starts(lengths, longest + _LAGS + 1) + longest + _LAGS
    now = now[np.linspace(0, len(now) - 1, min(len(now), _MOST_ROWS)).astype(int)]
    lags = min(_LAGS, len(now) // (4 * (2 * nu + y.shape[1])))
    if lags < 2:
        return (0,) * nu, True
    # The square shows an input that acts alike in both directions.
    powers = [np.stack([each, each**2][: 1 + (len(np.unique(each)) > 2)], 1) for each in u.T]

    def lagged(signal: np.ndarray, first: int, count: int) -> np.ndarray:
        return signal[now[:, None] - 1 - first - np.arange(count)]

    # No feedback holds an input, so what the present one explains is feedthrough, not an echo.
    moves = np.diff(u, axis=0) != 0
    present = u[now][:, moves.mean(0) < 0.5]
    delays, responds = [0] * nu, len(now) < 300 or moves.sum() < 30
    own_past = np.hstack([lagged(y, 0, lags).reshape(len(now), -1), lagged(u, 0, 1)[:, 0], p[now]])
    shifted = (
        _without(np.hstack([own_past, present]), y[now]).var()
        < 0.8 * _without(own_past, y[now]).var()
    )
    for index in [*range(nu)] * min(nu, 2):
        others = [lagged(powers[i], delays[i], lags) for i in range(nu) if i != index]
        known = [lagged(y, 0, lags), lagged(y**2, 0, 1), lagged(p, 0, 1), present, *others]
        known = np.hstack([part.reshape(len(now), -1) for part in known if part.size])
        latest = _half_period(u[:, index], longest)
        own = lagged(powers[index], 0, latest + lags)
        own = _without(known, own.reshape(len(now), -1)).reshape(own.shape)
        left = _without(known, y[now])
        least, acts = _lower_bound(own, left, lags)
        responds |= acts or left.std() < 1e-3 or shifted
        delays[index] = min(latest, least + _idle_lags(own[:, least : least + 2 * lags], left))
    return tuple(delays), bool(responds)
