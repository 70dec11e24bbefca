"""Where an equation comes to rest."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.learning.equation import Equation
from lpvdpc_jax.learning.record import Pieces, Scaled

_SETTLING = 300
_LEVELS = 61
_POINTS = 256


def _at_rest(equation: Equation, points: np.ndarray, steps: int) -> Pieces:
    """Pieces that hold each row of `[u, y]`, with external signals at their mean."""
    sample = np.hstack([np.ones((len(points), 1)), points])[:, None]
    signals = np.repeat(sample, equation.history + steps, axis=1)
    externals = equation.coefficients.shape[-1] - 1 - equation.signals.count
    nothing = np.zeros((len(points), steps), bool)
    return Pieces(signals, np.zeros((*signals.shape[:2], externals)), nothing, nothing)


def _held(equation: Equation, u: np.ndarray, y: np.ndarray, steps: int) -> np.ndarray:
    """The outputs `steps` after rest at each `(u, y)`."""
    return equation.simulate(_at_rest(equation, np.hstack([u, y]), steps)).signals[
        :, -1, -y.shape[1] :
    ]


def resting_outputs(equation: Equation, record: Scaled, u: np.ndarray) -> np.ndarray:
    """The outputs at rest under each row of inputs, all scaled. NaN if not near the record."""
    ny, recorded = record.ny, record.signals[:, -record.ny :]
    y = _held(equation, u, np.zeros((len(u), ny)), _SETTLING)

    def drift(y: np.ndarray) -> np.ndarray:
        return _held(equation, u, y, 1) - y

    for _ in range(20):  # Newton finishes what a slow plant has not.
        now = drift(y)
        slopes = np.stack([(drift(y + step) - now) / 1e-6 for step in 1e-6 * np.eye(ny)], axis=-1)
        y = y - np.clip((np.linalg.pinv(slopes) @ now[..., None])[..., 0], -0.5, 0.5)
    margin = 0.5 * np.ptp(recorded, axis=0)
    near = (y > recorded.min(0) - margin) & (y < recorded.max(0) + margin)
    return np.where(np.all(near & (np.abs(drift(y)) < 1e-8), axis=1, keepdims=True), y, np.nan)


def chatters(equation: Equation, record: Scaled) -> bool:
    """Whether under some held input it keeps shaking, and harder than the record ever did.

    A network that has fitted dry friction can, where the record never rests.
    """
    recorded = record.signals[:: -(-len(record) // 16), 1:]
    y = equation.simulate(_at_rest(equation, recorded, _SETTLING)).signals[:, -50:, -record.ny :]
    bends = np.abs(np.diff(record.signals[:, -record.ny :], 2, axis=0))
    return bool(np.any(np.diff(y, 2, axis=1).std(1) > np.quantile(bends, 0.9, axis=0)))


def steady_curves(equation: Equation, record: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """Each input over its range, with the others at their mean, and the outputs at rest.

    The shapes are (input, level) and (input, level, ny), in the user's units.
    """
    nu, recorded = record.nu, record.signals[:, 1 : 1 + record.nu]
    levels = np.linspace(recorded.min(0), recorded.max(0), _LEVELS).T
    u = (levels[:, :, None] * np.eye(nu)[:, None]).reshape(-1, nu)
    y = resting_outputs(equation, record, u).reshape(nu, _LEVELS, -1)
    offset, scale = record.offset, record.scale
    return levels * scale[:nu, None] + offset[:nu, None], y * scale[nu:] + offset[nu:]


def _nearest_rest(equation: Equation, record: Scaled, points: np.ndarray) -> np.ndarray:
    """For each row of `[u, y]`, a point of rest that is reached by moving u rather than y."""
    nu, size = record.nu, points.shape[1]
    ease = np.where(np.arange(size) < nu, 1, 0.03)

    def drift(points: np.ndarray) -> np.ndarray:
        return _held(equation, points[:, :nu], points[:, nu:], 1) - points[:, nu:]

    for _ in range(25):
        now = drift(points)
        slopes = np.stack(
            [(drift(points + step) - now) / 1e-6 for step in 1e-6 * np.diag(ease)], -1
        )
        step = (np.linalg.pinv(slopes) @ now[..., None])[..., 0] * ease
        points = points - step / np.maximum(1, 2 * np.abs(step).max(1, keepdims=True))
    return np.where(np.all(np.abs(drift(points)) < 1e-7, axis=1, keepdims=True), points, np.nan)


def operating_points(
    equations: Sequence[Equation], record: Scaled, periods: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Points of rest within the recorded range, as (equation, point, `[u, y]`), all scaled.

    They spread evenly over the outputs that the first equation can hold. Each other equation has
    its own nearby. Where there are none, recorded samples stand in.
    """
    nu, recorded = record.nu, record.signals[:, 1:]
    lower, upper = recorded.min(0), recorded.max(0)
    lower, upper = lower + 0.02 * (upper - lower), upper - 0.02 * (upper - lower)
    low, high = np.quantile(recorded[:, nu:], [0.02, 0.98], axis=0)
    half = np.where(periods > 0, periods / 2, np.inf)  # One turn holds every angle.
    lower[nu:], upper[nu:] = np.maximum(low, -half), np.minimum(high, half)
    wanted = rng.uniform(lower[nu:], upper[nu:], (_POINTS, record.ny))
    some = recorded[rng.integers(len(recorded), size=2000)]
    seeds = some[((some[:, nu:] - wanted[:, None]) ** 2).sum(-1).argmin(1)]
    points = _nearest_rest(equations[0], record, seeds)
    within = np.all((points >= lower) & (points <= upper), axis=1)
    points = points[within] if within.sum() >= 8 else seeds
    found = np.stack([_nearest_rest(equation, record, points) for equation in equations])
    return np.where(np.all(np.abs(found - points) < 0.5, axis=2, keepdims=True), found, points)


def settling_samples(record: Scaled, points: np.ndarray) -> int:
    """The samples that a step between any two points takes, at the pace that the record shows."""
    y, slowest = record.signals[:, -record.ny :], 0.0
    for column, span in zip(y.T, np.ptp(points[:, record.nu :], axis=0), strict=True):
        # Over enough samples that the plant, not the noise, has made the change.
        for apart in 2 ** np.arange(int(np.log2(len(y) / 2))):
            change = np.quantile(np.abs(column[apart:] - column[:-apart]), 0.99)
            if change > 0.3 * span:
                break
        slowest = max(slowest, apart * span / max(change, 1e-9))  # pyright: ignore[reportPossiblyUnboundVariable]
    return int(np.clip(4 * slowest, 50, 500))


def pulse_responses(
    equation: Equation, record: Scaled, points: np.ndarray, steps: int
) -> np.ndarray:
    """The response to a small pulse of each input at each point, as (point, step, ny, nu)."""
    nu, count = record.nu, len(points)
    pieces = _at_rest(equation, np.repeat(points, 1 + nu, axis=0), steps + 1)
    pieces.signals[:, equation.history, 1 : 1 + nu] += 1e-4 * np.tile(
        np.eye(1 + nu, nu, -1), (count, 1)
    )
    y = equation.simulate(pieces).signals[:, -steps:, 1 + nu :].reshape(count, 1 + nu, steps, -1)
    return np.moveaxis(y[:, 1:] - y[:, :1], 1, -1) / 1e-4
