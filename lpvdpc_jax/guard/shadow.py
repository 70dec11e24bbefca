"""What the inputs should have done to each output since its reading last moved.

The equation runs on alone from there. It is given the benefit of any load that was plausible then.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision, push
from lpvdpc_jax.control.state import Recent
from lpvdpc_jax.control.stepper import Stepper

_UNSURE = 2.0  # Times what the load's estimate has lately lagged by.
_MOST_LOAD = 0.65  # Of what the inputs can do. Beyond it, the plant does not answer them.
_WORN = 0.2  # Of that too: the load at which the health is a half.
WORST = 2.0  # Times what halves the health. No one event may count for more.
SLOW = 10  # Horizons, over which the health looks back.


class Shadow(NamedTuple):
    """The outputs that the inputs should have given since each came to its anchor."""

    y: Array
    origin: Array
    load: Array  # The equation's recent mean error,
    trend: Array  # how far that lags behind,
    unsure: Array  # and the most that it has lately lagged.
    plausible: Array  # The least and the most that the load may have been at the anchor.
    load_power: Array

    @staticmethod
    def after(stepper: Stepper, recent: Recent) -> "Shadow":
        y, zero = recent.y[-1], jnp.zeros_like(recent.y[-1])
        load = y - stepper.following(recent)
        load = jnp.where(jnp.isfinite(load), load, 0)
        return Shadow(recent.y, y, load, zero, zero, jnp.stack([load, load]), zero)


def _swept(stepper: Stepper, like: Recent) -> tuple[Array, Array]:
    """The equations as each input crosses its range, in the middle of the record. And those ranges.

    The first has shape (point, input, output).
    """
    shape, coverage = stepper.predictor._shape, stepper.predictor._coverage
    low, high = coverage.u_range
    if (box := stepper.limits.u) is not None:  # Limits may allow more than was recorded.
        moved = np.isin(np.arange(shape.nu), stepper.moved)
        low = jnp.where(moved & jnp.isfinite(box[0][0]), jnp.minimum(low, box[0][0]), low)
        high = jnp.where(moved & jnp.isfinite(box[1][0]), jnp.maximum(high, box[1][0]), high)
    y, p = sum(coverage.y_range) / 2, (coverage.p_lower + coverage.p_upper) / 2

    def output(share: Array) -> Array:
        rest = (low + share * (high - low), y, p)
        rest = Recent(*(jnp.broadcast_to(a, b.shape) for a, b in zip(rest, like, strict=True)))
        return stepper.following(stepper.scheduled(rest))

    shares = 0.5 + np.linspace(-0.5, 0.5, 5)[:, None, None] * np.eye(shape.nu)
    outputs = jax.vmap(output)(jnp.asarray(shares.reshape(-1, shape.nu), like.y.dtype))
    return outputs.reshape(5, shape.nu, shape.ny), high - low


def _authority(stepper: Stepper, like: Recent) -> Array:
    """How far the moved inputs' whole range can move each equation."""
    if stepper.predictor._coverage is None:
        return jnp.full_like(like.y[-1], jnp.inf)
    reach = jnp.ptp(_swept(stepper, like)[0][:, stepper.moved], axis=0).sum(0)
    return jnp.where(reach > 0, reach, jnp.inf)


def unopposed(stepper: Stepper, like: Recent, moves: Array) -> Array | float:
    """For each output and its row of input `moves`: their net effect over the sum of their sizes.

    A wrong gain cannot undo the effect of one input. It can undo a small difference of two.
    """
    if stepper.predictor._coverage is None or moves.shape[1] == 1:
        return 1.0
    outputs, ranges = _swept(stepper, like)
    effects = moves * ((outputs[-1] - outputs[0]).T / jnp.where(ranges > 0, ranges, 1))
    gross = jnp.abs(effects).sum(1)
    return jnp.where(gross > 0, jnp.abs(effects.sum(1)) / jnp.where(gross > 0, gross, 1), 1)


def followed(
    stepper: Stepper, old: Shadow, moved: Array, before: Recent, after: Recent, still: Array
) -> Shadow:
    """After a plan, which has taken the controller's memory one sample on."""
    shape, authority = stepper.predictor._shape, _authority(stepper, before)
    known = Recent(*(jnp.concatenate([a[:1], b]) for a, b in zip(before, after, strict=True)))
    if shape.feedthrough:  # The newest output is not measured yet.
        known = Recent(*(signal[:-1] for signal in known))
    most, spread = _MOST_LOAD * authority, _UNSURE * jnp.stack([-old.unsure, old.unsure])
    plausible = jnp.where(moved, jnp.clip(old.load + spread, -most, most), old.plausible)
    error, pace = known.y[-1] - stepper.output(known), 2 / (shape.horizon + 4)
    lag = jnp.where(jnp.isfinite(error), error - old.load, 0)
    load, trend = old.load + pace * lag, old.trend + pace * (lag - old.trend)
    unsure = jnp.maximum(jnp.abs(trend), old.unsure * (1 - pace / 2))
    y, origin = jnp.where(moved, before.y, old.y), jnp.where(moved, before.y[-1], old.origin)
    window = Recent(known.u, jnp.vstack([y, y[-1]])[-len(known.u) :], known.p)
    count = min(shape.lag + 1, len(known.u))
    excused = jnp.clip(error, *plausible)
    away = push(y, stepper.output(stepper.scheduled(window, count)) + excused) - origin
    # It forgets, and starts from no rounding error, since it may integrate or be unstable.
    noticed = jnp.abs(away).max(0) > by_precision(y, 1e-7, 1e-3) * still
    away = jnp.where(noticed, jnp.clip(away, -1e12, 1e12), 0) * (1 - 0.25 / shape.horizon)
    worn = jnp.minimum(jnp.abs(load) / (_WORN * authority), WORST) ** 2
    power = old.load_power + (worn - old.load_power) / (SLOW * shape.horizon)
    return Shadow(origin + away, origin, load, trend, unsure, plausible, power)
