"""Eliminate g: regress each output on what precedes it, in scaled and lifted coordinates.

Coefficients have shape (rows, ny, span + 1, 1 + nu + ny, 1 + np): for each equation and output,
one weight for each feature at each lag, oldest first.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.eager import namespace, scan, solve_upper
from lpvdpc_jax.data.functions import sliding
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.prediction.base import Shape

# Far below any real singular value, yet it keeps every factor and its derivative finite.
LEAST_RIDGE = 1e-24


def regressors(shape: Shape, row: int = 0) -> int:
    """How many features precede the output of equation `row`."""
    # The newest p may follow from the very output that is sought, so it counts only with u.
    newest = (1 + shape.nu) * shape.feedthrough
    return ((shape.lag + row) * (1 + shape.nu + shape.ny) + newest) * (1 + shape.np)


def ridge_factor(columns: Any, ridge: Any) -> Any:
    """The triangular factor of `columns.T @ columns + ridge * I`."""
    xp = namespace(columns, ridge)
    damping = xp.sqrt(ridge + LEAST_RIDGE) * xp.eye(columns.shape[1])
    return xp.linalg.qr(xp.concatenate([columns, damping]), mode="r")


def regress(root: Any, ridge: Any, shape: Shape) -> Any:
    """Coefficients from the square root of the features' mean Gram matrix."""
    xp = namespace(root, ridge)
    depth, signals, bases = root.shape[1:]
    columns = root.reshape(len(root), -1)
    # In time order, one factorisation holds the regression of each column on those before it.
    factor = ridge_factor(columns, ridge)
    size = len(factor)
    targets = factor.reshape(size, depth, signals, bases)[:, shape.lag :, 1 + shape.nu :, 0]
    counts = np.array([regressors(shape, row) for row in range(shape.rows)])
    targets = targets * (np.arange(size)[:, None] < counts)[..., None]
    found = solve_upper(factor, targets.reshape(size, -1)).T
    found = found.reshape(shape.rows, shape.ny, depth, signals, bases)
    return xp.stack([xp.roll(found[t], shape.rows - 1 - t, axis=1) for t in range(shape.rows)])


def one_constant(features: Any) -> Any:
    """Features (..., lag, signal, basis) without the constant's copies at the later lags."""
    keep = np.ones(features.shape[-3:], bool)
    keep[1:, 0, 0] = False
    return features * keep


def physical(coefficients: Any, lift: Lift, nu: int) -> Any:
    """Coefficients of `[1, u, y]` and `[1, p - p_offset]` in the user's units."""
    xp = namespace(coefficients, lift)
    p_scale = xp.concatenate([xp.ones(1, lift.scale.dtype), lift.p_scale])
    y_scale, y_offset = (part[1 + nu :, None, None, None] for part in (lift.scale, lift.offset))
    plain = coefficients * y_scale / (lift.scale[:, None] * p_scale)
    level = -(plain * lift.offset[:, None]).sum(-2, keepdims=True)
    newest = np.zeros(plain.shape[-3:], bool)
    newest[-1, 0, 0] = True
    first = (np.arange(len(lift.offset)) == 0)[:, None]
    return plain + level * first + y_offset * newest


class Follower(NamedTuple):
    """How the first scheduling signals respond to the outputs."""

    function: Callable[[Any, Any], Any]  # Of windows of u and y, each (..., samples, channel).
    samples: int = 1


def forecast(
    coefficients: Any, lift: Lift, past: int, signals: Sequence[Any], follower: Follower | None
) -> Any:
    """Predict all but the first `past` outputs of windows (window, sample, channel) of u, y, p.

    `coefficients` has a leading axis of candidates, and so has the result. The recorded p moves
    by as much as the follower's value does when it reads the predicted outputs.
    """
    u, y, p = signals
    xp = namespace(coefficients, lift, u, y, p)
    (candidates, rows, ny), (count, depth, nu) = coefficients.shape[:3], u.shape
    scaled, basis = lift.signals(u, y), lift.basis(p)
    start = scaled[:, :past, :, None] * basis[:, :past, None, :]
    start = xp.pad(start, [(0, 0), (rows - 1, 0), (0, 0), (0, 0)]).reshape(count, -1)
    flat = xp.asarray(coefficients).reshape(candidates, rows, ny, -1).swapaxes(2, 3)
    history, given = start.shape[1], (1 + nu) * basis.shape[-1]
    samples = follower.samples if follower else 1

    def repeated(array: Any) -> Any:
        return xp.broadcast_to(array, (candidates, *array.shape))

    def windows(signal: Any) -> Any:
        padded = xp.pad(signal, [(0, 0), (samples - 1, 0), (0, 0)], mode="edge")
        return sliding(padded.swapaxes(0, 1), samples).swapaxes(1, 2)

    def advance(carry: tuple[Any, Any], now: tuple[Any, ...]) -> tuple[Any, Any]:
        (recent, outputs), (row, inputs, p, u, recorded) = carry, now
        basis = lift.basis(p)
        known = (inputs[:, :, None] * basis[:, None]).reshape(count, -1)
        output = recent @ flat[:, row, :history] + known @ flat[:, row, history : history + given]
        y = output * lift.scale[1 + nu :] + lift.offset[1 + nu :]
        outputs = xp.concatenate([outputs[:, :, 1:], y[:, :, None]], axis=2)
        if follower:
            change = follower.function(repeated(u), outputs) - recorded
            padding = [(0, 0), (0, 0), (0, p.shape[1] - change.shape[-1])]
            basis = lift.basis(p + xp.pad(change, padding))
        sample = xp.concatenate([repeated(inputs), output], axis=2)
        lifted = (sample[..., None] * basis[..., None, :]).reshape(candidates, count, -1)
        return (xp.concatenate([recent[..., lifted.shape[-1] :], lifted], axis=2), outputs), y

    u, y = windows(u)[past:], windows(y)[past - 1 :]
    inputs, row = scaled[:, past:, : 1 + nu].swapaxes(0, 1), np.arange(depth - past)
    with np.errstate(all="ignore"):  # An unstable candidate overflows, and its caller sees that.
        recorded = follower.function(u, y[1:]) if follower else None
        future = (np.minimum(row, rows - 1), inputs, p[:, past:].swapaxes(0, 1), u, recorded)
        return xp.moveaxis(scan(xp, advance, (repeated(start), repeated(y[0])), future)[1], 0, 2)
