"""Telling a log whose input only follows the outputs: it shows a controller, not the plant."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.data.lifting import centred_lift, window_starts

_OWN_LAGS, _LAW_LAGS, _AHEAD = 20, 4, 5
_FEWEST, _MOST = 120, 20_000


def _left(targets: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    flat = np.hstack(
        [np.ones((len(targets), 1)), *(each.reshape(len(targets), -1) for each in columns)]
    )
    return targets - flat @ np.linalg.lstsq(flat, targets, rcond=1e-10)[0]


def followers(
    signals: Sequence[np.ndarray], lengths: Sequence[int], feedthrough: bool
) -> list[int]:
    """The inputs that a linear law gives from the outputs, with no set-point step and no dither."""
    nu, scaled = signals[0].shape[1], centred_lift(*signals).signals(*signals[:2])[:, 1:]
    starts = window_starts(lengths, _OWN_LAGS + 1 + _AHEAD)[:_MOST]
    windows, found = scaled[starts[:, None] + np.arange(_OWN_LAGS + 1 + _AHEAD)], []
    for index, recorded in enumerate(scaled.T[:nu]):
        recent = windows[:, _OWN_LAGS - _LAW_LAGS : _OWN_LAGS + 1, index]
        free = np.all(
            (recent > recorded.min()) & (recent < recorded.max()), axis=1
        )  # No limit acts.
        if (
            free.sum() < _FEWEST + _OWN_LAGS * (scaled.shape[1] - nu)
            or np.mean(np.diff(recorded) == 0) > 0.5
        ):
            continue
        u, y = windows[free, :, index], windows[free, :, nu:]
        now, before = u[:, _OWN_LAGS], u[:, :_OWN_LAGS]
        news = _left(now, before).std()
        # The output of the same row counts, and so the order of logging does not.
        seen = y[:, _OWN_LAGS - _LAW_LAGS : _OWN_LAGS + 1 - feedthrough]
        own = _left(now, before[:, -2:], seen)
        steps = np.abs(own).max() > max(10 * np.median(np.abs(own)), 2 * news)
        if not 1e-3 < news < 0.95 * now.std() or steps or own.std() > 0.5 * news:
            continue
        # What is left may be the logger's own noise. Unlike dither, that does not move the plant.
        later, known = y[:, -1], (y[:, : _OWN_LAGS + 1], before)
        effect = 1 - _left(later, *known, own).var(0) / (_left(later, *known).var(0) + 1e-300)
        if own.std() < 0.05 * news or effect.max() * len(now) < 15:
            found.append(index)
    return found
