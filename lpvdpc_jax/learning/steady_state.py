"""Where an equation comes to rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.learning.filtering import forecast
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.prediction.equation import Equation

_SETTLING = 300
_APART = 0.5  # Of an output's spread.
_LEVELS = 61
_POINTS = 256


class Roles(NamedTuple):
    measured: tuple[int, ...] = ()  # Inputs that rest at their mean.
    zones: tuple[tuple[int, float, float], ...] = ()  # Outputs, each with its limits.


def _held(equation: Equation, points: np.ndarray) -> np.ndarray:
    """The outputs after rest at each `[u, y]`, with external signals at their mean."""
    u = np.repeat(points[:, None, : equation.nu], _SETTLING, axis=1)
    external = np.zeros((len(points), _SETTLING, equation.externals))
    return forecast(equation, equation.resting(points), u, external)


def _newton(
    equation: Equation, points: np.ndarray, ease: np.ndarray, limited: Callable[..., np.ndarray]
) -> np.ndarray:
    """Points of rest near these, or NaN. `ease` says how readily each signal is moved."""
    with np.errstate(all="ignore"):
        for _ in range(25):
            now = equation.imbalance(points)
            changes = [equation.imbalance(points + step) - now for step in 1e-6 * np.diag(ease)]
            slopes = np.nan_to_num(np.stack(changes, -1) / 1e-6)
            points = points - limited((np.linalg.pinv(slopes) @ now[..., None])[..., 0] * ease)
        rests = np.all(np.abs(equation.imbalance(points)) < 1e-7, axis=1, keepdims=True)
    return np.where(rests, points, np.nan)


def nearest_rest(equation: Equation, points: np.ndarray, roles: Roles) -> np.ndarray:
    """For each row of `[u, y]`, a point of rest that is reached by moving u rather than y."""
    ease = np.where(np.arange(points.shape[1]) < equation.nu, 1, 0.03)
    ease[list(roles.measured)] = 0
    return _newton(
        equation, points, ease, lambda s: s / np.maximum(1, 2 * np.abs(s).max(1, keepdims=True))
    )


def _resting_outputs(equation: Equation, record: Record, u: np.ndarray) -> np.ndarray:
    """The outputs at rest under each row of inputs, all scaled. NaN if not near the record."""
    y = _held(equation, np.pad(u, [(0, 0), (0, record.ny)]))[:, -1]
    margin = 0.5 * np.ptp(record.y, axis=0)
    lower, upper = record.y.min(0) - margin, record.y.max(0) + margin
    # Newton finishes what a slow plant has not, and finds the rest that an unstable one leaves.
    start = np.hstack([u, np.where((y > lower) & (y < upper), y, 0)])
    ease = np.arange(start.shape[1]) >= record.nu
    y = _newton(equation, start, 1.0 * ease, lambda step: np.clip(step, -0.5, 0.5))[:, record.nu :]
    return np.where(np.all((y > lower) & (y < upper), axis=1, keepdims=True), y, np.nan)


def rest_alike(one: Equation, other: Equation, record: Record) -> bool:
    """Whether under held inputs both end near each other, from points all along the record."""
    points = record.signals[:: -(-len(record) // 32)]
    return bool(np.abs(_held(one, points) - _held(other, points))[:, -50:].max() < _APART)


def steady_curves(equation: Equation, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Each input over its range, with the others at their mean, and the outputs at rest.

    The shapes are (input, level) and (input, level, ny), in the user's units.
    """
    nu, (offset, scale, *_) = record.nu, record.scales
    levels = np.linspace(record.u.min(0), record.u.max(0), _LEVELS).T
    u = (levels[:, :, None] * np.eye(nu)[:, None]).reshape(-1, nu)
    y = _resting_outputs(equation, record, u).reshape(nu, _LEVELS, -1)
    return levels * scale[:nu, None] + offset[:nu, None], y * scale[nu:] + offset[nu:]


def _drawn_in(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Those outside the box, moved towards the first until they are somewhat inside."""
    away = points - points[0]
    with np.errstate(all="ignore"):
        room = np.where(away > 0, upper - points[0], points[0] - lower) / np.abs(away)
    share = np.fmin(room, np.inf).min(1, keepdims=True)
    return points[0] + away * np.where(share < 1, share * rng.uniform(0.5, 0.98, share.shape), 1)


def operating_points(
    equations: Sequence[Equation],
    record: Record,
    periods: np.ndarray,
    rng: np.random.Generator,
    roles: Roles,
) -> np.ndarray:
    """Points of rest within the recorded range, as (equation, point, `[u, y]`), all scaled.

    They spread evenly over the outputs that the first equation can hold. Each other equation has
    its own nearby. Where there are none, recorded samples stand in.
    """
    nu, recorded = record.nu, record.signals
    lower, upper = recorded.min(0), recorded.max(0)
    lower, upper = lower + 0.02 * (upper - lower), upper - 0.02 * (upper - lower)
    lower[list(roles.measured)], upper[list(roles.measured)] = -1, 1
    low, high = np.quantile(record.y, [0.02, 0.98], axis=0)
    half = np.where(periods > 0, periods / 2, np.inf)  # One turn holds every angle.
    lower[nu:], upper[nu:] = np.maximum(low, -half), np.minimum(high, half)
    offset, scale, *_ = record.scales
    for output, *ends in roles.zones:
        low, high = np.clip(
            (np.array(ends) - offset[at := nu + output]) / scale[at], lower[at], upper[at]
        )
        lower[at], upper[at] = low + 0.1 * (high - low), high - 0.1 * (high - low)
    wanted = rng.uniform(lower[nu:], upper[nu:], (_POINTS, record.ny))
    some = recorded[rng.integers(len(recorded), size=2000)]
    seeds = some[((some[:, nu:] - wanted[:, None]) ** 2).sum(-1).argmin(1)]
    first, zones = equations[0], [nu + output for output, *_ in roles.zones]
    seeds[:, list(roles.measured)], seeds[:, zones] = 0, wanted[:, np.array(zones, int) - nu]
    # A bump test moves one input at a time, but a linear unit is known for every mix of them.
    if mixed := nu - len(roles.measured) > 1 and not first.units and not first.terms:
        seeds[::2, nu:] = wanted[::2]
    if mixed or zones:
        seeds[0] = np.where(np.isin(np.arange(len(lower)), zones), (lower + upper) / 2, 0)
        seeds = np.nan_to_num(_drawn_in(nearest_rest(first, seeds, roles), lower, upper, rng))
    points = nearest_rest(first, seeds, roles)
    within = np.all((points >= lower) & (points <= upper), axis=1)
    points = points[within] if within.sum() >= 8 else seeds
    found = np.stack([nearest_rest(equation, points, roles) for equation in equations])
    near = np.all(np.abs(found - points)[..., nu:] < 0.5, axis=2, keepdims=True)
    return np.where(near & np.isfinite(found), found, points)
