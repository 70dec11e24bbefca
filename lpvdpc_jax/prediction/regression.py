"""Eliminate g: regress each output on what precedes it, in scaled and lifted coordinates.

Coefficients have shape (rows, ny, span + 1, 1 + nu + ny, 1 + np): for each equation and output,
one weight for each feature at each lag, oldest first.
"""

from typing import Any

import numpy as np

from lpvdpc_jax.base.eager import namespace, scan, solve_upper
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.prediction.base import Shape

# Far below any real singular value, yet it keeps every factor and its derivative finite.
LEAST_RIDGE = 1e-24


def regressors(shape: Shape, row: int = 0) -> int:
    """How many features precede the output of equation `row`."""
    # The newest p may follow from the very output that is sought, so it counts only with u.
    newest = (1 + shape.nu) * shape.feedthrough
    return ((shape.past + row) * (1 + shape.nu + shape.ny) + newest) * (1 + shape.np)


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
    targets = factor.reshape(size, depth, signals, bases)[:, shape.past :, 1 + shape.nu :, 0]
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


def forecast(
    coefficients: Any, lift: Lift, past: int, u: Any, y: Any, p: Any, schedule: Any = None
) -> Any:
    """Predict all but the first `past` outputs of windows (window, sample, channel).

    `schedule` computes the first scheduling signals from a batch of predicted outputs.
    """
    xp = namespace(coefficients, lift, u, y, p)
    rows, ny = coefficients.shape[:2]
    nu, count = u.shape[-1], len(u)
    signals, basis = lift.signals(u, y), lift.basis(p)
    start = signals[:, :past, :, None] * basis[:, :past, None, :]
    start = xp.pad(start, [(0, 0), (rows - 1, 0), (0, 0), (0, 0)]).reshape(count, -1)
    flat = xp.asarray(coefficients).reshape(rows, ny, -1)
    history, given = start.shape[1], (1 + nu) * basis.shape[-1]

    def advance(recent: Any, now: tuple[Any, ...]) -> tuple[Any, Any]:
        row, signals, p = now
        basis = lift.basis(p)
        known = (signals[:, : 1 + nu, None] * basis[:, None, :]).reshape(count, -1)
        output = xp.concatenate([recent, known], axis=1) @ flat[row, :, : history + given].T
        y = output * lift.scale[1 + nu :] + lift.offset[1 + nu :]
        if schedule is not None:
            computed = schedule(y)
            basis = lift.basis(xp.concatenate([computed, p[:, computed.shape[1] :]], axis=1))
        sample = xp.concatenate([signals[:, : 1 + nu], output], axis=1)
        lifted = (sample[:, :, None] * basis[:, None, :]).reshape(count, -1)
        return xp.concatenate([recent, lifted], axis=1)[:, -history:], y

    row = np.minimum(np.arange(u.shape[1] - past), rows - 1)
    future = (row, signals[:, past:].swapaxes(0, 1), p[:, past:].swapaxes(0, 1))
    with np.errstate(all="ignore"):  # An unstable candidate overflows, and its caller sees that.
        return scan(xp, advance, start, future)[1].swapaxes(0, 1)
