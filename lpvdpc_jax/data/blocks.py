"""Signals at a slower rate, as means over blocks of `every` samples.

An input's block starts with the sample at which a controller plans, and an output's block ends
with it. So the slow signals keep the usual timing: `u[j]` first acts on `y[j + 1]`.
"""

from typing import Any

import numpy as np

from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.data.angles import unwrapped
from lpvdpc_jax.data.trajectory import Trajectory


def blocks_for(samples: int, every: int) -> int:
    """The blocks of a horizon that covers these samples. The first is the present one alone."""
    return 1 + -(-(samples - 1) // every)


def in_blocks(signal: Any, every: int, count: int, before: int = 0) -> Any:
    """As (count, every, ...), from `before` samples ahead of its start. Both ends are held."""
    after = max(0, count * every - before - len(signal))
    padding = [(before, after)] + [(0, 0)] * (signal.ndim - 1)
    padded = namespace(signal).pad(signal, padding, mode="edge")[: count * every]
    return padded.reshape(count, every, *signal.shape[1:])


def input_means(signal: Any, every: int, count: int) -> Any:
    return in_blocks(signal, every, count).mean(1)


def output_means(signal: Any, every: int, count: int) -> Any:
    return in_blocks(signal, every, count, every - 1).mean(1)


def slowed(data: Trajectory, every: int, periods: tuple[float, ...] = ()) -> Trajectory:
    """The whole blocks of a record, counted back from its end."""
    if every == 1:
        return data
    count = max(0, (len(data) + 1) // every - 1)
    u, y, p = to_host((data.u, data.y, data.p))
    y, first = unwrapped(y, periods) if any(periods) else y, len(data) - count * every
    if count:
        u, p = (input_means(signal[first:], every, count) for signal in (u, p))
        y = input_means(y[first - every + 1 :], every, count)
    return Trajectory(
        u[:count], y[:count], p[:count], data.dt and data.dt * every, names=data.names
    )


def interpolated(means: Any, every: int) -> Any:
    """A line through outputs' block means, from the end of the first block to that of the last."""
    xp, half = namespace(means), (every - 1) / 2
    means = xp.concatenate([means, 2 * means[-1:] - means[-2:-1]])
    shares = ((np.arange(every) + half % 1) / every)[:, None].astype(means.dtype)
    line = means[:-1, None] + shares * (means[1:] - means[:-1])[:, None]
    return line.reshape(-1, means.shape[-1])[int(half) :][: (len(means) - 2) * every + 1]
