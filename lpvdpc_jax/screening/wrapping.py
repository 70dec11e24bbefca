"""Finding the period of an output that wraps."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.screening.responses import driven

_ANGLES = (2 * np.pi, 360.0)


def _roundest(estimate: float, doubt: float, least: float) -> tuple[float, bool]:
    """The likeliest period within `doubt` of an estimate, and whether it is a common one."""
    common = (*_ANGLES, 2.0 ** np.round(np.log2(estimate)), np.pi)
    rounded = [float(f"{estimate:.{digits}g}") for digits in range(1, 8)]
    for period in (*common, *rounded):
        if abs(period - estimate) <= doubt and period >= least:
            return float(period), period in common or period in rounded[:2]
    return estimate, False


def period_of(inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> float:
    """For one output in several experiments: its period, or zero if it does not wrap.

    It wraps if it jumps from one end of its range to the other, always by the same amount, and
    with no cause in the inputs.
    """
    pairs = [(u, y) for u, y in zip(inputs, outputs, strict=True) if len(y) > 8]
    if not pairs:
        return 0.0
    span = float(np.ptp(np.concatenate([y for _, y in pairs])))
    sizes, curvatures, caused, lasting = [], [], [], False
    for u, y in pairs:
        changes = np.diff(y)
        jumps = np.abs(changes) > span / 2
        if not jumps.any() or jumps.mean() > 0.5:
            continue
        where, smooth = np.flatnonzero(jumps), np.flatnonzero(~jumps)
        sizes.append(np.abs(changes[where] - np.interp(where, smooth, changes[smooth])))
        curvatures.append(np.abs(np.diff(changes[smooth])))
        caused.append(driven(u, y)[where])
        beyond = y[1:][np.cumsum(np.sign(changes) * jumps) != 0]
        lasting |= len(np.unique(beyond)) > 3 * len(where) / 2 + 2
    if not sizes or np.concatenate(caused).mean() > 0.3:
        return 0.0
    sizes, curvature = np.concatenate(sizes), np.quantile(np.concatenate(curvatures), 0.9)
    estimate = float(np.median(sizes))
    alike = np.abs(sizes - estimate) <= 4 * curvature + 1e-3 * estimate
    if alike.mean() < 0.7 or curvature > 0.05 * estimate or estimate < span - 2 * curvature:
        return 0.0
    doubt = 2 * curvature / np.sqrt(alike.sum()) + 1e-5 * estimate
    period, common = _roundest(estimate, doubt, span - curvature / 2)
    # Spikes and a single step also jump by one amount, so they need a period that is well known.
    whole = period >= 64 and all(np.all(y == np.round(y)) for _, y in pairs)
    known = period in _ANGLES or (whole and np.log2(period) % 1 == 0)
    return period if known or (lasting and (common or alike.sum() >= 3)) else 0.0
