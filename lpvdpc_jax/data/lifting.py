"""The Kronecker lift of a record, and the square root of its Hankel matrix's Gram matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import is_concrete
from lpvdpc_jax.base.eager import each, namespace, scan

_BLOCK = 4096  # Windows lifted at once, which bounds the memory whatever the record's length.


class Lift(NamedTuple):
    """Maps a sample to the products of its scaled `[1, u, y]` with its scaled `[1, p]`.

    `levels` switches the products with the constant on or off. With none of them, and no
    offsets, this is the paper's linear lift.
    """

    offset: Any
    scale: Any
    p_offset: Any
    p_scale: Any
    levels: Any

    def signals(self, u: Any, y: Any) -> Any:
        xp = namespace(self, u, y)
        ones = xp.ones((*u.shape[:-1], 1), u.dtype)
        return (xp.concatenate([ones, u, y], axis=-1) - self.offset) / self.scale

    def basis(self, p: Any) -> Any:
        xp = namespace(self, p)
        ones = xp.ones((*p.shape[:-1], 1), p.dtype)
        return xp.concatenate([ones, (p - self.p_offset) / self.p_scale], axis=-1)

    def __call__(self, u: Any, y: Any, p: Any) -> Any:
        """Features of shape (..., 1 + nu + ny, 1 + np)."""
        return self.masked(self.signals(u, y)[..., :, None] * self.basis(p)[..., None, :])

    def masked(self, features: Any) -> Any:
        constant = (np.arange(len(self.offset)) == 0)[:, None]
        return features * namespace(self).where(constant, self.levels, 1)

    def variant(self, levels: Any) -> "Lift":
        """This centred lift with other levels. Without the first, signals cannot be centred."""
        xp = namespace(self, levels)
        levels = xp.broadcast_to(1.0 * xp.asarray(levels), self.levels.shape)
        scale = xp.where(levels[0] > 0, self.scale, xp.sqrt(self.scale**2 + self.offset**2))
        return self._replace(offset=levels[0] * self.offset, scale=scale, levels=levels)

    def convert(self, features: Any, other: "Lift") -> Any:
        """Turn combinations of this centred lift's features into those of a variant."""
        shift = (self.offset - other.offset)[:, None] * features[..., :1, :]
        return other.masked((features * self.scale[:, None] + shift) / other.scale[:, None])


def centred_lift(u: Any, y: Any, p: Any) -> Lift:
    """The lift that gives every channel of a record zero mean and unit variance."""
    xp = namespace(u, y, p)

    def moments(signal: Any) -> tuple[Any, Any]:
        mean, variance = signal.mean(0), signal.var(0)
        # Scaling up the rounding error of a constant channel would pass it off as excitation.
        varies = variance > (1e-12 * mean) ** 2
        return mean, xp.sqrt(xp.where(varies, variance, xp.where(mean == 0, 1, mean**2)))

    (u_mean, u_std), (y_mean, y_std) = moments(u), moments(y)
    offset = xp.concatenate([xp.zeros(1), u_mean, y_mean])
    scale = xp.concatenate([xp.ones(1), u_std, y_std])
    return Lift(offset, scale, *moments(p), xp.ones(1 + p.shape[1]))


def window_starts(lengths: Sequence[int], depth: int) -> np.ndarray:
    """Where windows of `depth` samples start in joined experiments, without crossing a joint."""
    ends = np.cumsum(lengths)
    return np.concatenate(
        [np.arange(end - size, end - depth + 1) for size, end in zip(lengths, ends, strict=True)]
    )


def take_windows(signals: Sequence[Any], starts: Any, depth: int) -> list[Any]:
    """Each signal as (window, depth, channel)."""
    xp = namespace(signals, starts)
    return [xp.asarray(signal)[starts[:, None] + np.arange(depth)] for signal in signals]


@jax.custom_jvp
def _traced_root(matrix: Any) -> Any:
    return jnp.linalg.qr(matrix, mode="r")


@_traced_root.defjvp
def _traced_root_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    # Holding Q still gives a tangent that is not triangular, but has the right Gram matrix and
    # needs no inverse. That of QR or of an SVD is infinite on rank-deficient data.
    q, r = jnp.linalg.qr(primals[0])
    return r, q.T @ tangents[0]


def square_root(matrix: Any) -> Any:
    """A square `R` with `R.T @ R == matrix.T @ matrix`, for a matrix with enough rows."""
    return np.linalg.qr(matrix, mode="r") if is_concrete(matrix) else _traced_root(matrix)


def fold_roots(signals: Sequence[Any], lift: Lift, folds: list[np.ndarray], depth: int) -> Any:
    """For each set of window starts, the square root of its lifted windows' Gram matrix.

    The shape is (fold, D, depth, 1 + nu + ny, 1 + np), where D is the product of the last three.
    """
    xp = namespace(signals, lift)
    shape = (depth, len(lift.offset), 1 + len(lift.p_offset))
    size, longest = int(np.prod(shape)), max(1, *map(len, folds))
    blocks = -(-longest // _BLOCK)
    padded = np.full((len(folds), blocks * -(-longest // blocks)), -1)
    for row, starts in zip(padded, folds, strict=True):
        row[: len(starts)] = starts

    def absorb(root: Any, starts: Any) -> tuple[Any, None]:
        features = lift(*take_windows(signals, xp.maximum(starts, 0), depth))
        rows = features.reshape(len(starts), size) * (starts >= 0)[:, None]
        return square_root(xp.concatenate([root, rows])), None

    def fold(starts: Any) -> Any:
        return scan(xp, absorb, xp.zeros((size, size)), starts)[0]

    return each(xp, fold, padded.reshape(len(folds), blocks, -1)).reshape(-1, size, *shape)
