"""Samples that no plant gave: a logger's fillers, and lone spikes."""

import numpy as np
import scipy.ndimage

from lpvdpc_jax.screening.responses import driven, quantum

# What loggers, converters and common temperature sensors write for a failed reading.
_CODES = (-127, 85, -999, -999.9, -999.25, 999, -9999, 9999, -99999, 99999, -32768, 32767, 65535)
_LONGEST_SPIKE = 3


def _runs(mask: np.ndarray) -> np.ndarray:
    """The start and the end of each stretch of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bridged(signal: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The signal, with straight lines across the missing samples."""
    known = np.flatnonzero(~missing)
    return np.interp(np.arange(len(signal)), known, signal[known]) if len(known) else signal


def fillers(signal: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """Which samples hold one of a few values far from all others. `u` is given for an output."""
    values, counts = np.unique(signal, return_counts=True)
    found = np.zeros(len(signal), bool)
    for low, high in ((low, high) for low in range(4) for high in range(4) if low + high):
        rest = values[low : len(values) - high]
        if len(rest) < 2 or counts[low : len(values) - high].sum() < 0.6 * len(signal):
            continue
        far = np.concatenate([values[:low], values[len(values) - high :]])
        distance = np.maximum(rest[0] - far, far - rest[-1]) / np.ptp(rest)
        # A large pulse of an input may well be meant.
        least = np.where(np.isin(far, _CODES), 1, 3 if u is not None else 50)
        if np.all(distance > least) and (len(rest) > 8 or np.isin(far, _CODES).all()):
            found |= np.isin(signal, far)
    if u is not None and found.any():
        edges = np.flatnonzero(np.diff(found))
        found &= driven(u, signal)[edges].mean() < 0.5
    return found


def _least_jump(y: np.ndarray) -> np.ndarray:
    """For each sample, the least deviation that neither noise nor motion gives there."""
    curvatures = np.abs(np.diff(y, 2))
    rough = min(4 * np.quantile(curvatures, 0.9), 25 * np.median(curvatures) or np.inf)
    least = max(rough, 4.5 * quantum(y), 0.02 * np.ptp(np.quantile(y, [0.05, 0.95])))
    return np.maximum(least, 6 * scipy.ndimage.percentile_filter(np.pad(curvatures, 1), 70, 41))


def _short_excursions(y: np.ndarray, least: np.ndarray) -> list[tuple[int, int]]:
    """Stretches that lie far off a line which continues the signal on both sides."""
    found = []
    for size in range(1, _LONGEST_SPIKE + 1):
        windows = np.lib.stride_tricks.sliding_window_view(y, size + 4)
        before, after = windows[:, 1], windows[:, -2]
        slope = (after - before) / (size + 1)
        off = np.abs(windows[:, 2:-2] - before[:, None] - slope[:, None] * np.arange(1, size + 1))
        curvature = np.maximum(
            np.abs(before - windows[:, 0] - slope), np.abs(windows[:, -1] - after - slope)
        )
        starts = (
            np.flatnonzero(off.min(1) > np.maximum(least[2 : 2 + len(off)], 4 * size * curvature))
            + 2
        )
        found += [(start, start + size) for start in starts]
    return found


def _stuck_stretches(y: np.ndarray, least: np.ndarray) -> list[tuple[int, int]]:
    """Stretches of one value that are entered and left by a jump. A limit is reached smoothly."""
    changes, found = np.diff(y), []
    for start, end in _runs(changes == 0):
        if start >= 2 and end + 1 < len(changes):
            jumps, motion = np.abs(changes[[start - 1, end]]), np.abs(changes[[start - 2, end + 1]])
            others = y[y != y[start]]
            odd = (
                np.all(jumps > np.maximum(least[start], 4 * motion))
                and changes[start - 1] * changes[end] < 0
            )
            is_limit = (
                y[start] in (y.min(), y.max()) and np.abs(others - y[start]).min() < least[start]
            )
            if odd and not is_limit and np.mean(np.diff(others) == 0) < 0.5:
                found.append((start, end + 1))
    return found


def _false_ends(y: np.ndarray, least: np.ndarray) -> list[int]:
    """A first or last reading that jumps far more than any other, as a sensor's does on waking."""
    changes = np.abs(np.diff(y))
    most = 3 * np.quantile(changes[1:-1], 0.999, method="higher")
    return [end for end in (0, -1) if changes[end] > max(most, least[end])]


def spikes(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Which samples of an output jump away and back, with no cause in the inputs."""
    found = np.zeros(len(y), bool)
    if len(y) < 20 or not np.ptp(y):
        return found
    least = _least_jump(y)
    suspects = _short_excursions(y, least) + _stuck_stretches(y, least)
    caused = driven(u, y) if suspects else found
    for start, end in suspects:
        found[start:end] |= not (caused[start - 1] and caused[end - 1])
    found[_false_ends(y, least)] = True
    # A value that has shown itself to be a code is one wherever it stands out.
    codes = np.isin(y, y[found]) | np.isin(y, _CODES)
    return found | (codes & (np.abs(y - bridged(y, codes)) > least) & _is_rare(y, codes))


def _is_rare(y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Whether each value lies apart from all that the output otherwise takes."""
    others = np.unique(y[~codes])
    if len(others) < 9:
        return np.zeros(len(y), bool)
    margin = 0.05 * np.ptp(others)
    return (y < others[0] - margin) | (y > others[-1] + margin)
